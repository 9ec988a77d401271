"""What makes a row of a portfolio worth examining as a total: its label, or a name that it lacks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lossflow.ingest.formats.cells import all_bytes
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.table import as_text
from lossflow.ingest.tables.loan_table import LoanTable
from lossflow.ingest.tables.sums import Addends, is_the_sum
from lossflow.models.core.arrays import Bools
from lossflow.models.core.names import name_key
from lossflow.schemas.loans import contract

_WORD = (
    r"(?:(?:grand|sub|sous|zwischen|gesamt|teil)[- ]?)?"
    r"(?:total[est]?|totaal|sum|summe|somme|suma|gesamt|ergebnis|razem|итого|всего|[合小総][计計])"
)
LABEL = re.compile(rf"^\W*{_WORD}\b\W*|\W*\b{_WORD}\W*$", re.IGNORECASE)
_HINT = "(?i)tota|s[uo]m|gesamt|ergebnis|razem|итого|всего|[计計]|average|avg|mean|median|durchschnitt|moyenne"
# What may stand beside the word in a label that is no name: Total exposure, Sum of all loans.
_FILLER = re.compile(
    r"\b(of|all|the|exposures?|ead|portfolio|book|loans?|amounts?|balances?|outstanding|general|général|overall)\b|\W",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(?i)\W*(weighted |portfolio )?(average|avg|mean|median|durchschnitt|moyenne)\W*")
RATE_COLUMNS = ("pd", "lgd", "recovery")
# So many of the rows that share a weak mark show whether they are subtotals.
ROWS_TRIED = 20

# A `plain` label is Total or Energy Total, a `loose` one Total SA, and a `summary` Average. Without a label, a row's
# obligor is its `sector`, or it is `nameless`, or it is `unnumbered`: it lacks a loan id, or in a tape without ids a
# sector.
Mark = Literal["plain", "loose", "summary", "sector", "nameless", "unnumbered"]


def find_marks(read: LoanTable) -> tuple[dict[int, Mark], dict[int, str]]:
    """By position, the marked rows, and the labels of those that have one."""
    labels = dict(_labels_aside(read))
    for header in reversed(_label_headers(read)):
        labels |= _labels_in(read, header)
    marks = _marks_without_label(read)
    loans = read.loans
    sectors = set(map(name_key, loans["sector"].unique())) if labels and "sector" in loans else set()
    has_rates = loans.filter(RATE_COLUMNS).iloc[list(labels)].notna().any(axis=1)
    for (row, label), beside, is_rated in zip(labels.items(), texts_beside(read, list(labels)), has_rates, strict=True):
        rest = LABEL.sub("", label)
        names_a_group = name_key(rest) in beside or (name_key(rest) in sectors and not is_rated)
        marks[row] = "summary" if _SUMMARY.fullmatch(label) else "plain" if _is_bare(rest) or names_a_group else "loose"
    return marks, labels


def _is_bare(rest: str) -> bool:
    """Whether what stands beside the word Total names nothing, or only a unit."""
    return name_key(_FILLER.sub("", rest)) in ("", name_key(amount_unit(rest)))


def _label_headers(read: LoanTable) -> list[str]:
    named = (read.headers[name] for name in ("obligor_id", "loan_id", "sector") if name in read.headers)
    return list(dict.fromkeys([*named, read.table.headers[0]]))


def _other_text_headers(read: LoanTable) -> list[str]:
    numeric = {header for name, header in read.headers.items() if (column := contract(name)) and column.kind != "text"}
    taken = {*numeric, *_label_headers(read)}
    columns = read.table.cells.dtypes.items()
    return [header for header, kind in columns if header not in taken and pd.api.types.is_string_dtype(kind)]


def _labels_in(read: LoanTable, header: str) -> dict[int, str]:
    text = read.table.text(header)
    whole = pa.scalar(all_bytes(text).decode(errors="ignore"), pa.large_string())
    if not pc.match_substring_regex(whole, _HINT).as_py():
        return {}
    rows = np.flatnonzero(text.str.contains(_HINT))
    cells = text.iloc[rows]
    labels = {cell for cell in cells.unique() if LABEL.search(cell) or _SUMMARY.fullmatch(cell)}
    return {row: cell for row, cell in zip(rows.tolist(), cells, strict=True) if cell in labels}


def _labels_aside(read: LoanTable) -> Iterator[tuple[int, str]]:
    """In a column such as Product, Total may also be a kind of cover, so it counts only where its rows add up."""
    for header in _other_text_headers(read):
        labels = _labels_in(read, header)
        bare = {cell for cell in set(labels.values()) if _is_bare(LABEL.sub("", cell))}
        rows = [row for row, cell in labels.items() if cell in bare]
        if rows and _mostly_add_up(read, rows):
            yield from ((row, labels[row]) for row in rows)


def _mostly_add_up(read: LoanTable, rows: Sequence[int]) -> bool:
    addends = Addends(read.loans["ead"].to_numpy(np.float64), rows)
    return bool(np.mean([addends.summed_by(row, 1) is not None for row in rows[:ROWS_TRIED]]) >= 0.5)


def _marks_without_label(read: LoanTable) -> dict[int, Mark]:
    loans = read.loans
    has_ids = "obligor_id" in read.headers
    candidates: dict[Mark, Bools] = {}
    if (number := "loan_id" if "loan_id" in loans or has_ids else "sector") in loans:
        candidates["unnumbered"] = (loans[number] == "").to_numpy(bool)
    if has_ids and "sector" in loans:
        candidates["sector"] = (loans["obligor_id"] == loans["sector"]).to_numpy(bool)
    candidates["nameless"] = (loans["obligor_id"] == "").to_numpy(bool) if has_ids else _are_bare_amounts(read)
    marks: dict[int, Mark] = {}
    for mark, is_marked in candidates.items():
        rows = np.flatnonzero(is_marked).tolist()
        # What most rows have is the file's way of naming loans.
        if rows and is_marked.mean() <= 0.5 and (mark != "unnumbered" or _mostly_add_up(read, rows)):
            marks |= dict.fromkeys(rows, mark)
    return marks


def _are_bare_amounts(read: LoanTable) -> Bools:
    """In a tape without ids: rows with nothing but an amount, and a first or last with a gap that equals the rest."""
    others = read.loans.filter([name for name in read.headers if name != "ead"])
    is_bare: Bools = (others.isna() | (others == "")).all(axis=1).to_numpy(bool, copy=True)
    for row in equal_to_the_rest(read, np.ones(len(is_bare), dtype=bool)) if len(is_bare) > 2 else ():
        is_bare[row] |= (as_text(read.table.cells.iloc[row].astype(object)) == "").any()
    return is_bare


def equal_to_the_rest(read: LoanTable, counts: Bools) -> list[int]:
    """The first or last of the rows that count, if it has half of their exposure."""
    rows = np.flatnonzero(counts)
    amounts = np.nan_to_num(read.loans["ead"].to_numpy(), posinf=0, neginf=0)
    total = amounts[rows].sum()
    return [int(row) for row in rows[[0, -1]] if total and is_the_sum(amounts[row], total - amounts[row], len(rows))]


def rows_labelled(read: LoanTable, name: str) -> list[int]:
    """A name is looked for among the obligors first, since a total may be called after the sector of other rows."""
    matches = (read.holds(header, [name]) for header in (*_label_headers(read), *_other_text_headers(read)))
    return [int(row) for row in np.flatnonzero(next((found for found in matches if found.any()), []))]


def texts_beside(read: LoanTable, rows: Sequence[int]) -> list[set[str]]:
    """For each row, what the rows above and below it hold."""
    cells = read.table.cells
    found: list[set[str]] = [set() for _ in rows]
    for step in (-1, 1):
        neighbours = np.array(rows, dtype=np.int64) + step
        inside = np.flatnonzero((neighbours >= 0) & (neighbours < len(cells)))
        for _, column in cells.iloc[neighbours[inside]].items():
            for place, text in zip(inside, as_text(column), strict=True):
                found[place].add(name_key(text))
    return found
