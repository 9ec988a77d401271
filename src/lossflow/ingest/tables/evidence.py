"""Gathers the data that a calibration's route needs."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.headers import find_header, known_headers
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.matrices import read_correlations
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.periods import read_moments
from lossflow.ingest.tables.series import PERIOD, read_series
from lossflow.notes import Note, distinct
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, year_end
from lossflow.schemas.inputs import HistorySettings, TableFile


def read_evidence(
    given: Sequence[TableInput], reading: HistorySettings, settings: CalibrationSettings, sources: Sources
) -> Evidence:
    """Read each file that the settings name. The evidence carries the readings of them all."""
    history = macro = returns = correlations = None
    readings: list[Note] = []
    if given or reading.sources or settings.route != "assets" or settings.macro:
        history = read_history(given, reading, sources)
        readings += history.readings
    ends = [history.end] if history else []
    if history and settings.macro:
        month = history.year_end_month
        drivers = read_series(settings.macro.history_file, "macro", sources, list(settings.macro.drivers))
        readings += drivers.readings
        macro = drivers.yearly_mean(month)
        macro = macro.loc[[reading.as_of is None or year_end(year, month) <= reading.as_of for year in macro.index]]
        if settings.route == "macro" and len(complete := macro.dropna()):
            ends.append(year_end(int(complete.index[-1]), month))
    if settings.route == "assets":
        assets = settings.assets
        if (assets.returns_file is None) == (assets.correlations_file is None):
            raise InputError("the assets route needs one of calibration.assets.returns_file and correlations_file")
        if assets.correlations_file:
            correlations = pd.DataFrame(read_correlations(assets.correlations_file, sources, readings))
        if assets.returns_file:
            returns = _read_returns(assets.returns_file, list(assets.firms), reading.as_of, sources, readings)
            ends.append(returns.index[-1])
    return Evidence(history, macro, returns, correlations, max(ends, default=reading.as_of), distinct(readings))


def _read_returns(
    file: TableFile, firms: list[str], as_of: date | None, sources: Sources, readings: list[Note]
) -> pd.DataFrame:
    """Returns may be daily or weekly, so their dates are kept as days."""
    if not firms:
        raise InputError("the firms' sectors are not given", "List them in calibration.assets.firms")
    table = read_table(file.path, "returns", file, sources, known_headers(PERIOD, firms))
    headers = [find_header(table.headers, firm, "calibration.assets.firms", table.problems) or "" for firm in firms]
    dates = table.text(table.headers[0])
    moments = read_moments(table, dates, table.headers[0], series=False)
    table.complain(
        dates.index[(dates == "") | dates.duplicated()], table.headers[0], "is blank or repeats", "Give each date once"
    )
    table.refuse_if_faulty()
    numbers = Numbers(table, dict.fromkeys(headers, "number"))
    columns = {firm: numbers.read(header) for firm, header in zip(firms, headers, strict=True)}
    returns = pd.DataFrame(columns, [moments[text].day for text in dates]).sort_index()
    for firm, header in zip(firms, headers, strict=True):
        if np.isinf(returns[firm]).any() or not (returns[firm] < 0).any():
            raise table.refusal_for(f"'{header}' is infinite or never negative", "Give returns, not prices")
    table.refuse_if_faulty()
    returns = returns[returns.index <= (as_of or date.max)]
    if returns.empty:
        raise table.refusal_for("holds no returns up to history.as_of", "Check the date")
    readings += table.named_readings
    return returns
