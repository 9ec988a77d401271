"""Sorts obligors into the kernel's buckets."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from lossflow.models.core.arrays import Floats, Ints, distinct_rows
from lossflow.models.simulation.kernel import Buckets

# A bucket costs about a third of a rejected candidate in every scenario, and a split halves the waste.
WASTE_WORTH_A_SPLIT = 0.5
TYPICAL_STRESS = 0.7  # standard deviations of the factors


def make_buckets(
    threshold: Floats, slopes: sparse.csr_array, exposure: Floats, *, linear: bool
) -> tuple[Buckets, Ints]:
    """Return the buckets, and the obligors in their order, which the file's row order does not affect."""
    column, slope = padded(slopes)
    _, pattern = distinct_rows(*column.T)
    order = np.lexsort((exposure, *slope.T, threshold, pattern))
    pending = np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1)[::-1]
    leaves = []
    while pending:
        members = pending.pop()
        upper = _upper_half(threshold[members], slope[members], linear)
        if upper is None:
            leaves.append(members)
        else:
            pending += [members[upper], members[~upper]]
    order = np.concatenate(leaves)
    start = np.cumsum([0, *map(len, leaves)])
    threshold, slope, first = threshold[order], slope[order], start[:-1]
    lowest, highest = (extreme.reduceat(slope, first).T.copy() for extreme in (np.minimum, np.maximum))
    columns = column[order[first]].T.astype(np.uint32, order="C")
    return Buckets(
        start, columns, np.maximum.reduceat(threshold, first), lowest, highest, threshold, slope.T.copy(), linear
    ), order


def padded(rows: sparse.csr_array) -> tuple[Ints, Floats]:
    """A sparse matrix as two rectangular arrays, of columns and of values."""
    lengths = np.diff(rows.indptr)
    used = np.arange(max(int(lengths.max()), 1)) < lengths[:, None]
    column, value = np.zeros(used.shape, dtype=np.int64), np.zeros(used.shape)
    column[used], value[used] = rows.indices, rows.data
    return column, value


def _upper_half(threshold: Floats, slope: Floats, linear: bool) -> np.ndarray | None:
    """Split on the widest coordinate, if the bucket would reject enough candidates to pay for it."""
    ranges = np.append(np.ptp(threshold), np.ptp(slope, axis=0))
    if not ranges.any():
        return None
    if linear:
        waste = len(threshold) * (threshold.max() + slope.max(axis=0).sum()) - threshold.sum() - slope.sum()
    else:
        stress = TYPICAL_STRESS * np.sqrt((slope**2).sum(axis=1))
        bound = threshold.max() + stress.mean() + ranges[1:].sum() / 2
        waste = len(threshold) * special.ndtr(bound) - special.ndtr(threshold + stress).sum()
    if waste < WASTE_WORTH_A_SPLIT:
        return None
    widest = int(ranges.argmax())
    values = slope[:, widest - 1] if widest else threshold
    upper: np.ndarray = values > values.min() + ranges[widest] / 2
    return upper if upper.any() else None
