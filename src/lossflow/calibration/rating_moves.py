"""One-year transition matrices from the obligors' paths. States run from the best rating to default."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.models.formulas.generators import matrix_of, with_rows_summing_to_zero
from lossflow.schemas.records import (
    FIRST_RATING,
    PIECE,
    Codes,
    Paths,
    Years,
    in_pieces,
    looked_up,
    occurrences,
    values_before,
)

Method = Literal["cohort", "duration", "aalen-johansen"]
# The factors of Aalen and Johansen's product are made so many at a time, which bounds the memory.
TIMES_AT_ONCE = 1024
# Moves are counted in a table of all times and pairs of states if that has at most so many cells for each move.
DENSE_CELLS = 4


@dataclass(frozen=True, eq=False)
class MatrixEstimate:
    """`at_risk` holds the obligor-years behind each row. A row without any is that of the identity."""

    matrix: Floats
    at_risk: Floats
    generator: Floats | None = None


@dataclass(frozen=True, eq=False)
class Exposure:
    """Who is at risk when, and who moves, in the counted years.

    Attributes
    ----------
    holders : ndarray of shape (times, states)
        The obligors in each rating just after each of the clock's times.
    years_held : ndarray of shape (years, states)
        The obligor-years spent in each rating.
    when, origin, target : ndarray of shape (moves,)
        Each move's place in the clock, and the states that it leaves and enters.
    """

    holders: Ints
    years_held: Floats
    when: Codes
    origin: Codes
    target: Codes


def cohort_matrix(moves: Ints, exits: Ints, exit_weight: float) -> MatrixEstimate:
    """Pᵢⱼ = moves from i to j / starts in i, both summed over the years.

    An obligor that is withdrawn counts with `exit_weight`, and ends in the last rating that it had.
    """
    ends = (moves + exit_weight * exits)[FIRST_RATING:, FIRST_RATING:]
    starts = ends.sum(axis=1)
    return MatrixEstimate(_shares(ends, starts), starts)


def duration_matrix(exposure: Exposure) -> MatrixEstimate:
    """P = exp(Q), where qᵢⱼ = moves from i to j / years spent in i. Time before a withdrawal counts."""
    years_held = exposure.years_held.sum(axis=0)
    states = len(years_held)
    moves = occurrences(exposure.origin.astype(np.int16) * states + exposure.target, states**2).reshape(states, states)
    generator = with_rows_summing_to_zero(moves / np.where(years_held > 0, years_held, 1)[:, None])
    return MatrixEstimate(matrix_of(generator), years_held, generator)


def aalen_johansen_matrix(exposure: Exposure, year_of_time: Ints) -> MatrixEstimate:
    """Each year's Π (I + ΔA) over its times of moves, where ΔAᵢⱼ = moves from i to j / number in i just before.

    The years' rows are averaged, each with the time spent in its rating in that year.
    """
    states = exposure.holders.shape[1]
    cells = exposure.when * np.int64(states**2)
    cells += exposure.origin.astype(np.int16) * states + exposure.target
    cells, moves = _counted(cells)
    when, origin, target = np.unravel_index(cells, (len(year_of_time), states, states))
    increments = moves / exposure.holders[when - 1, origin]
    year_of_cell = year_of_time[when]
    weighted = np.zeros((states, states))
    for year, years_held in enumerate(exposure.years_held):
        own = np.arange(*np.searchsorted(year_of_cell, [year, year + 1]))
        step = np.unique(when[own], return_inverse=True)[1]
        product = np.eye(states)
        for first in range(0, int(step.max(initial=-1)) + 1, TIMES_AT_ONCE):
            block = slice(*np.searchsorted(step, [first, first + TIMES_AT_ONCE]))
            jumps = np.zeros((step[block][-1] - first + 1, states, states))
            jumps[step[block] - first, origin[own[block]], target[own[block]]] = increments[own[block]]
            product = reduce(np.matmul, np.eye(states) + with_rows_summing_to_zero(jumps), product)
        weighted += years_held[:, None] * product
    at_risk = exposure.years_held.sum(axis=0)
    return MatrixEstimate(np.clip(_shares(weighted, at_risk), 0, 1), at_risk)


def _counted(cells: Ints) -> tuple[Ints, Ints]:
    """The distinct cells and how often each occurs, without a sort where they lie close together."""
    if cells.max(initial=0) > DENSE_CELLS * len(cells):
        return np.unique(cells, return_counts=True)
    counts = np.bincount(cells)
    return np.flatnonzero(counts), counts[counts > 0]


def _shares(amounts: Floats, totals: Floats) -> Floats:
    return np.asarray(np.divide(amounts, totals[:, None], out=np.eye(len(totals)), where=totals[:, None] > 0))


def exposure_of(paths: Paths, years: Years, is_wanted: Bools) -> Exposure:
    """An obligor is at risk while it is rated, performing, and in a sector that `is_wanted`."""
    clock = paths.clock
    width = paths.default + 1
    held = paths.state if is_wanted[1:].all() else paths.state * looked_up(is_wanted, paths.sector)
    held_before = values_before(held, paths.is_first)
    change = np.zeros(len(clock.times) * width, dtype=np.int64)
    for piece in in_pieces(len(held), max(PIECE, len(change))):
        cell = paths.when[piece].astype(np.int64) * width
        change += np.bincount(cell + held[piece], minlength=len(change))
        change -= np.bincount(cell + held_before[piece], minlength=len(change))
    holders = np.cumsum(change.reshape(-1, width), axis=0)[:, FIRST_RATING:]
    holders[:, -1] = 0

    next_times = np.append(clock.times[1:], np.inf)
    years_held = np.zeros((len(years.names), holders.shape[1]))
    for year in np.flatnonzero(years.counted):
        start, end = years.bounds[year : year + 2]
        lengths = np.clip(next_times, start, end) - np.clip(clock.times, start, end)
        years_held[year] = lengths @ holders / clock.units_a_year

    # Both −1 and the number of years fall on the entry that is appended.
    is_counted = np.append(years.counted, False)[years.places(clock)]
    was_at_risk = (held_before >= FIRST_RATING) & (held_before < paths.default)
    is_move = was_at_risk & (paths.state >= FIRST_RATING) & (paths.state != held_before)
    is_move &= looked_up(is_counted, paths.when)
    moves = np.flatnonzero(is_move)
    origin = held_before.take(moves) - FIRST_RATING
    return Exposure(holders, years_held, paths.when.take(moves), origin, paths.state.take(moves) - FIRST_RATING)
