"""Array types, and small array helpers that several models share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def sum_by(group: NDArray[Any], values: Floats, size: int) -> Floats:
    """Sum `values` within each of `size` groups."""
    return np.asarray(np.bincount(group, values, size), dtype=np.float64)


def distinct_rows(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """Return one representative row for each distinct combination, and each row's combination."""
    order = np.lexsort(columns)
    starts = np.zeros(len(order), dtype=bool)
    starts[:1] = True
    for column in columns:
        ordered = column[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    combination = np.empty(len(order), dtype=np.int64)
    combination[order] = np.cumsum(starts) - 1
    return order[starts], combination


def split_between(nodes: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Return each point's lower node, and the share for the upper one that keeps the mean."""
    lower = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    return lower, (points - nodes[lower]) / (nodes[lower + 1] - nodes[lower])


def deposit(lower: Ints, upper_share: Floats, mass: Floats, size: int) -> Floats:
    """Put each mass on its two neighbouring nodes."""
    upper_mass = mass * upper_share
    total = sum_by(lower, mass - upper_mass, size)
    total[1:] += sum_by(lower, upper_mass, size)[:-1]
    return total
