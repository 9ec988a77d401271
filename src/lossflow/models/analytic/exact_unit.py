"""The loss unit on which banding changes nothing: the greatest common divisor of the sizes, where there is one."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lossflow.models.analytic.claims import LossModel
from lossflow.models.core.arrays import Floats

# A size within this share of a multiple is one: EAD × LGD and sums over loans are rounded in their last digits.
MULTIPLE_TOLERANCE = 1e-12
# Most books have no common divisor, and their first few sizes show it without a pass over all the others.
SAMPLE_SIZES = 64


def common_divisor(model: LossModel, smallest: float) -> float | None:
    """The largest step of which every size is a multiple, or None if there is none of at least `smallest`."""
    divisor = None
    for sizes in _batches_of_sizes(model):
        while True:
            size = _first_off_grid(sizes, divisor)
            if size is None:
                break
            divisor = size if divisor is None else _subdivided(divisor, size, smallest)
            if divisor is None or divisor < smallest:
                return None
    return divisor


def _batches_of_sizes(model: LossModel) -> Iterator[Floats]:
    for _, streams in model.states():
        for stream in streams:
            yield stream.size[:SAMPLE_SIZES]
            yield stream.size


def _first_off_grid(sizes: Floats, divisor: float | None) -> float | None:
    """The first size that is no multiple of the divisor. Before there is a divisor, the first above 0."""
    if divisor is None:
        off_grid = sizes > 0
    else:
        nearest_multiple = divisor * np.round(sizes / divisor)
        off_grid = np.abs(sizes - nearest_multiple) > MULTIPLE_TOLERANCE * sizes
    return float(sizes[off_grid.argmax()]) if off_grid.any() else None


def _subdivided(divisor: float, size: float, smallest: float) -> float | None:
    """divisor / q, for the fraction p / q nearest to size / divisor. None if no subdivision comes any nearer."""
    most_parts = max(int(divisor / smallest), 1)
    parts = Fraction(size / divisor).limit_denominator(most_parts).denominator
    return divisor / parts if parts > 1 else None
