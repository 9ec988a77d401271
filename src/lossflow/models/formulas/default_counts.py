"""The distribution of the number of defaults in a homogeneous book, without simulation.

The model is that of Frey et al., section 6, who simulate it. The method is lossflow's own.

Given the common factors, each obligor defaults with probability Φ(X). That probit is

    X = (D·√(W/ν) − √ρ·Z) / √(1 − ρ),

with D the default threshold, Z the standard normal factor, and W chi-squared with ν degrees of freedom.
In the Gaussian model W/ν is 1. An obligor defaults when its own normal draw lies below X. So at most m of
n obligors default when X lies below U, the (m + 1)-th smallest of their draws, and

    P(M ≤ m) = ∫ P(X ≤ u)·f(u) du,    where U has the density f(u) ∝ Φ(u)^m·(1 − Φ(u))^(n − 1 − m)·φ(u).

The integrand is smooth and dies out at both ends, so the trapezoid rule converges geometrically once its
step is below the widths of U and of X. The steps here are such fractions of those widths: smaller ones
would cost time in proportion.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.formulas import arguments
from lossflow.models.formulas.default_pairs import threshold

# A probit with a smaller deviation counts as constant, which makes the defaults binomial.
NEGLIGIBLE_DEVIATION = 1e-4

# The grid in u. A normal draw passes ±10 with probability 1e-23.
GRID_END = 10
# U is narrowest at the median, where its deviation is 1.25/√n. The step is at most about a third of that.
STEP_TIMES_ROOT_OBLIGORS = 0.4
LARGEST_STEP = 0.1
# Z's part of X vanishes with ρ. The step follows it only this far, which bounds the grid's size.
SMALLEST_STEP_FOR_FACTOR = 2e-4
# Counts are integrated in batches, each over the part of the grid that holds its densities. A larger batch
# takes fewer passes, each over a wider part.
COUNTS_A_BATCH = 256
# The mass of U that is left out at each end, too little to show in a float beside 1.
ORDER_STATISTIC_TAIL = 1e-17

# The mean default rate must equal the PD to this share of it, plus an allowance for rounding at tiny PDs.
MEAN_RELATIVE_TOLERANCE = 1e-5
MEAN_ABSOLUTE_TOLERANCE = 1e-12

# In the t model, Z barely moves X while √ρ is below this share of |D|/√ν, the scale of W's part.
# A few Gauss-Hermite nodes in Z then serve, where a grid in W would have to be very fine.
WEAK_FACTOR_SHARE = 0.02
HERMITE_NODES = 16
# The grid in log W leaves out these masses, about the least that a float can tell from 1.
SHOCK_LOWER_TAIL = 1e-15
SHOCK_UPPER_TAIL = 1e-16
# The largest step keeps the rule accurate where both widths are large. The smallest bounds the work as ρ → 0.
LARGEST_SHOCK_STEP = 0.2
SMALLEST_SHOCK_STEP = 1e-4
# Holds each table of grid points × values of W to 32 MB.
CELLS_A_CHUNK = 4e6


def default_count_distribution(obligors: int, pd: float, asset_correlation: float, df: float = math.inf) -> Floats:
    """The distribution of the number of defaults M among obligors with one PD and one asset correlation.

    Parameters
    ----------
    obligors : int
        The number of obligors, 0 or more.
    pd : float
        Each obligor's default probability, as a fraction.
    asset_correlation : float
        The correlation ρ of any two obligors' latent variables, from 0 to 1.
    df : float, optional
        Degrees of freedom of a Student t model, at least 1. Infinity is the Gaussian model.

    Returns
    -------
    ndarray of shape (obligors + 1,)
        P(M = m) for m = 0 … obligors, to about 1e-10.

    Raises
    ------
    NumericalError
        If the result does not have the mean obligors × PD.

    References
    ----------
    Frey et al. (2001), section 6. They simulate this distribution, and lossflow integrates it.
    """
    obligors = arguments.count(obligors, "obligors")
    pd = arguments.one_number(pd, "pd", 0, 1)
    correlation = arguments.one_number(asset_correlation, "asset_correlation", 0, 1)
    df = arguments.degrees_of_freedom(df)

    counts = np.arange(obligors + 1)
    is_all_or_none = obligors == 0 or pd in (0, 1) or correlation == 1
    if is_all_or_none:
        return np.where(counts == 0, 1 - pd, 0.0) + np.where(counts == obligors, pd, 0.0)
    default_threshold = float(threshold(pd, df))
    probit_deviation = _probit_deviation(default_threshold, correlation, df)
    if probit_deviation < NEGLIGIBLE_DEVIATION:
        binomial_cdf = special.bdtr(counts, obligors, pd)
        return np.asarray(np.diff(binomial_cdf, prepend=0))

    grid = np.arange(-GRID_END, GRID_END, _grid_step(obligors, correlation, probit_deviation))
    cdf = _count_cdf(obligors, grid, _probit_cdf(grid, default_threshold, correlation, df))
    _check_mean(cdf, obligors, pd)
    return np.maximum(np.diff(cdf, prepend=0), 0)


def _probit_deviation(default_threshold: float, correlation: float, df: float) -> float:
    """About the standard deviation of X, taking Var √(W/ν) as 1 / 2ν."""
    shock_variance = 0 if df == math.inf else default_threshold**2 / (2 * df)
    return math.sqrt((correlation + shock_variance) / (1 - correlation))


def _grid_step(obligors: int, correlation: float, probit_deviation: float) -> float:
    """A step that resolves both the density of U and the rise of P(X ≤ u)."""
    for_order_statistic = STEP_TIMES_ROOT_OBLIGORS / math.sqrt(obligors)
    # Z smooths the distribution of X over its own deviation, whatever the shape of W's part.
    factor_deviation = math.sqrt(correlation / (1 - correlation))
    smallest_needed = min(probit_deviation / 2, SMALLEST_STEP_FOR_FACTOR)
    for_probit = max(factor_deviation / 2, smallest_needed)
    return min(for_order_statistic, for_probit, LARGEST_STEP)


def _count_cdf(obligors: int, grid: Floats, probit_cdf: Floats) -> Floats:
    """P(M ≤ m) for m = 0 … obligors, given P(X ≤ u) at each point u of the grid."""
    log_below = special.log_ndtr(grid)
    log_above = special.log_ndtr(-grid)
    cdf = np.ones(obligors + 1)
    for counts in np.array_split(np.arange(obligors), math.ceil(obligors / COUNTS_A_BATCH)):
        near = _support(grid, counts, obligors)
        draws_below = np.outer(counts, log_below[near])
        draws_above = np.outer(obligors - 1 - counts, log_above[near])
        log_density = draws_below + draws_above - grid[near] ** 2 / 2
        # Each row is scaled to a peak of 1 so that it does not underflow. Dividing by its sum normalises it.
        density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
        cdf[counts] = density @ probit_cdf[near] / density.sum(axis=1)
    return cdf


def _support(grid: Floats, counts: Ints, obligors: int) -> slice:
    """The part of the grid that holds U for all of these ascending counts. Φ(U) is Beta(m + 1, n − m)."""
    fewest = counts[0]
    most = counts[-1]
    start = special.ndtri(special.betaincinv(fewest + 1, obligors - fewest, ORDER_STATISTIC_TAIL))
    # By symmetry, since 1 minus the tail would round to 1.
    end = -special.ndtri(special.betaincinv(obligors - most, most + 1, ORDER_STATISTIC_TAIL))
    return slice(*np.searchsorted(grid, (start, end)))


def _check_mean(cdf: Floats, obligors: int, pd: float) -> None:
    """E[M] = Σ P(M > m) must be obligors × PD. A NaN fails too."""
    relative_error = abs((1 - cdf).sum() / (obligors * pd) - 1)
    if not relative_error <= MEAN_RELATIVE_TOLERANCE + MEAN_ABSOLUTE_TOLERANCE / pd:
        raise NumericalError("The distribution of defaults does not have the mean obligors × PD.")


def _probit_cdf(grid: Floats, default_threshold: float, correlation: float, df: float) -> Floats:
    """P(X ≤ u) at each point u, which is P(D·√(W/ν) − √ρ·Z ≤ bound) for the bound u·√(1 − ρ)."""
    bounds = grid * math.sqrt(1 - correlation)
    loading = math.sqrt(correlation)
    if df == math.inf:
        return np.asarray(special.ndtr((bounds - default_threshold) / loading))
    if math.sqrt(correlation * df) < WEAK_FACTOR_SHARE * abs(default_threshold):
        return _averaged_over_factor(bounds, default_threshold, loading, df)
    return _averaged_over_shock(bounds, default_threshold, loading, df)


def _averaged_over_factor(bounds: Floats, default_threshold: float, loading: float, df: float) -> Floats:
    """The mean over Z of P(D·√(W/ν) ≤ bound + √ρ·Z), which is a chi-squared probability."""
    factors, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES)
    critical_shock = np.maximum((bounds[:, None] + loading * factors) / default_threshold, 0)
    shock_is_smaller = special.chdtr(df, df * critical_shock**2)
    # Dividing by a negative threshold turns the inequality round.
    given_factor = 1 - shock_is_smaller if default_threshold < 0 else shock_is_smaller
    return np.asarray(given_factor @ weights / weights.sum())


def _averaged_over_shock(bounds: Floats, default_threshold: float, loading: float, df: float) -> Floats:
    """The mean over W of Φ((bound − D·√(W/ν)) / √ρ), by the trapezoid rule in log W."""
    # In log W, that Φ rises over a width of about 2√ρ / |bound|, and W's density has a deviation of about √(2/ν).
    step_for_factor = 0.5 * loading / max(float(np.abs(bounds).max()), 1)
    step_for_shock = 0.5 / math.sqrt(df)
    step = max(min(step_for_factor, step_for_shock, LARGEST_SHOCK_STEP), SMALLEST_SHOCK_STEP)
    start, end = np.log(special.chdtri(df, [1 - SHOCK_LOWER_TAIL, SHOCK_UPPER_TAIL]))
    log_chi_squared = np.arange(start, end, step)
    chi_squared = np.exp(log_chi_squared)
    # The density of log W is proportional to W^(ν/2)·exp(−W/2).
    weights = special.softmax(df / 2 * log_chi_squared - chi_squared / 2)
    shocked_thresholds = default_threshold * np.sqrt(chi_squared / df)

    chunks = np.array_split(bounds, math.ceil(len(bounds) * len(weights) / CELLS_A_CHUNK))
    return np.concatenate([special.ndtr((chunk[:, None] - shocked_thresholds) / loading) @ weights for chunk in chunks])
