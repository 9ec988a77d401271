"""The Merton link: the two model families' parameters that give the same default covariances.

Two obligors of sectors k and l, at the sectors' mean default rates p, have the default covariance

    p_k·p_l·Cov(γ_k, γ_l)                     in CreditRisk+, whose sector factors γ have the mean 1;
    Φ₂(Φ⁻¹(p_k), Φ⁻¹(p_l); r_kl) − p_k·p_l    in the Gaussian model, whose asset correlations are r.

The first is Bürgisser et al. (1999), eq. 10, for two exposures of 1. Their remark after eq. 12 names the link but
gives no formula. lossflow sets the two equal. Cov(γ_k, γ_l) is σ_k·σ_l times the sector correlation, and r_kl is
√(ρ_k·ρ_l) times the factor correlation.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lossflow.calibration.draws import SectorDraws
from lossflow.calibration.matrices import covariance_of, outer, split_covariance
from lossflow.models.core.arrays import Floats
from lossflow.models.formulas.latent import default_covariance

# Asset correlations are sought within ± this. The bivariate normal density is singular at ±1.
HIGHEST_CORRELATION = 0.95
# Default rates are kept this far from 0 and 1, where Φ⁻¹ is infinite.
RATE_MARGIN = 1e-12
# The density is smooth in the correlation, so one fixed Gauss-Legendre rule serves. More nodes cost time.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
# A search ends at a step below this, which is far inside the sampling error of any estimate.
STEP_TOLERANCE = 1e-6
# Bisection alone would reach that tolerance in 21 steps.
MOST_STEPS = 60
# The density underflows for distant thresholds. This floor keeps Newton's step from dividing by 0.
SMALLEST_DENSITY = 1e-300
# Three guards on the first guess: against a division by 0, a logarithm of 0 or less, and a start outside the bracket.
SMALLEST_THRESHOLD_PRODUCT = 0.1
LOWEST_LOG1P_ARGUMENT = -0.9
HIGHEST_FIRST_GUESS = 0.9


def from_asset_correlations(names: list[str], mean: Floats, asset_correlations: Floats) -> SectorDraws:
    """Both families' parameters from the asset correlations within and between sectors.

    A negative r_kk is cut to 0, and an r_kl beyond ±√(r_kk·r_ll) is cut there: sector factors cannot give them.

    Parameters
    ----------
    names : list of str
    mean : (samples, sectors) array
        The mean default rates p.
    asset_correlations : (samples, sectors, sectors) array
        r_kl, between two different firms also on the diagonal.
    """
    loading, factor_correlation = split_covariance(asset_correlations)
    attainable = covariance_of(factor_correlation, loading)
    sector_covariance = default_covariance(mean[..., :, None], mean[..., None, :], attainable) / outer(mean)
    volatility, correlation = split_covariance(sector_covariance)
    return SectorDraws(
        names, volatility, correlation, mean=mean, asset_correlation=loading**2, factor_correlation=factor_correlation
    )


def to_asset_correlations(mean: Floats, sector_covariance: Floats) -> Floats:
    """The matrices r_kl from the matrices Cov(γ_k, γ_l). Each pair is solved once."""
    rows, columns = np.triu_indices(mean.shape[-1])
    solved = matching_correlation(mean[..., rows], mean[..., columns], sector_covariance[..., rows, columns])
    asset_correlations = np.empty_like(sector_covariance)
    asset_correlations[..., rows, columns] = solved
    asset_correlations[..., columns, rows] = solved
    return asset_correlations


def matching_correlation(first_rate: Floats, second_rate: Floats, sector_covariance: Floats) -> Floats:
    """The asset correlation r at which both families give a pair of obligors the same default covariance.

    The derivative of Φ₂(h, k; r) in r is the density φ₂(h, k; r). So r solves

        ∫₀ʳ φ₂(h, k; t) dt = p_k·p_l·Cov(γ_k, γ_l),    with the thresholds h = Φ⁻¹(p_k) and k = Φ⁻¹(p_l).

    The method is Newton's, with bisection when a step leaves the bracket. It is built for the millions of pairs
    of a bootstrap: all are solved at once, and each drops out as it settles.

    Parameters
    ----------
    first_rate, second_rate, sector_covariance : arrays of one shape
        p_k, p_l and Cov(γ_k, γ_l).

    Returns
    -------
    array of that shape
        Where no correlation within ±HIGHEST_CORRELATION is enough, that bound.
    """
    first_threshold = _threshold(first_rate).ravel()
    second_threshold = _threshold(second_rate).ravel()
    mean_square = (first_threshold**2 + second_threshold**2) / 2
    product = first_threshold * second_threshold
    target = (sector_covariance * first_rate * second_rate).ravel()

    correlation = _first_guess(target, mean_square, product)
    low = np.full(len(target), -HIGHEST_CORRELATION)
    high = np.full(len(target), HIGHEST_CORRELATION)
    unsettled = np.flatnonzero(target != 0)
    for _ in range(MOST_STEPS):
        current = correlation[unsettled]
        excess = _default_covariance(current, mean_square[unsettled], product[unsettled]) - target[unsettled]
        slope = _density(current, mean_square[unsettled], product[unsettled])
        low[unsettled] = np.where(excess < 0, current, low[unsettled])
        high[unsettled] = np.where(excess > 0, current, high[unsettled])
        newton = current - excess / np.maximum(slope, SMALLEST_DENSITY)
        in_bracket = (newton >= low[unsettled]) & (newton <= high[unsettled])
        correlation[unsettled] = np.where(in_bracket, newton, (low[unsettled] + high[unsettled]) / 2)
        unsettled = unsettled[np.abs(correlation[unsettled] - current) > STEP_TOLERANCE]
        if not len(unsettled):
            break
    return np.asarray(correlation.reshape(first_rate.shape))


def _threshold(default_rate: Floats) -> Floats:
    return np.asarray(special.ndtri(np.clip(default_rate, RATE_MARGIN, 1 - RATE_MARGIN)))


def _density(correlation: Floats, mean_square: Floats, product: Floats) -> Floats:
    """φ₂(h, k; r) = exp((r·hk − (h² + k²)/2) / (1 − r²)) / (2π·√(1 − r²)), from (h² + k²)/2 and hk."""
    unexplained = 1 - correlation * correlation
    exponent = (correlation * product - mean_square) / unexplained
    return np.asarray(np.exp(exponent) / (2 * np.pi * np.sqrt(unexplained)))


def _default_covariance(correlation: Floats, mean_square: Floats, product: Floats) -> Floats:
    """∫₀ʳ φ₂(h, k; t) dt, with the rule's nodes moved from [−1, 1] to [0, r]."""
    mean_density = np.zeros(len(correlation))
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        mean_density += weight / 2 * _density(correlation * (node + 1) / 2, mean_square, product)
    return mean_density * correlation


def _first_guess(target: Floats, mean_square: Floats, product: Floats) -> Floats:
    """For a small r the density is nearly φ(h)·φ(k)·exp(r·hk), whose integral can be inverted:

    r = ln(1 + hk·target / (φ(h)·φ(k))) / hk.
    """
    linear_guess = 2 * np.pi * target * np.exp(mean_square)
    growth = np.maximum(product, SMALLEST_THRESHOLD_PRODUCT)
    guess = np.log1p(np.maximum(linear_guess * growth, LOWEST_LOG1P_ARGUMENT)) / growth
    return np.asarray(np.clip(guess, -HIGHEST_FIRST_GUESS, HIGHEST_FIRST_GUESS))
