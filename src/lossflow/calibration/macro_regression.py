"""The sectors' regressions on the macro drivers, each by the method that its years allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.calibration.matrices import covariance_of, on_diagonal, outer, with_unit_diagonal
from lossflow.calibration.moments import mean_correlation, pairwise_correlation
from lossflow.calibration.zero_years import ZeroYearsFit, fit_with_zero_years
from lossflow.models.core.arrays import Bools, Floats, Ints

# A regression needs this many years beyond one for each driver: one for the intercept, and three for the residuals.
SPARE_YEARS = 4
# Two sectors' residuals need this many years in common for a correlation of their own.
FEWEST_SHARED_YEARS = 5
# A rate of 1 has no probit.
HIGHEST_RATE = 0.999
# With each driver scaled to a largest value of 1, a singular value below this is taken for rounding error.
RANK_TOLERANCE = 1e-8
# A constant driver less its mean is 0 throughout. This floor keeps its scaling from dividing by 0.
SMALLEST_DRIVER_SCALE = 1e-300
# Where a residual is hardly observed, its correlations are raised as if this share of it were: to at most twice.
LEAST_RELIABILITY = 0.25
# A lognormal with this deviation over its mean is as good as normal. It stands for one that is.
LEAST_SPREAD = 1e-6
# A floor on 1 + Cov(X, Y) for two lognormals of mean 1, which an estimate can take to 0 or below.
LEAST_PRODUCT_MOMENT = 1e-3


@dataclass(frozen=True, eq=False)
class ProbitFit:
    """The regressions in each sample.

    Attributes
    ----------
    intercepts : (samples, sectors) array
    slopes : (samples, drivers, sectors) array
    residual_covariance : (samples, sectors, sectors) array
    with_zero_years : dict
        The fit of each sector that has years without defaults, by its position.
    has_own_slopes : (sectors,) array
        False for a sector with too few years of defaults. It takes the mean slopes of the others, or 0.
    """

    intercepts: Floats
    slopes: Floats
    residual_covariance: Floats
    with_zero_years: dict[int, ZeroYearsFit]
    has_own_slopes: Bools


def are_independent(design: Floats) -> bool:
    """Whether no column follows from the others."""
    scaled = design / np.maximum(np.abs(design).max(axis=0), SMALLEST_DRIVER_SCALE)
    return bool(np.linalg.matrix_rank(scaled, tol=RANK_TOLERANCE) == design.shape[1])


def regress(design: Floats, rates: Floats, obligors: Floats, rows: Ints) -> ProbitFit:
    """By least squares, unless a sector has years without defaults.

    Parameters
    ----------
    design : (years, 1 + drivers) array
        Ones, then the drivers less their means.
    rates, obligors : (years, sectors) arrays
        NaN for a gap, and for a cohort size that is unknown or is not to be used.
    rows : (samples, years) array
        The years that make up each sample.
    """
    has_zeros = (rates == 0).any(axis=0)
    probits = special.ndtri(np.where(has_zeros, np.nan, np.minimum(rates, HIGHEST_RATE)))
    coefficients, residuals, deviation = _least_squares(design[rows], probits[rows])

    has_own_slopes = ~has_zeros | [_can_fix_slopes(design[column > 0]) for column in rates.T]
    uses = np.array([np.bincount(sample, minlength=len(rates)) for sample in rows], dtype=np.float64)
    with_zero_years = {}
    # Those that borrow their slopes come last.
    for sector in [*np.flatnonzero(has_zeros & has_own_slopes), *np.flatnonzero(~has_own_slopes)]:
        present = ~np.isnan(rates[:, sector])
        cohorts = obligors[present, sector]
        threshold_slopes = coefficients[:, 1:] / np.sqrt(1 + deviation**2)[:, None]
        borrowed = threshold_slopes[:, :, has_own_slopes].sum(axis=2) / max(has_own_slopes.sum(), 1)
        fit = fit_with_zero_years(
            design[present],
            rates[present, sector],
            None if np.isnan(cohorts).any() else cohorts,
            uses[:, present],
            None if has_own_slopes[sector] else borrowed,
        )
        own_residuals = np.full(len(rates), np.nan)
        own_residuals[present] = fit.residuals
        coefficients[:, :, sector] = fit.coefficients
        residuals[:, :, sector] = own_residuals[rows]
        deviation[:, sector] = fit.deviation
        with_zero_years[int(sector)] = fit

    covariance = covariance_of(_residual_correlation(residuals, with_zero_years), deviation)
    return ProbitFit(coefficients[:, 0], coefficients[:, 1:], covariance, with_zero_years, has_own_slopes)


def _can_fix_slopes(design: Floats) -> bool:
    """Whether a sector's years with defaults could carry the regression alone. With fewer it may have no maximum."""
    drivers = design.shape[1] - 1
    return len(design) >= drivers + SPARE_YEARS and are_independent(design)


def _least_squares(design: Floats, probits: Floats) -> tuple[Floats, Floats, Floats]:
    """Coefficients, residuals and their deviation, on each sector's own years.

    `design` is (samples, years, 1 + drivers), and `probits` is (samples, years, sectors).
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
    return coefficients, residuals, np.sqrt(np.nansum(residuals**2, axis=1) / degrees_of_freedom)


def _residual_correlation(residuals: Floats, with_zero_years: dict[int, ZeroYearsFit]) -> Floats:
    """Sectors that share too few years take the other pairs' mean, or 1, as on the history route."""
    correlation, shared_years = pairwise_correlation(residuals)
    if with_zero_years:
        correlation = _of_probits(correlation, with_zero_years)
    paired = (shared_years >= FEWEST_SHARED_YEARS) & ~on_diagonal(residuals.shape[2])
    return with_unit_diagonal(np.where(paired, correlation, mean_correlation(correlation, paired)))


def _of_probits(observed: Floats, with_zero_years: dict[int, ZeroYearsFit]) -> Floats:
    """The correlations of the ε, from those of residuals that show them only dimly. Both causes weaken a correlation.

    Noise does so by the root of each reliability. Skew does as for lognormals with the relative spreads v, whose
    logarithms have the covariance ln(1 + correlation·v_k·v_l).
    """
    reliability = np.ones(observed.shape[-1])
    spread = np.full(observed.shape[-1], LEAST_SPREAD)
    for sector, fit in with_zero_years.items():
        reliability[sector] = max(fit.reliability, LEAST_RELIABILITY)
        spread[sector] = max(fit.relative_spread, LEAST_SPREAD)
    relative_covariance = observed / np.sqrt(outer(reliability)) * outer(spread)
    log_covariance = np.log1p(np.maximum(relative_covariance, LEAST_PRODUCT_MOMENT - 1))
    return np.asarray(np.clip(log_covariance / np.sqrt(outer(np.log1p(spread**2))), -1, 1))
