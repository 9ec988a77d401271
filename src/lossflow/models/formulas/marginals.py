"""Positive factors as increasing functions of standard normals.

With every source of systematic risk written this way, one importance sampler serves all engines.
The functions are tabulated, which is lossflow's own method.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.core.arrays import TINY, Floats
from lossflow.models.core.correlation import nearest_correlation, to_correlation
from lossflow.models.formulas import latent
from lossflow.models.formulas.severity import SeverityFactor

# A normal passes ±10 with probability 1e-23. Linear interpolation of the logarithm at this step errs by
# about 1e-6 of the value.
TABLE_END = 10
STEP = 1 / 512
NORMALS: Floats = np.linspace(-TABLE_END, TABLE_END, round(2 * TABLE_END / STEP) + 1)
# The probability of each of NORMALS.
WEIGHTS = special.softmax(-(NORMALS**2) / 2)
# Just short of the table's last index, so that every position has an entry above it.
LAST_POSITION = len(NORMALS) - 1.001

# A normal passes this with probability 6e-300, near the smallest float. No quantile can be found much beyond it.
FARTHEST_SCORE = 37

# A factor with no more variance than this is the constant 1. Its distribution's shape divides by the variance.
NEGLIGIBLE_VARIANCE = 1e-12
# A tabulated factor with no more deviation than this is a constant, plus rounding.
NEGLIGIBLE_DEVIATION = 1e-9
# The length of Mehler's series. More terms follow a very skewed factor further, at a cost in proportion.
HERMITE_TERMS = 120
# Finds a correlation to 2⁻⁴⁰, or about 1e-12.
BISECTIONS = 40

# Integrals over the scale S take every 32nd entry of its table, a step of 1/16 in the normal. The integrands
# are smooth, and each further node costs a pass over the book.
SCALE_NODE_STRIDE = 32

# The hyperbolic model's log S² is tabulated until its density's factor exp(−shape·cosh) has fallen by e⁻⁷⁵,
# or 3e-33. That is well past the 1e-23 that NORMALS cover.
HYPERBOLIC_LOG_DECAY = 75
# The sizes of its two tables, which trade the error of linear interpolation against the time to build them.
HYPERBOLIC_CELLS = 200_000
THRESHOLD_POINTS = 6000
# In standard deviations of the latent variable. A PD too small for it gets this threshold.
FARTHEST_THRESHOLD = 60
# With more distinct PDs, thresholds come from a spline through these normal scores. It keeps a t's PDs to 1e-7.
MOST_EXACT_THRESHOLDS = 2000
THRESHOLD_SCORES = np.linspace(0, TABLE_END, 501)


class MatchedCorrelation(NamedTuple):
    """The normals' correlation matrix, and the largest gap between the factors' correlation and its target."""

    correlation: Floats
    largest_miss: float


class ScaleNodes(NamedTuple):
    """Values of the scale S and their probabilities, for integrals over it."""

    values: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Marginals:
    """Factor k is F_k⁻¹(Φ(z)) of a standard normal z, for its distribution function F_k.

    Attributes
    ----------
    logs : ndarray of shape (factors, len(NORMALS))
        The logarithm of each factor at NORMALS.
    """

    logs: Floats

    @classmethod
    def of(cls, factors: Sequence[SeverityFactor]) -> Marginals:
        """Tabulate the factors. Equal ones are computed once."""
        quantiles = {factor: _quantiles(factor, NORMALS) for factor in set(factors)}
        table = [quantiles[factor] for factor in factors]
        return cls(np.log(np.maximum(table, TINY)))

    @classmethod
    def of_scores(cls, factors: Sequence[SeverityFactor], mean: Floats, deviation: Floats) -> Marginals:
        """Tabulate F_k⁻¹(Φ(mean_k + deviation_k·z)): the factors, when their scores are not standard."""
        table = np.empty((len(factors), len(NORMALS)))
        for row, factor in enumerate(factors):
            # Without deviation, one quantile fills the row.
            normals = NORMALS if deviation[row] else np.zeros(1)
            scores = np.clip(mean[row] + deviation[row] * normals, -FARTHEST_SCORE, FARTHEST_SCORE)
            table[row] = _quantiles(factor, scores)
        return cls(np.log(np.maximum(table, TINY)))

    def __call__(self, normals: Floats) -> Floats:
        """The factors' values at `normals`. Both have the shape (..., factors)."""
        position = np.clip((normals - NORMALS[0]) / STEP, 0, LAST_POSITION)
        lower = position.astype(np.int64)
        rows = np.arange(len(self.logs))
        log_below = self.logs[rows, lower]
        log_above = self.logs[rows, lower + 1]
        return np.asarray(np.exp(log_below + (position - lower) * (log_above - log_below)))

    def means(self) -> Floats:
        """Each factor's mean."""
        return np.asarray((np.exp(self.logs) * WEIGHTS).sum(axis=1))

    def covariance(self, normal_correlation: Floats) -> Floats:
        """The factors' covariance, when their normals have this correlation matrix.

        By Mehler's formula it is Σ_{n≥1} c_nk·c_nl·r_klⁿ, for the factors' Hermite coefficients c. Only the
        correlations are taken from that series, since it ends early for a very skewed factor.
        """
        coefficients = self._hermite_coefficients()
        series = coefficients[:, :, None] * coefficients[:, None, :]
        correlation = to_correlation(_mehler_sum(series, normal_correlation))
        centred = np.exp(self.logs) - self.means()[:, None]
        deviation = np.sqrt((centred**2 * WEIGHTS).sum(axis=1))
        return np.asarray(correlation * np.outer(deviation, deviation))

    def normal_correlation(self, target: Floats) -> MatchedCorrelation:
        """The correlation of the normals that gives the factors a target correlation.

        By Mehler's formula, normals of correlation r give factors k and l the correlation Σ_{n≥1} c_nk·c_nl·rⁿ,
        where c holds their standardised Hermite coefficients. That rises with r, so bisection solves each pair.

        Parameters
        ----------
        target : ndarray of shape (factors, factors)
            The correlation matrix that the factors should have.

        Returns
        -------
        MatchedCorrelation
            A valid correlation matrix. It misses a target that skewed factors cannot attain, or whose
            pairwise solutions had to be repaired.
        """
        coefficients = self._hermite_coefficients()
        deviation = np.sqrt((coefficients**2).sum(axis=0))
        standardised = coefficients / np.maximum(deviation, NEGLIGIBLE_DEVIATION)
        series = standardised[:, :, None] * standardised[:, None, :]

        normal = np.zeros_like(target)
        for halving in range(1, BISECTIONS + 1):
            normal += np.sign(target - _mehler_sum(series, normal)) / 2**halving

        is_random = deviation > NEGLIGIBLE_DEVIATION
        random_pairs = np.outer(is_random, is_random) & ~np.eye(len(deviation), dtype=bool)
        normal = nearest_correlation(np.where(random_pairs, normal, np.eye(len(deviation))))
        miss = np.abs(_mehler_sum(series, normal) - target)
        return MatchedCorrelation(normal, float(miss.max(where=random_pairs, initial=0)))

    def _hermite_coefficients(self) -> Floats:
        """E[factor(z)·He_n(z)] / √n! for n = 1, 2, …, as terms × factors. Their squares sum to the variance."""
        weighted = (np.exp(self.logs) - self.means()[:, None]) * WEIGHTS
        previous = np.ones(len(NORMALS))
        hermite = NORMALS
        coefficients = []
        for degree in range(1, HERMITE_TERMS + 1):
            coefficients.append((weighted * hermite).sum(axis=1))
            following = next_hermite(NORMALS, hermite, previous, degree)
            previous = hermite
            hermite = following
        return np.array(coefficients)


def _quantiles(factor: SeverityFactor, scores: Floats) -> Floats:
    """The factor's values at these normal scores."""
    return factor.from_normal(scores) if factor.variance > NEGLIGIBLE_VARIANCE else np.ones(len(scores))


def _mehler_sum(series: Floats, normal_correlation: Floats) -> Floats:
    """Σ_{n≥1} series_n·rⁿ for each pair of factors. `series` is terms × factors × factors."""
    # polyval starts at r⁰, and the series at r¹.
    return np.asarray(normal_correlation * np.polynomial.polynomial.polyval(normal_correlation, series, tensor=False))


def next_hermite(points: Floats, current: Floats, previous: Floats, degree: int) -> Floats:
    """h_{n+1}(x) = (x·h_n(x) − √n·h_{n−1}(x)) / √(n + 1), for the orthonormal h_n = He_n / √n! and n = `degree`."""
    return (points * current - math.sqrt(degree) * previous) / math.sqrt(degree + 1)


@dataclass(frozen=True, eq=False)
class Mixing:
    """The common scale S of a normal variance mixture X = S·Z (Frey et al., eq. 4).

    Attributes
    ----------
    scale : Marginals or None
        S as the one factor of a table. None is the Gaussian model, where S is 1.
    threshold : callable
        The quantile function of X: from PDs, as fractions, to default thresholds.
    """

    scale: Marginals | None
    threshold: Callable[[Floats], Floats]

    def thresholds(self, pd: Floats) -> Floats:
        """`threshold` for a whole book. A quantile can be slow, so with many distinct PDs it is interpolated."""
        from scipy.interpolate import CubicSpline

        if self.scale is None:
            return self.threshold(pd)
        if len(distinct := np.unique(pd)) <= MOST_EXACT_THRESHOLDS:
            return self.threshold(distinct)[np.searchsorted(distinct, pd)]
        # The latent variable is symmetric, and against the normal's threshold its own is smooth on this scale.
        normal = special.ndtri(pd)
        distance = np.abs(normal)
        is_tabled = distance <= TABLE_END
        tabled = -self.threshold(special.ndtr(-THRESHOLD_SCORES))
        spline = CubicSpline(THRESHOLD_SCORES, np.arcsinh(tabled))
        threshold = np.copysign(np.sinh(spline(np.minimum(distance, TABLE_END))), normal)
        threshold[~is_tabled] = self.threshold(pd[~is_tabled])
        return np.asarray(threshold)

    def nodes(self, stride: int = SCALE_NODE_STRIDE) -> ScaleNodes:
        """Values of S and their probabilities, for integrals over it: every `stride`-th entry of its table."""
        if self.scale is None:
            return ScaleNodes(np.ones(1), np.ones(1))
        return _scale_nodes(self.scale, stride)


def _scale_nodes(scale: Marginals, stride: int = SCALE_NODE_STRIDE) -> ScaleNodes:
    weights = WEIGHTS[::stride]
    return ScaleNodes(np.exp(scale.logs[0, ::stride]), weights / weights.sum())


GAUSSIAN = Mixing(None, latent.threshold)


def student_t(df: float) -> Mixing:
    """S = √(ν/W), with W chi-squared of ν = `df` degrees of freedom: Frey et al., eq. 5."""
    # W/ν is a gamma of mean 1 and variance 2/ν. It must fall as the normal rises, for S to rise.
    chi_squared_over_df = SeverityFactor(2 / df, "gamma").from_normal(-NORMALS)
    log_scale = -0.5 * np.log(chi_squared_over_df)
    return Mixing(Marginals(log_scale[None]), lambda pd: latent.threshold(pd, df))


def hyperbolic(shape: float) -> Mixing:
    """The symmetric hyperbolic model, which Frey et al. name in section 4 without a formula.

    S² is generalised inverse Gaussian with λ = 1 and √(χψ) = `shape`, scaled to mean 1. A smaller `shape`
    gives heavier tails.
    """
    scale = Marginals(_hyperbolic_log_variance(shape)[None] / 2)
    return Mixing(scale, _tabulated_threshold(_scale_nodes(scale)))


def _hyperbolic_log_variance(shape: float) -> Floats:
    """log S² at NORMALS. Before it is scaled, y = log S² has a density proportional to exp(y − shape·cosh y)."""
    end = math.acosh(1 + HYPERBOLIC_LOG_DECAY / shape)
    edges = np.linspace(-end, end, HYPERBOLIC_CELLS + 1)
    midpoints = (edges[1:] + edges[:-1]) / 2
    mass = special.softmax(midpoints - shape * np.cosh(midpoints))
    # Each inner edge takes its normal score from the nearer tail, whose small mass has all its digits.
    # Rounding can carry the other tail's mass past 1.
    mass_below = np.minimum(np.cumsum(mass)[:-1], 1)
    mass_above = np.minimum(np.cumsum(mass[::-1])[::-1][1:], 1)
    scores = np.where(mass_below < 0.5, special.ndtri(mass_below), -special.ndtri(mass_above))
    mean_variance = (mass * np.exp(midpoints)).sum()
    return np.asarray(np.interp(NORMALS, scores, edges[1:-1]) - math.log(mean_variance))


def _tabulated_threshold(scale: ScaleNodes) -> Callable[[Floats], Floats]:
    """The quantile function of X = S·Z, by inverting P(X ≤ −d) = E[Φ(−d / S)]. X is symmetric about 0."""
    # Evenly spaced near 0, and geometrically far out.
    distances = np.sinh(np.linspace(0, math.asinh(FARTHEST_THRESHOLD), THRESHOLD_POINTS))
    tail = (special.ndtr(-distances[:, None] / scale.values) * scale.probabilities).sum(axis=1)
    # Against the normal's own distance for the same tail, the table is nearly a straight line.
    normal_distances = -special.ndtri(tail)

    def threshold(pd: Floats) -> Floats:
        normal = special.ndtri(pd)
        return np.asarray(np.sign(normal) * np.interp(np.abs(normal), normal_distances, distances))

    return threshold
