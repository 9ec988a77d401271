"""The years that the records cover in full. A part of a year would pass for a calm one."""

from __future__ import annotations

import math
from datetime import date, timedelta

import numpy as np

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.paths import Traced
from lossflow.ingest.tables.records.stack import Stack
from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.models.core.wording import first_few
from lossflow.schemas.history import year_end
from lossflow.schemas.inputs import HistorySettings
from lossflow.schemas.records import Clock, Years

# A snapshot stands for a year's end if it is within half their spacing of it. The fewest days allow for a long weekend,
# and the most for snapshots in the middle of each month.
FEWEST_DAYS_OFF = 4
MOST_DAYS_OFF = 16
# Snapshots further apart than a quarter miss many defaults: those that cure, or are written off, in between.
WIDE_SPACING_YEARS = 0.3
# A gap this many times the usual one lacks a snapshot. Months of 28 and 31 days, and weekends, stay below it.
MISSING_SNAPSHOT = 1.75
YEARS_NAMED = 8


def find_years(stack: Stack, traced: Traced, settings: HistorySettings) -> Years:
    clock = traced.paths.clock
    are_snapshots = traced.form == "snapshots"
    slack = _days_off(traced.observed) if are_snapshots and clock.has_dates else 0
    end = _end(stack, traced, settings)
    # The ratings of 1 January are those at the year's start.
    start = traced.observed[0] - (slack or clock.has_dates)
    month = _end_month(stack, clock, end + slack, settings)
    names, bounds = _year_ends(clock, start, end + slack, month, settings)
    is_seen = np.ones(len(bounds), dtype=bool)
    if are_snapshots:
        bounds, is_seen = _at_snapshots(stack, clock, bounds, traced.observed[traced.observed <= end], slack)
    is_whole = is_seen[:-1] & is_seen[1:]
    span = f"from {clock.name(traced.observed[0])} to {clock.name(end)}"
    if not is_whole.any():
        raise stack.refusal(f"the records run {span}, which covers no whole year", _remedy(traced, month))
    years = _in_window(stack, Years(names[1:], bounds, is_whole, month), settings)
    message = f"The records run {span}. Only whole years count: {_span(names[1:][is_whole])}."
    if not are_snapshots and settings.records.until is None and end > bounds[-1]:
        message += f" If they are complete to a later year's end, set {SETTING}.until."
    stack.note("whole_years", message)
    if are_snapshots:
        _question_spacing(stack, clock, traced.observed, years)
    return years


def _span(names: Ints) -> str:
    return f"{names[0]} to {names[-1]}" if len(names) > 1 else str(names[0])


def _days_off(snapshots: Floats) -> int:
    spacing = np.median(np.diff(snapshots)) if len(snapshots) > 1 else 0
    return int(np.clip(spacing / 2 + 1, FEWEST_DAYS_OFF, MOST_DAYS_OFF))


def _end(stack: Stack, traced: Traced, settings: HistorySettings) -> float:
    """Until when every default is known."""
    clock = traced.paths.clock
    until = settings.records.until
    last = float(traced.observed[-1]) if traced.form == "snapshots" else traced.last_time
    if until is None:
        if traced.form == "changes" and clock.has_dates and last > date.today().toordinal():
            remedy = f"Correct it, or set {SETTING}.until to the date to which the records are complete"
            raise stack.refusal(f"has a record of {clock.name(last)}, which is in the future", remedy)
        return last
    if isinstance(until, date) != clock.has_dates:
        kind = "a date, such as 2025-12-31" if clock.has_dates else "a number"
        raise stack.refusal(f"{SETTING}.until is not in the form of the records' times", f"Make it {kind}")
    end = float(until.toordinal()) if isinstance(until, date) else until
    if last > end:
        message = f"{SETTING}.until leaves out the records after {clock.name(end)}, which run to {clock.name(last)}."
        stack.warn("records_after_until", message)
    return min(end, last) if traced.form == "snapshots" else end


def _end_month(stack: Stack, clock: Clock, end: float, settings: HistorySettings) -> int:
    if not clock.has_dates:
        return 12
    if settings.year_end_month != "latest":
        return settings.year_end_month
    next_day = min(date.fromordinal(int(end)), settings.as_of or date.max) + timedelta(days=1)
    month = (next_day.month - 2) % 12 + 1
    stack.note("year_end_latest", f"Years end in month {month}, the last that the records cover in full.")
    return month


def _year_ends(clock: Clock, start: float, end: float, month: int, settings: HistorySettings) -> tuple[Ints, Floats]:
    """The names and times of those from `start` to `end`."""
    if clock.has_dates:
        names = np.arange(date.fromordinal(int(start)).year, date.fromordinal(int(end)).year + 1)
        times = np.array([year_end(int(name), month).toordinal() for name in names], dtype=np.float64)
    else:
        elapsed = np.arange(math.floor(start / clock.units_a_year), math.ceil(end / clock.units_a_year) + 1)
        names = elapsed + (settings.records.first_year or 1) - 1
        times = elapsed.astype(np.float64) * clock.units_a_year
    is_inside = (times >= start) & (times <= end)
    return names[is_inside], times[is_inside]


def _at_snapshots(stack: Stack, clock: Clock, ends: Floats, snapshots: Floats, slack: int) -> tuple[Floats, Bools]:
    """The snapshot that stands for each year's end, and whether there is one."""
    if not len(snapshots):
        return ends, np.zeros(len(ends), dtype=bool)
    nearest = snapshots[np.abs(snapshots[None, :] - ends[:, None]).argmin(axis=1)]
    is_seen = np.abs(nearest - ends) <= slack
    if len(moved := np.flatnonzero(is_seen & (nearest != ends))):
        example = f"{clock.name(nearest[moved[0]])} for {clock.name(ends[moved[0]])}"
        stack.note("year_end_snapshots", f"The nearest snapshot stands for a year's end, such as {example}.")
    if missing := [clock.name(end) for end in ends[~is_seen]]:
        message = f"There is no snapshot at {quoted(missing)}, so the years that end or start there are left out."
        stack.warn("year_end_missing", message)
    return np.where(is_seen, nearest, ends), is_seen


def _remedy(traced: Traced, month: int) -> str:
    if traced.form == "snapshots":
        remedy = "Give snapshots at the start and the end of a year"
    else:
        remedy = f"If they are complete to a later time than their last, set {SETTING}.until"
    if traced.paths.clock.has_dates:
        remedy += f". Years end in month {month}, which history.year_end_month changes"
    return remedy


def _in_window(stack: Stack, years: Years, settings: HistorySettings) -> Years:
    whole = years.names[years.counted]
    kept = [
        int(name)
        for name in whole
        if name >= (settings.start or name)
        and (settings.as_of is None or year_end(int(name), years.end_month) <= settings.as_of)
    ]
    if not kept:
        message = f"no whole year lies in the window; the records have {_span(whole)}"
        raise stack.refusal(message, "Check history.start and history.as_of")
    kept = [name for name in kept if name > kept[-1] - (settings.window_years or math.inf)]
    if len(kept) < len(whole):
        stack.note("history_window", f"The window keeps {_span(np.array(kept))} of {_span(whole)}.")
    first = kept[0] - int(years.names[0])
    stop = kept[-1] - int(years.names[0]) + 1
    return Years(years.names[first:stop], years.bounds[first : stop + 1], years.counted[first:stop], years.end_month)


def _question_spacing(stack: Stack, clock: Clock, snapshots: Floats, years: Years) -> None:
    snapshots = snapshots[(snapshots >= years.bounds[0]) & (snapshots <= years.bounds[-1])]
    gaps = np.diff(snapshots)
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    missed = "A default that cures, or leaves the book, before the next snapshot is not seen."
    if usual > WIDE_SPACING_YEARS * clock.units_a_year:
        months = 12 * usual / clock.units_a_year
        stack.warn("snapshots_far_apart", f"The snapshots are {months:.0f} months apart. {missed}")
    is_gap = gaps > max(MISSING_SNAPSHOT * usual, FEWEST_DAYS_OFF + 1 if clock.has_dates else 0)
    if is_gap.any():
        spans = [f"{clock.name(snapshots[k])} to {clock.name(snapshots[k + 1])}" for k in np.flatnonzero(is_gap)]
        stack.warn("snapshots_missing", f"Snapshots are missing from {first_few(spans, YEARS_NAMED, str)}. {missed}")
