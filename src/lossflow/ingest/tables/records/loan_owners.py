"""Gives a table that names only loans the obligors that the other tables name for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records.columns import Part
from lossflow.notes import reading, warning

# No file has this header, since headers are read without the spaces around them.
_OWNER = " obligor"


def with_obligors(parts: Sequence[Part]) -> list[Part]:
    """Where no table links the two, each loan counts as an obligor.

    A list of defaults is no such link: it would merge the loans of defaulters, and not those of survivors.
    """
    if all("obligor_id" in part.headers for part in parts):
        return list(parts)
    links = [
        pd.DataFrame({name: part.table.text(part.headers[name]) for name in ("loan_id", "obligor_id")})
        for part in parts
        if {"loan_id", "obligor_id"} <= {*part.headers} and ("date" in part.headers or part.day is not None)
    ]
    if not links:
        return [_as_obligors(part) if "loan_id" in part.headers else part for part in parts]
    owners = pd.concat(links).drop_duplicates().set_index("loan_id")["obligor_id"]
    return [part if "obligor_id" in part.headers else _owned(part, owners) for part in parts]


def _as_obligors(part: Part) -> Part:
    headers = dict(part.headers)
    headers["obligor_id"] = headers.pop("loan_id")
    message = f"No column names the obligor of every loan, so each '{headers['obligor_id']}' counts as one."
    readings = [*part.table.readings, warning("loans_as_obligors", message)]
    return replace(part, table=replace(part.table, readings=readings), headers=headers)


def _owned(part: Part, owners: pd.Series) -> Part:
    table = part.table
    header = part.headers["loan_id"]
    loans = table.text(header)
    is_shared = owners.index.duplicated(keep=False) & (owners.index != "")
    if shared := loans[loans.isin(owners.index[is_shared])].unique().tolist():
        message = f"names no obligor, and the other tables give several for the loans {quoted(shared)}"
        raise table.refusal_for(message, "Add a column obligor_id")
    table.complain(loans.index[loans == ""], header, "the id is blank", "Give each record its loan's id")
    table.refuse_if_faulty()
    found = loans.map(owners[~owners.index.duplicated()])
    notes = [reading("obligors_of_loans", f"Each '{header}' has the obligor that the other tables give it.")]
    if unknown := loans[found.isna()].unique().tolist():
        message = f"No table names the obligor of the loans {quoted(unknown)}, so each counts as one."
        notes.append(warning("loans_as_obligors", message))
    # A loan's number may be that of an obligor that has nothing to do with it.
    cells = table.cells.assign(**{_OWNER: found.astype(loans.dtype).fillna("loan " + loans)})
    table = replace(table, cells=cells, readings=[*table.readings, *notes])
    return replace(part, table=table, headers=part.headers | {"obligor_id": _OWNER})
