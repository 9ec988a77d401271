"""Withdrawals that the next record belies. Each would hide a move, and most often the one to default."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.stack import Stack, counted
from lossflow.models.core.arrays import Floats, Ints
from lossflow.schemas.records import OUT, Paths

# Banks move a bad loan out of the performing book, and may date its default some months later.
USUAL_WORKOUT_MONTHS = 12


def without_workouts(stack: Stack, paths: Paths, months: int) -> Paths:
    """An obligor that defaults within so many months of leaving was still in the book."""
    left, back, away = _absences(paths)
    is_void = (paths.state[back] == paths.default) & (paths.before[left] != paths.default)
    is_void &= away <= paths.clock.length_of(months)
    if is_void.any():
        stack.note(
            "workouts",
            f"An obligor that defaults within {counted(months, 'month')} of leaving stays in the book until then: "
            f"{counted(int(is_void.sum()), 'case')}. {SETTING}.workout_months changes that.",
        )
    return _without(paths, left[is_void], back[is_void])


def without_overnight_exits(stack: Stack, paths: Paths) -> Paths:
    """Warehouses end one row on the day before the next begins."""
    left, back, away = _absences(paths)
    is_void = (away <= 1) & paths.clock.has_dates
    if count := int(is_void.sum()):
        message = f"An exit is no withdrawal if a record follows on the next day: {counted(count, 'case')}."
        stack.note("overnight_exits", message)
    return _without(paths, left[is_void], back[is_void])


def _absences(paths: Paths) -> tuple[Ints, Ints, Floats]:
    """For each absence that ends: the row at which it starts, the row at which it ends, and its length."""
    present = np.flatnonzero(paths.state != OUT)
    is_absence = (np.diff(present) > 1) & (np.diff(paths.obligor[present]) == 0)
    left = present[:-1][is_absence] + 1
    back = present[1:][is_absence]
    return left, back, paths.clock.times[paths.when[back]] - paths.clock.times[paths.when[left]]


def _without(paths: Paths, starts: Ints, stops: Ints) -> Paths:
    """Without the rows from each start to just before its stop."""
    edges = np.zeros(len(paths.when), dtype=np.int8)
    edges[starts] = 1
    edges[stops] = -1
    is_kept = np.cumsum(edges, dtype=np.int8) == 0
    return replace(paths, **{name: getattr(paths, name)[is_kept] for name in ("obligor", "when", "state", "sector")})
