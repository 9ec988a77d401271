"""The Panjer recursion: slow, and independent of the FFT that it checks."""

from __future__ import annotations

import math

import numpy as np

from lossflow.errors import NumericalError
from lossflow.models.analytic.claims import LossModel, grid_position
from lossflow.models.analytic.lattice import Lattice, Reach
from lossflow.models.core.arrays import Floats, deposit

CHECK_POINTS = 4096


def panjer(polynomial: Floats, variance: float, points: int) -> Floats:
    """P(L = n) for n below `points`, by Kurth et al., eq. 5.

    `polynomial[j]` is the expected number of defaults of j units, and `variance` is σ². All terms are
    positive, so rounding does not grow. The recursion is linear, so it starts from 1, rescales as it
    goes, and applies p(0) in logarithms at the end: on a large book p(0) itself underflows.
    """
    defaults = float(polynomial[1:].sum())
    log_scale = -math.log1p(variance * defaults) / variance if variance else -defaults
    rates = np.trim_zeros(polynomial[1:points], "b")[::-1]
    losses = rates * np.arange(len(rates), 0, -1)
    scaled, times_n = np.zeros((2, points))
    scaled[0] = 1
    for n in range(1, points):
        reach = min(n, len(rates))
        known, terms = slice(n - reach, n), slice(len(rates) - reach, None)
        # σ²n + (1 − σ²)j = σ²(n − j) + j
        total = variance * (rates[terms] @ times_n[known]) + losses[terms] @ scaled[known]
        times_n[n] = total / (1 + variance * defaults)
        scaled[n] = times_n[n] / n
        if scaled[n] > 1e200:
            scaled /= 1e200
            times_n /= 1e200
            log_scale += math.log(1e200)
    peak = scaled.max()
    return np.asarray(scaled / peak * math.exp(log_scale + math.log(peak)))


def cross_check(model: LossModel) -> float:
    """The largest gap between the two methods' distribution functions on one coarse grid, or raise."""
    unit = Reach(model).unit_for(CHECK_POINTS)
    recursive = np.zeros(CHECK_POINTS)
    for probability, streams in model.states():
        state = np.array([probability])
        for stream in streams:
            lower, share = grid_position(stream.size, unit, CHECK_POINTS)
            polynomial = deposit(lower, share, stream.intensity, CHECK_POINTS + 2)
            state = np.convolve(state, panjer(polynomial, stream.variance, CHECK_POINTS))[:CHECK_POINTS]
        recursive[: len(state)] += state
    gap = float(np.abs(np.cumsum(recursive) - Lattice(model, unit, CHECK_POINTS, covers=True).cdf).max())
    if not gap <= 1e-9:
        raise NumericalError(f"The FFT and the Panjer recursion differ by {gap:.3g} in probability.")
    return gap
