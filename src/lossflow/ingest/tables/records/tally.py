"""Follows each obligor through the years, and counts how its cohorts end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lossflow.ingest.tables import records
from lossflow.models.core.arrays import Bools, Ints
from lossflow.schemas.records import FIRST_RATING, OUT, Codes, Paths, Years

SURVIVED = 0
DEFAULTED = 1
WITHDRAWN = 2


@dataclass(frozen=True, eq=False)
class Tally:
    """The members of the yearly cohorts, by how their year ends.

    Attributes
    ----------
    by_sector : ndarray of shape (years, sectors + 1, 3)
        Those that `SURVIVED`, `DEFAULTED` and were `WITHDRAWN`. Sectors are numbered as in the paths.
    moves : ndarray of shape (states, states)
        From the rating at the start to that at the end, or to default, over all years.
    exits : ndarray of shape (states, states)
        For those that end without a rating: from the rating at the start to the last one that they had.
    """

    by_sector: Ints
    moves: Ints
    exits: Ints


def tally(paths: Paths, years: Years, is_wanted: Bools, *, first_day_counts: bool) -> Tally:
    """`is_wanted` is by sector. With `first_day_counts`, an entrant of a year's first day is there at its start."""
    states = paths.default + 1
    counts = Tally(
        by_sector=np.zeros((len(years.names), len(paths.sectors) + 1, 3), dtype=np.int64),
        moves=np.zeros((states, states), dtype=np.int64),
        exits=np.zeros((states, states), dtype=np.int64),
    )
    starts = np.append(np.flatnonzero(paths.is_first), len(paths.when))
    is_first_day = np.isin(paths.clock.times, years.bounds + 1) & first_day_counts
    steps = len(paths.when) + len(starts) * len(years.names)
    follow = _follow if steps < records.ROWS_WORTH_COMPILING else _compiled_follow()
    follow(
        starts,
        paths.when,
        paths.state,
        paths.sector,
        years.places(paths.clock),
        is_first_day,
        np.outer(years.counted, is_wanted),
        counts.by_sector,
        counts.moves,
        counts.exits,
    )
    return counts


@cache
def _compiled_follow() -> Callable[..., None]:
    from lossflow.models.simulation.compiled import compiled

    return compiled(_follow)


def _follow(
    starts: Ints,
    when: Codes,
    state: Codes,
    sector: Codes,
    year_of: Ints,
    is_first_day: Bools,
    is_counted: Bools,
    by_sector: Ints,
    moves: Ints,
    exits: Ints,
) -> None:
    """Adds to the last three. An obligor's rows run from its place in `starts` to the next one's."""
    default = len(moves) - 1
    for obligor in range(len(starts) - 1):
        row = starts[obligor]
        stop = starts[obligor + 1]
        current = OUT
        current_sector = 0
        for year in range(year_of[when[row]], len(by_sector)):
            at_start = current
            sector_at_start = current_sector
            last_rating = current
            has_defaulted = False
            while row < stop and year_of[when[row]] == year:
                current = int(state[row])
                current_sector = int(sector[row])
                if is_first_day[when[row]] and at_start == OUT:
                    at_start = current
                    sector_at_start = current_sector
                if current == default:
                    has_defaulted = True
                elif current >= FIRST_RATING:
                    last_rating = current
                row += 1
            if year < 0 or not OUT < at_start < default or not is_counted[year, sector_at_start]:
                continue
            if has_defaulted:
                by_sector[year, sector_at_start, DEFAULTED] += 1
                moves[at_start, default] += 1
                continue
            by_sector[year, sector_at_start, WITHDRAWN if current == OUT else SURVIVED] += 1
            if current >= FIRST_RATING:
                moves[at_start, current] += 1
            else:
                exits[at_start, last_rating] += 1
