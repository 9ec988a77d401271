"""Uniforms and exponentials for the kernel's two innermost loops, and normals given a default.

A call to NumPy's generator costs a third of those loops, so they use Steele, Lea and Flood's SplitMix64,
which compiles inline. NumPy's generator seeds it afresh for every loop, and serves all other draws.

Exponentials come from Marsaglia and Tsang's ziggurat. It covers the area under exp(−x) with a stack of layers of
equal area, picks one, and draws x across its width. Where x lies under the next layer up, it is surely under the curve.
"""

from __future__ import annotations

import math

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.compiled import compiled

# SplitMix64's constants: the step from one state to the next, and the multipliers that scramble a state.
INCREMENT = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
# Spreads a seed of 53 bits over all 64. It is odd, so different seeds give different states.
SEED_MULTIPLIER = np.uint64(0xD1342543DE82EF95)
# A double holds 53 bits. A uniform takes the highest 53 of a draw and the layer its lowest 8, so they share none.
DOUBLE_BITS = 53
SPARE_BITS = np.uint64(64 - DOUBLE_BITS)
LAYERS = 256
LAYER_MASK = np.uint64(LAYERS - 1)
# The lowest layer also holds the tail beyond this point. It is the value at which 256 layers end at the height 1.
TAIL_START = 7.69711747013105


def _layer_widths() -> Floats:
    """From the lowest layer up, and 0 above the last. The lowest is widened by the area of the tail."""
    area = (TAIL_START + 1) * math.exp(-TAIL_START)
    widths = [TAIL_START + 1, TAIL_START]
    while len(widths) < LAYERS:
        top_of_layer = math.exp(-widths[-1]) + area / widths[-1]
        widths.append(-math.log(top_of_layer))
    return np.array([*widths, 0.0])


WIDTH = _layer_widths()
HEIGHT = np.exp(-WIDTH)


@compiled
def new_state(rng: np.random.Generator) -> np.uint64:
    """A state for one loop, which adds INCREMENT to it before each draw."""
    return np.uint64(rng.random() * 2.0**DOUBLE_BITS) * SEED_MULTIPLIER


@compiled
def _bits(state: np.uint64) -> np.uint64:
    """SplitMix64's output: 64 random bits for a state."""
    state = (state ^ (state >> np.uint64(30))) * FIRST_MULTIPLIER
    state = (state ^ (state >> np.uint64(27))) * SECOND_MULTIPLIER
    return state ^ (state >> np.uint64(31))


@compiled
def uniform(state: np.uint64) -> float:
    """A uniform on [0, 1)."""
    return float(np.int64(_bits(state) >> SPARE_BITS)) * 2.0**-DOUBLE_BITS


@compiled
def exponential(state: np.uint64) -> float:
    """A standard exponential in 98% of calls. A negative value asks the caller for `finish_exponential`."""
    layer = _bits(state) & LAYER_MASK
    x = uniform(state) * WIDTH[layer]
    return float(x if x < WIDTH[layer + np.uint64(1)] else -x)


@compiled
def finish_exponential(rng: np.random.Generator, state: np.uint64, negated: float) -> float:
    """Settle a draw that fell in the tail or on a layer's edge. `negated` is what `exponential` gave for `state`."""
    layer = np.int64(_bits(state) & LAYER_MASK)
    if layer == 0:
        # An exponential has no memory, so its tail is another one.
        return TAIL_START + rng.standard_exponential()
    x = -negated
    height = HEIGHT[layer] + rng.random() * (HEIGHT[layer + 1] - HEIGHT[layer])
    return x if height < math.exp(-x) else rng.standard_exponential()


@compiled
def depth_below(rng: np.random.Generator, score: float) -> float:
    """score − ε for a standard normal ε, given ε < score."""
    if score > 0:
        # More than half of all normals qualify.
        while True:
            depth = score - rng.standard_normal()
            if depth > 0:
                return depth
    # Robert (1995): propose an exponential depth at the best rate, and accept it with probability exp(−miss²/2).
    rate = (math.sqrt(score * score + 4) - score) / 2
    while True:
        depth = rng.standard_exponential() / rate
        miss = depth - score - rate
        if 2 * rng.standard_exponential() > miss**2:
            return depth


@compiled
def normal_below(rng: np.random.Generator, score: float) -> float:
    """A standard normal, given that it lies below `score`, which is +∞ for an obligor that has defaulted."""
    return rng.standard_normal() if score == math.inf else score - depth_below(rng, score)
