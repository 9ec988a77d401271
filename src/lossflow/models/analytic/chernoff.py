"""How long a grid must be to hold a loss distribution, from Chernoff's bound."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.analytic.claims import LossModel, Stream
from lossflow.models.core.arrays import Floats, sum_by

# The probability that may lie beyond a grid that covers the distribution. It is below the FFT's own rounding.
UNCOVERED_MASS = 1e-14
# Sizes are raised by up to 2^(1/8), or 9%, to the edge of a bin. More bins would tighten the bound, and slow it.
BINS_PER_DOUBLING = 8
# Gives a size of 0 a logarithm.
SMALLEST_SIZE = 1e-150
# The values of t × (largest size) that are tried. Each gives a true bound, so a coarse search only lengthens the
# grid. The low end serves many defaults under a volatile factor, and the high end is short of exp's overflow.
TRIED_EXPONENTS = np.geomspace(1e-13, 200, 200)
# Stands for an infinite cumulant. Unlike infinity, it can pass through a sum of exponentials.
DIVERGENT = 1e200
# A longer step lengthens the span, which calls for a longer step again. Overshooting by 2% ends that chase.
UNIT_OVERSHOOT = 1.02


class _BinnedStream(NamedTuple):
    """A stream's factor variance, and the upper edge and the expected loss of each bin that holds any."""

    variance: float
    upper_edge: Floats
    expected_loss: Floats
    is_certain: bool


class ChernoffBound:
    """P(L > x) ≤ exp(K(t) − t·x) for every t > 0, where K(t) = log E[exp(t·L)].

    K is the logarithm of the generating function (Kurth et al., eq. 4) at z = exp(t). Using it to size the grid
    is lossflow's own method. The severity factor is left out, since it is applied after the grid.
    """

    def __init__(self, model: LossModel) -> None:
        self._states: list[tuple[float, list[_BinnedStream]]] = []
        self._largest_size = 0.0
        for probability, streams in model.states():
            binned_streams = [_binned(stream) for stream in streams]
            self._states.append((probability, binned_streams))
            for binned in binned_streams:
                self._largest_size = max(self._largest_size, float(binned.upper_edge.max(initial=0)))

    def span(self, unit: float) -> float:
        """A loss exceeded with probability below UNCOVERED_MASS, once sizes are split on a grid of this step.

        It is the least of (K(t) − log UNCOVERED_MASS) / t, with room for both neighbours of the largest size.
        """
        t = TRIED_EXPONENTS / (self._largest_size + unit)
        state_terms = []
        for probability, streams in self._states:
            state_term = np.full(len(t), math.log(probability))
            for stream in streams:
                state_term += _cumulant_bound(stream, t, unit)
            state_terms.append(state_term)
        cumulant = special.logsumexp(state_terms, axis=0)
        bound = np.min((cumulant - math.log(UNCOVERED_MASS)) / t)
        return max(float(bound), self._largest_size) + 2 * unit

    def unit_for(self, points: int) -> float:
        """A step at which `points` cover the distribution."""
        unit = self.span(0) / points
        while True:
            needed = self.span(unit) / points
            if not needed > unit:
                return unit
            unit = UNIT_OVERSHOOT * needed


def _binned(stream: Stream) -> _BinnedStream:
    log_size = np.log2(np.maximum(stream.size, SMALLEST_SIZE))
    bin_number = np.ceil(BINS_PER_DOUBLING * log_size).astype(np.int64)
    first_bin = int(bin_number.min(initial=0))
    expected_loss = sum_by(bin_number - first_bin, stream.size * stream.intensity, 1)
    used = np.flatnonzero(expected_loss > 0)
    upper_edge = np.exp2((used + first_bin) / BINS_PER_DOUBLING)
    return _BinnedStream(stream.variance, upper_edge, expected_loss[used], stream.is_certain)


def _cumulant_bound(stream: _BinnedStream, t: Floats, unit: float) -> Floats:
    """An upper bound on one stream's K(t) = −log(1 − σ²·(Q(exp t) − Q(1))) / σ².

    By convexity a size adds no more than the same expected loss at its bin's upper edge, plus the one step by
    which splitting can raise it.
    """
    size = stream.upper_edge + unit
    intensity = stream.expected_loss / size
    poisson_cumulant: Floats = (np.expm1(np.outer(t, size)) * intensity).sum(axis=1)
    if stream.is_certain:
        return np.log1p(poisson_cumulant)  # log Q(exp t), since Q(1) is 1
    if stream.variance <= 0:
        return poisson_cumulant
    converges = stream.variance * poisson_cumulant < 1
    cumulant = np.full(len(t), DIVERGENT)
    cumulant[converges] = -np.log1p(-stream.variance * poisson_cumulant[converges]) / stream.variance
    return cumulant
