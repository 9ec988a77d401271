"""Moves contributions that add up to their figure only on average, so that they do exactly."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize

from lossflow.models.core.arrays import Floats

# The logarithm of the common factor is sought within this distance of 0, and to the precision of a double.
FARTHEST_SHIFT = 3
SHIFT_TOLERANCE = 1e-15


def move_to_total(contributions: Floats, total: float, ceiling: Floats) -> Floats:
    """Make the `contributions` add up, in place, and return each one's share of a further small move.

    A positive contribution c with the ceiling g has its odds c / (g − c) multiplied by a common factor. So the small
    ones move in proportion, none passes its ceiling, and one that is sure to be lost in full stays as it is. Where no
    factor will do, all move in proportion to their size. `ceiling` holds those of the first contributions; the others
    are far from theirs.
    """
    freedom = np.maximum(contributions, 0)
    bounded = freedom[: len(ceiling)]
    unbounded_sum = float(freedom[len(ceiling) :].sum())
    negative_sum = float(np.minimum(contributions, 0).sum())
    used = np.divide(bounded, ceiling, out=np.zeros(len(ceiling)), where=ceiling > 0).clip(max=1)

    def miss(shift: float) -> float:
        factor = math.exp(shift)
        return float(factor * (unbounded_sum + (bounded / (1 + used * (factor - 1))).sum()) + negative_sum - total)

    if miss(-FARTHEST_SHIFT) < 0 < miss(FARTHEST_SHIFT):
        factor = math.exp(optimize.brentq(miss, -FARTHEST_SHIFT, FARTHEST_SHIFT, xtol=SHIFT_TOLERANCE))
        contributions += (factor - 1) * freedom
        contributions[: len(ceiling)] /= 1 + used * (factor - 1)
        bounded *= 1 - used
        return np.asarray(freedom / (freedom.sum() or 1))
    size = np.abs(contributions)
    share = size / (size.sum() or 1)
    contributions += share * (total - contributions.sum())
    return np.asarray(share)
