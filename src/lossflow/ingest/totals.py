"""Tells total rows from loans. An obligor may well be called Total."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.ingest.table import Table
from lossflow.models.arrays import Bools, Floats

_WORD = r"(?:(?:grand|sub)[- ]?)?(?:totals?|totale|totaal|sum|summe|zwischensumme|gesamt(?:summe)?)"
_ALONE = rf"^\W*{_WORD}\W*$"
_WITHIN = rf"^\W*{_WORD}\b|\b{_WORD}\W*$"


def skip_totals(table: Table, ead: Floats, obligor: pd.Series, complete: Bools, labelled: list[str]) -> Bools:
    """Take total rows out of the table, and return which rows stay.

    A row is a total when it is labelled as one and lacks what a loan has, or when it is labelled or has no
    obligor, and its amount is the sum of the loans above it, below it, or since the last total.
    """
    alone, within = np.zeros((2, len(ead)), dtype=bool)
    for header in labelled:
        text = table.text(header)
        hits = np.flatnonzero(text.str.contains("(?i)tota|sum|gesamt"))
        within[hits] |= text.iloc[hits].str.contains(_WITHIN, case=False).to_numpy(bool)
        alone[hits] |= text.iloc[hits].str.contains(_ALONE, case=False).to_numpy(bool)
    candidates = np.flatnonzero(within | (obligor == "").to_numpy(bool))
    total = np.zeros(len(ead), dtype=bool)
    if not len(candidates):
        return ~total
    amounts = np.nan_to_num(ead)
    running = np.append(0, np.cumsum(amounts))
    taken, section, whole = 0.0, 0, running[-1]
    for row in candidates.tolist():
        sums = [(running[row] - running[section], row - section), (running[row] - taken, row)]
        if row == 0:
            sums.append((whole - amounts[0], len(ead) - 1))
        # Each printed amount may be rounded by half a unit. A complete row must sum two loans or more,
        # unless it is named after the one above, as Excel's "ACME Total" is.
        follows = row > 0 and obligor.iloc[row].startswith(f"{obligor.iloc[row - 1]} ")
        adds_up = amounts[row] != 0 and any(
            abs(amounts[row] - value) <= min(0.5 * count, 1e-3 * abs(value))
            and (count > 1 or not complete[row] or follows)
            for value, count in sums
        )
        if adds_up or (within[row] and not complete[row] and (alone[row] or np.isnan(ead[row]))):
            total[row], taken, section = True, taken + amounts[row], row + 1
        elif (
            within[row]
            and len(ead) > 2
            and amounts[row] > (0.5 if alone[row] else 0.9) * (whole - taken - amounts[row])
        ):
            table.complain(
                [table.cells.index[row]],
                None,
                "is labelled as a total, but is not the sum of the loans",
                "Remove the row; if it is an obligor, identify it without that word",
            )
    table.skip(table.cells.index[total], "a total")
    return ~total
