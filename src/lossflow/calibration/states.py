"""The joint states of default and severity, taken from history as Kurth et al. (2002, section 3.3) suggest.

The treatment of gaps and the damping are lossflow's own.
"""

from __future__ import annotations

import pandas as pd

from lossflow.models.core.parameters import ALL_COLLATERAL, State
from lossflow.schemas.history import History


def joint_states(history: History, volatility: dict[str, float]) -> tuple[State, ...]:
    """One equally likely state for each year that has default rates, and recoveries if there are any.

    `volatility` is each sector's calibrated σ, which its default factors are not to exceed.
    """
    years = history.rates.dropna(how="all").index
    if not history.recovery.columns.empty:
        years = years.intersection(history.recovery.dropna(how="all").index)
    default_factors = _factors(history.rates.loc[years], volatility)
    severity_factors = _factors(1 - history.recovery.loc[years], {})
    return tuple(
        State(
            name=str(year),
            default_factor=default_factors.loc[year].to_dict(),
            severity_factor=_one_or_by_type(severity_factors.loc[year].to_dict()),
        )
        for year in years
    )


def over_mean(series: pd.DataFrame) -> pd.DataFrame:
    """Each column over its mean, or NaN where that is not positive."""
    return series / series.mean().where(series.mean() > 0)


def _factors(series: pd.DataFrame, volatility: dict[str, float]) -> pd.DataFrame:
    """1 + d·(x − 1), for each year's value x over its series' mean.

    A gap takes that year's mean x over the other series, and the series is then scaled to the mean 1 again. The
    damping d is the calibrated volatility over that of x, and at most 1. It draws a series towards 1 where the
    calibrated volatility is lower, as after taking out noise. It is 1 for a series that `volatility` lacks.
    """
    with_gaps = over_mean(series)
    mean_of_year = with_gaps.mean(axis=1)
    relative = over_mean(with_gaps.apply(lambda column: column.fillna(mean_of_year).fillna(1)))
    damping = (pd.Series(volatility, dtype=float) / relative.std()).clip(upper=1).reindex(series.columns).fillna(1)
    return (1 + (relative.fillna(1) - 1) * damping).clip(lower=0)


def _one_or_by_type(factors: dict[str, float]) -> float | dict[str, float]:
    """A single number, unless the history tells collateral types apart."""
    if set(factors) <= {ALL_COLLATERAL}:
        return factors.get(ALL_COLLATERAL, 1.0)
    return factors
