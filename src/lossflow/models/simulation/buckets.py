"""Obligors sorted into buckets of like risk, so that one bound on a bucket's conditional PDs is close to them all.

The buckets decide how fast defaults are drawn, and which random numbers an obligor meets. They do not change
any obligor's probability of default.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from lossflow.models.core.arrays import Bools, Floats, Ints, distinct_rows, sum_by

# Unsigned indices spare numba a test for negative ones at every access.
Indices = NDArray[np.uint32]

# Rejected candidates a scenario. A bucket costs about a third of one, and a split halves the waste.
WASTE_WORTH_A_SPLIT = 0.5
# The waste is judged in a mildly bad economy, this many standard deviations from the mean. A tuning choice:
# more gives smaller buckets, which are faster in bad scenarios and slower in good ones.
TYPICAL_STRESS = 0.7


class Buckets(NamedTuple):
    """Each obligor's conditional PD as a function of the economy. Obligors are in the order of their buckets.

    An obligor has one term m for each factor that it depends on. Obligor i of bucket b has

        score = threshold[i] / S + Σ_m slope[m, i] · factor[factor_index[m, b]],

    and the conditional PD Φ(score), or min(score, 1) when `linear`. An infinite threshold is a certain default.

    Attributes
    ----------
    start
        Bucket b holds the obligors from `start[b]` up to, but not including, `start[b + 1]`.
    factor_index
        Terms × buckets. All members of a bucket depend on the same factors.
    highest_threshold, lowest_slope, highest_slope
        The extremes among the members: by bucket, and terms × buckets.
    threshold, slope
        By obligor, and terms × obligors.
    linear
        True for gamma sectors, and False for latent variables.
    """

    start: Ints
    factor_index: Indices
    highest_threshold: Floats
    lowest_slope: Floats
    highest_slope: Floats
    threshold: Floats
    slope: Floats
    linear: bool


def make_buckets(
    threshold: Floats, slopes: sparse.csr_array, exposure: Floats, *, linear: bool
) -> tuple[Buckets, Ints]:
    """Group obligors by the factors that they depend on, and split each group until its members are alike.

    Parameters
    ----------
    threshold, slopes, linear
        As in `Buckets`, in the book's order. `slopes` is obligors × factors, with sorted indices.
    exposure
        By obligor. It only breaks ties, so that the file's row order does not affect the result.

    Returns
    -------
    buckets
    order
        The book's index of each obligor in the buckets.
    """
    factor_index, slope = padded(slopes)
    # An obligor that has already defaulted has an infinite threshold, and would be like no other in its group.
    _, factor_set = distinct_rows(*factor_index.T, np.isposinf(threshold))
    by_risk = np.lexsort((exposure, *slope.T, threshold, factor_set))
    groups = np.split(by_risk, np.flatnonzero(np.diff(factor_set[by_risk])) + 1)
    members = _split_until_alike(groups, threshold, slope, linear)

    order = np.concatenate(members)
    start = np.cumsum([0, *map(len, members)])
    first_member = start[:-1]
    threshold = threshold[order]
    slope = slope[order]
    # The kernel runs through one term at a time, so each term's values are copied to lie together in memory.
    buckets = Buckets(
        start=start,
        factor_index=factor_index[order[first_member]].T.astype(np.uint32, order="C"),
        highest_threshold=np.maximum.reduceat(threshold, first_member),
        lowest_slope=np.minimum.reduceat(slope, first_member).T.copy(),
        highest_slope=np.maximum.reduceat(slope, first_member).T.copy(),
        threshold=threshold,
        slope=slope.T.copy(),
        linear=linear,
    )
    return buckets, order


def scaled_rows(rows: sparse.csr_array, factor: Floats) -> sparse.csr_array:
    """Each row times its factor, with sorted indices and no stored zeros."""
    scaled = rows.sorted_indices()
    scaled.data *= np.repeat(factor, np.diff(rows.indptr))
    scaled.eliminate_zeros()
    return scaled


def column_sums(rows: sparse.csr_array, order: Ints) -> Floats:
    """With the rows added in `order`."""
    column, value = padded(rows)
    return sum_by(column[order].ravel(), value[order].ravel(), rows.shape[1])


def padded(rows: sparse.csr_array) -> tuple[Ints, Floats]:
    """A sparse matrix as two rectangular arrays, of column indices and of values. Short rows end in zeros."""
    lengths = np.diff(rows.indptr)
    if (lengths == 1).all():
        return rows.indices.astype(np.int64)[:, None], rows.data[:, None]
    width = max(int(lengths.max()), 1)
    used = np.arange(width) < lengths[:, None]
    column = np.zeros(used.shape, dtype=np.int64)
    column[used] = rows.indices
    value = np.zeros(used.shape)
    value[used] = rows.data
    return column, value


def _split_until_alike(groups: list[Ints], threshold: Floats, slope: Floats, linear: bool) -> list[Ints]:
    """Each bucket's members. They keep the groups' order, with a lower half before its upper half."""
    pending = groups[::-1]
    finished = []
    while pending:
        members = pending.pop()
        upper = _upper_half(threshold[members], slope[members], linear)
        if upper is None:
            finished.append(members)
        else:
            pending += [members[upper], members[~upper]]
    return finished


def _upper_half(threshold: Floats, slope: Floats, linear: bool) -> Bools | None:
    """The members above the middle of the widest range, of threshold or slope. None if a split would not pay."""
    if np.isposinf(threshold[0]):
        return None
    coordinates = np.column_stack([threshold, slope])
    ranges = np.ptp(coordinates, axis=0)
    if not ranges.any() or _rejected_candidates(threshold, slope, linear) < WASTE_WORTH_A_SPLIT:
        return None
    widest = int(ranges.argmax())
    values = coordinates[:, widest]
    upper: Bools = values > values.min() + ranges[widest] / 2
    # Between neighbouring floats, the middle may round to the highest value.
    return upper if upper.any() else None


def _rejected_candidates(threshold: Floats, slope: Floats, linear: bool) -> float:
    """A rough Σ (the bucket's bound − the member's own PD) in a typical scenario."""
    members = len(threshold)
    if linear:
        # Every gamma factor is at its mean of 1.
        bound = threshold.max() + slope.max(axis=0).sum()
        return float(members * bound - threshold.sum() - slope.sum())
    stress = TYPICAL_STRESS * np.sqrt((slope**2).sum(axis=1))
    highest_score = threshold.max() + stress.mean() + np.ptp(slope, axis=0).sum() / 2
    return float(members * special.ndtr(highest_score) - special.ndtr(threshold + stress).sum())
