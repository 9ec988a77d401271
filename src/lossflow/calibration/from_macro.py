"""The third route: a regression of each sector's probit default rate on macroeconomic drivers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from lossflow.calibration import link
from lossflow.calibration.draws import Draws, with_original
from lossflow.calibration.from_assets import from_latent
from lossflow.calibration.moments import block_resamples, pairwise_correlation
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import Driver, MacroModel, SectorResponse, Transform
from lossflow.notes import warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

SPARE_YEARS = 4


def transformed(levels: pd.DataFrame, transforms: Mapping[str, Transform]) -> pd.DataFrame:
    """Each driver as its level, its change on the year before, or that change in percent."""
    levels = levels.reindex(range(min(levels.index, default=0), max(levels.index, default=-1) + 1))
    earlier = levels.shift()
    forms = {"level": levels, "change": levels - earlier, "growth": 100 * (levels / earlier.where(earlier > 0) - 1)}
    return pd.DataFrame({name: forms[form][name] for name, form in transforms.items()})


def from_macro(
    history: History, levels: pd.DataFrame, transforms: Mapping[str, Transform], settings: CalibrationSettings
) -> tuple[Draws, MacroModel]:
    """The drivers' covariance comes from their whole history, which is longer than the default history."""
    drivers = transformed(levels, transforms).dropna()
    centred = drivers - drivers.mean()
    rates = history.rates.reindex(history.rates.index.intersection(drivers.index))
    needed = max(len(transforms) + SPARE_YEARS, settings.min_years)
    if faulty := [name for name in rates if rates[name].count() < needed or rates[name].nunique() < 2]:
        remedy = "Use fewer drivers, or leave the sector out with history.sectors"
        raise InputError(
            Problem(f"'{name}' does not vary over {needed} years that the drivers cover", remedy) for name in faulty
        )
    # A year without defaults has no probit, so it counts as a rate that is low for the sector.
    floor = np.minimum(rates[rates > 0].min() / 2, rates.mean() / 10)
    probit = special.ndtri(rates.mask(rates == 0, floor, axis=1).clip(upper=0.999).to_numpy(np.float64))
    design = np.column_stack([np.ones(len(rates)), centred.loc[rates.index]])
    if np.linalg.matrix_rank(design / np.maximum(np.abs(design).max(axis=0), 1e-300), tol=1e-8) < design.shape[1]:
        raise InputError("a macro driver is constant or follows from the others", "Leave it out")
    rows, driver_rows = (
        with_original(block_resamples(count, settings.bootstrap, settings.block_years, settings.seed + offset))
        for offset, count in enumerate((len(rates), len(drivers)))
    )
    coefficients, residual = _regress(design[rows], probit[rows])
    slopes, sample = coefficients[:, 1:], centred.to_numpy(np.float64)[driver_rows]
    sample = sample - sample.mean(axis=1, keepdims=True)
    covariance = slopes.swapaxes(1, 2) @ (sample.swapaxes(1, 2) @ sample / (len(drivers) - 1)) @ slopes + residual
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    scale = 1 / np.sqrt(1 + variance)
    names = list(rates.columns)
    draws = from_latent(
        names, np.clip(special.ndtr(coefficients[:, 0] * scale), 1e-9, 0.999), link.scaled(covariance, scale)
    )

    last_year = int(drivers.index[-1])
    model = MacroModel(
        drivers={
            name: Driver(transform=form, mean=drivers[name].mean(), last_level=levels[name][last_year])
            for name, form in transforms.items()
        },
        sectors={
            name: SectorResponse(
                slopes=dict(zip(transforms, slopes[0, :, k], strict=True)),
                variance=variance[0, k],
                residual_variance=residual[0, k, k],
            )
            for k, name in enumerate(names)
        },
        last_year=last_year,
        year_end_month=history.year_end_month,
    )
    tails = [(1 - settings.confidence) / 2, (1 + settings.confidence) / 2]
    bounds = np.quantile(slopes, tails, axis=0)
    regressions = {
        name: {
            "years": int(rates[name].count()),
            "adjusted_r_squared": float(1 - residual[0, k, k] / np.nanvar(probit[:, k], ddof=1)),
            "slope_intervals": dict(zip(transforms, bounds[:, :, k].T.tolist(), strict=True)) if len(rows) > 1 else {},
        }
        for k, name in enumerate(names)
    }
    observed = rates.std() / rates.mean()
    warnings: list[str] = [
        warning(
            "macro_model_misfit",
            f"The macro model gives '{name}' the volatility {own:.2f} and the mean rate {mean:.2%}, where its own "
            "years give "
            f"{observed[name]:.2f} and {rates[name].mean():.2%}"
            + ("; years without defaults fit it badly." if (rates[name] == 0).any() else "."),
        )
        for name, own, mean in zip(names, draws.volatility[0], draws.mean[0], strict=True)
        if not (2 / 3 < own / observed[name] < 1.5 and 2 / 3 < mean / rates[name].mean() < 1.5)
    ]
    return replace(draws, warnings=warnings, facts={"regressions": regressions}), model


def _regress(design: Floats, probit: Floats) -> tuple[Floats, Floats]:
    """By sample: coefficients × sectors by least squares on each sector's own years, and residual covariance."""
    seen = ~np.isnan(probit)
    columns = [
        np.linalg.pinv(design * seen[:, :, k, None]) @ np.nan_to_num(probit[:, :, k, None])
        for k in range(probit.shape[2])
    ]
    coefficients = np.concatenate(columns, axis=2)
    errors = probit - design @ coefficients
    deviation = np.sqrt(np.nansum(errors**2, axis=1) / np.maximum(seen.sum(axis=1) - design.shape[2], 1))
    correlation, overlap = pairwise_correlation(errors)
    # Sectors that share too few years take the other pairs' mean, or 1, as on the history route.
    paired = (overlap > SPARE_YEARS) & ~np.eye(probit.shape[2], dtype=bool)
    pairs = paired.sum(axis=(1, 2), keepdims=True)
    pooled = np.where(pairs, (correlation * paired).sum(axis=(1, 2), keepdims=True) / np.maximum(pairs, 1), 1)
    correlation = np.where(np.eye(probit.shape[2], dtype=bool), 1.0, np.where(paired, correlation, pooled))
    return coefficients, link.scaled(correlation, deviation)
