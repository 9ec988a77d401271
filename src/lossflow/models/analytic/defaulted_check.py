"""How far the one factor of the defaulted loans' loss Y is from Y itself. The method is lossflow's own.

Y = Σ_r D_r·Λ_r is sampled as the simulations draw it, from lognormal, gamma or beta factors on a Gaussian copula.
Half the draws are plain. The others are shifted towards a bad year for one collateral type, and weighted back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.analytic.defaulted import DefaultedLoss
from lossflow.models.analytic.moments import exposure_by_collateral
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import matrix_root, to_correlation
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas.marginals import Marginals
from lossflow.models.formulas.severity import SeverityFactor

# Enough to tell a gap of 5% from none, in a few milliseconds. The seed is fixed so that a warning repeats.
DRAWS = 20_000
SEED = 0


class ShortfallExcess(NamedTuple):
    """The ES of Y less its mean, as the analytic engines take it and in the full model."""

    reduced: float
    full: float


def shortfall_excess(defaulted: Book, parameters: Parameters, level: float) -> ShortfallExcess | None:
    """None where the loans have at most one collateral type with risk, for which one factor is exact."""
    types = parameters.collateral_factors(defaulted.collateral_types)
    exposure = exposure_by_collateral(defaulted)[:, :-1].sum(axis=0)
    risky = [index for index, kind in enumerate(types) if kind.severity_volatility > 0 and exposure[index] > 0]
    if len(risky) < 2:
        return None
    factors = [SeverityFactor(types[r].severity_volatility ** 2, types[r].family, types[r].maximum) for r in risky]
    correlation = to_correlation(parameters.collateral_covariance(defaulted.collateral_types)[np.ix_(risky, risky)])
    score_correlation, _ = Marginals.of(factors).normal_correlation(correlation)
    scores, probability = _weighted_scores(matrix_root(score_correlation), level)
    values = np.column_stack([factor.from_normal(score) for factor, score in zip(factors, scores.T, strict=True)])
    full = _mean_of_the_worst((values - 1) @ exposure[risky], probability, 1 - level)

    reduced = DefaultedLoss(defaulted, parameters).allocation_alone([level]).es.sum() - defaulted.exposure.sum()
    return ShortfallExcess(float(reduced), full)


def _weighted_scores(root: Floats, level: float) -> tuple[Floats, Floats]:
    """Draws × types, and each draw's probability. `root` turns independent normals into the types' scores."""
    types, dimensions = root.shape
    # A shift along a type's row of the root puts its score at the level's, and the others at their means given that.
    shifts = np.vstack([np.zeros((types, dimensions)), special.ndtri(level) * root])
    rounds = -(-DRAWS // len(shifts))
    normals = np.random.default_rng(SEED).standard_normal((rounds * len(shifts), dimensions))
    normals += np.tile(shifts, (rounds, 1))
    density_ratio = np.exp(normals @ shifts.T - (shifts**2).sum(axis=1) / 2).mean(axis=1)
    return normals @ root.T, 1 / (density_ratio * len(normals))


def _mean_of_the_worst(losses: Floats, probability: Floats, tail_probability: float) -> float:
    worst_first = np.argsort(-losses)
    reached = np.minimum(np.cumsum(probability[worst_first]), tail_probability)
    return float(np.diff(reached, prepend=0) @ losses[worst_first] / reached[-1])
