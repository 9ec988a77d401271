"""Intervals for the correlations of yearly series, on Fisher's scale z = atanh(r).

For n independent years of normal variables, z has the variance 1/(n − 3). Default rates are skewed and persistent,
so lossflow takes the jackknife's variance where that is larger, and widens it for persistence.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lossflow.calibration.matrices import outer, ratio, with_unit_diagonal
from lossflow.calibration.moments import HIGHEST_AUTOCORRELATION, autocorrelation, pairwise_correlation
from lossflow.models.core.arrays import Floats

# Fisher's variance is finite from so many shared years. A pair with fewer could have any correlation.
FEWEST_YEARS = 4
# Keeps z finite for series that move as one.
HIGHEST_CORRELATION = 1 - 1e-9


def correlation_bounds(series: Floats, noise: Floats, confidence: float) -> Floats:
    """The lower and the upper bound of each pair's correlation without noise, as (2, series, series).

    Parameters
    ----------
    series : (years, series) array
        With NaN for a gap.
    noise : (series,) array
        The variance that finite cohorts add to each series.
    confidence : float
    """
    correlation, shared_years = pairwise_correlation(series)
    years = np.maximum(shared_years, FEWEST_YEARS)
    variance = np.maximum(1 / (years - 3), _jackknife_variance(series)) * _persistence_factor(series)
    half_width = special.stdtrit(years - 2, (1 + confidence) / 2) * np.sqrt(variance)
    bounds = np.tanh(_fisher(correlation) + np.array([-half_width, half_width]))

    # Noise leaves covariances alone, so it lowers a correlation by the root of the two shares that are not noise.
    attenuation = np.sqrt(outer(_signal_share(series, noise)))
    is_measured = (shared_years >= FEWEST_YEARS) & (attenuation > 0)
    anything = np.array([-1.0, 1.0])[:, None, None]
    return with_unit_diagonal(np.where(is_measured, np.clip(ratio(bounds, attenuation), -1, 1), anything))


def _fisher(correlation: Floats) -> Floats:
    return np.asarray(np.arctanh(np.clip(correlation, -HIGHEST_CORRELATION, HIGHEST_CORRELATION)))


def _jackknife_variance(series: Floats) -> Floats:
    """(n − 1)/n·Σ (z₍ₜ₎ − z̄)², where z₍ₜ₎ leaves out the year t of the n that a pair shares."""
    left_out = np.eye(len(series), dtype=bool)[:, :, None]
    without_year = _fisher(pairwise_correlation(np.where(left_out, np.nan, series)).correlation)
    shared = outer(1.0 - np.isnan(series))
    years = shared.sum(axis=0)
    deviations = without_year - ratio((without_year * shared).sum(axis=0), years)
    return ratio((years - 1) * (deviations**2 * shared).sum(axis=0), years)


def _persistence_factor(series: Floats) -> Floats:
    """Bartlett's (1 + a·b)/(1 − a·b), for two AR(1) series of the autocorrelations a and b.

    In n years an estimate of a is low by about (1 + 4a)/n, which is added back.
    """
    observed = autocorrelation(series)
    years = (1.0 - np.isnan(series)).sum(axis=0)
    product = outer(np.clip(observed + ratio(1 + 4 * observed, years), 0, HIGHEST_AUTOCORRELATION))
    return (1 + product) / (1 - product)


def _signal_share(series: Floats, noise: Floats) -> Floats:
    years = (1.0 - np.isnan(series)).sum(axis=0)
    deviations = series - ratio(np.nansum(series, axis=0), years)
    variance = ratio(np.nansum(deviations**2, axis=0), years - 1)
    return np.maximum(ratio(variance - noise, variance), 0)
