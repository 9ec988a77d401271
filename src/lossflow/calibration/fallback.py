"""Series and pairs that cannot be estimated: refuse them, or say what stands in for them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.calibration.moments import Moments
from lossflow.errors import InputError, Problem
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings


def refuse_or_warn(series: pd.DataFrame, moments: Moments, settings: CalibrationSettings) -> list[Note]:
    """The warnings for what `moments` has pooled. Raises InputError if a series needs pooling and may not have it."""
    usable = moments.usable[0]
    faults = [f"'{name}' {_fault(series[name], settings.min_years)}" for name in series.columns[~usable]]
    if faults and (settings.fallback == "refuse" or not usable.any()):
        remedy = "Give a longer history"
        if usable.any():
            remedy += ", keep the others with history.sectors, or set calibration.fallback to pooled"
        raise InputError(Problem(f"{fault}, so its volatility cannot be estimated", remedy) for fault in faults)
    pooled_series = [
        warning("series_pooled", f"{fault}: it takes the other series' mean volatility and correlation.")
        for fault in faults
    ]
    return [*pooled_series, *_pooled_pair_warnings(list(series.columns), moments)]


def _fault(series: pd.Series, min_years: int) -> str:
    values = series.dropna()
    if len(values) < min_years:
        return f"has {len(values)} years, fewer than {min_years}"
    return "is constant" if values.any() else "is zero throughout"


def _pooled_pair_warnings(names: list[str], moments: Moments) -> list[Note]:
    varies = moments.usable[0] & (moments.volatility[0] > 0)
    unpaired = np.argwhere(np.triu(~moments.paired[0] & np.outer(varies, varies), 1))
    if not len(unpaired):
        return []
    first, second = unpaired[0]
    message = (
        f"{len(unpaired)} pairs, such as '{names[first]}' and '{names[second]}', share too few varying years for a "
        f"correlation. They take {moments.correlation[0, first, second]:.2f}: the other pairs' mean, or 1 if there "
        "are none."
    )
    return [warning("correlations_pooled", message)]
