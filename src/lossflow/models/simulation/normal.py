"""The normal distribution function for loops over many obligors, in which `erfc` would take most of the time."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lossflow.models.simulation.compiled import compiled

# Beyond this score Φ is taken as 0 or 1, which it is to 1e-19.
LIMIT = 9
# With three terms of the series, this spacing gives Φ to 1e-7 of its value.
POINTS_PER_UNIT = 128
_SCORES = np.arange(-LIMIT * POINTS_PER_UNIT, LIMIT * POINTS_PER_UNIT + 1) / POINTS_PER_UNIT
CDF = special.ndtr(_SCORES)
DENSITY = np.exp(-(_SCORES**2) / 2) / math.sqrt(2 * math.pi)
CDF[0] = 0
DENSITY[[0, -1]] = 0


@compiled
def quick_cdf(score: float) -> float:
    """Φ(s + d) ≈ Φ(s) + φ(s)·d·(1 − s·d/2 + (s² − 1)·d²/6), about the nearest tabled score s."""
    bounded = min(max(score, -LIMIT), LIMIT)
    index = np.int32((bounded + LIMIT) * POINTS_PER_UNIT + 0.5)
    tabled = index * (1 / POINTS_PER_UNIT) - LIMIT
    step = bounded - tabled
    series = 1 + step * (step * (tabled * tabled - 1) * (1 / 6) - tabled * 0.5)
    return float(CDF[np.uint32(index)] + DENSITY[np.uint32(index)] * step * series)
