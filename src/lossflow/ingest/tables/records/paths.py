"""From rows in any order to each obligor's path. Nothing here depends on the order of the rows, or on repeats."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from lossflow.ingest.tables import records
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.exits import USUAL_WORKOUT_MONTHS, without_overnight_exits, without_workouts
from lossflow.ingest.tables.records.labels import read_states
from lossflow.ingest.tables.records.obligors import loan_tracks, read_ids, read_sectors
from lossflow.ingest.tables.records.snapshots import Form, snapshot_places, tell_form, with_absences
from lossflow.ingest.tables.records.stack import Coded, Stack, counted
from lossflow.ingest.tables.records.times import NEVER, read_times
from lossflow.models.core.arrays import Bools, Floats
from lossflow.schemas.inputs import HistorySettings, Limits
from lossflow.schemas.records import FIRST_RATING, OUT, Clock, Codes, Paths, starts_of_runs, values_before


class Rows(NamedTuple):
    """Records as arrays. They sort by these in turn, so the worst state of an obligor's day comes last."""

    owner: Codes
    when: Codes
    state: Codes
    sector: Codes

    def where(self, chosen: Bools) -> Rows:
        return self if chosen.all() else Rows(*(column[chosen] for column in self))

    def plus(self, *others: Rows) -> Rows:
        return Rows(*map(np.concatenate, zip(self, *others, strict=True)))

    def in_order(self) -> Rows:
        if len(self.owner) >= records.ROWS_WORTH_COMPILING:
            from lossflow.ingest.tables.records.kernels import sort_rows

            return Rows(*sort_rows(*self))
        order = np.lexsort(self[::-1])
        return Rows(*(column[order] for column in self))

    def ends_of_days(self) -> Bools:
        """Of sorted rows: whether each is its owner's last at its time."""
        return np.roll(starts_of_runs(self.owner) | starts_of_runs(self.when), -1)

    def one_a_day(self) -> Rows:
        ordered = self.in_order()
        return ordered.where(ordered.ends_of_days())


@dataclass(frozen=True, eq=False)
class Traced:
    """The paths, with the times at which the ratings were observed: those of the snapshots, or of any record."""

    paths: Paths
    form: Form
    observed: Floats
    last_time: float


def trace(stack: Stack, settings: HistorySettings, limits: Limits) -> Traced:
    ids = read_ids(stack, settings.records)
    state, ratings = read_states(stack, settings.records)
    sector, sectors = read_sectors(stack, settings, limits)
    clock, places = read_times(stack, settings)
    stack.refuse_if_faulty()
    default = FIRST_RATING + len(ratings)
    rows = Rows(ids.codes, places["date"], state, sector)
    is_sighting, defaults = _defaults_apart(stack, rows, places.get("default_date"), default)
    if not is_sighting.any():
        raise stack.refusal(
            "holds only defaults", "Add the records of all obligors, for a rate needs the survivors too"
        )

    def paths_of(days: Rows, own_clock: Clock = clock) -> Paths:
        return Paths(*days, own_clock, ratings, sectors)

    ordered = rows.where(is_sighting).in_order()
    ends_day = ordered.ends_of_days()
    seen = paths_of(_with_sectors_filled(ordered).where(ends_day))
    observed = snapshot_places(seen)
    form = tell_form(stack, seen, observed, settings.records)
    tracks = loan_tracks(stack, ids.codes) if form == "changes" else None
    _note_same_day(stack, ordered, ends_day, ids, clock, are_loans=form == "snapshots" or tracks is not None)
    has_default = defaults.when != NEVER
    if form == "snapshots":
        paths = with_absences(stack, seen, observed)
        if stack.has("exit_date"):
            stack.note("exit_dates_not_used", "Exit dates are not used, since absence from a snapshot tells the exits.")
    elif tracks is not None:
        exits = rows._replace(when=places.get("exit_date", np.full_like(rows.when, NEVER)), state=np.zeros_like(state))
        remedy = "Correct one of the two dates"
        stack.complain((exits.when != NEVER) & (exits.when < rows.when), "exit_date", "lies before the record", remedy)
        stack.refuse_if_faulty()
        kinds = ((rows, is_sighting), (defaults, has_default & is_sighting), (exits, exits.when != NEVER))
        first, *others = (kind._replace(owner=tracks).where(chosen) for kind, chosen in kinds)
        paths = paths_of(_of_obligors(first.plus(*others).one_a_day(), tracks, ids.codes))
        has_default &= ~is_sighting
        stack.note("loans_to_obligors", "Rows are loans. An obligor has the worst state of those that it still has.")
    else:
        paths = seen
    if has_default.any():
        paths = paths_of(_with_sectors_filled(_rows_of(paths).plus(defaults.where(has_default)).one_a_day()))
    _refuse_without_sector(stack, paths, ids)
    if settings.records.lapse_months is not None and form == "changes":
        paths = _with_lapses(stack, paths, settings.records.lapse_months)
    if form == "changes" and stack.has("exit_date"):
        paths = without_overnight_exits(stack, paths)
    workout_months = settings.records.workout_months
    # Absence only suggests a withdrawal, so a dated default outweighs it. A recorded withdrawal stands.
    if workout_months is None and form == "snapshots" and has_default.any():
        workout_months = USUAL_WORKOUT_MONTHS
    if workout_months:
        paths = without_workouts(stack, paths, workout_months)
    return Traced(paths, form, clock.times[observed], float(clock.times[-1]))


def _rows_of(paths: Paths) -> Rows:
    return Rows(paths.obligor, paths.when, paths.state, paths.sector)


def _defaults_apart(stack: Stack, rows: Rows, default_day: Codes | None, default: int) -> tuple[Bools, Rows]:
    """Which rows show an obligor in the book, and for each row the default that it dates, if any.

    A table of defaults alone is a list of events: it is no snapshot, and does not say since when the book was watched.
    """
    only_defaults = np.logical_and.reduceat((rows.state == default) | (rows.when == NEVER), stack.starts)
    is_sighting = ~stack.rows_of(only_defaults.tolist())
    day = (
        np.where(is_sighting, NEVER, rows.when) if only_defaults.any() else np.broadcast_to(np.int32(NEVER), len(stack))
    )
    if default_day is not None:
        is_dated = default_day != NEVER
        day = np.where(is_dated, default_day, day)
        # Only a flag can say that the obligor has cured since.
        rows.state[is_dated & (default_day <= rows.when) & ~stack.rows_with("default")] = default
    return is_sighting, rows._replace(when=day, state=np.full_like(rows.state, default))


def _with_sectors_filled(rows: Rows) -> Rows:
    """A blank takes the obligor's sector before it, or else the one after. The rows are sorted."""
    sector = rows.sector
    for step in (1, -1):
        if sector.all():
            break
        is_source = (sector != 0)[::step] | starts_of_runs(rows.owner[::step])
        source = np.maximum.accumulate(np.where(is_source, np.arange(len(sector)), 0))
        sector = sector[::step][source][::step]
    return rows._replace(sector=np.ascontiguousarray(sector))


def _of_obligors(loans: Rows, tracks: Codes, obligor: Codes) -> Rows:
    """Each obligor's state whenever one of its loans has a record: the worst in which it then has a loan."""
    obligor_of_loan = np.zeros(int(tracks.max()) + 1, dtype=obligor.dtype)
    obligor_of_loan[tracks] = obligor
    owner = obligor_of_loan[loans.owner]
    before = values_before(loans.state, starts_of_runs(loans.owner))
    order = np.lexsort((loans.sector, loans.state, owner.astype(np.int64) * (int(loans.when.max()) + 1) + loans.when))
    rows = Rows(owner[order], loans.when[order], loans.state[order], loans.sector[order])
    before = before[order]
    firsts = np.flatnonzero(starts_of_runs(rows.owner))
    worst = np.zeros_like(rows.state)
    for state in np.flatnonzero(np.bincount(rows.state)):
        change = (rows.state == state).astype(np.int32) - (before == state)
        # Each obligor's count starts from 0, so its first row also takes away what the one before it ended with.
        change[firsts[1:]] -= np.add.reduceat(change, firsts)[:-1]
        worst[np.cumsum(change) > 0] = state
    return _with_sectors_filled(rows._replace(state=worst)).where(rows.ends_of_days())


def _with_lapses(stack: Stack, paths: Paths, months: int) -> Paths:
    """A rating that is not renewed in time is withdrawn."""
    clock = paths.clock
    lapse = clock.times[paths.when] + clock.length_of(months)
    next_time = np.where(np.roll(paths.is_first, -1), np.inf, np.roll(clock.times[paths.when], -1))
    lapses = (paths.state != OUT) & (paths.state != paths.default) & (lapse < next_time)
    times = np.union1d(clock.times, lapse[lapses])
    rows = _rows_of(paths)._replace(when=np.searchsorted(times, clock.times).astype(np.int32)[paths.when])
    ends = rows._replace(when=np.searchsorted(times, lapse).astype(np.int32), state=np.zeros_like(rows.state))
    stack.note("ratings_lapse", f"A rating is withdrawn once no record has followed it for {counted(months, 'month')}.")
    return Paths(*rows.plus(ends.where(lapses)).in_order(), replace(clock, times=times), paths.ratings, paths.sectors)


def _note_same_day(stack: Stack, rows: Rows, ends_day: Bools, ids: Coded, clock: Clock, *, are_loans: bool) -> None:
    """Say what became of an obligor's several rows at one time."""
    earlier = np.flatnonzero(~ends_day)
    if not len(earlier):
        return

    def differing(column: Literal["state", "sector"]) -> str | None:
        values = getattr(rows, column)
        differs = values[earlier] != values[earlier + 1]
        if column == "sector":
            differs &= (values[earlier] != 0) & (values[earlier + 1] != 0)
        if not len(found := earlier[differs]):
            return None
        example = f"'{ids.texts[rows.owner[found[0]]]}' on {clock.name(clock.times[rows.when[found[0]]])}"
        return f"for {counted(int(starts_of_runs(rows.owner[found]).sum()), 'obligor')}, such as {example}"

    stack.note("rows_merged", f"An obligor counts once on a date, which leaves out {counted(len(earlier), 'row')}.")
    if found := differing("state"):
        message = f"Rows of one date differ in rating {found}. The worst counts, and a withdrawal least."
        (stack.note if are_loans else stack.warn)("same_day_ratings", message)
    if found := differing("sector"):
        message = (
            f"Rows of one date differ in sector {found}. The worst-rated row's counts, or the last in the alphabet."
        )
        stack.warn("same_day_sectors", message)


def _refuse_without_sector(stack: Stack, paths: Paths, ids: Coded) -> None:
    if paths.sector.all():
        return
    lacks = (paths.sector == 0) & (paths.state != OUT) & (paths.state != paths.default)
    if names := ids.texts[np.unique(paths.obligor[lacks])].tolist():
        remedy = f"Fill it in, or to count all as one sector, list the column in {SETTING}.ignore"
        raise stack.refusal(f"no record gives the sector of {quoted(names)}", remedy)
