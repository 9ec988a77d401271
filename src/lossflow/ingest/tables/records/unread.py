"""Columns that are not read, though their headers suggest that they would change the counts."""

from __future__ import annotations

import re

from lossflow.ingest.formats.headers import find_header, header_key
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records import SETTING
from lossflow.notes import warning
from lossflow.schemas.inputs import RecordSettings

# Both are matched against the keys of headers, which have neither case nor spaces.
_OF_DEFAULT = re.compile(r"^(is)?np[el]|nonperf|nonaccrual|pastdue|dpd|arrears|(charged?|writ(e|ten))off|^(is)?default")
_OF_OBLIGOR = re.compile(
    r"(borrower|cust(omer)?|client|counterparty|cpty|debtor|party|cif)(no|nr|num|key|code|ref|id)?"
)


def question_unread(table: Table, unused: list[str], headers: dict[str, str], settings: RecordSettings) -> None:
    """What the settings ignore is not asked about."""
    ignored = {find_header(table.headers, wanted, "", []) for wanted in settings.ignore}
    keys = {header: header_key(header) for header in unused if header not in ignored}
    flags = [header for header, key in keys.items() if _OF_DEFAULT.search(key)]
    if flags and not {"default", "default_date"} & {*headers}:
        message = (
            f"Defaults that only {quoted(flags)} would show are not counted. Name a flag of default in "
            f"{SETTING}.columns.default, or list the column in {SETTING}.ignore."
        )
        table.readings.append(warning("default_column_not_used", message))
    owners = [header for header, key in keys.items() if _OF_OBLIGOR.fullmatch(key)]
    if owners and "obligor_id" not in settings.columns and header_key(headers.get("obligor_id", "")) == "id":
        message = (
            f"Each '{headers['obligor_id']}' counts as an obligor. If it is a loan, and {quoted(owners)} its obligor, "
            f"name them in {SETTING}.columns.loan_id and obligor_id."
        )
        table.readings.append(warning("obligor_column_not_used", message))
