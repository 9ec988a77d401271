"""What one yearly series leaves open of its volatility σ: a posterior, found by simulation.

Many series of the same years are simulated, each with a σ and a persistence of its own. Those that look like the
observed one, in their coefficient of variation and their autocorrelation, are kept. Their σ are the posterior.
This is approximate Bayesian computation; docs/uncertainty.md gives its assumptions and its coverage.

Sums avoid BLAS, so that a seed gives the same bits on any number of threads.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lossflow.models.core.arrays import Bools, Floats

Singles = NDArray[np.float32]
Doubt = Literal["unlike", "persistent", "spike", "volatile"]

# The prior's range. Each σ is simulated as often, half of the times as a gamma and half as a lognormal.
HIGHEST_VOLATILITY = 4.0
VOLATILITIES = np.geomspace(0.04, HIGHEST_VOLATILITY, 100)
HIGHEST_PERSISTENCE = 0.9
# The prior's density in ln σ is halved at this σ, and falls as 1/σ² beyond. Without that, the upper end of an
# interval would be set by HIGHEST_VOLATILITY, since a short series hardly tells a wide lognormal from a wider one.
HALVING_VOLATILITY = 2.0
# Series for each σ and family. A history of over 50 years gets fewer, which bounds time and memory.
MOST_REPEATS = 300
REPEATED_YEARS = 15_000
FEWEST_REPEATS = 40
# The marginals are read from tables at these normal scores, linearly in their logarithms.
SCORE_LIMIT = 5.0
SCORE_STEP = 0.125
# A wide gamma's low quantiles underflow in single precision, and so would their squares.
SMALLEST_FACTOR = 1e-12

# The share of the series that is kept. More would blur the match, and fewer let the seed move the ends more.
KEPT_SHARE = 0.025
# The gaps in ln(coefficient of variation) and in autocorrelation that count as a distance of 1.
VARIATION_SCALE = 0.2
AUTOCORRELATION_SCALE = 0.4
# A calmer series is magnified to this coefficient of variation, and its σ scaled back. Both families are then
# nearly normal, so scale does not matter, and the prior needs no lower end that could bind.
SMALLEST_VARIATION = 0.2
# Gives a constant series a logarithm.
VARIANCE_FLOOR = 1e-6
# Noise is simulated only at powers of 2, so that series share tables. Below this share of the variance it is left out.
NEGLIGIBLE_NOISE = 0.01
# The posterior is handed on as its quantiles at so many evenly spaced probabilities.
DRAWS = 1000
PROBABILITIES = (np.arange(DRAWS) + 0.5) / DRAWS

# A series is outside the assumptions if under this share of the simulated ones lies within FAR of it,
FAR = 0.5
FEWEST_NEAR = 0.0005
# or if under this share of them is as persistent,
RAREST_PERSISTENCE = 0.01
# or if under this share of those that are kept has a worst year that stands out as much,
RAREST_SPIKE = 0.005
# or if the posterior's median passes this, so that the prior's end decides the interval's.
HIGHEST_MEDIAN = HIGHEST_VOLATILITY / 1.6


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally likely values in ascending order, and the reason if the series lies outside the assumptions.

    Attributes
    ----------
    volatility : (DRAWS,) array
        The long-run standard deviation over the long-run mean, without noise.
    mean_ratio : (DRAWS,) array
        The long-run mean over the observed one.
    doubt : {"unlike", "persistent", "spike", "volatile"} or None
    """

    volatility: Floats
    mean_ratio: Floats
    doubt: Doubt | None


class Shape(NamedTuple):
    """By series: the mean, the variance over its square, the lag-1 autocorrelation, and the highest z-score."""

    mean: Floats
    variance: Floats
    autocorrelation: Floats
    spike: Floats


class Reference(NamedTuple):
    """The simulated series. `variation` and `autocorrelation` are in units of distance."""

    volatility: Floats
    mean: Floats
    variation: Floats
    autocorrelation: Floats
    spike: Floats


def posterior(series: Floats, noise: float, seed: int) -> Posterior:
    """The posterior of a series' σ and mean.

    Parameters
    ----------
    series : (years,) array
        Of consecutive years, with NaN for a gap. At least two are present, and their mean is above 0.
    noise : float
        The variance that finite cohorts add to the series, over its squared mean.
    seed : int
    """
    present = ~np.isnan(series)
    observed = _shape(series[present, None], present)
    # A series that varies less than its noise alone would is calm by chance, and no better evidence of a low σ.
    variance = max(float(observed.variance[0]), noise, VARIANCE_FLOOR**2)
    magnified = max(SMALLEST_VARIATION / math.sqrt(variance), 1.0)
    variance *= magnified**2
    noise *= magnified**2
    simulated_noise = 2.0 ** round(math.log2(noise)) if noise > NEGLIGIBLE_NOISE * variance else 0.0
    reference = _reference(tuple(present.tolist()), simulated_noise, seed)

    variation_gap = float(_variation(np.array(variance - noise + simulated_noise))) - reference.variation
    autocorrelation_gap = float(observed.autocorrelation[0]) / AUTOCORRELATION_SCALE - reference.autocorrelation
    squared_distance = variation_gap**2 + autocorrelation_gap**2
    last = int(KEPT_SHARE * len(squared_distance))
    reach = np.partition(squared_distance, last)[last]
    kept = np.flatnonzero(squared_distance <= reach)
    # Epanechnikov's weights fall to 0 at the edge, so that a small change in the series moves the result little.
    closeness = np.maximum(1 - squared_distance[kept] / max(reach, VARIANCE_FLOOR), VARIANCE_FLOOR)
    weights = closeness * _prior(reference.volatility[kept], noise)

    # What gap is left in the variation is closed by scaling σ.
    scaled = reference.volatility[kept] * np.exp(VARIATION_SCALE * variation_gap[kept])
    volatility = _quantiles(scaled, weights) / magnified
    mean_ratio = _quantiles(1 / reference.mean[kept], weights) ** (1 / magnified)

    doubt: Doubt | None = None
    if volatility[DRAWS // 2] > HIGHEST_MEDIAN:
        doubt = "volatile"
    elif np.mean(autocorrelation_gap <= 0) < RAREST_PERSISTENCE:
        doubt = "persistent"
    elif np.count_nonzero(squared_distance < FAR**2) < FEWEST_NEAR * len(squared_distance):
        doubt = "unlike"
    elif np.average(reference.spike[kept] >= observed.spike[0], weights=weights) < RAREST_SPIKE:
        doubt = "spike"
    return Posterior(volatility, mean_ratio, doubt)


def _prior(volatility: Floats, noise: float) -> Floats:
    """The density in ln σ, up to a constant.

    It is even in the logarithm of the whole variance σ² + noise. One that is even in ln σ would put most of its
    weight on values that the noise hides, and so take a series that tells little for a calm one.
    """
    variance = volatility**2
    return np.asarray(variance / (variance + noise) / (1 + variance / HALVING_VOLATILITY**2))


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    ordered_weights = weights[order]
    cumulative = np.cumsum(ordered_weights)
    return np.asarray(np.interp(PROBABILITIES, (cumulative - ordered_weights / 2) / cumulative[-1], values[order]))


def _variation(variance: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(variance, VARIANCE_FLOOR)) / 2 / VARIATION_SCALE)


def _shape(values: Floats | Singles, present: Bools) -> Shape:
    """`values` is years × series, and has only the years that are `present`."""
    mean = np.maximum(values.mean(axis=0), SMALLEST_FACTOR)
    deviations = values / mean - 1
    squares = np.maximum(np.einsum("ts,ts->s", deviations, deviations), VARIANCE_FLOOR**2)
    follows = (np.diff(np.flatnonzero(present)) == 1).astype(values.dtype)
    lagged_products = np.einsum("t,ts,ts->s", follows, deviations[1:], deviations[:-1])
    variance = squares / (len(values) - 1)
    return Shape(mean, variance, lagged_products / squares, deviations.max(axis=0) / np.sqrt(variance))


@lru_cache(maxsize=16)
def _reference(present: tuple[bool, ...], noise: float, seed: int) -> Reference:
    is_present = np.array(present)
    factors = _factors(len(present), seed)
    seen = _with_noise(len(present), noise, seed) if noise else factors
    shape = _shape(seen[is_present], is_present)
    # The observed series' noise is known at its own mean, so each simulated one's is taken to that too.
    variance = shape.variance + noise * (1 - factors.mean(axis=0) / shape.mean)
    mean = shape.mean.astype(np.float64)
    return Reference(
        volatility=np.tile(VOLATILITIES, 2).repeat(_repeats(len(present))),
        mean=mean,
        variation=_variation(variance),
        autocorrelation=shape.autocorrelation / AUTOCORRELATION_SCALE,
        spike=shape.spike,
    )


@lru_cache(maxsize=4)
def _with_noise(years: int, noise: float, seed: int) -> Singles:
    """The factors as Poisson counts show them, where a mean year of each series has 1 / `noise` defaults."""
    factors = _factors(years, seed)
    one_default = np.float32(noise) * factors.mean(axis=0)
    counts = np.random.default_rng([seed, 1]).poisson(factors / one_default)
    return np.asarray(counts.astype(np.float32) * one_default)


def _repeats(years: int) -> int:
    return min(max(REPEATED_YEARS // years, FEWEST_REPEATS), MOST_REPEATS)


@lru_cache(maxsize=1)
def _factors(years: int, seed: int) -> Singles:
    """Years × series of mean 1: each is a stationary normal AR(1), taken to a gamma or a lognormal."""
    log_quantiles = _log_quantiles()
    repeats = _repeats(years)
    marginals, nodes = log_quantiles.shape
    row_start = (nodes * np.arange(marginals)).repeat(repeats)
    table = log_quantiles.ravel()
    slopes = np.diff(table)
    persistence = np.tile(HIGHEST_PERSISTENCE * (np.arange(repeats, dtype=np.float32) + 0.5) / repeats, marginals)
    renewal = np.sqrt(1 - persistence**2)

    rng = np.random.default_rng([seed, 0])
    factors = np.empty((years, len(persistence)), dtype=np.float32)
    score: Singles = rng.standard_normal(len(persistence), dtype=np.float32)
    for year in range(years):
        score *= persistence
        score += renewal * rng.standard_normal(len(score), dtype=np.float32)
        position = (np.clip(score, -SCORE_LIMIT, SCORE_LIMIT - SCORE_STEP) + SCORE_LIMIT) / SCORE_STEP
        below = np.floor(position)
        node = row_start + below.astype(np.int64)
        factors[year] = np.exp(table[node] + (position - below) * slopes[node])
    return factors


@lru_cache(maxsize=1)
def _log_quantiles() -> Singles:
    """Marginals × normal scores: first the gamma of each σ, then the lognormal of each."""
    scores = np.arange(-SCORE_LIMIT, SCORE_LIMIT + SCORE_STEP / 2, SCORE_STEP)
    variance = VOLATILITIES[:, None] ** 2
    gamma = special.gammaincinv(1 / variance, special.ndtr(scores)) * variance
    log_variance = np.log1p(variance)
    log_lognormal = np.sqrt(log_variance) * scores - log_variance / 2
    return np.vstack([np.log(np.maximum(gamma, SMALLEST_FACTOR)), log_lognormal]).astype(np.float32)
