"""The date of a snapshot."""

from __future__ import annotations

from dataclasses import replace
from datetime import date

import pandas as pd

from lossflow.ingest.formats.headers import find_header, match_headers
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.columns import named_singly
from lossflow.ingest.tables.loan_table import LoanTable, listed
from lossflow.ingest.tables.periods import read_moments
from lossflow.schemas.inputs import PortfolioSettings
from lossflow.schemas.loans import LOAN_COLUMNS


def snapshot_date(table: Table, settings: PortfolioSettings) -> date | None:
    """The date alone, which chooses the calibration that the rest is validated against."""
    ignored = {find_header(table.headers, wanted, "", []) for wanted in settings.ignore}
    kept = [header for header in table.headers if header not in ignored]
    headers = match_headers(kept, LOAN_COLUMNS, named_singly(settings), "", [])
    if settings.as_of is not None or "as_of" not in headers:
        return settings.as_of
    texts = table.text(headers["as_of"])
    for wanted, values in settings.exclude.items():
        if header := find_header(kept, headers.get(wanted, wanted), "", []):
            texts = texts.mask(LoanTable(table, settings).holds(header, values), "")
    return max(_days(replace(table, problems=[], readings=[]), texts, None).values(), default=None)


def _days(table: Table, texts: pd.Series, header: str | None) -> dict[str, date]:
    return {text: moment.day for text, moment in read_moments(table, texts, header, series=False).items()}


def date_loans(read: LoanTable) -> None:
    """Several dates are usually several snapshots of the same loans, which must not be added up."""
    read.as_of = read.settings.as_of
    if "as_of" not in read.loans:
        return
    texts = read.loans.pop("as_of")
    header = read.headers.get("as_of")
    # Beside the setting, a date that cannot be read does no harm.
    table = read.table if read.as_of is None else replace(read.table, problems=[], readings=[])
    day_of = _days(table, texts, header)
    days = sorted(set(day_of.values()))
    if not days:
        return
    dated = pd.DataFrame({"id": read.loans.get("loan_id", read.loans["obligor_id"]), "day": texts.map(day_of)})
    is_stacked = len(days) > 1 and (
        "obligor_id" not in read.headers or dated.dropna().drop_duplicates()["id"].duplicated().any()
    )
    keep = read.as_of if read.as_of in days else days[-1]
    others = listed(sorted(text for text, day in day_of.items() if day != keep))
    exclusion = f"portfolio.exclude: {{as_of: [{others}]}}"
    span = f"{len(days)} dates, from {days[0]} to {days[-1]}"
    if read.as_of is None and len(days) > 1:
        remedy = f"Give one snapshot a file, or leave out the others with {exclusion}"
        if not is_stacked:
            remedy += ". If all the rows are one snapshot, state its date as portfolio.as_of"
        read.complain_of_column("as_of", f"holds {span}", remedy)
    elif is_stacked:
        message = f"'{header}' holds {span}, and all those rows are added up. For one snapshot alone, set {exclusion}."
        read.warn("snapshots_added_up", message)
    elif read.as_of is not None and days != [read.as_of]:
        found = span if len(days) > 1 else days[0]
        read.table.note(
            "as_of_by_setting", f"The date is {read.as_of} by the setting, though '{header}' holds {found}."
        )
    read.as_of = read.as_of or days[0]
