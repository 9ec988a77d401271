"""The Panjer recursion: slow, and independent of the FFT that it checks."""

from __future__ import annotations

import math

import numpy as np

from lossflow.errors import NumericalError
from lossflow.models.analytic.chernoff import ChernoffBound
from lossflow.models.analytic.claims import LossModel
from lossflow.models.analytic.grid import grid_position
from lossflow.models.analytic.lattice import Lattice
from lossflow.models.core.arrays import Floats, deposit

# The recursion's work grows with the square of the points. Both methods get the same grid, so it may be coarse.
CHECK_POINTS = 4096
# Only rounding may separate the two methods. This leaves room for it to add up over the grid.
LARGEST_GAP = 1e-9
# The recursion's values are scaled down when they pass this, well before a float overflows at 1.8e308.
RESCALE_ABOVE = 1e200


def panjer(polynomial: Floats, variance: float, points: int) -> Floats:
    """P(L = n) for n below `points`, by Kurth et al., eq. 5:

        n·p(n) = Σ_j q_j·[σ²·n + (1 − σ²)·j]·p(n − j) / (1 + σ²·Q(1)),   p(0) = (1 + σ²·Q(1))^(−1/σ²).

    The bracket is taken as σ²·(n − j) + j. All terms are then positive, so rounding does not grow. The recursion
    is linear, so it starts from 1, rescales as it goes, and applies p(0) in logarithms at the end: on a large
    book p(0) itself underflows.

    Parameters
    ----------
    polynomial : array
        q_j, the expected number of defaults that lose j units. Those that lose nothing are passed over.
    variance : float
        σ². At 0 the defaults are Poisson.
    points : int
    """
    expected_defaults = float(polynomial[1:].sum())
    log_scale = -math.log1p(variance * expected_defaults) / variance if variance else -expected_defaults
    # q_j and j·q_j from the largest j down to 1, so that they line up with p(n − j).
    intensity = np.trim_zeros(polynomial[1:points], "b")[::-1]
    largest_size = len(intensity)
    expected_loss = intensity * np.arange(largest_size, 0, -1)

    probability = np.zeros(points)  # p(n) / exp(log_scale)
    n_times_probability = np.zeros(points)
    probability[0] = 1
    for n in range(1, points):
        terms = min(n, largest_size)
        earlier = slice(n - terms, n)
        sizes = slice(largest_size - terms, None)
        gamma_term = variance * (intensity[sizes] @ n_times_probability[earlier])
        poisson_term = expected_loss[sizes] @ probability[earlier]
        n_times_probability[n] = (gamma_term + poisson_term) / (1 + variance * expected_defaults)
        probability[n] = n_times_probability[n] / n
        if probability[n] > RESCALE_ABOVE:
            probability /= RESCALE_ABOVE
            n_times_probability /= RESCALE_ABOVE
            log_scale += math.log(RESCALE_ABOVE)
    peak = probability.max()
    return np.asarray(probability / peak * math.exp(log_scale + math.log(peak)))


def cross_check(model: LossModel) -> float:
    """The largest gap between the two methods' distribution functions on one coarse grid, or raise."""
    unit = ChernoffBound(model).unit_for(CHECK_POINTS)
    by_recursion = np.cumsum(_recursive_pmf(model, unit))
    by_fft = Lattice(model, unit, CHECK_POINTS, covers=True).cdf
    gap = float(np.abs(by_recursion - by_fft).max())
    if not gap <= LARGEST_GAP:  # written so that NaN fails too
        raise NumericalError(f"The FFT and the Panjer recursion differ by {gap:.3g} in probability.")
    return gap


def _recursive_pmf(model: LossModel, unit: float) -> Floats:
    """The model's distribution without any FFT: a recursion for each stream, and direct convolutions."""
    pmf = np.zeros(CHECK_POINTS)
    for probability, streams in model.states():
        state_pmf = np.array([probability])
        for stream in streams:
            lower, upper_share = grid_position(stream.size, unit, CHECK_POINTS)
            polynomial = deposit(lower, upper_share, stream.intensity, CHECK_POINTS + 2)
            stream_pmf = polynomial if stream.is_certain else panjer(polynomial, stream.variance, CHECK_POINTS)
            state_pmf = np.convolve(state_pmf, stream_pmf)[:CHECK_POINTS]
        pmf[: len(state_pmf)] += state_pmf
    return pmf
