"""When an obligor defaults in a latent-variable model, and how the defaults of two obligors depend."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core.arrays import TINY, Bools, Floats
from lossflow.models.formulas import arguments

# Up to this |ρ| the Gaussian integrand of the covariance is smooth, and a short Gauss-Legendre rule serves.
# Nearer to ±1 it is steep at an end. The t model always integrates from ρ = −1, so it always meets that end.
HIGHEST_SMOOTH_CORRELATION = 0.9
LEGENDRE_NODES = 24
# The tanh-sinh rule has this many steps on each side of its centre, which takes its last nodes to within
# 1e-15 of the ends. A finer step would resolve a steeper integrand, at a cost in proportion.
TANH_SINH_STEPS = 100
TANH_SINH_STEP = 1 / 32
# The search for an asset correlation stops at this width, far below any digit that is reported.
ROOT_TOLERANCE = 1e-13
# The range of attainable default correlations comes from quadrature, so its ends are given this much room.
RANGE_TOLERANCE = 1e-9


class Quadrature(NamedTuple):
    """∫ f(x) dx over (0, 1) is about Σ weight · f(node)."""

    nodes: Floats
    weights: Floats


class NearestCorrelation(NamedTuple):
    """The asset correlation that comes nearest to giving a default correlation, and whether it gives it."""

    asset_correlation: Floats
    attained: Bools


def threshold(pd: ArrayLike, df: float = math.inf) -> Floats:
    """The value of the latent variable below which the obligor defaults: Φ⁻¹(PD), or t_ν⁻¹(PD).

    Parameters
    ----------
    pd : array_like
        Default probability, as a fraction.
    df : float, optional
        Degrees of freedom ν, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        The threshold, shaped as `pd`: −∞ at a PD of 0, and +∞ at 1.

    References
    ----------
    Frey et al. (2001), eq. 1 and section 6, where it is the cut-off level D.
    """
    return _threshold(arguments.fractions(pd, "pd"), arguments.degrees_of_freedom(df))


def _threshold(pd: Floats, df: float) -> Floats:
    if df == math.inf:
        return np.asarray(special.ndtri(pd))
    quantile = special.stdtrit(df, pd)
    # At 0 and 1, and far out in the lower tail, scipy gives NaN or +∞ according to its version.
    return np.where(np.isfinite(quantile), quantile, np.copysign(np.inf, np.subtract(pd, 0.5)))


def _checked_pair(
    pd1: ArrayLike, pd2: ArrayLike, correlation: ArrayLike, correlation_name: str
) -> tuple[Floats, Floats, Floats]:
    """Two PDs and a correlation, as arrays that broadcast."""
    pd1 = arguments.fractions(pd1, "pd1")
    pd2 = arguments.fractions(pd2, "pd2")
    correlation = arguments.correlations(correlation, correlation_name)
    arguments.check_shapes(pd1=pd1, pd2=pd2, **{correlation_name: correlation})
    return pd1, pd2, correlation


def default_covariance(pd1: ArrayLike, pd2: ArrayLike, correlation: ArrayLike, df: float = math.inf) -> Floats:
    """Cov(Y₁, Y₂) = P(both default) − PD₁·PD₂, for two default indicators.

    The joint probability's derivative in the correlation is a closed form (Plackett's identity). With the
    thresholds h and k, θ = arcsin ρ and Q = (h² − 2hk·sin θ + k²) / cos² θ, it is

        dP/dθ = exp(−Q/2) / 2π           in the Gaussian model,
        dP/dθ = (1 + Q/ν)^(−ν/2) / 2π    in the t model.

    That is integrated from an angle at which the covariance is known. The Gaussian model starts at ρ = 0,
    where it is 0. In the t model ρ = 0 is not independence, so it starts at ρ = −1, where
    P = max(PD₁ + PD₂ − 1, 0).

    Parameters
    ----------
    pd1, pd2 : array_like
        Default probabilities, as fractions.
    correlation : array_like
        Asset correlation ρ, from −1 to 1.
    df : float, optional
        Degrees of freedom ν, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        The covariance, in the arguments' broadcast shape. It is 0 where a PD is 0 or 1.
    """
    pd1, pd2, correlation = _checked_pair(pd1, pd2, correlation, "correlation")
    return _covariance(pd1, pd2, correlation, arguments.degrees_of_freedom(df))


def _covariance(pd1: Floats, pd2: Floats, correlation: Floats, df: float) -> Floats:
    """`default_covariance` of checked arguments."""
    is_random1 = (pd1 > 0) & (pd1 < 1)
    is_random2 = (pd2 > 0) & (pd2 < 1)
    # A PD of 0 or 1 has an infinite threshold. Any finite one can stand in, since its result is discarded.
    threshold1 = _threshold(np.where(is_random1, pd1, 0.5), df)
    threshold2 = _threshold(np.where(is_random2, pd2, 0.5), df)

    is_gaussian = df == math.inf
    start_angle = 0.0 if is_gaussian else -np.pi / 2
    start_covariance = 0.0 if is_gaussian else np.maximum(pd1 + pd2 - 1, 0) - pd1 * pd2
    arc = np.arcsin(correlation) - start_angle
    is_smooth = is_gaussian and (np.abs(correlation) <= HIGHEST_SMOOTH_CORRELATION).all()
    rule = _gauss_legendre() if is_smooth else _tanh_sinh()

    mean_integrand = np.zeros(np.broadcast(threshold1, threshold2, correlation).shape)
    for node, weight in zip(rule.nodes, rule.weights, strict=True):
        distance = _squared_distance(threshold1, threshold2, start_angle + node * arc)
        log_integrand = -distance / 2 if is_gaussian else -df / 2 * np.log1p(distance / df)
        mean_integrand += weight * np.exp(log_integrand)
    covariance = start_covariance + mean_integrand * arc / (2 * np.pi)
    return np.where(is_random1 & is_random2, covariance, 0.0)


def _squared_distance(threshold1: Floats, threshold2: Floats, angle: Floats) -> Floats:
    """Q = (h² − 2hk·sin θ + k²) / cos² θ, the squared Mahalanobis distance of the thresholds (h, k) from 0.

    With s the sign of θ it equals ((h − sk) / cos θ)² + 2s·hk / (1 + |sin θ|), in which nothing cancels as |ρ| → 1.
    """
    sign = np.where(angle < 0, -1.0, 1.0)
    difference_term = ((threshold1 - sign * threshold2) / np.cos(angle)) ** 2
    product_term = 2 * sign * threshold1 * threshold2 / (1 + np.abs(np.sin(angle)))
    return np.asarray(difference_term + product_term)


@cache
def _gauss_legendre() -> Quadrature:
    """The rule for a smooth integrand, moved from (−1, 1) to (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(LEGENDRE_NODES)
    return Quadrature((nodes + 1) / 2, weights / 2)


@cache
def _tanh_sinh() -> Quadrature:
    """The trapezoid rule in t for x = (1 + tanh(π/2·sinh t)) / 2, which crowds the nodes toward both ends."""
    steps = np.arange(-TANH_SINH_STEPS, TANH_SINH_STEPS + 1) * TANH_SINH_STEP
    stretched = np.pi / 2 * np.sinh(steps)
    nodes = special.expit(2 * stretched)
    weights = TANH_SINH_STEP * np.pi / 4 * np.cosh(steps) / np.cosh(stretched) ** 2
    return Quadrature(nodes, weights)


def joint_default_probability(
    pd1: ArrayLike, pd2: ArrayLike, asset_correlation: ArrayLike, df: float = math.inf
) -> Floats:
    """The probability that two obligors both default: P(X₁ ≤ D₁, X₂ ≤ D₂), for latent variables X and thresholds D.

    Parameters
    ----------
    pd1, pd2 : array_like
        The obligors' default probabilities, as fractions.
    asset_correlation : array_like
        The correlation ρ of their latent variables, from −1 to 1.
    df : float, optional
        Degrees of freedom of a Student t model, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        The probability as a fraction, in the arguments' broadcast shape.

    References
    ----------
    Frey et al. (2001), eq. 3.
    """
    pd1, pd2, correlation = _checked_pair(pd1, pd2, asset_correlation, "asset_correlation")
    joint = pd1 * pd2 + _covariance(pd1, pd2, correlation, arguments.degrees_of_freedom(df))
    # Rounding can carry the sum just past what is possible.
    return np.clip(joint, 0, np.minimum(pd1, pd2))


def default_correlation(pd1: ArrayLike, pd2: ArrayLike, asset_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The correlation of two default indicators: (P(both) − PD₁·PD₂) / √(PD₁(1 − PD₁)·PD₂(1 − PD₂)).

    Parameters
    ----------
    pd1, pd2 : array_like
        The obligors' default probabilities, as fractions.
    asset_correlation : array_like
        The correlation ρ of their latent variables, from −1 to 1.
    df : float, optional
        Degrees of freedom of a Student t model, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        The default correlation, from −1 to 1, in the arguments' broadcast shape. It is 0 where a PD is 0 or 1.

    References
    ----------
    Gersbach and Lipponer (2000), eq. 4; Frey et al. (2001), section 3.
    """
    pd1, pd2, correlation = _checked_pair(pd1, pd2, asset_correlation, "asset_correlation")
    return _default_correlation(pd1, pd2, correlation, arguments.degrees_of_freedom(df))


def _default_correlation(pd1: Floats, pd2: Floats, correlation: Floats, df: float) -> Floats:
    """`default_correlation` of checked arguments."""
    deviations = np.sqrt(pd1 * (1 - pd1) * pd2 * (1 - pd2))
    return _covariance(pd1, pd2, correlation, df) / np.where(deviations > 0, deviations, 1)


def attainable_asset_correlation(
    pd1: ArrayLike, pd2: ArrayLike, target: ArrayLike, df: float = math.inf
) -> NearestCorrelation:
    """The asset correlation nearest to giving a default correlation, and whether it gives it.

    The default correlation rises with the asset correlation, so its values at −1 and 1 bound what can be
    attained, and bracket the one root.

    Parameters
    ----------
    pd1, pd2 : array_like
        Default probabilities, as fractions.
    target : array_like
        The default correlation, from −1 to 1.
    df : float, optional
        Degrees of freedom, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    NearestCorrelation
        Two arrays in the arguments' broadcast shape. The asset correlation is ±1 for a target out of range,
        and 0 where a PD of 0 or 1 makes it irrelevant.
    """
    # Imported on use, because scipy.optimize is slow to load.
    from scipy.optimize import elementwise

    pd1, pd2, target = np.broadcast_arrays(*_checked_pair(pd1, pd2, target, "default_correlation"))
    df = arguments.degrees_of_freedom(df)
    lowest = _default_correlation(pd1, pd2, np.array(-1.0), df)
    highest = _default_correlation(pd1, pd2, np.array(1.0), df)
    nearest_end = np.where(target >= highest, 1.0, -1.0)
    solution = np.where(highest > lowest, nearest_end, 0.0)

    def miss(correlation: Floats, pd1: Floats, pd2: Floats, target: Floats) -> Floats:
        return _default_correlation(pd1, pd2, correlation, df) - target

    inside = (target > lowest) & (target < highest)
    if inside.any():
        solution[inside] = elementwise.find_root(
            miss, (-1.0, 1.0), args=(pd1[inside], pd2[inside], target[inside]), tolerances={"xatol": ROOT_TOLERANCE}
        ).x
    if df == math.inf:
        # Independence is exactly ρ = 0, which the search only comes near.
        solution[target == 0] = 0.0
    attained = (target >= lowest - RANGE_TOLERANCE) & (target <= highest + RANGE_TOLERANCE)
    return NearestCorrelation(solution, attained)


def asset_correlation(pd1: ArrayLike, pd2: ArrayLike, default_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The asset correlation that gives a default correlation: the inverse of `default_correlation`.

    Parameters
    ----------
    pd1, pd2 : array_like
        The obligors' default probabilities, as fractions.
    default_correlation : array_like
        The correlation of their default indicators, from −1 to 1.
    df : float, optional
        Degrees of freedom of a Student t model, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        The correlation ρ of their latent variables, from −1 to 1, in the arguments' broadcast shape.

    Raises
    ------
    InputError
        Where no asset correlation gives it. Two PDs allow only a part of the range from −1 to 1.

    References
    ----------
    Malz, "Asset return and default correlation: example".
    """
    nearest = attainable_asset_correlation(pd1, pd2, default_correlation, df)
    if not nearest.attained.all():
        raise InputError("no asset correlation gives this default_correlation at these PDs")
    return nearest.asset_correlation


def tail_dependence(asset_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The coefficient of lower tail dependence: λ = 2·t_{ν+1}(−√((ν + 1)(1 − ρ) / (1 + ρ))).

    It is the limit, as their common PD falls to 0, of the probability that one obligor defaults if the other does.

    Parameters
    ----------
    asset_correlation : array_like
        The correlation ρ of the two latent variables, from −1 to 1.
    df : float, optional
        Degrees of freedom ν of a Student t model, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray
        λ as a fraction, shaped as `asset_correlation`. In the Gaussian model it is 0 unless ρ is 1.

    References
    ----------
    Frey et al. (2001), eq. 6.
    """
    correlation = arguments.correlations(asset_correlation, "asset_correlation")
    df = arguments.degrees_of_freedom(df)
    if df == math.inf:
        return np.where(correlation == 1, 1.0, 0.0)
    distance = np.sqrt((df + 1) * (1 - correlation) / np.maximum(1 + correlation, TINY))
    return np.asarray(2 * special.stdtr(df + 1, -distance))
