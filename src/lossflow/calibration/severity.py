"""Collateral factors, and the joint states of default and severity, from history."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.calibration.draws import Draws
from lossflow.calibration.from_history import fallback_warnings
from lossflow.calibration.moments import estimate_moments
from lossflow.models.core.parameters import ALL_COLLATERAL, State
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History


def severity_draws(history: History | None, rows: np.ndarray, settings: CalibrationSettings) -> Draws:
    """δ is the deviation of a type's yearly LGD over its mean."""
    if history is None or history.recovery.columns.empty:
        nothing = np.zeros((len(rows), 0))
        return Draws([], nothing, nothing, np.zeros((len(rows), 0, 0)), nothing)
    lgd = 1 - history.recovery
    moments = estimate_moments(lgd.to_numpy(np.float64)[rows], min_years=settings.min_years)
    draws = Draws(list(lgd.columns), moments.mean, moments.volatility, moments.correlation, moments.mean * np.nan)
    draws.warnings = fallback_warnings(lgd, moments, settings)
    economy = _relative(history.rates).mean(axis=1)
    draws.facts = {
        name: {"correlation_with_defaults": float(np.nan_to_num(_correlation(lgd[name], economy)))} for name in lgd
    }
    return draws


def _correlation(first: pd.Series, second: pd.Series) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(first.corr(second, min_periods=3))


def _relative(series: pd.DataFrame) -> pd.DataFrame:
    return series / series.mean().where(series.mean() > 0)


def _factors(series: pd.DataFrame, volatility: dict[str, float]) -> pd.DataFrame:
    """Each year's value over the mean. A gap takes that year's mean over the other series.

    A series is drawn towards 1 where the calibrated volatility is lower, as after taking out noise.
    """
    relative = _relative(series)
    relative = _relative(relative.apply(lambda column: column.fillna(relative.mean(axis=1)).fillna(1)))
    damping = (pd.Series(volatility) / relative.std()).clip(upper=1).reindex(series.columns).fillna(1)
    return (1 + (relative.fillna(1) - 1) * damping).clip(lower=0)


def joint_states(history: History, volatility: dict[str, float]) -> tuple[State, ...]:
    """One equally likely state for each year that has default rates, and recoveries if there are any."""
    years = history.rates.dropna(how="all").index
    if not history.recovery.columns.empty:
        years = years.intersection(history.recovery.dropna(how="all").index)
    defaults = _factors(history.rates.loc[years], volatility)
    severity = _factors(1 - history.recovery.loc[years], {})
    states = []
    for year in years:
        by_type = severity.loc[year].to_dict()
        one_for_all = set(by_type) <= {ALL_COLLATERAL}
        factor = by_type.get(ALL_COLLATERAL, 1.0) if one_for_all else by_type
        states.append(State(name=str(year), default_factor=defaults.loc[year].to_dict(), severity_factor=factor))
    return tuple(states)
