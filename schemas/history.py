"""Default-rate history, as calibration takes it."""

from __future__ import annotations

import calendar
from dataclasses import dataclass
from datetime import date

import pandas as pd

from lossflow.notes import Notes
from lossflow.schemas.loans import Column

# A rate net of recoveries may be a little below 0. One below this is more likely a code for a missing value.
LOWEST_RATE = -0.05
OBSERVATION_COLUMNS = {
    "default_rate": Column(
        "rate",
        "Defaults over obligors",
        bounds=(LOWEST_RATE, 1),
        aliases=("rate, dr, default frequency", "value", "obs value"),
    ),
    "defaults": Column("amount", "Number of defaults", aliases=("default count, number of defaults",)),
    "obligors": Column(
        "amount", "Obligors at the start", aliases=("cohort size, cohort, number of obligors, issuers",)
    ),
}
HISTORY_COLUMNS = {
    "period": Column(
        "text",
        "Year, quarter, month or date",
        True,
        aliases=("year, date, quarter, month, observation date", "time period, ref date"),
    ),
    "sector": Column(
        "text", "Only in the long form", aliases=("industry, segment", "rating, series", "key, series key, series id")
    ),
    **OBSERVATION_COLUMNS,
}


@dataclass(frozen=True, eq=False)
class History:
    """One-year default rates as fractions: a row for every year of the range, a column a sector.

    `obligors` has the same shape, and is NaN where the cohort's size is unknown. `recovery` has a column
    a collateral type. A year is named after the calendar year in which it ends.
    """

    rates: pd.DataFrame
    obligors: pd.DataFrame
    recovery: pd.DataFrame
    year_end_month: int = 12
    readings: Notes = ()

    @property
    def end(self) -> date:
        return year_end(int(self.rates.index[-1]), self.year_end_month)

    def before(self, year: int) -> History:
        rates, obligors, recovery = (f[f.index < year] for f in (self.rates, self.obligors, self.recovery))
        return History(rates, obligors, recovery, self.year_end_month, self.readings)


def year_end(year: int, month: int) -> date:
    return date(year, month, calendar.monthrange(year, month)[1])


@dataclass(frozen=True, eq=False)
class Evidence:
    """All the data behind a calibration. Each route needs only its own.

    `macro` holds yearly means by year, `returns` a column a firm, and `asset_correlations` a sector matrix.
    `readings` say how the files were understood; one that is about a single file opens with its name.
    """

    history: History | None = None
    macro: pd.DataFrame | None = None
    returns: pd.DataFrame | None = None
    asset_correlations: pd.DataFrame | None = None
    end: date | None = None
    readings: Notes = ()
