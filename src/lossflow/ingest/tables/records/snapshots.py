"""Tells snapshots from records of changes, and turns absence from a snapshot into a withdrawal."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from datetime import date
from typing import Literal

import numpy as np

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.naming import UNNAMED, default_name
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.columns import date_in_name
from lossflow.ingest.tables.records.stack import Stack, counted
from lossflow.models.core.arrays import Bools, Ints
from lossflow.schemas.inputs import RecordSettings
from lossflow.schemas.records import OUT, Codes, Paths, looked_up

Form = Literal["changes", "snapshots"]
MEANINGS = {
    "changes": "records of changes, so a rating holds until the obligor's next record",
    "snapshots": "snapshots, so an obligor that is absent from one is withdrawn",
}
# Records of changes seldom repeat the rating before them. Even a volatile scale keeps more than this share in a year.
OFTEN_UNCHANGED = 0.2
# In snapshots nearly every obligor's next row is on the very next date, and in records of changes few are.
# Between these two shares, only the user can know.
MOSTLY_NEXT = 0.8
SELDOM_NEXT = 0.5
# Paid-off borrowers do come back, but not this share of a book at once. Above the second, it was no whole snapshot.
SOME_RETURN = 0.05
MOST_RETURN = 0.5
# No book loses this share of its obligors from one snapshot to the next, unless its ids have changed.
MOST_LEAVE = 0.5
# Shares of fewer obligors than this say nothing.
FEW_OBLIGORS = 20


def snapshot_places(paths: Paths) -> Ints:
    """The places in the clock of the times that have a row."""
    return np.flatnonzero(paths.rows_by_time)


def _next_places(paths: Paths, observed: Ints) -> Codes:
    """For each row, the place of the next time that has rows; −1 after the last."""
    following = np.full(len(paths.clock.times), -1, dtype=paths.when.dtype)
    following[observed[:-1]] = observed[1:]
    return looked_up(following, paths.when)


def _goes_on(paths: Paths, next_place: Codes) -> Bools:
    """Whether each row's obligor has a row at the next time too."""
    return np.asarray(np.roll(~paths.is_first, -1) & (np.roll(paths.when, -1) == next_place))


def _in_next_month(paths: Paths, observed: Ints) -> int:
    """How many rows follow their obligor's last in the next month that has any. Few obligors could do so by chance."""
    if not paths.clock.has_dates or np.count_nonzero(paths.is_first) < FEW_OBLIGORS:
        return 0
    days = map(date.fromordinal, paths.clock.times.astype(int).tolist())
    months = np.array([12 * day.year + day.month for day in days])
    place = looked_up(np.searchsorted(np.unique(months[observed]), months).astype(np.int32), paths.when)
    return int(np.count_nonzero((np.diff(place) == 1) & ~paths.is_first[1:]))


def tell_form(stack: Stack, paths: Paths, observed: Ints, settings: RecordSettings) -> Form:
    """The rows decide before the headers do. To mistake one form for the other changes every cohort."""
    if settings.form is not None:
        return settings.form
    pairs = int(np.count_nonzero(~paths.is_first))
    unchanged = np.count_nonzero((paths.state == paths.before) & ~paths.is_first) / max(pairs, 1)
    is_called_so = any(part.is_called_snapshot for part in stack.parts)
    form: Form = "changes"
    if pairs < FEW_OBLIGORS and is_called_so:
        form = "snapshots"
    elif unchanged >= OFTEN_UNCHANGED and (is_called_so or not stack.has("exit_date")):
        on_next_date = np.count_nonzero(_goes_on(paths, _next_places(paths, observed))) / pairs
        if on_next_date >= MOSTLY_NEXT or is_called_so:
            form = "snapshots"
        elif on_next_date < SELDOM_NEXT and _in_next_month(paths, observed) >= MOSTLY_NEXT * pairs:
            raise stack.refusal(
                "looks like snapshots, but their day in the month differs between obligors",
                f"Give each snapshot one date, or only its month. If these are changes, set {SETTING}.form to changes",
            )
        elif on_next_date >= SELDOM_NEXT:
            raise stack.refusal(
                "could be snapshots, in which absence is a withdrawal, or records of changes, in which it is not",
                f"Decide with the setting {SETTING}.form: snapshots or changes",
            )
    stack.note("form_inferred", f"Read as {MEANINGS[form]}. If not, set {SETTING}.form.")
    return form


def with_absences(stack: Stack, paths: Paths, observed: Ints) -> Paths:
    """Add a withdrawal at the first snapshot that lacks an obligor."""
    _refuse_versions(stack)
    next_place = _next_places(paths, observed)
    last_seen = np.flatnonzero(~_goes_on(paths, next_place) & (next_place >= 0) & (paths.state != OUT))
    _question_absences(stack, paths, last_seen, next_place[last_seen], observed)
    after = last_seen + 1
    return replace(
        paths,
        obligor=np.insert(paths.obligor, after, paths.obligor[last_seen]),
        when=np.insert(paths.when, after, next_place[last_seen]),
        state=np.insert(paths.state, after, OUT),
        sector=np.insert(paths.sector, after, paths.sector[last_seen]),
    )


def _refuse_versions(stack: Stack) -> None:
    """A corrected file beside the one that it corrects would bring the old rows back."""
    names = sorted({part.table.name for part in stack.parts if date_in_name(part.table.name)})
    keys = {name: (default_name(name), date_in_name(name)) for name in names}
    for key, count in Counter(keys.values()).items():
        if count > 1 and key[0] != UNNAMED:
            versions = [name for name in names if keys[name] == key]
            stack.fault(f"{quoted(versions)} look like versions of one snapshot", "Give only the one that holds")
    stack.refuse_if_faulty()


def _question_absences(stack: Stack, paths: Paths, last_seen: Ints, absent_at: Codes, observed: Ints) -> None:
    size = len(paths.clock.times)
    held_before = paths.rows_by_time[observed[:-1]]
    comes_back = ~np.roll(paths.is_first, -1)[last_seen]
    absent = np.bincount(absent_at, minlength=size)[observed[1:]]
    returning = np.bincount(absent_at[comes_back], minlength=size)[observed[1:]]
    names = np.array([paths.clock.name(time) for time in paths.clock.times[observed[1:]]], dtype=object)
    is_telling = held_before >= FEW_OBLIGORS
    if partial := names[is_telling & (returning > MOST_RETURN * held_before)].tolist():
        raise stack.refusal(
            f"the snapshots of {quoted(partial)} lack most obligors, who come back later",
            f"Give whole snapshots, with one date for all books. If these are changes, set {SETTING}.form to changes",
        )
    if partial := names[is_telling & (returning > SOME_RETURN * held_before)].tolist():
        message = (
            f"The snapshots of {quoted(partial)} lack over {SOME_RETURN:.0%} of the obligors, who come back later."
        )
        stack.warn("snapshot_incomplete", f"{message} An obligor that is absent at a year's start misses its cohort.")
    elif count := int(returning.sum()):
        message = f"An obligor that comes back after an absence is an entrant again: {counted(count, 'time')}."
        stack.note("obligors_return", message)
    if emptied := names[is_telling & (absent - returning > MOST_LEAVE * held_before)].tolist():
        message = f"Most obligors vanish for good at {quoted(emptied)}."
        stack.warn("obligors_vanish", f"{message} If their ids changed, or a book is missing, their defaults are lost.")
