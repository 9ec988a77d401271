"""The first route: each sector's own default history."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.calibration.draws import Draws
from lossflow.calibration.likelihood import fit_counts
from lossflow.calibration.moments import Moments, estimate_moments
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.notes import warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History


def moments_of(rates: Floats, obligors: Floats, settings: CalibrationSettings) -> Moments:
    return estimate_moments(
        rates,
        obligors if settings.remove_noise else None,
        min_years=settings.min_years,
        shrinkage=settings.shrinkage,
        correct_autocorrelation=settings.correct_autocorrelation,
    )


def fallback_warnings(series: pd.DataFrame, moments: Moments, settings: CalibrationSettings) -> list[str]:
    """Refuse series and pairs that cannot be estimated, or say what stands in for them."""
    faults = []
    for name in series.columns[~moments.usable[0]]:
        values = series[name].dropna()
        reason = "is zero throughout" if not values.any() else "is constant"
        short = f"has {len(values)} years, fewer than {settings.min_years}"
        faults.append(f"'{name}' {short if len(values) < settings.min_years else reason}")
    if faults and (settings.fallback == "refuse" or not moments.usable[0].any()):
        remedy = "Give a longer history"
        if moments.usable[0].any():
            remedy += ", keep the others with history.sectors, or set calibration.fallback to pooled"
        raise InputError(Problem(f"{fault}, so its volatility cannot be estimated", remedy) for fault in faults)
    warnings: list[str] = [
        warning("series_pooled", f"{fault}: it takes the other series' mean volatility and correlation.")
        for fault in faults
    ]
    risky = moments.usable[0] & (moments.volatility[0] > 0)
    unpaired = np.argwhere(np.triu(~moments.paired[0] & np.outer(risky, risky), 1))
    if len(unpaired):
        first, second = series.columns[unpaired[0]]
        warnings.append(
            warning(
                "correlations_pooled",
                f"{len(unpaired)} pairs, such as '{first}' and '{second}', share too few varying years for a "
                "correlation. "
                f"They take {moments.correlation[0][tuple(unpaired[0])]:.2f}: the other pairs' mean, or 1 if there "
                "are none.",
            )
        )
    return warnings


def from_history(history: History, rows: np.ndarray, settings: CalibrationSettings) -> Draws:
    rates, obligors = history.rates.to_numpy(np.float64), history.obligors.to_numpy(np.float64)
    names = list(history.rates.columns)
    moments = moments_of(rates[rows], obligors[rows], settings)
    warnings = fallback_warnings(history.rates, moments, settings)
    draws = Draws(names, moments.mean, moments.volatility, moments.correlation, np.full(moments.mean.shape, np.nan))
    counted = (np.isnan(rates) | ~np.isnan(obligors)).all(axis=0)
    if settings.estimator == "likelihood":
        if not counted.all():
            remedy = "Give counts, history.cohorts or history.cohorts_file"
            raise InputError(
                Problem(f"maximum likelihood needs the cohort sizes of '{name}'", remedy)
                for name in np.array(names)[~counted]
            )
        uses = np.array([np.bincount(sample, minlength=len(rates)) for sample in rows], dtype=np.float64)
        usable = moments.usable[0]
        for k in np.flatnonzero(usable):
            draws.volatility[:, k], draws.asset_correlation[:, k] = fit_counts(rates[:, k], obligors[:, k], uses)
        draws.volatility[:, ~usable] = draws.volatility[:, usable].mean(axis=1, keepdims=True)
    warnings += [
        warning(
            "variation_is_noise",
            f"Binomial noise explains all the variation of '{name}', so its volatility is 0. "
            "That is what the data can show, not proof of no risk: consider an override.",
        )
        for name, volatility in zip(names, draws.volatility[0], strict=True)
        if volatility == 0
    ]
    draws.warnings = warnings
    draws.facts = {
        "shrinkage": float(moments.shrinkage[0]),
        "noise_removed": bool(settings.remove_noise and counted.any()),
    }
    return draws
