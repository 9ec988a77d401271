"""Rough VaR and ES from a few hundred grid points, and the short quadratures that feed them.

Only the difference between two models on one such grid means anything: their errors of discretisation largely cancel.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from lossflow.models.core.arrays import Floats, deposit
from lossflow.models.formulas.severity import SeverityFactor

Transform = NDArray[np.complex128]

# The counts and steps here trade the accuracy of an estimate against its time.
POINTS = 256
# Probabilities are damped by e⁻¹⁰ over the grid, so only 5e-5 of those beyond it wrap round to its start.
DAMPING: Floats = np.exp(-10 * np.arange(POINTS) / POINTS)
# A factor's nodes run from this normal score to this far above that of the highest level, or of the median.
LOWEST_SCORE = -3.0
SCORES_ABOVE_LEVEL = 2.5
# Losses are divided by a factor, and a very skewed one has quantiles that round to 0.
SMALLEST_VALUE = 1e-12
# A random size has its distribution function computed on so many intervals, each of which is spread over some nodes.
SIZE_INTERVALS = 16
NODES_AN_INTERVAL = 3
# They cover so many deviations on each side of the mean, and so many variances more above it, for a gamma's skew.
SIZE_DEVIATIONS = 4
SIZE_VARIANCES = 5
# A relative variance up to this, a deviation of 0.1%, cannot show on the grid.
INVISIBLE_VARIANCE = 1e-6


class Nodes(NamedTuple):
    """Values of a variable of mean 1, and their probabilities. Several variables take a row each."""

    values: Floats
    probabilities: Floats


def factor_nodes(factor: SeverityFactor, highest_level: float, step: float) -> Nodes:
    """The factor's quantiles at normal scores `step` apart, scaled to keep its mean."""
    if factor.variance <= INVISIBLE_VARIANCE:
        return Nodes(np.ones(1), np.ones(1))
    scores = np.arange(LOWEST_SCORE, max(special.ndtri(highest_level), 0) + SCORES_ABOVE_LEVEL + step, step)
    density = np.exp(-(scores**2) / 2)
    probabilities = density / density.sum()
    values = np.maximum(factor.from_normal(scores), SMALLEST_VALUE)
    return Nodes(values / (values @ probabilities), probabilities)


def size_nodes(variance: Floats, lgd: Floats | None = None) -> Nodes:
    """For each relative variance, the nodes of a loss at default over its mean.

    It is a gamma. Given its mean `lgd`, it is a beta that ends at the whole EAD, wherever one has these moments.
    """
    is_random = variance > INVISIBLE_VARIANCE
    if not is_random.any():
        return Nodes(np.ones((len(variance), 1)), np.ones((len(variance), 1)))
    random = _random_size_nodes(variance[is_random], None if lgd is None else lgd[is_random])
    count = random.values.shape[1]
    values = np.ones((len(variance), count))
    values[is_random] = random.values
    probabilities = np.full((len(variance), count), 1 / count)
    probabilities[is_random] = random.probabilities
    return Nodes(values, probabilities)


def _random_size_nodes(variance: Floats, lgd: Floats | None) -> Nodes:
    """A beta of mean m and relative variance v has the shapes m·c and (1 − m)·c, where c = (1 − m) / (m·v) − 1."""
    mean_lgd = np.ones(len(variance)) if lgd is None else lgd
    concentration = (1 - mean_lgd) / (mean_lgd * variance) - 1
    is_beta = concentration > 0
    lowest = np.maximum(1 - SIZE_DEVIATIONS * np.sqrt(variance), 0)
    highest = 1 + SIZE_DEVIATIONS * np.sqrt(variance) + SIZE_VARIANCES * variance
    width = np.where(is_beta, np.minimum(highest, 1 / mean_lgd), highest) - lowest
    edges = lowest[:, None] + np.outer(width, np.arange(SIZE_INTERVALS + 1) / SIZE_INTERVALS)

    cumulative = np.empty_like(edges)
    gamma_shape = 1 / variance[~is_beta, None]
    cumulative[~is_beta] = special.gammainc(gamma_shape, gamma_shape * edges[~is_beta])
    first_shape = (mean_lgd * concentration)[is_beta, None]
    second_shape = ((1 - mean_lgd) * concentration)[is_beta, None]
    lgd_edges = np.minimum(edges * mean_lgd[:, None], 1)[is_beta]
    cumulative[is_beta] = special.betainc(first_shape, second_shape, lgd_edges)

    probabilities = np.repeat(np.diff(cumulative), NODES_AN_INTERVAL, axis=1)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    count = SIZE_INTERVALS * NODES_AN_INTERVAL
    values = lowest[:, None] + np.outer(width, (np.arange(count) + 0.5) / count)
    return Nodes(values / (values * probabilities).sum(axis=1, keepdims=True), probabilities)


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """POINTS losses from 0 to `span`, from which the figures at `levels` are read."""

    span: float
    levels: Floats

    @property
    def step(self) -> float:
        return self.span / POINTS

    def transform(self, sizes: Floats, masses: Floats) -> Transform:
        """Σ mass·z^size for each row of `sizes`, at the grid's frequencies. A size beyond the grid adds nothing."""
        position = np.minimum(sizes / self.step, POINTS)
        lower = position.astype(np.int64)
        upper_share: Floats = position - np.floor(position)
        # Each row has two spare points, for what lies beyond the grid.
        row_length = POINTS + 2
        lower += row_length * np.arange(len(sizes))[:, None]
        all_masses = np.broadcast_to(masses, sizes.shape).ravel()
        on_grid = deposit(lower.ravel(), upper_share.ravel(), all_masses, len(sizes) * row_length)
        return np.asarray(fft.rfft(on_grid.reshape(-1, row_length)[:, :POINTS] * DAMPING))

    def figures(self, transform: Transform, mean: float, scale: Nodes) -> Floats:
        """VaR and ES, as 2 × levels, of Λ·L. L has this transform and mean, and Λ is the independent `scale`.

        VaR is read between the points, and stops at the grid's end. ES is VaR + E[(Λ·L − VaR)⁺] / (1 − level),
        where E[(L − x)⁺] = mean − ∫₀ˣ P(L > y) dy needs nothing from beyond the grid.
        """
        losses = self.step * np.arange(POINTS)
        midpoints = losses + self.step / 2
        exceedance = 1 - np.cumsum(fft.irfft(transform) / DAMPING)
        excess = mean - self.step * (np.cumsum(exceedance) - exceedance)

        scaled_exceedance = scale.probabilities @ np.interp(midpoints / scale.values[:, None], midpoints, exceedance)
        var = np.interp(self.levels, np.maximum.accumulate(1 - scaled_exceedance), midpoints, left=0)
        unscaled_var = var[:, None] / scale.values
        # Beyond the grid, the excess keeps its last slope until it reaches 0.
        beyond_grid = np.maximum(unscaled_var - losses[-1], 0)
        excess_at_var = np.maximum(np.interp(unscaled_var, losses, excess) - exceedance[-1] * beyond_grid, 0)
        es = var + excess_at_var @ (scale.values * scale.probabilities) / (1 - self.levels)
        return np.array([var, es])
