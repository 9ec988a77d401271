"""Correlated gamma sectors. Bürgisser et al. need only their covariance; this joint distribution is lossflow's own.

Sector k has a standard normal score z_k, and γ_k = F_k⁻¹(Φ(z_k)) for the gamma distribution F_k of mean 1.
The scores are jointly normal, with the correlations that give the gammas the stated ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import to_correlation
from lossflow.models.formulas.marginals import FARTHEST_SCORE, Marginals
from lossflow.models.formulas.severity import SeverityFactor

# What moved, stresses and deals value dozens of books under a few covariances.
REMEMBERED_COPULAS = 4


@dataclass(frozen=True, eq=False)
class GammaCopula:
    """Gammas joined by a Gaussian copula.

    Attributes
    ----------
    gammas : tuple of SeverityFactor
        Each sector's distribution.
    marginals : Marginals
        From the scores to the gammas.
    correlation : ndarray of shape (sectors, sectors)
        That of the scores.
    largest_miss : float
        How far the gammas' correlations are from the stated ones, which skewed factors cannot always have.
    """

    gammas: tuple[SeverityFactor, ...]
    marginals: Marginals
    correlation: Floats
    largest_miss: float

    @classmethod
    def of(cls, covariance: Floats) -> GammaCopula:
        """The copula for the gammas' `covariance`, which is sectors × sectors."""
        return _copula_of(np.asarray(covariance, dtype=np.float64).tobytes(), len(covariance))


@lru_cache(REMEMBERED_COPULAS)
def _copula_of(covariance_bytes: bytes, sectors: int) -> GammaCopula:
    covariance = np.frombuffer(covariance_bytes).reshape(sectors, sectors)
    gammas = tuple(SeverityFactor(float(variance), "gamma") for variance in np.diag(covariance))
    marginals = Marginals.of(gammas)
    correlation, miss = marginals.normal_correlation(to_correlation(covariance))
    # Its users share it.
    correlation.flags.writeable = False
    return GammaCopula(gammas, marginals, correlation, miss)


def normal_score(value: Floats, variance: Floats) -> Floats:
    """Φ⁻¹(F(value)) for gammas of mean 1 and these variances, which are positive.

    The score of 0 is −∞. It counts as −FARTHEST_SCORE, as does any value too unlikely for a float.
    """
    shape = 1 / variance
    below = special.gammainc(shape, shape * value)
    above = special.gammaincc(shape, shape * value)
    # Each side comes from its own tail, whose small probability has all its digits.
    score = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(np.clip(score, -FARTHEST_SCORE, FARTHEST_SCORE))
