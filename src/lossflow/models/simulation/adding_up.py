"""Moves contributions that add up to their figure only on average, so that they do exactly."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize

from lossflow.models.core.arrays import Floats

# The logarithm of the common factor is sought within this distance of 0, and to the precision of a double.
FARTHEST_SHIFT = 3
SHIFT_TOLERANCE = 1e-15
# A contribution under this share of its ceiling moves as if it had none, which saves time on a large book.
FAR_FROM_CEILING = 0.5


def move_to_total(contributions: Floats, total: float, ceiling: Floats | None) -> Floats:
    """Make the `contributions` add up, in place, and return each one's share of a further small move.

    A positive contribution c with the ceiling g has its odds c / (g − c) multiplied by a common factor. So the small
    ones move in proportion, none passes its ceiling, and one that is sure to be lost in full stays as it is. Where no
    factor will do, all move in proportion to their size.
    """
    if ceiling is None:
        ceiling = np.broadcast_to(np.inf, contributions.shape)
    near = np.flatnonzero((contributions > FAR_FROM_CEILING * ceiling) & (ceiling > 0))
    bounded = np.minimum(contributions[near], ceiling[near])
    contributions[near] = bounded
    used = bounded / ceiling[near]
    freedom = np.maximum(contributions, 0)
    unbounded_sum = float(freedom.sum() - bounded.sum())
    negative_sum = float(np.minimum(contributions, 0).sum())

    def miss(shift: float) -> float:
        factor = math.exp(shift)
        return float(factor * (unbounded_sum + (bounded / (1 + used * (factor - 1))).sum()) + negative_sum - total)

    if miss(-FARTHEST_SHIFT) < 0 < miss(FARTHEST_SHIFT):
        factor = math.exp(optimize.brentq(miss, -FARTHEST_SHIFT, FARTHEST_SHIFT, xtol=SHIFT_TOLERANCE))
        contributions += (factor - 1) * freedom
        contributions[near] /= 1 + used * (factor - 1)
        freedom[near] *= 1 - used
        return np.asarray(freedom / (freedom.sum() or 1))
    size = np.abs(contributions)
    share = size / (size.sum() or 1)
    contributions += share * (total - contributions.sum())
    return np.asarray(share)
