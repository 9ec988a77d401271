"""Formulas of the latent-variable model (Malz; Frey et al.; Gersbach and Lipponer).

Arguments broadcast against each other. Probabilities are fractions. An asset correlation is the
correlation of two obligors' latent variables (ρ = β², not the loading β). `df` is the degrees of freedom
of a Student t model; infinity, the default, is the Gaussian model.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossflow.errors import InputError, NumericalError
from lossflow.models.core.arrays import Floats

__all__ = [
    "asset_correlation",
    "conditional_default_probability",
    "default_correlation",
    "default_count_distribution",
    "joint_default_probability",
    "tail_dependence",
    "vasicek_cdf",
    "vasicek_pdf",
    "vasicek_quantile",
]


def _within(values: ArrayLike, name: str, low: float = 0, high: float = 1) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if not ((array >= low) & (array <= high)).all():
        raise InputError(f"{name} must lie between {low:g} and {high:g}")
    return array


def threshold(pd: ArrayLike, df: float = math.inf) -> Floats:
    """The value of the latent variable below which the obligor defaults."""
    probability = _within(pd, "a PD")
    if df == math.inf:
        return np.asarray(special.ndtri(probability))
    return np.where(probability > 0, special.stdtrit(_within(df, "df", 1, math.inf), probability), -np.inf)


def _quadrature(smooth: bool) -> tuple[Floats, Floats]:
    """Nodes and weights on (0, 1): Gauss-Legendre, or tanh-sinh for an integrand that is steep at an end."""
    if smooth:
        nodes, weights = np.polynomial.legendre.leggauss(24)
        return (nodes + 1) / 2, weights / 2
    steps = np.arange(-100, 101) / 32
    inner = np.pi / 2 * np.sinh(steps)
    return special.expit(2 * inner), np.pi / 128 * np.cosh(steps) / np.cosh(inner) ** 2


def default_covariance(pd1: ArrayLike, pd2: ArrayLike, correlation: ArrayLike, df: float = math.inf) -> Floats:
    """Cov(Y₁, Y₂) of two default indicators.

    The joint probability's derivative in ρ is a closed form (Plackett's identity), which is integrated
    over θ = arcsin ρ: from 0 in the Gaussian model, and from −π/2 in the t, where ρ = 0 is not independence.
    """
    p1, p2, rho = _within(pd1, "a PD"), _within(pd2, "a PD"), _within(correlation, "a correlation", -1)
    random = (p1 > 0) & (p1 < 1) & (p2 > 0) & (p2 < 1)
    h, k = (threshold(np.where((p > 0) & (p < 1), p, 0.5), df) for p in (p1, p2))
    gaussian = df == math.inf
    start = 0.0 if gaussian else -np.pi / 2
    length = np.arcsin(rho) - start
    integral = np.zeros(np.broadcast(h, k, rho).shape)
    for node, weight in zip(*_quadrature(gaussian and bool((np.abs(rho) <= 0.9).all())), strict=True):
        angle = start + node * length
        sign = np.where(angle < 0, -1.0, 1.0)
        # (h² − 2hk·sin + k²) / cos², arranged so that nothing cancels as |ρ| → 1
        form = ((h - sign * k) / np.cos(angle)) ** 2 + 2 * sign * h * k / (1 + np.abs(np.sin(angle)))
        integral += weight * np.exp(-form / 2 if gaussian else -df / 2 * np.log1p(form / df))
    base = 0.0 if gaussian else np.maximum(p1 + p2 - 1, 0) - p1 * p2
    return np.where(random, base + integral * length / (2 * np.pi), 0.0)


def joint_default_probability(
    pd1: ArrayLike, pd2: ArrayLike, asset_correlation: ArrayLike, df: float = math.inf
) -> Floats:
    """P(both obligors default): Frey et al., eq. 3."""
    p1, p2 = _within(pd1, "a PD"), _within(pd2, "a PD")
    return np.clip(p1 * p2 + default_covariance(p1, p2, asset_correlation, df), 0, np.minimum(p1, p2))


def default_correlation(pd1: ArrayLike, pd2: ArrayLike, asset_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The correlation of the default indicators (Gersbach and Lipponer, eq. 4); 0 at a PD of 0 or 1."""
    p1, p2 = _within(pd1, "a PD"), _within(pd2, "a PD")
    scale = np.sqrt(p1 * (1 - p1) * p2 * (1 - p2))
    return default_covariance(p1, p2, asset_correlation, df) / np.where(scale > 0, scale, 1)


def attainable_asset_correlation(
    pd1: ArrayLike, pd2: ArrayLike, target: ArrayLike, df: float = math.inf
) -> tuple[Floats, np.ndarray]:
    """The asset correlation nearest to giving a default correlation, and whether it gives it."""
    from scipy.optimize import elementwise

    p1, p2, wanted = np.broadcast_arrays(pd1, pd2, _within(target, "a default correlation", -1))
    lowest, highest = (default_correlation(p1, p2, end, df) for end in (-1.0, 1.0))
    inside = (wanted > lowest) & (wanted < highest)
    solution = np.where(highest > lowest, np.where(wanted >= highest, 1.0, -1.0), 0.0)
    if inside.any():
        solution[inside] = elementwise.find_root(
            lambda rho, a, b, goal: default_correlation(a, b, rho, df) - goal,
            (-1.0, 1.0),
            args=(p1[inside], p2[inside], wanted[inside]),
            tolerances={"xatol": 1e-13},
        ).x
    if df == math.inf:
        solution[wanted == 0] = 0.0
    return solution, (wanted >= lowest - 1e-9) & (wanted <= highest + 1e-9)


def asset_correlation(pd1: ArrayLike, pd2: ArrayLike, default_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The asset correlation that gives a default correlation. Raises where none does."""
    solution, attained = attainable_asset_correlation(pd1, pd2, default_correlation, df)
    if not attained.all():
        raise InputError("no asset correlation gives this default correlation at these PDs")
    return solution


def tail_dependence(asset_correlation: ArrayLike, df: float = math.inf) -> Floats:
    """The coefficient of lower tail dependence: Frey et al., eq. 6."""
    rho = _within(asset_correlation, "a correlation", -1)
    if df == math.inf:
        return np.where(rho == 1, 1.0, 0.0)
    return np.asarray(2 * special.stdtr(df + 1, -np.sqrt((df + 1) * (1 - rho) / np.maximum(1 + rho, 1e-300))))


def conditional_default_probability(pd: ArrayLike, asset_correlation: ArrayLike, factor: ArrayLike) -> Floats:
    """Φ((Φ⁻¹(PD) − √ρ·m) / √(1 − ρ)): Malz's p(m). A negative market factor m is a bad year."""
    rho = _within(asset_correlation, "an asset correlation")
    return np.asarray(special.ndtr((threshold(pd) - np.sqrt(rho) * factor) / np.sqrt(np.maximum(1 - rho, 1e-300))))


def vasicek_quantile(level: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """The loss rate of an infinitely granular book at a confidence level."""
    factor = np.clip(-special.ndtri(_within(level, "a level")), -1e100, 1e100)
    return conditional_default_probability(pd, asset_correlation, factor)


def vasicek_cdf(loss_rate: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """P(loss rate ≤ x) = Φ((√(1 − ρ)·Φ⁻¹(x) − Φ⁻¹(PD)) / √ρ)."""
    x, rho = _within(loss_rate, "a loss rate"), _within(asset_correlation, "an asset correlation")
    inner = np.sqrt(1 - rho) * special.ndtri(np.clip(x, 1e-300, 1 - 1e-16)) - threshold(pd)
    smooth = special.ndtr(inner / np.sqrt(np.maximum(rho, 1e-300)))
    return np.where((rho == 0) | (x == 1), x >= np.asarray(pd), smooth)


def vasicek_pdf(loss_rate: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """The density of the loss rate, for a rate and an asset correlation strictly between 0 and 1."""
    z = special.ndtri(_within(loss_rate, "a loss rate", 1e-300, 1 - 1e-16))
    rho = _within(asset_correlation, "an asset correlation", 1e-300, 1 - 1e-16)
    inner = (np.sqrt(1 - rho) * z - threshold(pd)) / np.sqrt(rho)
    return np.asarray(np.sqrt((1 - rho) / rho) * np.exp((z**2 - inner**2) / 2))


def default_count_distribution(obligors: int, pd: float, asset_correlation: float, df: float = math.inf) -> Floats:
    """P(M = m) for m = 0 … obligors in a homogeneous book (Frey et al. 6), to about 1e-10.

    Given the factors each obligor defaults with probability Φ(X). At most m default when X lies below the
    (m + 1)-th smallest of the obligors' own normal draws, so P(M ≤ m) is one smooth integral of X's
    distribution function against that order statistic's density.
    """
    cut, rho = float(threshold(pd, df)), float(_within(asset_correlation, "an asset correlation"))
    count = np.arange(obligors + 1)
    if pd in (0, 1) or rho == 1:
        return np.where(count == 0, 1 - pd, 0.0) + np.where(count == obligors, pd, 0.0)
    spread = math.sqrt((rho + (0 if df == math.inf else cut**2 / (2 * df))) / (1 - rho))
    if spread < 1e-4:
        return np.asarray(np.diff(special.bdtr(count, obligors, pd), prepend=0))
    step = min(0.4 / math.sqrt(obligors), 0.1, max(math.sqrt(rho / (1 - rho)) / 2, min(spread / 2, 2e-4)))
    grid = np.arange(-10, 10, step)
    below = _probit_cdf(grid, cut, rho, df)
    log_low, log_high = special.log_ndtr(grid), special.log_ndtr(-grid)
    cdf = np.ones(obligors + 1)
    for m in np.array_split(count[:-1], math.ceil(obligors / 256)):
        first = special.ndtri(special.betaincinv(m[0] + 1, obligors - m[0], 1e-17))
        last = -special.ndtri(special.betaincinv(obligors - m[-1], m[-1] + 1, 1e-17))
        near = slice(*np.searchsorted(grid, (first, last)))
        log_density = np.outer(m, log_low[near]) + np.outer(obligors - 1 - m, log_high[near]) - grid[near] ** 2 / 2
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        cdf[m] = density @ below[near] / density.sum(axis=1)
    if not abs((1 - cdf).sum() / (obligors * pd) - 1) <= 1e-5 + 1e-12 / pd:
        raise NumericalError("The distribution of defaults does not have the mean obligors × PD.")
    return np.maximum(np.diff(cdf, prepend=0), 0)


def _probit_cdf(x: Floats, cut: float, rho: float, df: float) -> Floats:
    """P(X ≤ x) for X = (cut·√(W/ν) − √ρ·Z) / √(1 − ρ), with W chi-squared."""
    scaled = x * math.sqrt(1 - rho)
    if df == math.inf:
        return np.asarray(special.ndtr((scaled - cut) / math.sqrt(rho)))
    if math.sqrt(rho * df) < 0.02 * abs(cut):
        # Z barely moves X, so it is the one to integrate over.
        nodes, weights = np.polynomial.hermite_e.hermegauss(16)
        inside = special.chdtr(df, df * np.maximum((scaled[:, None] + math.sqrt(rho) * nodes) / cut, 0) ** 2)
        return np.asarray((1 - inside if cut < 0 else inside) @ weights / weights.sum())
    # The trapezoid rule in log W converges geometrically once the step resolves both factors.
    step = min(0.5 * math.sqrt(rho) / max(float(np.abs(scaled).max()), 1), 0.5 / math.sqrt(df), 0.2)
    ends = np.log(special.chdtri(df, [1 - 1e-15, 1e-16]))
    log_w = np.arange(ends[0], ends[1], max(step, 1e-4))
    weight = special.softmax(df / 2 * log_w - np.exp(log_w) / 2)
    centre = cut * np.sqrt(np.exp(log_w) / df)
    chunks = np.array_split(scaled, math.ceil(len(scaled) * len(centre) / 4e6))
    return np.concatenate([special.ndtr((chunk[:, None] - centre) / math.sqrt(rho)) @ weight for chunk in chunks])
