"""Which series of a history are sectors' default rates, and which are recovery rates."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.tables.contents import SUMMARY, quoted
from lossflow.ingest.tables.observations import RECOVERY_HEADERS, Observed, is_listed, renamed
from lossflow.ingest.tables.rates import HIGH_DEFAULT_RATE
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import ALL_COLLATERAL
from lossflow.notes import Note, reading, warning
from lossflow.schemas.inputs import HistorySettings

# A series that is spelt out as recoveries, and low, is still taken for them if it is so many times the default rates.
FAR_ABOVE = 3
# A total or mean that is printed beside its parts matches them to within this share.
SUMMARY_ROUNDING = 0.01
_SEVERITY = re.compile(r"recover|\b(lgd|rr)\b|loss given default", re.IGNORECASE)


class Roles(NamedTuple):
    """Default rates by sector, and recovery rates by collateral type."""

    defaults: dict[str, Observed]
    recoveries: dict[str, Observed]


def assign_roles(
    observed: list[Observed], left_out: list[str], settings: HistorySettings, readings: list[Note]
) -> Roles:
    """A series whose cells are all faulty has a role too, so that its faults are told."""
    by_key = {name_key(name): series for series in observed for name in (renamed(series.name, settings), series.name)}
    names = [*(series.name for series in observed), *left_out]
    if missing := [
        Problem(f"the history has no series '{name}'{suggestion(name, names)}", f"Correct {setting}")
        for setting, listed in (("history.sectors", settings.sectors), ("history.recovery", settings.recovery.values()))
        for name in listed
        if name_key(name) not in by_key
    ]:
        raise InputError(missing)
    if left_out:
        readings.append(reading("series_not_listed", f"history.sectors leaves out {quoted(left_out)}."))
    recoveries = {kind: by_key[name_key(name)] for kind, name in settings.recovery.items()}
    recoveries = recoveries or _inferred_recovery(observed, settings, readings)
    defaults = {}
    for series in observed:
        name = renamed(series.name, settings)
        if series in recoveries.values() or (settings.sectors and not is_listed(series.name, settings)):
            continue
        if series.series.values.empty and not series.faults:
            readings.append(reading("blank_series_skipped", f"'{series.name}' is blank throughout, and left out."))
        elif name in defaults:
            raise InputError(
                f"history.sector_map gives two series the name '{name}'",
                "Rates cannot be merged: give them different names, or list one in history.sectors",
            )
        else:
            defaults[name] = series
    if not defaults:
        raise InputError("the history holds no default rates", "Give a period column, then a column a sector")
    readings += _doubts(list(defaults.values()), settings)
    return Roles(defaults, recoveries)


def _level(series: Observed) -> float:
    return float(series.series.values["rate"].mean())


def _inferred_recovery(
    observed: list[Observed], settings: HistorySettings, readings: list[Note]
) -> dict[str, Observed]:
    """The first series that is named like recoveries, unless the settings or its level make it a sector."""
    named = [series for series in observed if header_key(series.name) in RECOVERY_HEADERS]
    highest = max((_level(series) for series in observed if series not in named and _level(series) > 0), default=np.inf)
    for series in named:
        is_mapped = header_key(renamed(series.name, settings)) not in RECOVERY_HEADERS
        if is_listed(series.name, settings) or is_mapped or series.series.values.empty:
            continue
        level = _level(series)
        is_spelt_out = "recovery" in header_key(series.name)
        if level >= HIGH_DEFAULT_RATE or (is_spelt_out and level > FAR_ABOVE * highest):
            message = f"'{series.name}' is read as the recovery rate of all loans."
            readings.append(reading("recovery_series_inferred", message))
            return {ALL_COLLATERAL: series}
        message = (
            f"'{series.name}' averages {level:.1%}, so it is read as default rates. "
            "If it holds recoveries, name it in history.recovery."
        )
        readings.append(reading("recovery_name_as_sector", message))
    return {}


def _doubts(sectors: list[Observed], settings: HistorySettings) -> Iterator[Note]:
    """A series that may be no sector stays one, since only the user can know."""
    severities = [
        series.name for series in sectors if _SEVERITY.search(series.name) and _level(series) >= HIGH_DEFAULT_RATE
    ]
    if severities:
        message = (
            f"Read as default rates, though like recoveries or LGDs in name and level: {quoted(severities)}. "
            "Name recovery rates in history.recovery, and the sectors in history.sectors."
        )
        yield warning("severity_as_sector", message)
    if len(sectors) > 1 and not settings.sectors and (summaries := _summaries(sectors)):
        message = (
            f"Kept as a sector, though like a total or an average of the others: {quoted(summaries)}. "
            "To leave it out of the correlations, list the sectors in history.sectors."
        )
        yield reading("summary_series_kept", message)


def _summaries(sectors: list[Observed]) -> list[str]:
    """Those named like a summary, or equal to the sum or the mean of two or more others."""
    rates = pd.DataFrame({series.name: series.series.values["rate"] for series in sectors}).dropna()
    total = rates.sum(axis=1)

    def sums_up(name: str) -> bool:
        if len(sectors) < 3 or rates[name].nunique() < 3:
            return False
        others = total - rates[name]
        return any(np.allclose(rates[name], others / count, SUMMARY_ROUNDING) for count in (1, len(sectors) - 1))

    return [name for name in rates if SUMMARY.search(name) or sums_up(name)]
