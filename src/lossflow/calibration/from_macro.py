"""The third route of Bürgisser et al. (1999, remark after eq. 12): default rates that follow macroeconomic drivers.

The paper gives no model for it. lossflow's is a regression for each sector k, on the drivers x less their means:

    Φ⁻¹(default rate_k) = a_k + b_k·x + ε_k.

With x and ε normal, these probits have the covariance V_kl = b_k·Cov(x)·b_l + Cov(ε_k, ε_l). That is the Gaussian
model, with

    the mean default rate    p_k = Φ(a_k / √(1 + V_kk)),
    the asset correlations   r_kl = V_kl / √((1 + V_kk)·(1 + V_ll)).

The Merton link then gives the sectors' volatilities and correlations. `macro_regression` fits a, b and Cov(ε).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from lossflow.calibration import link
from lossflow.calibration.bootstrap import percentile_bounds, sample_rows
from lossflow.calibration.draws import RouteFit, SectorDraws
from lossflow.calibration.intervals import named_intervals
from lossflow.calibration.macro_regression import HIGHEST_RATE, SPARE_YEARS, ProbitFit, are_independent, regress
from lossflow.calibration.matrices import diagonal, outer, transposed
from lossflow.calibration.moments import estimate_moments
from lossflow.calibration.results import Regression
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import Driver, MacroModel, SectorResponse, Transform
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

# The Merton link divides by the mean rate.
LOWEST_MEAN_RATE = 1e-9
# A warning is given when the model is off a sector's own volatility or mean by this factor, either way.
MISFIT_FACTOR = 1.5


def transformed(levels: pd.DataFrame, transforms: Mapping[str, Transform]) -> pd.DataFrame:
    """Each driver as its level, its change on the year before, or that change in percent.

    Parameters
    ----------
    levels : DataFrame
        A row a year, and a column a driver, in the driver's own unit.
    transforms : mapping
        "level", "change" or "growth", by driver.

    Returns
    -------
    DataFrame
        A row for every year from the first to the last, and a column for each of `transforms`. It is NaN where a
        level that is needed is missing, and for growth from a level that is not positive.
    """
    every_year = range(min(levels.index, default=0), max(levels.index, default=-1) + 1)
    levels = levels.reindex(every_year)
    earlier = levels.shift()
    forms = {"level": levels, "change": levels - earlier, "growth": 100 * (levels / earlier.where(earlier > 0) - 1)}
    return pd.DataFrame({name: forms[form][name] for name, form in transforms.items()})


def from_macro(
    history: History, levels: pd.DataFrame, transforms: Mapping[str, Transform], settings: CalibrationSettings
) -> RouteFit:
    """Fit on the years that rates and drivers share. Cov(x) comes from the drivers' whole history, which is longer."""
    drivers = transformed(levels, transforms).dropna()
    centred_drivers = drivers - drivers.mean()
    rates = history.rates.reindex(history.rates.index.intersection(drivers.index))
    _require_varying_rates(rates, max(len(transforms) + SPARE_YEARS, settings.min_years))
    # If binomial noise is to be left in, the cohorts' sizes take no part.
    obligors = history.obligors.reindex_like(rates) * (1 if settings.remove_noise else np.nan)
    design = np.column_stack([np.ones(len(rates)), centred_drivers.loc[rates.index]])
    if not are_independent(design):
        raise InputError("a macro driver is constant or follows from the others", "Leave it out")

    rows = sample_rows(len(rates), settings.bootstrap, settings.block_years, settings.seed)
    driver_rows = sample_rows(len(drivers), settings.bootstrap, settings.block_years, settings.seed + 1)
    fit = regress(design, rates.to_numpy(np.float64), obligors.to_numpy(np.float64), rows)
    driver_covariance = _sample_covariance(centred_drivers.to_numpy(np.float64)[driver_rows])
    probit_covariance = transposed(fit.slopes) @ driver_covariance @ fit.slopes + fit.residual_covariance

    names = list(rates.columns)
    sectors = _sectors(names, fit.intercepts, probit_covariance)
    last_year = int(drivers.index[-1])
    adverse = settings.macro.adverse if settings.macro else {}
    model = MacroModel(
        drivers={
            name: Driver(
                transform=form, mean=drivers[name].mean(), last_level=levels[name][last_year], adverse=adverse.get(name)
            )
            for name, form in transforms.items()
        },
        sectors=_responses(names, list(transforms), fit, probit_covariance),
        last_year=last_year,
        year_end_month=history.year_end_month,
    )
    regressions = _regressions(rates, list(transforms), design, fit, settings.confidence)
    misfits = _misfit_warnings(rates, obligors, fit, sectors) if settings.route == "macro" else []
    return RouteFit(sectors, [*_borrowed_slope_warnings(rates, fit), *misfits], macro=model, regressions=regressions)


def _require_varying_rates(rates: pd.DataFrame, years: int) -> None:
    faulty = [name for name in rates if rates[name].count() < years or rates[name].nunique() < 2]
    if faulty:
        remedy = "Use fewer drivers, or leave the sector out with history.sectors"
        raise InputError(
            Problem(f"'{name}' does not vary over {years} years that the drivers cover", remedy) for name in faulty
        )


def _sample_covariance(values: Floats) -> Floats:
    """From (samples, years, drivers) without gaps, to (samples, drivers, drivers)."""
    deviations = values - values.mean(axis=1, keepdims=True)
    years = values.shape[1]
    return np.asarray(transposed(deviations) @ deviations / (years - 1))


def _sectors(names: list[str], intercepts: Floats, probit_covariance: Floats) -> SectorDraws:
    """p and r by the formulas at the top, and from them both families' parameters."""
    to_unit_variance = 1 / np.sqrt(1 + diagonal(probit_covariance))
    mean = np.clip(special.ndtr(intercepts * to_unit_variance), LOWEST_MEAN_RATE, HIGHEST_RATE)
    return link.from_asset_correlations(names, mean, probit_covariance * outer(to_unit_variance))


def _responses(
    names: list[str], drivers: list[str], fit: ProbitFit, probit_covariance: Floats
) -> dict[str, SectorResponse]:
    return {
        name: SectorResponse(
            slopes=dict(zip(drivers, fit.slopes[0, :, sector], strict=True)),
            variance=probit_covariance[0, sector, sector],
            residual_variance=fit.residual_covariance[0, sector, sector],
        )
        for sector, name in enumerate(names)
    }


def _regressions(
    rates: pd.DataFrame, drivers: list[str], design: Floats, fit: ProbitFit, confidence: float
) -> dict[str, Regression]:
    """Adjusted R² is 1 − Var(ε) / Var(probit), each variance over its own degrees of freedom.

    A year without defaults shows no probit, so the second is taken as the fitted part's variance plus the residual's.
    For least squares that is the same.
    """
    low, high = percentile_bounds(fit.slopes, confidence)
    has_resamples = len(fit.slopes) > 1
    regressions = {}
    for sector, name in enumerate(rates.columns):
        fitted = design[rates[name].notna(), 1:] @ fit.slopes[0, :, sector]
        years = len(fitted)
        coefficients = design.shape[1] if fit.has_own_slopes[sector] else 1
        residual_variance = fit.residual_covariance[0, sector, sector]
        probit_variance = fitted.var(ddof=1) + residual_variance * (years - coefficients) / (years - 1)
        has_intervals = has_resamples and fit.has_own_slopes[sector]
        with_zeros = fit.with_zero_years.get(sector)
        regressions[name] = Regression(
            years=years,
            adjusted_r_squared=float(1 - residual_variance / probit_variance),
            slope_intervals=named_intervals(drivers, low[:, sector], high[:, sector]) if has_intervals else {},
            method=with_zeros.method if with_zeros else None,
            years_without_defaults=int((rates[name] == 0).sum()) if with_zeros else None,
        )
    return regressions


def _misfit_warnings(rates: pd.DataFrame, obligors: pd.DataFrame, fit: ProbitFit, sectors: SectorDraws) -> list[Note]:
    """A binomial fit leaves noise out of its volatility, so it is held against the rates' own less their noise."""
    warnings = []
    for sector, name in enumerate(sectors.names):
        volatility = sectors.volatility[0, sector]
        mean = sectors.mean[0, sector]
        is_binomial = sector in fit.with_zero_years and fit.with_zero_years[sector].method == "binomial"
        cohorts = obligors[[name]].to_numpy(np.float64) if is_binomial else None
        observed = estimate_moments(rates[[name]].to_numpy(np.float64)[None], cohorts)
        observed_volatility = observed.volatility.item()
        observed_mean = observed.mean.item()
        if _is_near(volatility, observed_volatility) and _is_near(mean, observed_mean):
            continue
        message = (
            f"The macro model gives '{name}' the volatility {volatility:.2f} and the mean rate {mean:.2%}, where its "
            f"own years give {observed_volatility:.2f} and {observed_mean:.2%}."
        )
        warnings.append(warning("macro_model_misfit", message))
    return warnings


def _borrowed_slope_warnings(rates: pd.DataFrame, fit: ProbitFit) -> list[Note]:
    instead = "It takes the other sectors' mean slopes."
    if not fit.has_own_slopes.any():
        instead = "No other sector has any to lend, so macro scenarios do not move its PDs."
    return [
        warning(
            "macro_slopes_borrowed",
            f"'{name}' had defaults in {(rates[name] > 0).sum()} of the {rates[name].count()} years that the drivers "
            f"cover, too few for macro slopes of its own. {instead}",
        )
        for name in rates.columns[~fit.has_own_slopes]
    ]


def _is_near(modelled: float, observed: float) -> bool:
    return observed / MISFIT_FACTOR < modelled < observed * MISFIT_FACTOR
