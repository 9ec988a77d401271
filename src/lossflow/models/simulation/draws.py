"""Uniforms and exponentials for the kernel's two innermost loops.

A call to NumPy's generator costs a third of those loops, so they use Steele, Lea and Flood's SplitMix64,
which compiles inline. NumPy's generator seeds it afresh for every loop, and serves all other draws.
"""

from __future__ import annotations

import math

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.compiled import compiled

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# Marsaglia and Tsang's ziggurat: 256 layers of equal area under exp(−x), the lowest with the tail.
TAIL_START = 7.69711747013105


def _layer_widths() -> Floats:
    area = (TAIL_START + 1) * math.exp(-TAIL_START)
    widths = [TAIL_START + 1, TAIL_START]
    for _ in range(254):
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


WIDTH = _layer_widths()
HEIGHT = np.exp(-WIDTH)


@compiled
def new_state(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.random() * 2.0**53) * np.uint64(0xD1342543DE82EF95)


@compiled
def _bits(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@compiled
def uniform(state: np.uint64) -> float:
    """The caller adds INCREMENT to the state between draws."""
    return float(np.int64(_bits(state) >> np.uint64(11))) * 2.0**-53


@compiled
def exponential(state: np.uint64) -> float:
    """A standard exponential in 98% of calls. A negative value asks the caller for `finish_exponential`."""
    layer = _bits(state) & np.uint64(255)
    x = uniform(state) * WIDTH[layer]
    return float(x if x < WIDTH[layer + np.uint64(1)] else -x)


@compiled
def finish_exponential(rng: np.random.Generator, state: np.uint64, x: float) -> float:
    layer = np.int64(_bits(state) & np.uint64(255))
    if layer == 0:
        return TAIL_START + rng.standard_exponential()
    under_the_curve = HEIGHT[layer] + rng.random() * (HEIGHT[layer + 1] - HEIGHT[layer]) < math.exp(x)
    return -x if under_the_curve else rng.standard_exponential()
