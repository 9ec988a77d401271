"""Counted cohorts as the series of a history, whether they come from records or from a file that lossflow wrote."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.observations import Observed, renamed
from lossflow.ingest.tables.periods import parse_moment
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.counting import Counted
from lossflow.ingest.tables.series import Series
from lossflow.models.core.names import name_key
from lossflow.schemas.inputs import HistorySettings

# The column in which `lossflow cohorts` writes each year's last day.
COHORT_END = "cohort_end"


def series_of(counted: Counted) -> list[Observed]:
    if not counted.has_calendar:
        remedy = f"Set {SETTING}.first_year to the year that starts at time 0"
        raise InputError("its times are numbers, and a calibration needs calendar years", remedy, source=counted.name)
    month = counted.years.end_month
    rates = counted.rates.set_axis(counted.rates["period"].to_numpy() * 12 + month - 1)
    values = pd.DataFrame({"rate": rates["default_rate"], "obligors": rates["obligors"]})
    return [
        Observed(str(sector), counted.name, Series(own, 12), counted=True, end_month=month)
        for sector, own in values.groupby(rates["sector"].to_numpy())
    ]


def without_renames_made(settings: HistorySettings, counted: Counted) -> HistorySettings:
    """The records' sectors have their new names already, since counts can be merged where rates cannot."""
    own = set(map(name_key, counted.paths.sectors))
    return settings.changed(
        sectors=[renamed(name, settings) for name in settings.sectors],
        sector_map={old: new for old, new in settings.sector_map.items() if name_key(old) not in own},
    )


def take_end_month(table: Table) -> int | None:
    """The month in which the years end, if the table says so. Its column is then taken out."""
    if COHORT_END not in table.headers or "period" not in table.headers:
        return None
    moments = [parse_moment(text) for text in table.text(COHORT_END).unique()]
    months = {moment.day.month if moment else None for moment in moments}
    if len(months) > 1 or None in months:
        return None
    table.cells = table.cells.drop(columns=COHORT_END)
    return months.pop()


def ending_in(observed: Observed, month: int | None) -> Observed:
    """A yearly series whose years end in this month, and not in December."""
    if month is None or observed.series.months < 12:
        return observed
    values = observed.series.values
    series = replace(observed.series, values=values.set_axis(values.index - 12 + month))
    faults = [replace(fault, period=fault.period and fault.period - 12 + month) for fault in observed.faults]
    return replace(observed, series=series, faults=tuple(faults), end_month=month)
