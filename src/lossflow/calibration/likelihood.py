"""Maximum likelihood from default counts: negative binomial for σ, probit-normal for the asset correlation.

Years are taken as independent, and each sector and each model is fitted by itself. Both models have two parameters:
a location, which sets the mean default rate, and a spread, which sets how much the rate varies from year to year.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats

# The gamma's shape is 1/σ². This floor keeps it finite at σ = 0, where the counts are Poisson.
SMALLEST_VARIANCE = 1e-8
# ln Γ is infinite at 0. This stands in for a count of 0, in a term that is then discarded.
SMALLEST_COUNT = 1e-9

# Gauss-Hermite nodes for the integral over a year's factor. More of them cost time in every evaluation.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
# The mode only places the nodes, so the search for it may end short of convergence.
MODE_TOLERANCE = 1e-7
MOST_MODE_STEPS = 50

# A scale is the change in a model's parameters that multiplies the default rate by about e. For the logarithm of
# the rate that is 1. For Φ⁻¹ of a rate p it is p / φ(Φ⁻¹(p)), which is near 0.4 at rates of 1% to 2%.
LOG_SCALE = 1.0
PROBIT_SCALE = 0.4
# The search's first three points, in scales, about the pooled rate's location and a spread of one scale.
FIRST_SIMPLEX = np.array([[0, -0.5], [0.2, -0.5], [0, 0]])
# Tolerances on the parameters and on the log-likelihood, far inside sampling error; and limits that end a lost search.
SEARCH_OPTIONS = {"xatol": 1e-6, "fatol": 1e-5, "maxiter": 2000, "maxfev": 4000}
# The search only nears a maximum at a spread of 0. A spread below this is taken for that.
NEGLIGIBLE_SPREAD = 1e-3

# The grid for resamples. These are tuning choices: a wider grid cuts off fewer resamples, a finer one rounds them
# less, and either costs time.
GRID_LOCATIONS = 25
GRID_SPREADS = 80
GRID_STANDARD_ERRORS = 4
GRID_SPREAD_MULTIPLE = 2.5
# In scales: the least spreads that size the grid's two axes, so that it stays open when the fitted spread is 0.
LEAST_SPREAD_FOR_LOCATIONS = 0.4
LEAST_SPREAD_FOR_SPREADS = 0.1


class Counts(NamedTuple):
    """One sector's defaults and cohort size, by year."""

    defaults: Floats
    obligors: Floats


class Peak(NamedTuple):
    mode: Floats
    curvature: Floats


class Maximum(NamedTuple):
    location: float
    spread: float


class CountFit(NamedTuple):
    """Each is by sample."""

    volatility: Floats
    asset_correlation: Floats


# From the counts, a location and a spread to each year's log-likelihood.
LogLikelihood = Callable[[Counts, Floats, Floats], Floats]


def fit_counts(rates: Floats, obligors: Floats, uses: Floats) -> CountFit:
    """One sector's σ and asset correlation in each sample.

    Sample 0 is fitted exactly. The others, which are resamples, take the best point of a grid about it.

    Parameters
    ----------
    rates, obligors : (years,) arrays
        Default rates as fractions, with NaN for a gap, and cohort sizes.
    uses : (samples, years) array
        How often each sample holds each year.
    """
    present = ~np.isnan(rates)
    counts = Counts(defaults=(rates * obligors)[present], obligors=obligors[present])
    pooled_rate = counts.defaults.sum() / counts.obligors.sum()
    volatility = _spreads(negative_binomial, counts, uses[:, present], float(np.log(pooled_rate)), LOG_SCALE)
    slope = _spreads(probit_normal, counts, uses[:, present], float(special.ndtri(pooled_rate)), PROBIT_SCALE)
    return CountFit(volatility, asset_correlation=slope**2 / (1 + slope**2))


def negative_binomial(counts: Counts, log_rate: Floats, volatility: Floats) -> Floats:
    """Each year's log-likelihood, less a constant, of Poisson defaults whose rate has a gamma factor.

    Such counts are negative binomial (Bürgisser et al. 1999, remark after eq. 4). For d defaults, the mean count
    μ and the shape α = 1/σ², the log-likelihood is

        ln Γ(d + α) − ln Γ(α) + d·ln(μ/α) − (d + α)·ln(1 + μ/α).

    The first two terms are computed as ln Γ(d) − ln B(d, α), which keeps its digits when α is large.
    """
    defaults, obligors = counts
    shape = 1 / np.maximum(volatility**2, SMALLEST_VARIANCE)
    mean_count = obligors * np.exp(log_rate)
    odds = mean_count / shape
    positive_defaults = np.maximum(defaults, SMALLEST_COUNT)
    log_gamma_ratio = special.gammaln(positive_defaults) - special.betaln(positive_defaults, shape)
    log_gamma_ratio = np.where(defaults > 0, log_gamma_ratio, 0)
    return np.asarray(log_gamma_ratio + defaults * np.log(odds) - (defaults + shape) * np.log1p(odds))


def probit_normal(counts: Counts, threshold: Floats, slope: Floats) -> Floats:
    """Each year's log-likelihood, less a constant, of binomial defaults in the one-factor Gaussian model.

    Given the standard normal factor z, the default rate is Φ(x), with x = c·√(1 + b²) + b·z. Here the threshold c
    is Φ⁻¹ of the mean rate, and the slope b is √(ρ / (1 − ρ)). For d defaults and s survivors, the likelihood is

        ∫ Φ(x)^d · Φ(−x)^s · φ(z) dz.

    A large cohort makes the integrand a narrow peak. So the Gauss-Hermite nodes t are laid about its mode, at
    z = mode + t / √curvature.
    """
    defaults = counts.defaults
    survivors = counts.obligors - defaults
    intercept = threshold * np.sqrt(1 + slope**2)
    mode, curvature = _peak(defaults, survivors, intercept, slope)
    log_terms = []
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        factor = mode + node / np.sqrt(curvature)
        probit = intercept + slope * factor
        log_binomial = defaults * special.log_ndtr(probit) + survivors * special.log_ndtr(-probit)
        # The weights hold the density of the node, where the integral needs that of the factor.
        log_density_ratio = (node**2 - factor**2) / 2
        log_terms.append(log_binomial + log_density_ratio + np.log(weight))
    return np.asarray(special.logsumexp(log_terms, axis=0) - np.log(curvature) / 2)


def _peak(defaults: Floats, survivors: Floats, intercept: Floats, slope: Floats) -> Peak:
    """Newton's method for the maximum of g(z) = d·ln Φ(x) + s·ln Φ(−x) − z²/2. The curvature is −g″ there."""
    mode = np.zeros(np.broadcast(defaults, intercept, slope).shape)
    for _ in range(MOST_MODE_STEPS):
        probit = intercept + slope * mode
        per_default = log_ndtr_slope(probit)
        per_survivor = log_ndtr_slope(-probit)
        gradient = slope * (defaults * per_default - survivors * per_survivor) - mode
        curvature_of_defaults = defaults * per_default * (per_default + probit)
        curvature_of_survivors = survivors * per_survivor * (per_survivor - probit)
        curvature = 1 + slope**2 * (curvature_of_defaults + curvature_of_survivors)
        step = gradient / curvature
        mode += step
        if np.abs(step).max() < MODE_TOLERANCE:
            break
    return Peak(mode, curvature)


def log_ndtr_slope(probit: Floats) -> Floats:
    """φ(x) / Φ(x), the derivative of ln Φ(x), in a form that holds where both underflow."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-probit / np.sqrt(2)))


def _spreads(model: LogLikelihood, counts: Counts, uses: Floats, first_location: float, scale: float) -> Floats:
    """The spread at each sample's maximum."""
    maximum = _maximum(model, counts, uses[0], first_location, scale)
    spreads = np.full(len(uses), maximum.spread if maximum.spread > NEGLIGIBLE_SPREAD else 0.0)
    if len(uses) > 1:
        spreads[1:] = _best_on_grid(model, counts, uses[1:], maximum, scale)
    return spreads


def _maximum(model: LogLikelihood, counts: Counts, uses: Floats, first_location: float, scale: float) -> Maximum:
    """By Nelder and Mead's search. Both models are even in the spread, so a maximum at 0 needs no constraint."""
    # Taking this off each year keeps the sum small, however large the cohorts are.
    at_start = model(counts, np.array(first_location), np.array(scale))

    def loss(point: Floats) -> float:
        location, spread = point
        return -float(uses @ (model(counts, location, np.abs(spread)) - at_start))

    simplex = np.array([first_location, scale]) + scale * FIRST_SIMPLEX
    fit = optimize.minimize(
        loss, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex, **SEARCH_OPTIONS}
    )
    if not fit.success:
        raise NumericalError("The likelihood has no clear maximum. Use the estimator `moments`.")
    return Maximum(location=float(fit.x[0]), spread=abs(float(fit.x[1])))


def _best_on_grid(model: LogLikelihood, counts: Counts, uses: Floats, centre: Maximum, scale: float) -> Floats:
    """The spread at each resample's best point of a grid.

    A resample only weights the years anew, so the years' log-likelihoods on one grid serve all resamples. The
    location's standard error is taken as √(spread² / years + scale² / defaults): the factor's part, and the counts'.
    """
    factor_variance = max(centre.spread, LEAST_SPREAD_FOR_LOCATIONS * scale) ** 2 / len(counts.defaults)
    counting_variance = scale**2 / counts.defaults.sum()
    half_width = GRID_STANDARD_ERRORS * np.sqrt(factor_variance + counting_variance)
    widest_spread = GRID_SPREAD_MULTIPLE * max(centre.spread, LEAST_SPREAD_FOR_SPREADS * scale) + half_width / 2
    locations, spreads = np.meshgrid(
        centre.location + half_width * np.linspace(-1, 1, GRID_LOCATIONS), np.linspace(0, widest_spread, GRID_SPREADS)
    )
    by_point_and_year = model(counts, locations.reshape(-1, 1), spreads.reshape(-1, 1))
    best_points = (uses @ by_point_and_year.T).argmax(axis=1)
    return np.asarray(spreads.ravel()[best_points])
