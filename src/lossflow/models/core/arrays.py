"""Array types, and small array helpers that several models share."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Stands in for 0 in a divisor or a logarithm. It is near the smallest float, and its reciprocal is still finite.
TINY = 1e-300


def sum_by(group: NDArray[np.integer], values: Floats, size: int) -> Floats:
    """Sum `values` within each of `size` groups. `group` gives each value's group, from 0 to `size` − 1."""
    return np.asarray(np.bincount(group, values, size), dtype=np.float64)


def distinct_rows(*columns: NDArray[np.generic]) -> tuple[Ints, Ints]:
    """Group the rows that agree in every column.

    Parameters
    ----------
    *columns : ndarray of shape (rows,)

    Returns
    -------
    first : ndarray of shape (groups,)
        The first row of each group. Groups are sorted by the last column, then by the one before it.
    group : ndarray of shape (rows,)
        Each row's group, so that `column[first][group]` is `column`.
    """
    order = np.lexsort(columns)
    starts_group = np.zeros(len(order), dtype=bool)
    starts_group[:1] = True
    for column in columns:
        ordered = column[order]
        starts_group[1:] |= ordered[1:] != ordered[:-1]
    group = np.empty(len(order), dtype=np.int64)
    group[order] = np.cumsum(starts_group) - 1
    return order[starts_group], group


def split_between(nodes: Floats, points: Floats) -> tuple[Ints, Floats]:
    """Split each point between its two neighbouring nodes, so that its mean is kept.

    Parameters
    ----------
    nodes : ndarray of shape (nodes,)
        At least two, ascending.
    points : ndarray
        In the nodes' unit.

    Returns
    -------
    lower : ndarray
        The index of each point's lower node.
    upper_share : ndarray
        (point − lower node) / (upper node − lower node). It lies outside 0 to 1 for a point beyond the nodes.
    """
    lower = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    upper_share = (points - nodes[lower]) / (nodes[lower + 1] - nodes[lower])
    return lower, upper_share


def deposit(lower: Ints, upper_share: Floats, mass: Floats, size: int) -> Floats:
    """The total on each of `size` nodes, when each mass is divided between two of them as `split_between` says."""
    upper_mass = mass * upper_share
    total = sum_by(lower, mass - upper_mass, size)
    total[1:] += sum_by(lower, upper_mass, size)[:-1]
    return total
