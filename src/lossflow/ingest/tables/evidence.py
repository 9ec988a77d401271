"""Gathers the data that a calibration's route needs."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.matrices import read_correlations
from lossflow.ingest.tables.periods import read_moments
from lossflow.ingest.tables.remedies import settings_under
from lossflow.ingest.tables.series import open_series, read_series, read_values, series_headers
from lossflow.notes import Note, distinct
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, year_end
from lossflow.schemas.inputs import HistorySettings, TableFile

MACRO_SETTING = "calibration.macro.history_file"


def read_evidence(
    given: Sequence[TableInput], reading: HistorySettings, settings: CalibrationSettings, sources: Sources
) -> Evidence:
    """Read each file that the settings name. The evidence carries the readings of them all."""
    history = macro = returns = correlations = None
    readings: list[Note] = []
    if given or reading.sources or reading.records.from_store or settings.route != "assets" or settings.macro:
        history = read_history(given, reading, sources)
        readings += history.readings
    ends = [history.end] if history else []
    if history and settings.macro:
        month = history.year_end_month
        names = list(settings.macro.drivers)
        drivers = read_series(settings.macro.history_file, "macro", sources, names, setting=MACRO_SETTING)
        readings += [*drivers.readings, *drivers.averaging_readings("a macro driver", month)]
        macro = drivers.yearly_mean(month)
        macro = macro.loc[[reading.as_of is None or year_end(year, month) <= reading.as_of for year in macro.index]]
        if settings.route == "macro" and len(complete := macro.dropna()):
            ends.append(year_end(int(complete.index[-1]), month))
    if settings.route == "assets":
        assets = settings.assets
        if (assets.returns_file is None) == (assets.correlations_file is None):
            raise InputError(
                "the assets route needs one of calibration.assets.returns_file and correlations_file",
                "Set the one, and not the other",
            )
        if assets.correlations_file:
            setting = "calibration.assets.correlations_file"
            correlations = pd.DataFrame(read_correlations(assets.correlations_file, sources, readings, setting=setting))
        if assets.returns_file:
            if not assets.firms:
                raise InputError("the firms' sectors are not given", "List them in calibration.assets.firms")
            returns = read_returns(assets.returns_file, list(assets.firms), reading.as_of, sources, readings)
            ends.append(returns.index[-1])
    return Evidence(history, macro, returns, correlations, max(ends, default=reading.as_of), distinct(readings))


def read_returns(
    file: TableFile,
    firms: Sequence[str],
    as_of: date | None,
    sources: Sources,
    readings: list[Note],
    given: TableInput | None = None,
) -> pd.DataFrame:
    """Those of the firms, or of all. Returns may be daily or weekly, so their dates are kept as days."""
    with settings_under("calibration.assets.returns_file"):
        table, period = open_series(file, "returns", sources, firms, given)
        headers = series_headers(table, period, firms, "calibration.assets.firms")
        dates = table.text(period)
        moments = read_moments(table, dates, period, series=False)
        is_faulty = (dates == "") | dates.duplicated()
        table.complain(dates.index[is_faulty], period, "is blank or repeats", "Give each date once")
        table.refuse_if_faulty()
        returns = read_values(table, headers, "number").set_axis([moments[text].day for text in dates]).sort_index()
    if prices := [header for firm, header in headers.items() if not (returns[firm] < 0).any()]:
        message = f"values are never negative in {quoted(prices)}"
        raise table.refusal_for(message, "Give returns, not prices: each price over the one before, less 1")
    if as_of and (later := int((returns.index > as_of).sum())):
        table.note("returns_after_as_of", f"Returns after {as_of} are left out: {later:,} of {len(returns):,}.")
        returns = returns[returns.index <= as_of]
    if returns.empty:
        raise table.refusal_for(f"holds no returns up to {as_of}", "Set history.as_of to a later date")
    readings += table.named_readings
    return returns
