"""Accounts for every row and all exposure of a portfolio's file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.errors import NumericalError

Lines = dict[str, dict[str, float]]
# Sums of the same amounts in another order differ by far less than this share of their sizes.
SUM_ROUNDING = 1e-10


@dataclass(frozen=True)
class Count:
    """Rows and their exposure. An amount that cannot be read counts as none."""

    rows: int = 0
    ead: float = 0.0

    @classmethod
    def of(cls, ead: pd.Series) -> Count:
        amounts = ead.to_numpy(np.float64)
        return cls(len(amounts), float(amounts[np.isfinite(amounts)].sum()))

    def __add__(self, other: Count) -> Count:
        return Count(self.rows + other.rows, self.ead + other.ead)


@dataclass(eq=False)
class Ledger:
    """`read` is counted before any row is taken out, and each other line where its rows leave.

    `stated` are the loans as the file has them: without total rows, and before exclusions and conversion.
    """

    read: Count = Count()
    stated: Count = Count()
    totals: Count = Count()
    excluded: Count = Count()
    quarantined: Count = Count()

    def reconcile(self, modelled_ead: pd.Series, name: str) -> Lines:
        """read = excluded + quarantined + modelled. Total rows count as excluded, which also gives them apart."""
        parts = {
            "excluded": self.totals + self.excluded,
            "quarantined": self.quarantined,
            "modelled": Count.of(modelled_ead),
        }
        found = sum(parts.values(), Count())
        sizes = sum(abs(part.ead) for part in (self.read, *parts.values()))
        if found.rows != self.read.rows or not math.isclose(found.ead, self.read.ead, abs_tol=SUM_ROUNDING * sizes):
            raise NumericalError(
                f"{name} does not reconcile: {self.read.rows:,} rows with exposure of {self.read.ead:,.2f} were read, "
                f"and {found.rows:,} with {found.ead:,.2f} are accounted for. This is a fault in lossflow."
            )
        lines: Lines = {key: {"rows": x.rows, "ead": x.ead} for key, x in {"read": self.read, **parts}.items()}
        if self.totals.rows:
            lines["excluded"] |= {"total_rows": self.totals.rows, "total_ead": self.totals.ead}
        return lines


def lines_shown(reconciliation: Mapping[str, Mapping[str, float]]) -> dict[str, Count]:
    """A reconciliation for the reader, with the file's own total rows on a line of their own."""
    shown = {}
    for name, line in reconciliation.items():
        totals = Count(int(line.get("total_rows", 0)), line.get("total_ead", 0.0))
        if totals.rows:
            shown["total rows"] = totals
        shown[name] = Count(int(line["rows"]) - totals.rows, line["ead"] - totals.ead)
    return shown
