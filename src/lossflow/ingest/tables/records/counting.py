"""The steps from tables of records to the counts of their cohorts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records import SETTING, doubts, endings
from lossflow.ingest.tables.records.columns import Part
from lossflow.ingest.tables.records.loan_owners import with_obligors
from lossflow.ingest.tables.records.obligors import listed_sectors
from lossflow.ingest.tables.records.paths import trace
from lossflow.ingest.tables.records.snapshots import Form
from lossflow.ingest.tables.records.stack import Stack
from lossflow.ingest.tables.records.stored import STORED
from lossflow.ingest.tables.records.tally import DEFAULTED, WITHDRAWN, Tally, tally
from lossflow.ingest.tables.records.years import find_years
from lossflow.ingest.tables.remedies import settings_under
from lossflow.models.core.arrays import Bools
from lossflow.models.core.names import name_key
from lossflow.notes import Note, Notes
from lossflow.schemas.inputs import HistorySettings, Limits
from lossflow.schemas.records import WITHDRAWAL_WEIGHTS, Paths, Years


@dataclass(frozen=True, eq=False)
class Counted:
    """The cohorts of some records.

    `rates` has a row for each year and sector with a cohort: `period`, `sector`, `at_start`, `withdrawals`, `obligors`
    (the denominator), `defaults` and `default_rate`. `is_wanted` is by the paths' number of a sector.
    """

    name: str
    rows: int
    has_calendar: bool
    form: Form
    paths: Paths
    years: Years
    is_wanted: Bools
    tally: Tally
    rates: pd.DataFrame
    notes: Notes


def count_cohorts(parts: Sequence[Part], settings: HistorySettings, limits: Limits) -> Counted:
    stack = Stack(with_obligors(parts))
    if len(stack) > limits.rows:
        raise too_large(stack.name, "rows", limits)
    _require_named_columns(stack, settings)
    if any(part.table.name == STORED for part in parts):
        settings = settings.changed(records=settings.records.changed(form="snapshots"))
    with settings_under("history"):
        traced = trace(stack, settings, limits)
    paths = traced.paths
    doubts.require_defaults(stack, traced)
    years = find_years(stack, traced, settings)
    listed = listed_sectors(paths.sectors, settings)
    if left_out := [name for name in paths.sectors if name not in listed]:
        stack.note("series_not_listed", f"history.sectors leaves out {quoted(left_out)}.")
    is_wanted = np.array([False, *(name in listed for name in paths.sectors)])
    counts = tally(paths, years, is_wanted, first_day_counts=traced.form == "changes" and paths.clock.has_dates)
    rates = _rates(counts, years, paths.sectors, WITHDRAWAL_WEIGHTS[settings.records.withdrawals])
    if rates.empty:
        raise stack.refusal("no obligor is performing at the start of a year, and stays", "Check the dates and labels")
    doubts.question(stack, traced, years, counts, settings.records)
    if traced.form == "changes":
        endings.question_silent_sectors(stack, paths, years, is_wanted)
    else:
        endings.question_exoduses(stack, paths, traced.observed, years, is_wanted)
    notes = (*_of_tables(stack), *stack.notes)
    has_calendar = paths.clock.has_dates or settings.records.first_year is not None
    return Counted(stack.name, len(stack), has_calendar, traced.form, paths, years, is_wanted, counts, rates, notes)


def _require_named_columns(stack: Stack, settings: HistorySettings) -> None:
    """A slip in a header would otherwise leave its column unread."""
    own = [part for part in stack.parts if part.table.name != STORED]
    for name, header in settings.records.columns.items():
        used = {name_key(found) for part in own for found in part.headers.values()}
        if own and not any(key.startswith(name_key(header)) for key in used):
            stack.fault(f"there is no column '{header}'", f"Correct the setting {SETTING}.columns.{name}")
    stack.refuse_if_faulty()


def _of_tables(stack: Stack) -> list[Note]:
    """What holds for each of a hundred snapshots is said once."""
    holders: dict[Note, list[str]] = {}
    for part in stack.parts:
        for note in dict.fromkeys(part.table.readings):
            holders.setdefault(note, []).append(part.table.name)
    return [
        note.prefixed(names[0] + (f" and {len(names) - 1:,} more" if len(names) > 1 else ""))
        for note, names in holders.items()
    ]


def _rates(counts: Tally, years: Years, sectors: tuple[str, ...], weight: float) -> pd.DataFrame:
    at_start = counts.by_sector.sum(axis=2)
    obligors = at_start - (1 - weight) * counts.by_sector[..., WITHDRAWN]
    year, sector = np.nonzero(obligors)
    defaults = counts.by_sector[year, sector, DEFAULTED]
    return pd.DataFrame(
        {
            "period": years.names[year],
            "sector": [sectors[number - 1] for number in sector],
            "at_start": at_start[year, sector],
            "withdrawals": counts.by_sector[year, sector, WITHDRAWN],
            "obligors": obligors[year, sector],
            "defaults": defaults,
            "default_rate": defaults / obligors[year, sector],
        }
    )
