"""Whether a row sums the loans beside it, and whether its rates are their averages."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np

from lossflow.models.core.arrays import Bools, Floats

# Each printed amount may be rounded by half a unit, but small amounts must still agree to this share.
SUM_ROUNDING = 1e-3
# A printed average has at least two digits, and may be weighted a little otherwise.
AVERAGE_ROUNDING = 0.05
PRINTED_DECIMALS = 10
Span = tuple[int, int]
Rates = Literal["none", "average", "within", "outside"]


class Addends:
    """The loans that a total could sum: every row but the `breaks`."""

    def __init__(self, amounts: Floats, breaks: Collection[int]) -> None:
        self.amounts = np.nan_to_num(amounts, posinf=0, neginf=0)
        self.is_loan = np.ones(len(amounts), dtype=bool)
        self.is_loan[list(breaks)] = False
        self._edges = np.array([-1, *sorted(breaks), len(amounts)])
        self._running = np.append(0, np.cumsum(self.amounts * self.is_loan))
        self._counted = np.append(0, np.cumsum(self.is_loan))

    def summed_by(self, row: int, fewest: int) -> list[Span] | None:
        """Those above or below the row up to a break, all above, or all: the first that add up to its amount."""
        first = self._edges[np.searchsorted(self._edges, row) - 1] + 1
        last = self._edges[np.searchsorted(self._edges, row, side="right")]
        everything = [(0, row), (row + 1, len(self.amounts))]
        for spans in ([(first, row)], [(row + 1, last)], [(0, row)], everything):
            value = sum(self._running[end] - self._running[start] for start, end in spans)
            count = self.count(spans)
            if value and count >= fewest and is_the_sum(self.amounts[row], value, count):
                return spans
        return None

    def count(self, spans: Sequence[Span]) -> int:
        return int(sum(self._counted[end] - self._counted[start] for start, end in spans))

    def rows(self, spans: Sequence[Span]) -> np.ndarray:
        return np.concatenate([start + np.flatnonzero(self.is_loan[start:end]) for start, end in spans])


def is_the_sum(amount: float, value: float, count: int) -> bool:
    return bool(abs(amount - value) <= min(0.5 * count, SUM_ROUNDING * abs(value)))


def compare_rates(own: Floats, of_loans: Floats, amounts: Floats) -> Rates:
    """How a row's rates stand to those of some loans, which have a row each and a column a rate.

    A zero counts as no rate, since that is how some reports leave a total's cell empty.
    """
    stated: Bools = own > 0
    if not stated.any():
        return "none"
    findings = {_compare_rate(own[k], of_loans[:, k], amounts) for k in np.flatnonzero(stated)}
    return "outside" if "outside" in findings else "within" if "within" in findings else "average"


def _compare_rate(own: float, rates: Floats, amounts: Floats) -> Rates:
    known = np.isfinite(rates)
    if not known.any():
        return "within"
    rates = rates[known]
    weights = np.abs(amounts[known])
    # A careless total sums every column, rates too.
    summaries = [rates.mean(), rates.sum(), rates @ weights / (weights.sum() or 1)]
    if np.isclose(own, summaries, rtol=AVERAGE_ROUNDING, atol=0).any():
        return "average"
    decimals = len(np.format_float_positional(own, precision=PRINTED_DECIMALS, trim="-").partition(".")[2])
    may_be_rounded = abs(own - summaries[-1]) <= 0.5 * 10.0**-decimals
    return "within" if may_be_rounded or rates.min() <= own <= rates.max() else "outside"
