"""The gamma, probit-normal and t models of all sectors' default rates in one year.

In each, sector k has the latent value

    x_k = m_k·(1 + V) + b_k·Z + s_k·ε_k,

where V and Z are common to all sectors, ε_k is its own, and Z and ε_k are standard normal. A link turns x_k into
the default rate.

    probit-normal   V is normal, and the rate is Φ(x_k).
    t               V also holds the shock. Given the chi-squared W, the rate is Φ((D·√(W/ν) + √ρ·Θ) / √(1 − ρ))
                    (Frey et al., eqs. 2, 4 and 5), so the shock scales every sector's threshold D alike.
    gamma           V is normal, and the rate is the gamma's quantile at the normal score of x_k.

All three have V's normal part. Otherwise the shock would be a second common factor that only the t has, and the t
would win wherever one factor is too few.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import interpolate, special

from lossflow.calibration.likelihood import log_ndtr_slope
from lossflow.models.core.arrays import TINY, Floats, Ints

# The gamma's σ stays where its quantiles can be computed. The most volatile published series have about 5.
VOLATILITY_RANGE = (0.002, 8.0)
# Quantile functions are splines through these normal scores. Beyond them lies a probability of 1e-12.
KNOT_STEP = 0.25
KNOTS = np.arange(-7, 7 + KNOT_STEP / 2, KNOT_STEP)
# The shock is summed over these normal scores. V's normal part must be wider than their step, to smooth them.
SHOCK_SCORES = np.linspace(-8, 8, 201)
LEAST_NORMAL_SHARE = 0.1
# Below this, a gamma's distribution function is x^α / Γ(α + 1) to all digits, and its quantile may underflow.
SMALL_QUANTILE = 1e-30


class Link(Protocol):
    """Between default rates and latent values. `sector` broadcasts against the values."""

    def rate(self, latent: Floats, sector: Ints) -> Floats: ...

    def latent(self, rate: Floats, sector: Ints) -> Floats: ...

    def log_slope(self, rate: Floats, sector: Ints) -> Floats:
        """ln(d latent / d rate), which turns a density of latent values into one of rates."""


class ProbitLink:
    def rate(self, latent: Floats, sector: Ints) -> Floats:
        return np.asarray(special.ndtr(latent))

    def latent(self, rate: Floats, sector: Ints) -> Floats:
        return np.asarray(special.ndtri(rate))

    def log_slope(self, rate: Floats, sector: Ints) -> Floats:
        return -log_normal_density(special.ndtri(rate))


PROBIT = ProbitLink()


@dataclass(frozen=True)
class GammaLink:
    """By sector: the latent value's mean and deviation, and the rate's mean and shape α = 1/σ²."""

    centre: Floats
    deviation: Floats
    mean: Floats
    shape: Floats

    @cached_property
    def _spline(self) -> Floats:
        """The coefficients of ln(rate) as a function of the normal score, as (powers, pieces, sectors)."""
        log_rates = log_gamma_quantile(self.shape, KNOTS[:, None]) + np.log(self.mean)
        return np.asarray(interpolate.CubicSpline(KNOTS, log_rates).c)

    def rate(self, latent: Floats, sector: Ints) -> Floats:
        score = (latent - self.centre[sector]) / self.deviation[sector]
        inside = np.clip(score, KNOTS[0], KNOTS[-1])
        piece = np.minimum((inside - KNOTS[0]) // KNOT_STEP, len(KNOTS) - 2).astype(np.int64)
        offset = inside - KNOTS[piece]
        cubic, quadratic, linear, constant = self._spline[:, piece, sector]
        # Beyond the knots the spline goes on as a straight line.
        log_rate = constant + (linear + (quadratic + cubic * offset) * offset) * offset + linear * (score - inside)
        return np.asarray(np.exp(np.minimum(log_rate, 0)))

    def latent(self, rate: Floats, sector: Ints) -> Floats:
        return self.centre[sector] + self.deviation[sector] * self._score(rate, sector)

    def log_slope(self, rate: Floats, sector: Ints) -> Floats:
        shape = self.shape[sector]
        scaled = shape * rate / self.mean[sector]
        log_density = shape * np.log(scaled) - scaled - special.gammaln(shape) - np.log(rate)
        return np.asarray(np.log(self.deviation[sector]) + log_density - log_normal_density(self._score(rate, sector)))

    def _score(self, rate: Floats, sector: Ints) -> Floats:
        shape = self.shape[sector]
        scaled = shape * rate / self.mean[sector]
        return _normal_score(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))


@dataclass(frozen=True)
class Model:
    """One family at given parameters. The arrays are m, b and s by sector, and `uniform` gives V at a normal score."""

    centre: Floats
    loading: Floats
    own_deviation: Floats
    uniform: Callable[[Floats], Floats]
    link: Link

    def expected(self, factors: Floats) -> Floats:
        """The latent values without ε, as (years, sectors, points), at (years, 2, points) scores of V and Z."""
        uniform = self.uniform(factors[:, :1])
        return self.centre[:, None] * (1 + uniform) + self.loading[:, None] * factors[:, 1:]


@dataclass(frozen=True)
class Family:
    """The t with `df` degrees of freedom, which is the probit-normal at infinity; or the gamma."""

    df: float = math.inf
    is_gamma: bool = False

    @property
    def shock_deviation(self) -> float:
        """Of √(W/ν) over its mean."""
        return math.sqrt(1 / _mean_shock(self.df) ** 2 - 1) if math.isfinite(self.df) else 0.0

    def model(self, by_sector: Floats, normal_part: float) -> Model:
        """From the rows m, b and s, and the deviation of V's normal part."""
        centre, loading, own = by_sector
        normal_part = math.hypot(normal_part, LEAST_NORMAL_SHARE * self.shock_deviation)
        common_variance = centre**2 * (normal_part**2 + self.shock_deviation**2) + loading**2
        link = _gamma_link(centre, np.sqrt(common_variance + own**2)) if self.is_gamma else PROBIT
        return Model(centre, loading, own, _uniform_factor(self, normal_part), link)


def _gamma_link(centre: Floats, deviation: Floats) -> GammaLink:
    """The gamma with the probit-normal's mean, and to first order its σ, so that one fit can start from the other."""
    threshold = centre / np.sqrt(1 + deviation**2)
    volatility = np.clip(deviation * log_ndtr_slope(threshold), *VOLATILITY_RANGE)
    return GammaLink(centre, deviation, special.ndtr(threshold), 1 / volatility**2)


@lru_cache(maxsize=4)
def _uniform_factor(family: Family, normal_part: float) -> Callable[[Floats], Floats]:
    """V as a function of its normal score: the shock's relative change, plus an independent normal."""
    if math.isinf(family.df):
        return lambda score: normal_part * score
    shocks = _shocks(family.df)
    weights = special.softmax(log_normal_density(SHOCK_SCORES))
    # The likeliest way to each knot, which has about that knot's score.
    deviation = math.hypot(family.shock_deviation, normal_part)
    shock_at_knots = np.interp(KNOTS * family.shock_deviation / deviation, SHOCK_SCORES, shocks)
    values = shock_at_knots + KNOTS * normal_part**2 / deviation
    distance = (values[:, None] - shocks) / normal_part
    scores = _normal_score((special.ndtr(distance) * weights).sum(1), (special.ndtr(-distance) * weights).sum(1))
    spline: Callable[[Floats], Floats] = interpolate.CubicSpline(scores, values, bc_type="natural")
    return spline


@cache
def _shocks(df: float) -> Floats:
    """√(W/ν) over its mean, less 1, at `SHOCK_SCORES`."""
    return np.asarray(np.exp(log_gamma_quantile(np.array(df / 2), SHOCK_SCORES) / 2) / _mean_shock(df) - 1)


def _mean_shock(df: float) -> float:
    return math.sqrt(2 / df) * math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2))


def log_gamma_quantile(shape: Floats, score: Floats) -> Floats:
    """ln of the quantile of a gamma of mean 1, at a normal score."""
    tail = special.ndtr(-np.abs(score))
    quantile = np.where(score < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    when_small = (special.log_ndtr(score) + special.gammaln(shape + 1)) / shape
    log_quantile = np.where(quantile > SMALL_QUANTILE, np.log(np.maximum(quantile, TINY)), when_small)
    return np.asarray(log_quantile - np.log(shape))


def _normal_score(below: Floats, above: Floats) -> Floats:
    """From the probabilities on either side. The smaller keeps its digits."""
    return np.asarray(np.copysign(special.ndtri(np.maximum(np.minimum(below, above), TINY)), below - above))


def log_normal_density(score: Floats) -> Floats:
    return np.asarray(-(score**2 + math.log(2 * math.pi)) / 2)
