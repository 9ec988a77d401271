"""Rating and default records: their columns, and the obligors' paths that are made of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.schemas.loans import LOAN_COLUMNS, Column

Codes = NDArray[np.signedinteger[Any]]
SNAPSHOT_HEADERS = "as of, as of date, reporting date, snapshot date, snapshot"
RECORD_COLUMNS = {
    "obligor_id": Column("text", "Whose record it is", aliases=LOAN_COLUMNS["obligor_id"].aliases),
    "loan_id": Column("text", "Where rows are loans", aliases=LOAN_COLUMNS["loan_id"].aliases),
    "date": Column(
        "text",
        "From when the record holds",
        aliases=(
            SNAPSHOT_HEADERS,
            "rating date, event date, effective date, rating action date, observation date, ref date",
            "time, period",
            "month",
            "quarter",
            "year",
        ),
    ),
    "rating": Column(
        "text",
        "A grade, or a label of default or withdrawal",
        aliases=(*LOAN_COLUMNS["rating"].aliases, "new rating, rating grade", "state", "status"),
    ),
    "default": Column(
        "text",
        "Whether it is in default on that date",
        aliases=("default flag, defaulted, in default, is default, default indicator, default status", "status"),
    ),
    "pd": Column("rate", "1 means default", bounds=(0, 1), aliases=LOAN_COLUMNS["pd"].aliases),
    "sector": Column("text", "That at a year's start counts", aliases=LOAN_COLUMNS["sector"].aliases),
    "default_date": Column("text", "When it defaulted", aliases=("date of default",)),
    "exit_date": Column(
        "text",
        "When it left without default",
        aliases=("withdrawal date, closure date, close date, closed date, date closed, payoff date",),
    ),
}
# The states of an obligor. The ratings follow from the best, and then default, so the highest state is the worst.
OUT = 0
UNRATED = 1
FIRST_RATING = 2
# The share of an obligor that a withdrawal leaves in its cohort.
WITHDRAWAL_WEIGHTS = {"stay": 1.0, "half": 0.5, "leave": 0.0}
DAYS_A_YEAR = 365.25
# NumPy copies codes to 64 bits before it uses them. In pieces of this length the copy stays in the cache.
PIECE = 2**17


@dataclass(frozen=True, eq=False)
class Clock:
    """The distinct times of the records, ascending: days since the year 1 if `has_dates`, else as they were given."""

    times: Floats
    units_a_year: float = DAYS_A_YEAR
    has_dates: bool = True

    def length_of(self, months: int) -> float:
        """Between dates, that is whole days."""
        length = months / 12 * self.units_a_year
        return math.ceil(length) if self.has_dates else length

    def name(self, time: float) -> str:
        return date.fromordinal(int(time)).isoformat() if self.has_dates else f"time {time:g}"


@dataclass(frozen=True, eq=False)
class Paths:
    """Each obligor's states, sorted by obligor and time, with at most one a time. A state holds until the next.

    `when` is a place in the clock's times, and `sector` a place in `sectors` plus 1, or 0 for none.
    """

    obligor: Codes
    when: Codes
    state: Codes
    sector: Codes
    clock: Clock
    ratings: tuple[str, ...]
    sectors: tuple[str, ...]

    @property
    def default(self) -> int:
        return FIRST_RATING + len(self.ratings)

    @cached_property
    def is_first(self) -> Bools:
        """Whether each is its obligor's first."""
        return starts_of_runs(self.obligor)

    @cached_property
    def rows_by_time(self) -> Ints:
        return occurrences(self.when, len(self.clock.times))

    @cached_property
    def before(self) -> Codes:
        """The state that each replaces."""
        return values_before(self.state, self.is_first)


@dataclass(frozen=True, eq=False)
class Years:
    """Successive years. Year k runs from just after `bounds[k]` to `bounds[k + 1]`, on the clock of the records.

    A year is named after the calendar year in which it ends. One that cannot be measured is not `counted`.
    """

    names: Ints
    bounds: Floats
    counted: Bools
    end_month: int

    def places(self, clock: Clock) -> Ints:
        """The year of each of the clock's times: −1 before the first, and their number after the last."""
        return np.asarray(np.searchsorted(self.bounds, clock.times) - 1, dtype=np.int64)


def starts_of_runs(values: Codes) -> Bools:
    """Whether each value differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


def values_before(values: Codes, is_first: Bools) -> Codes:
    """The value before each in its run, and 0 for a run's first."""
    return np.roll(values, 1) * ~is_first


def in_pieces(size: int, length: int = PIECE) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, size, length))


def looked_up(values: NDArray[Any], codes: Codes) -> NDArray[Any]:
    """`values[codes]`."""
    found = np.empty(len(codes), dtype=values.dtype)
    for piece in in_pieces(len(codes)):
        found[piece] = values.take(codes[piece])
    return found


def occurrences(codes: Codes, size: int) -> Ints:
    """How often each code below `size` occurs."""
    counts = np.zeros(size, dtype=np.int64)
    for piece in in_pieces(len(codes), max(PIECE, size)):
        counts += np.bincount(codes[piece], minlength=size)
    return counts
