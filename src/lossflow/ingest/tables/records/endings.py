"""Books whose records stop before the others' do. Their obligors stay in the cohort, and their defaults are lost."""

from __future__ import annotations

import numpy as np

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records.snapshots import FEW_OBLIGORS
from lossflow.ingest.tables.records.stack import Stack
from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.schemas.records import OUT, Codes, Paths, Years, occurrences

# A silence is suspect from this length, if the sector's own pace would have given so many records in it.
LONG_SILENCE_YEARS = 0.25
MANY_RECORDS = 30
# An exodus takes more than this share of a sector from one snapshot to the next, and so many times the usual share.
LARGE_SHARE = 0.2
UNUSUAL_EXITS = 4


def question_silent_sectors(stack: Stack, paths: Paths, years: Years, is_wanted: Bools) -> None:
    """Of records of changes. Defaults do not count as a sign of life, since they may have a table of their own."""
    clock = paths.clock
    end = years.bounds[-1]
    is_late = paths.when >= int(np.searchsorted(clock.times, end - LONG_SILENCE_YEARS * clock.units_a_year))
    is_heard = occurrences(paths.sector[is_late & (paths.state != paths.default)], len(is_wanted)) > 0
    if not is_heard.any():
        return
    for sector in np.flatnonzero(is_wanted & ~is_heard):
        own = paths.sector == sector
        times = clock.times[paths.when[own & (paths.state != paths.default) & ~paths.is_first]]
        remaining = own & np.roll(paths.is_first, -1) & (paths.state != OUT) & (paths.state != paths.default)
        if np.count_nonzero(remaining) < FEW_OBLIGORS or not len(times):
            continue
        last = times.max()
        if len(times) * (end - last) >= MANY_RECORDS * max(last - times.min(), clock.units_a_year):
            message = f"No rating in '{paths.sectors[sector - 1]}' changes after {clock.name(last)}, while others do."
            stack.warn("sector_falls_silent", f"{message} If its records are missing, its later rates are too low.")


def question_exoduses(stack: Stack, paths: Paths, observed: Floats, years: Years, is_wanted: Bools) -> None:
    """Of snapshots: at one of them, a sector loses far more performing obligors for good than it usually does."""
    clock = paths.clock
    places = np.searchsorted(clock.times, observed)

    def by_snapshot_and_sector(when: Codes, sector: Codes) -> Ints:
        cells = when * np.int32(len(is_wanted)) + sector
        return occurrences(cells, len(clock.times) * len(is_wanted)).reshape(-1, len(is_wanted))[places]

    last = np.flatnonzero(np.roll(paths.is_first, -1) & (paths.state == OUT))
    last = last[(paths.before[last] != paths.default) & (paths.before[last] != OUT)]
    gone = by_snapshot_and_sector(paths.when[last], paths.sector[last])[1:]
    if gone.max(initial=0) < FEW_OBLIGORS:
        return
    held = by_snapshot_and_sector(paths.when, paths.sector)[:-1]
    shares = gone / np.maximum(held, 1)
    is_counted = np.append(years.counted, False)[years.places(clock)[places[1:]]]
    for sector in np.flatnonzero(is_wanted & held.any(axis=0)):
        usual = np.quantile(shares[held[:, sector] > 0, sector], 0.5, method="lower")
        is_exodus = shares[:, sector] > max(LARGE_SHARE, UNUSUAL_EXITS * usual)
        if len(found := np.flatnonzero(is_exodus & is_counted & (gone[:, sector] >= FEW_OBLIGORS))):
            stack.warn(
                "sector_vanishes",
                f"Unusually many obligors of '{paths.sectors[sector - 1]}' vanish for good at "
                f"{quoted([clock.name(time) for time in observed[1:][found]])}: {gone[found, sector].sum():,}. If "
                "their ids changed, or a book is missing, their defaults are lost.",
            )
