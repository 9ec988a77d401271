"""The third route of Bürgisser et al. (1999, remark after eq. 12): default rates that follow macroeconomic drivers.

The paper gives no model for it. lossflow's is a regression for each sector k, on the drivers x less their means:

    Φ⁻¹(default rate_k) = a_k + b_k·x + ε_k.

With x and ε normal, these probits have the covariance V_kl = b_k·Cov(x)·b_l + Cov(ε_k, ε_l). That is the Gaussian
model, with

    the mean default rate    p_k = Φ(a_k / √(1 + V_kk)),
    the asset correlations   r_kl = V_kl / √((1 + V_kk)·(1 + V_ll)).

The Merton link then gives the sectors' volatilities and correlations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from lossflow.calibration import link
from lossflow.calibration.bootstrap import percentile_bounds, sample_rows
from lossflow.calibration.draws import RouteFit, SectorDraws
from lossflow.calibration.intervals import named_intervals
from lossflow.calibration.matrices import covariance_of, diagonal, on_diagonal, outer, transposed, with_unit_diagonal
from lossflow.calibration.moments import mean_correlation, pairwise_correlation
from lossflow.calibration.results import Regression
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import Driver, MacroModel, SectorResponse, Transform
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

# A sector needs this many years beyond one for each driver: one for the intercept, and three for the residuals.
SPARE_YEARS = 4
# Two sectors' residuals need this many years in common for a correlation of their own.
FEWEST_SHARED_YEARS = 5
# A rate of 1 has no probit, and the Merton link divides by the mean rate. So rates are kept off both ends.
HIGHEST_RATE = 0.999
LOWEST_MEAN_RATE = 1e-9
# With each driver scaled to a largest value of 1, a singular value below this is taken for rounding error.
RANK_TOLERANCE = 1e-8
# A constant driver less its mean is 0 throughout. This floor keeps its scaling from dividing by 0.
SMALLEST_DRIVER_SCALE = 1e-300
# A warning is given when the model is off a sector's own volatility or mean by this factor, either way.
MISFIT_FACTOR = 1.5


@dataclass(frozen=True, eq=False)
class ProbitFit:
    """The regressions in each sample.

    Attributes
    ----------
    intercepts : (samples, sectors) array
    slopes : (samples, drivers, sectors) array
    residual_covariance : (samples, sectors, sectors) array
    """

    intercepts: Floats
    slopes: Floats
    residual_covariance: Floats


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
    probits = _probits(rates)
    design = np.column_stack([np.ones(len(rates)), centred_drivers.loc[rates.index]])
    _require_independent_drivers(design)

    rows = sample_rows(len(rates), settings.bootstrap, settings.block_years, settings.seed)
    driver_rows = sample_rows(len(drivers), settings.bootstrap, settings.block_years, settings.seed + 1)
    fit = _regress(design[rows], probits[rows])
    driver_covariance = _sample_covariance(centred_drivers.to_numpy(np.float64)[driver_rows])
    probit_covariance = transposed(fit.slopes) @ driver_covariance @ fit.slopes + fit.residual_covariance

    names = list(rates.columns)
    sectors = _sectors(names, fit.intercepts, probit_covariance)
    last_year = int(drivers.index[-1])
    model = MacroModel(
        drivers={
            name: Driver(transform=form, mean=drivers[name].mean(), last_level=levels[name][last_year])
            for name, form in transforms.items()
        },
        sectors=_responses(names, list(transforms), fit, probit_covariance),
        last_year=last_year,
        year_end_month=history.year_end_month,
    )
    regressions = _regressions(rates, list(transforms), probits, fit, settings.confidence)
    return RouteFit(sectors, _misfit_warnings(rates, sectors), macro=model, regressions=regressions)


def _require_varying_rates(rates: pd.DataFrame, years: int) -> None:
    faulty = [name for name in rates if rates[name].count() < years or rates[name].nunique() < 2]
    if faulty:
        remedy = "Use fewer drivers, or leave the sector out with history.sectors"
        raise InputError(
            Problem(f"'{name}' does not vary over {years} years that the drivers cover", remedy) for name in faulty
        )


def _require_independent_drivers(design: Floats) -> None:
    scaled = design / np.maximum(np.abs(design).max(axis=0), SMALLEST_DRIVER_SCALE)
    if np.linalg.matrix_rank(scaled, tol=RANK_TOLERANCE) < design.shape[1]:
        raise InputError("a macro driver is constant or follows from the others", "Leave it out")


def _probits(rates: pd.DataFrame) -> Floats:
    """Φ⁻¹ of each rate. A year without defaults has none, so it counts as a rate that is low for the sector.

    That rate is a convention: half the sector's lowest positive rate or a tenth of its mean, whichever is less.
    """
    half_the_lowest = rates[rates > 0].min() / 2
    tenth_of_the_mean = rates.mean() / 10
    positive = rates.mask(rates == 0, np.minimum(half_the_lowest, tenth_of_the_mean), axis=1)
    return np.asarray(special.ndtri(positive.clip(upper=HIGHEST_RATE).to_numpy(np.float64)))


def _regress(design: Floats, probits: Floats) -> ProbitFit:
    """Least squares on each sector's own years.

    `design` is (samples, years, 1 + drivers), with ones in its first column. `probits` is (samples, years, sectors).
    """
    present = ~np.isnan(probits)
    by_sector = []
    for sector in range(probits.shape[2]):
        # A row of zeros takes no part in least squares.
        own_design = design * present[:, :, sector, None]
        by_sector.append(np.linalg.pinv(own_design) @ np.nan_to_num(probits[:, :, sector, None]))
    coefficients = np.concatenate(by_sector, axis=2)
    residuals = probits - design @ coefficients
    # A resample that draws many gaps can leave no degree of freedom.
    degrees_of_freedom = np.maximum(present.sum(axis=1) - design.shape[2], 1)
    deviation = np.sqrt(np.nansum(residuals**2, axis=1) / degrees_of_freedom)
    return ProbitFit(
        intercepts=coefficients[:, 0],
        slopes=coefficients[:, 1:],
        residual_covariance=covariance_of(_residual_correlation(residuals), deviation),
    )


def _residual_correlation(residuals: Floats) -> Floats:
    """Sectors that share too few years take the other pairs' mean, or 1, as on the history route."""
    correlation, shared_years = pairwise_correlation(residuals)
    paired = (shared_years >= FEWEST_SHARED_YEARS) & ~on_diagonal(residuals.shape[2])
    return with_unit_diagonal(np.where(paired, correlation, mean_correlation(correlation, paired)))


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
    rates: pd.DataFrame, drivers: list[str], probits: Floats, fit: ProbitFit, confidence: float
) -> dict[str, Regression]:
    """Adjusted R² is 1 − Var(ε) / Var(probit), each variance over its own degrees of freedom."""
    low, high = percentile_bounds(fit.slopes, confidence)
    has_resamples = len(fit.slopes) > 1
    regressions = {}
    for sector, name in enumerate(rates.columns):
        unexplained = fit.residual_covariance[0, sector, sector] / np.nanvar(probits[:, sector], ddof=1)
        regressions[name] = Regression(
            years=int(rates[name].count()),
            adjusted_r_squared=float(1 - unexplained),
            slope_intervals=named_intervals(drivers, low[:, sector], high[:, sector]) if has_resamples else {},
        )
    return regressions


def _misfit_warnings(rates: pd.DataFrame, sectors: SectorDraws) -> list[Note]:
    observed_volatility = rates.std() / rates.mean()
    warnings = []
    for name, volatility, mean in zip(sectors.names, sectors.volatility[0], sectors.mean[0], strict=True):
        observed_mean = rates[name].mean()
        if _is_near(volatility, observed_volatility[name]) and _is_near(mean, observed_mean):
            continue
        cause = "; years without defaults fit it badly" if (rates[name] == 0).any() else ""
        message = (
            f"The macro model gives '{name}' the volatility {volatility:.2f} and the mean rate {mean:.2%}, where its "
            f"own years give {observed_volatility[name]:.2f} and {observed_mean:.2%}{cause}."
        )
        warnings.append(warning("macro_model_misfit", message))
    return warnings


def _is_near(modelled: float, observed: float) -> bool:
    return 1 / MISFIT_FACTOR < modelled / observed < MISFIT_FACTOR
