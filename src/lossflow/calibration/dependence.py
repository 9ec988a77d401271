"""From the history's correlation of LGD with defaults to the engines' `default_dependence`.

The history gives Pearson's correlation of a type's yearly LGD with the mean of the sectors' default factors γ_k. The
engines take d, the correlation of the type's normal score with the book's downturn D. The two differ, because the
factors are skewed, and because the mean of several sectors is not a function of D alone. So d is solved for: in
`creditriskplus-mc`, on a book with the same expected loss in each sector, the severity factor Λ then has the
history's correlation with that mean.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from lossflow.errors import InputError
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.correlation import EIGENVALUE_TOLERANCE, is_valid, to_correlation
from lossflow.models.core.parameters import Collateral, Parameters
from lossflow.models.formulas.gamma_copula import GammaCopula
from lossflow.models.formulas.marginals import NEGLIGIBLE_VARIANCE, Marginals
from lossflow.models.formulas.severity import SeverityFactor

# Normal scores and their probabilities, for integrals. An even grid follows a very skewed gamma better than
# Gauss-Hermite nodes do.
SCORES = np.linspace(-8, 8, 81)
PROBABILITIES = special.softmax(-(SCORES**2) / 2)
# Estimates take at most this share of the room that the collateral correlations leave, so that they stay valid after
# rounding. For a single type it bounds d itself.
ROOM_USED = 0.99
# The range in which the multiplier of the projection is sought: from no effect to leaving nothing.
LOG_MULTIPLIER_RANGE = (-40, 40)


@dataclass(frozen=True, eq=False)
class Downturn:
    """The mean of the sectors' default factors: its variance, and its expected value at each of SCORES for D."""

    variance: float
    mean_factor: Floats

    @classmethod
    def of(cls, parameters: Parameters) -> Downturn:
        """D is Σ σ_k·z_k over its deviation, for the sectors' normal scores z, as in `creditriskplus-mc`."""
        covariance = parameters.sector_covariance(list(parameters.sectors))
        copula = GammaCopula.of(covariance)
        volatility = np.sqrt(np.diag(covariance))
        downturn_variance = volatility @ copula.correlation @ volatility
        if min(downturn_variance, covariance.mean()) <= NEGLIGIBLE_VARIANCE:
            return cls(0.0, np.ones(len(SCORES)))
        loadings = copula.correlation @ volatility / math.sqrt(downturn_variance)
        # Skewed gammas cannot have every stated correlation. The variance is that of those which they do have.
        variance = copula.marginals.covariance(copula.correlation).mean()
        return cls(float(variance), _given_downturn(copula.marginals, loadings).mean(axis=1))

    def correlation(self, kind: Collateral, dependence: float) -> float:
        """Pearson's, of the type's factor with the mean default factor. Given D the two are independent."""
        if min(self.variance, kind.severity_volatility**2) <= NEGLIGIBLE_VARIANCE:
            return 0.0
        severity = _given_downturn(_marginals([kind]), np.array([dependence]))[:, 0]
        covariance = PROBABILITIES @ ((severity - PROBABILITIES @ severity) * self.mean_factor)
        return float(covariance / (kind.severity_volatility * math.sqrt(self.variance)))

    def dependence(self, kind: Collateral, correlation: float) -> float:
        """The d that gives this correlation, or ±1 if none does. It is 0 where either factor is constant."""
        end = math.copysign(1, correlation)
        attainable = self.correlation(kind, end)
        if correlation == 0 or attainable == 0:
            return 0.0
        if abs(attainable) <= abs(correlation):
            return end
        return float(optimize.brentq(lambda dependence: self.correlation(kind, dependence) - correlation, -1, 1))


def _marginals(types: list[Collateral]) -> Marginals:
    return Marginals.of([SeverityFactor(kind.severity_volatility**2, kind.family, kind.maximum) for kind in types])


def _given_downturn(marginals: Marginals, loadings: Floats) -> Floats:
    """E[factor | D] as SCORES × factors, where a factor's score is loading·D + √(1 − loading²)·U."""
    own_deviation = np.sqrt(np.maximum(1 - loadings**2, 0))
    scores = SCORES[:, None, None] * loadings + SCORES[None, :, None] * own_deviation
    return np.asarray(PROBABILITIES @ marginals(scores))


def valid_dependences(
    parameters: Parameters, estimated: Mapping[str, float], stated: Mapping[str, float]
) -> dict[str, float]:
    """Each collateral type's d, such that the engines accept them together.

    Types that all follow one downturn are correlated by it. So for the correlation C of their scores, C − d·dᵀ must
    be positive semi-definite. An expert's `stated` values stand. The `estimated` ones are moved to the nearest valid
    ones. A type with neither takes what its correlations with the others imply.
    """
    names = [name for name, kind in parameters.collateral.items() if kind.severity_volatility > 0]
    result = {name: stated.get(name, 0.0) for name in parameters.collateral}
    if not names:
        return result
    stated_correlation = to_correlation(parameters.collateral_covariance(names))
    correlation = _marginals(parameters.collateral_factors(names)).normal_correlation(stated_correlation).correlation
    is_stated = np.array([name in stated for name in names])
    is_estimated = np.array([name in estimated for name in names]) & ~is_stated
    dependence = np.array([stated.get(name, estimated.get(name, 0.0)) for name in names])

    of_stated = dependence[is_stated]
    if not is_valid(correlation[np.ix_(is_stated, is_stated)] - np.outer(of_stated, of_stated)):
        raise InputError(
            "the overrides of default_dependence do not fit the correlations between the collateral types",
            "Give lower values, or values nearer to each other",
        )
    # Given the stated values, the valid ones fill an ellipsoid about those that they imply.
    weights = _regression_on(is_stated, correlation)
    centre = (weights @ of_stated)[is_estimated]
    shape = (correlation - weights @ correlation[is_stated])[np.ix_(is_estimated, is_estimated)]
    room = max(1 - of_stated @ _inverse(correlation, is_stated) @ of_stated, 0)
    dependence[is_estimated] = centre + _into_ellipsoid(dependence[is_estimated] - centre, shape, ROOM_USED**2 * room)

    is_known = is_stated | is_estimated
    dependence[~is_known] = (_regression_on(is_known, correlation) @ dependence[is_known])[~is_known]
    return result | dict(zip(names, np.clip(dependence, -1, 1).tolist(), strict=True))


def _inverse(correlation: Floats, chosen: Bools) -> Floats:
    return np.asarray(np.linalg.pinv(correlation[np.ix_(chosen, chosen)], rcond=EIGENVALUE_TOLERANCE, hermitian=True))


def _regression_on(chosen: Bools, correlation: Floats) -> Floats:
    """The slopes of every type's score on those of the chosen types."""
    return correlation[:, chosen] @ _inverse(correlation, chosen)


def _into_ellipsoid(point: Floats, shape: Floats, bound: float) -> Floats:
    """The x nearest to `point` with xᵀ·shape⁻¹·x ≤ bound. It is shape·(shape + λ·I)⁻¹·point, for some λ ≥ 0."""
    variances, axes = np.linalg.eigh(shape)
    is_open = variances > EIGENVALUE_TOLERANCE
    variances = variances[is_open]
    axes = axes[:, is_open]
    along_axes = point @ axes

    def shrunk(log_multiplier: float) -> Floats:
        return np.asarray(along_axes * variances / (variances + math.exp(log_multiplier)))

    def excess(log_multiplier: float) -> float:
        return float((shrunk(log_multiplier) ** 2 / variances).sum()) - bound

    least, most = LOG_MULTIPLIER_RANGE
    if excess(least) <= 0:
        return np.asarray(axes @ along_axes)
    if excess(most) >= 0:
        return np.zeros_like(point)
    return np.asarray(axes @ shrunk(optimize.brentq(excess, least, most)))
