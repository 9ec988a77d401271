"""Quantiles of betas and gammas for the kernel, from tables. The method is lossflow's own.

Loans that share a draw each take their own quantile at it. Solving for a quantile costs many times as much as the
rest of a default, so each distribution is tabled once, at evenly spaced normal scores z, and read by a cubic.
A table holds ln(x / (1 − x)) of a beta's quantile x at Φ(z), and ln x of a gamma's. Both are smooth in z even where
x is steep, and no error in them can take a beta outside 0 to 1.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.compiled import compiled

# A score beyond this is taken at it, which befalls two draws in a billion.
FURTHEST_SCORE = 6
# Halving the step divides the cubic's error by about 16, and doubles the tables' time and memory.
STEPS_PER_UNIT = 8
# The cubic needs one further score at each end.
_LAST_STEP = FURTHEST_SCORE * STEPS_PER_UNIT + 1
SCORES = np.arange(-_LAST_STEP, _LAST_STEP + 1) / STEPS_PER_UNIT
LAST_CELL = len(SCORES) - 3
# Near 0 a distribution function is a power of x. Below this ln x the power is used, since x itself may underflow.
POWER_LAW_BELOW = -100
# With shapes above this, the tabled logarithm is taken as normal. That moves x by the order of 1 / shape.
NORMAL_SHAPE = 1e7


def quantile_tables(shape_a: Floats, shape_b: Floats) -> Floats:
    """Distributions × SCORES: a row for each beta(a, b), or gamma(a) where b is 0."""
    is_gamma = shape_b == 0
    is_normal = (shape_a > NORMAL_SHAPE) & (is_gamma | (shape_b > NORMAL_SHAPE))
    betas = ~is_gamma & ~is_normal
    gammas = is_gamma & ~is_normal
    tables = np.empty((len(shape_a), len(SCORES)))
    tables[betas] = _beta_log_odds(shape_a[betas, None], shape_b[betas, None])
    tables[gammas] = _gamma_logarithms(shape_a[gammas, None])
    tables[is_normal] = _nearly_normal(shape_a[is_normal, None], shape_b[is_normal, None])
    return tables


def _nearly_normal(shape_a: Floats, shape_b: Floats) -> Floats:
    """For a large shape, ln gamma(a) has the mean ln a and the variance 1 / a. A beta's odds are a ratio of gammas."""
    is_beta = shape_b > 0
    divisor = np.where(is_beta, shape_b, 1)
    variance = 1 / shape_a + is_beta / divisor
    return np.asarray(np.log(shape_a / divisor) + np.sqrt(variance) * SCORES)


def _beta_log_odds(shape_a: Floats, shape_b: Floats) -> Floats:
    """Above one half it solves for 1 − x, which is beta(b, a), since x itself may round to 1."""
    is_low = special.ndtr(SCORES) <= special.betainc(shape_a, shape_b, 0.5)
    side = np.where(is_low, 1, -1)
    near_shape = np.where(is_low, shape_a, shape_b)
    far_shape = np.where(is_low, shape_b, shape_a)
    probability = special.ndtr(side * SCORES)
    # Near 0, the probability is x^a / (a·B(a, b)).
    logarithm = (np.log(probability * near_shape) + special.betaln(shape_a, shape_b)) / near_shape
    solved = logarithm > POWER_LAW_BELOW
    logarithm[solved] = np.log(special.betaincinv(near_shape[solved], far_shape[solved], probability[solved]))
    return np.asarray(side * (logarithm - np.log1p(-np.exp(logarithm))))


def _gamma_logarithms(shape: Floats) -> Floats:
    shape, probability = np.broadcast_arrays(shape, special.ndtr(SCORES))
    # Near 0, the probability is x^a / Γ(a + 1).
    logarithm = (np.log(probability) + special.gammaln(shape + 1)) / shape
    solved = logarithm > POWER_LAW_BELOW
    logarithm[solved] = np.log(special.gammaincinv(shape[solved], probability[solved]))
    return np.asarray(logarithm)


@compiled
def tabled_quantile(tables: Floats, row: int, is_beta: bool, score: float) -> float:
    """The quantile at Φ(score) of the distribution in `row`, by Lagrange's cubic through the four nearest scores."""
    position = min(max(score, -FURTHEST_SCORE), FURTHEST_SCORE) * STEPS_PER_UNIT + _LAST_STEP
    cell = min(int(position), LAST_CELL)
    t = position - cell
    inner = (t + 1) * (t - 2) * ((t - 1) * tables[row, cell] - t * tables[row, cell + 1]) / 2
    outer = t * (t - 1) * ((t + 1) * tables[row, cell + 2] - (t - 2) * tables[row, cell - 1]) / 6
    logarithm = inner + outer
    return 1 / (1 + math.exp(-logarithm)) if is_beta else math.exp(logarithm)
