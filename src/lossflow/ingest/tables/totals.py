"""Tells total rows from loans. An obligor may well be called Total."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lossflow.ingest.formats.table import Table, as_text, row_list
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.names import name_key

_WORD = r"(?:(?:grand|sub|sous|zwischen|gesamt|teil)[- ]?)?(?:total[est]?|totaal|sum|summe|somme|suma|gesamt|ergebnis)"
_LABEL = rf"^\W*{_WORD}\b\W*|\W*\b{_WORD}\W*$"
_HINT = "(?i)tota|s[uo]m|gesamt|ergebnis"


def skip_totals(
    table: Table, loans: pd.DataFrame, complete: Bools, labelled: Sequence[str], not_totals: Sequence[str]
) -> Bools:
    """Take total rows out of the table, and return which rows stay.

    A row is suspect if a word such as Total starts or ends its label, or if its obligor is blank or is its
    sector. It is a total if it equals the loans that it would sum, or is plainly labelled and lacks what a loan
    has. A plain label on a complete row that does not add up is refused.
    """
    ead, obligor = loans["ead"].to_numpy(), loans["obligor_id"]
    labels: dict[int, str] = {}
    for header in labelled:
        text = table.text(header)
        for row in np.flatnonzero(text.str.contains(_HINT)).tolist():
            if re.search(_LABEL, text.iloc[row], re.IGNORECASE) and text.iloc[row] not in not_totals:
                labels[row] = text.iloc[row]
    unnamed = ((obligor == "") | (obligor == loans.get("sector", ""))).to_numpy(bool)
    nameless = set(np.flatnonzero(unnamed).tolist()) if unnamed.mean() <= 0.5 else set()
    suspects = sorted({*labels, *nameless})
    total = np.zeros(len(ead), dtype=bool)
    if not suspects:
        return ~total
    amounts = np.nan_to_num(ead)
    plain = {row for row, label in labels.items() if _names_a_group(table, row, label)}
    for row in plain:
        total[row] = not complete[row]
    may_sum_one = plain | {row for row in labels if not complete[row]}
    # An obligor called Total lies inside the sums of others, so try with and without the other suspects.
    for breaks in (suspects, sorted(plain | nameless)):
        total[_adding_up(amounts, suspects, breaks, may_sum_one)] = True
    total[_adding_up(amounts, suspects, np.flatnonzero(total).tolist(), may_sum_one)] = True
    rest = amounts[~total].sum()
    kept = [row for row in labels if not total[row]]
    for row in kept:
        if np.isnan(ead[row]) and not complete[row]:
            total[row] = True
        elif row in plain or (len(ead) > 2 and amounts[row] > 0.9 * (rest - amounts[row])):
            message = f"'{labels[row]}' reads as a total, but is not the sum of the loans beside it"
            remedy = "Remove the row, or if it is an obligor, list it in portfolio.not_totals"
            table.complain([table.cells.index[row]], None, message, remedy)
    if kept := [row for row in kept if not total[row]]:
        rows = row_list(table.cells.index[kept])
        table.note("total_like_rows_kept", f"Taken as loans, though named like totals: {rows}.")
    table.skip(table.cells.index[total], "totals_skipped", "a total")
    return ~total


def _names_a_group(table: Table, row: int, label: str) -> bool:
    """Whether the label is the word alone, or the word and something in a row next to it, as in `Energy Total`."""
    group = name_key(re.sub(_LABEL, "", label, flags=re.IGNORECASE))
    beside = table.cells.iloc[[place for place in (row - 1, row + 1) if 0 <= place < len(table.cells)]]
    return not group or group in {name_key(cell) for _, column in beside.items() for cell in as_text(column)}


def _adding_up(amounts: Floats, suspects: list[int], breaks: list[int], may_sum_one: set[int]) -> list[int]:
    """The suspects that equal the loans above or below them up to a break, all loans above, or all loans."""
    is_loan = np.ones(len(amounts), dtype=bool)
    is_loan[breaks] = False
    running, counted = (np.append(0, np.cumsum(values)) for values in (amounts * is_loan, is_loan))
    edges, found = np.array([-1, *breaks, len(amounts)]), []
    for row in suspects:
        first, last = edges[np.searchsorted(edges, row) - 1] + 1, edges[np.searchsorted(edges, row, side="right")]
        above, below = (first, row), (row + 1, last)
        for spans in ([above], [below], [(0, row)], [(0, row), (row + 1, len(amounts))]):
            value, count = (sum(sums[end] - sums[start] for start, end in spans) for sums in (running, counted))
            # Each printed amount may be rounded by half a unit. One equal neighbour can be chance.
            if (
                value
                and abs(amounts[row] - value) <= min(0.5 * count, 1e-3 * abs(value))
                and (count > 1 or row in may_sum_one)
            ):
                found.append(row)
    return found
