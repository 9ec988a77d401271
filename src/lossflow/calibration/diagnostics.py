"""How far a history can be trusted: its gaps, its persistence, its decisive years, and a backtest."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from lossflow.calibration.from_history import moments_of
from lossflow.calibration.moments import autocorrelation
from lossflow.models.core.arrays import Floats
from lossflow.notes import warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

AVERAGE = "Mean of the sectors"


def describe_series(history: History, settings: CalibrationSettings) -> dict[str, dict[str, Any]]:
    """By sector. The decisive year is the one whose removal moves the moment estimate of σ most."""
    rates, obligors = history.rates.to_numpy(np.float64), history.obligors.to_numpy(np.float64)
    years = history.rates.index.to_numpy()
    lenient = settings.model_copy(update={"min_years": 2, "correct_autocorrelation": False})
    described = {}
    for k, name in enumerate(history.rates.columns):
        held = ~np.isnan(rates[:, k])
        if not held.any():
            continue
        samples = np.where(np.eye(len(years) + 1, len(years), -1, dtype=bool), np.nan, rates[:, k])
        whole, *without = moments_of(samples[:, :, None], obligors[None, :, k, None], lenient).volatility[:, 0]
        decisive = int(np.argmax(np.abs(np.array(without) - whole) - ~held))
        persistence = float(autocorrelation(rates[:, k, None])[0])
        first, last = years[held][[0, -1]].tolist()
        described[name] = {
            "years": int(held.sum()),
            "first_year": first,
            "last_year": last,
            "gaps": years[~held & (years > first) & (years < last)].tolist(),
            "autocorrelation": persistence,
            "effective_years": float(held.sum() * (1 - max(persistence, 0)) / (1 + max(persistence, 0))),
            "decisive_year": int(years[decisive]),
            "volatility_without_it": float(without[decisive]),
            "decisive_change": float(without[decisive] / whole - 1) if whole else 0.0,
        }
    return described


def series_warnings(described: dict[str, dict[str, Any]]) -> list[str]:
    warnings: list[str] = [
        warning(
            "decisive_year",
            f"The year {facts['decisive_year']} alone moves the volatility of '{name}': "
            f"without it, it is {facts['volatility_without_it']:.2f} ({facts['decisive_change']:+.0%}).",
        )
        for name, facts in described.items()
        if abs(facts["decisive_change"]) > 0.25
    ]
    if persistent := [name for name, facts in described.items() if facts["autocorrelation"] > 0.6]:
        warnings.append(
            warning(
                "persistent_series",
                f"Persistence leaves {', '.join(persistent[:8])}{' and others' * (len(persistent) > 8)} "
                "with under a quarter of their years' worth of evidence.",
            )
        )
    return warnings


def backtest(history: History, settings: CalibrationSettings) -> dict[str, Any]:
    """Hold each year against the gamma fitted by moments on earlier years; negative binomial with counts.

    Sectors move together, so their exceedances are not independent: each is tested alone, and so is their mean.
    """
    table = (
        history.rates.assign(**{AVERAGE: history.rates.mean(axis=1)}) if history.rates.shape[1] > 1 else history.rates
    )
    rates, obligors = (table.to_numpy(np.float64), history.obligors.reindex(columns=table.columns).to_numpy(np.float64))
    years, level = table.index.to_numpy(), settings.backtest_level
    earlier = np.tri(len(years), k=-1, dtype=bool)
    sectors = {}
    for k, name in enumerate(table.columns):
        samples = np.where(earlier, rates[:, k], np.nan)[:, :, None]
        fit = moments_of(
            samples, obligors[None, :, k, None], settings.model_copy(update={"min_years": settings.backtest_years})
        )
        tested = fit.usable[:, 0] & ~np.isnan(rates[:, k])
        if not tested.any():
            continue
        cohort = obligors[tested, k] if settings.remove_noise else np.full(tested.sum(), np.nan)
        bound = _quantile(level, fit.mean[tested, 0], fit.volatility[tested, 0], cohort)
        exceeded = rates[tested, k] > bound * (1 + 1e-12)
        sectors[name] = {
            "years": years[tested].tolist(),
            "realised": rates[tested, k].tolist(),
            "quantile": bound.tolist(),
            "exceedances": years[tested][exceeded].tolist(),
            "expected": float(tested.sum() * (1 - level)),
            # The chance of at least so many exceedances if the coverage is right: an exact binomial test.
            "p_value": float(special.bdtrc(exceeded.sum() - 1, tested.sum(), 1 - level)),
        }
    return {"level": level, "sectors": sectors}


def _quantile(level: float, mean: Floats, volatility: Floats, obligors: Floats) -> Floats:
    shape = 1 / np.maximum(volatility**2, 1e-6)
    rate = mean * special.gammaincinv(shape, level) / shape
    if np.isnan(obligors).all():
        return np.asarray(rate)
    from scipy import stats

    cohort = np.nan_to_num(obligors, nan=1)
    defaults = stats.nbinom.ppf(level, shape, shape / (shape + cohort * mean))
    return np.asarray(np.where(np.isnan(obligors), rate, defaults / cohort))
