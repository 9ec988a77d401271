"""The conditional moments of very many obligors, from those of a few.

Within a family, each obligor's conditional mean (or variance) m_i(x) is a smooth function of the economy x, and all
these functions are close to combinations of a few of them. So r representatives n and r anchor economies X_k give

    m_i(x) ≈ Σ_k Σ_n m_i(X_k) · (M⁻¹)_kn · m_n(x),  with M_nk = m_n(X_k),

which is exact at the anchors. This is cross approximation (Bebendorf 2000). Gaussian elimination with full pivoting
picks both kinds from a sample, until no error in it passes a tolerance. Every obligor is then tested in other
economies, and one that does not fit is left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import TINY, Bools, Floats, Ints
from lossflow.models.simulation.compiled import compiled, multiply
from lossflow.models.simulation.drivers import Economy
from lossflow.models.simulation.model import Risks


class Tolerance(NamedTuple):
    """The largest error in the sample, and in any obligor's test, as shares of a typical value."""

    sample: float
    obligor: float


# The variance moves a figure by a few tenths of a percent at most, so it needs far less accuracy than the mean.
MEAN_TOLERANCE = Tolerance(2e-4, 5e-3)
VARIANCE_TOLERANCE = Tolerance(5e-3, 1e-1)
# A sample starts with so many obligors, and doubles while over half of them become representatives.
FIRST_SAMPLE = 40
LARGEST_SAMPLE = 640
ECONOMIES_AN_OBLIGOR = 8
MOST_ECONOMIES = 1280
# Misfits join the sample this many at a time, and so often. Those that are left then are drawn one by one.
MISFITS_A_ROUND = 24
MOST_ROUNDS = 10
# A large family is first tested on this many, which saves most of the passes over it.
FIRST_TEST = 1000
# The test's economies, by their rank among the sample's from the mildest to the worst.
TEST_RANKS = np.array([0.2, 0.5, 0.75, 0.88, 0.96, 0.995])
# An economy milder than this share of them all is held to that one's absolute error: it adds next to no loss.
MILD_SHARE = 0.3
# Likewise for an obligor that is this much safer than its family's mean. Its relative error would swamp the fit.
SAFE_SHARE = 1e-3
# Past so many representatives, the tolerances grow with the square of their number, up to the second multiple.
# Errors then fall slowly, as under many weights or PDs that reach 1, but they mostly cancel in any sum.
ORDINARY_RANK = 20
MOST_LOOSENING = 20
# The moments of so many obligors at the anchors stay within a processor's cache.
OBLIGORS_A_TILE = 3000


@dataclass(frozen=True, eq=False)
class Basis:
    """For one moment of one family. `representatives` index the book, and `inverse` is M⁻¹, anchors × those."""

    representatives: Ints
    anchors: Economy
    inverse: Floats


@dataclass(frozen=True, eq=False)
class Family:
    """The obligors that depend on the same factors: their indices in the book, and their risks in that order."""

    members: Ints
    risks: Risks

    def part(self, places: Ints) -> Family:
        return Family(self.members[places], self.risks.select(places))

    def moments(self, places: Ints, economies: Economy, variance: bool) -> Iterator[tuple[Ints, Floats]]:
        """Some of the `places` among the members at a time, with their moments as economies × those."""
        for start in range(0, len(places), OBLIGORS_A_TILE):
            tile = places[start : start + OBLIGORS_A_TILE]
            yield tile, self.risks.select(tile).moments(economies, variance)


@dataclass(frozen=True, eq=False)
class Table:
    """One moment of all the tabulated obligors, with a basis for each family."""

    variance: bool
    families: tuple[Family, ...]
    bases: tuple[Basis, ...]

    @property
    def representatives(self) -> Ints:
        return np.concatenate([basis.representatives for basis in self.bases])

    def weights(self, multiplier: Floats) -> Floats:
        """Sums × representatives: the W with Σ_i multiplier_i·m_i(x) = Σ_n W_n·m_n(x).

        `multiplier` is sums × the book's obligors.
        """
        weights = []
        for family, basis in zip(self.families, self.bases, strict=True):
            own = multiplier.take(family.members, axis=1)
            at_anchors = np.zeros((len(own), len(basis.inverse)))
            for places, moments in family.moments(np.flatnonzero(own.any(axis=0)), basis.anchors, self.variance):
                at_anchors += np.einsum("si,ki->sk", own.take(places, axis=1), moments)
            weights.append(multiply(at_anchors, basis.inverse))
        return np.hstack(weights)

    def spread(self, figures: Floats) -> Iterator[Floats]:
        """From figures × representatives to figures × obligors, some at a time in the order of the families.

        It is as good as the table for any figure that is linear in m(x), such as a sum over scenarios.
        """
        ends = np.cumsum([len(basis.representatives) for basis in self.bases])
        for family, basis, own in zip(self.families, self.bases, np.hsplit(figures, ends[:-1]), strict=True):
            by_anchor = multiply(own, basis.inverse.T)
            for _, moments in family.moments(np.arange(len(family.members)), basis.anchors, self.variance):
                yield multiply(by_anchor, moments)


@dataclass(frozen=True, eq=False)
class Tables:
    """`holds` says, by obligor of the book, who is in them."""

    mean: Table
    variance: Table
    holds: Bools

    @property
    def members(self) -> Ints:
        """In the order of the families."""
        return np.concatenate([family.members for family in self.mean.families])

    @property
    def representatives(self) -> int:
        return len(self.mean.representatives) + len(self.variance.representatives)


def tabulate(risks: Risks, families: Sequence[Ints], economies: Economy, obligors: int, most: int) -> Tables | None:
    """Tables of the `families`, in a book of so many `obligors`. None if they need over `most` representatives.

    `economies` are MOST_ECONOMIES that span those of the simulation, in no order.
    """
    holds = np.zeros(obligors, dtype=bool)
    fitted = []
    needed = 0
    for members in families:
        family, of_mean = _fit(Family(members, risks.select(members)), economies, variance=False)
        family, of_variance = _fit(family, economies, variance=True)
        fitted.append((family, of_mean, of_variance))
        holds[family.members] = True
        needed += len(of_mean.representatives) + len(of_variance.representatives)
        if needed > most:
            return None
    kept, of_means, of_variances = zip(*fitted, strict=True)
    return Tables(Table(False, kept, of_means), Table(True, kept, of_variances), holds)


def _fit(family: Family, economies: Economy, *, variance: bool) -> tuple[Family, Basis]:
    """A basis, and the family without those whom it does not fit."""
    tolerance = VARIANCE_TOLERANCE if variance else MEAN_TOLERANCE
    members = len(family.members)
    sample = evenly(members, FIRST_SAMPLE)
    rounds = 0
    while True:
        rounds += 1
        tried = economies.select(slice(ECONOMIES_AN_OBLIGOR * max(len(sample), FIRST_SAMPLE)))
        fit = _Fit.of(family.part(sample), tried, variance, tolerance.sample)
        if len(sample) == members:
            return family, fit.basis
        can_grow = rounds < MOST_ROUNDS and len(sample) < LARGEST_SAMPLE
        if can_grow and 2 * len(fit.basis.representatives) > len(sample):
            sample = np.union1d(sample, evenly(members, 2 * len(sample)))
            continue
        misfits = fit.misfits(family, evenly(members, FIRST_TEST), tolerance.obligor)
        if members > FIRST_TEST and not (can_grow and len(misfits)):
            misfits = fit.misfits(family, np.arange(members), tolerance.obligor)
        if not len(misfits):
            return family, fit.basis
        if not can_grow:
            return family.part(np.delete(np.arange(members), misfits)), fit.basis
        sample = np.union1d(sample, misfits[evenly(len(misfits), MISFITS_A_ROUND)])


def evenly(count: int, most: int) -> Ints:
    """At most so many of the indices below `count`, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A basis and its test.

    `economies` are the anchors and then those of the test. `from_anchors` takes the moments in the first to those in
    the second, each of which has a `harshness`.
    """

    basis: Basis
    variance: bool
    economies: Economy
    from_anchors: Floats
    harshness: Floats

    @classmethod
    def of(cls, sample: Family, tried: Economy, variance: bool, tolerance: float) -> _Fit:
        """Errors are relative: moments are divided by each obligor's typical value, and each economy's harshness."""
        moments = sample.risks.moments(tried, variance)
        size = sample.risks.size() ** (2 if variance else 1)
        rates = np.abs(moments) / np.maximum(size, TINY)
        harshness = rates.mean(axis=1)
        mildest_first = np.argsort(harshness, kind="stable")
        tested = mildest_first[(TEST_RANKS * len(harshness)).astype(int)]
        harshness = np.maximum(harshness, max(harshness[mildest_first[int(MILD_SHARE * len(harshness))]], TINY))
        typical = np.maximum(size * np.maximum((rates / harshness[:, None]).mean(axis=0), SAFE_SHARE), TINY)
        scaled = moments / typical / harshness[:, None]
        anchors, chosen = _pivots(scaled.copy(), tolerance, LARGEST_SAMPLE // 2)
        inverse = _inverse(scaled[np.ix_(anchors, chosen)].T.copy()) / harshness[anchors, None] / typical[chosen]
        basis = Basis(sample.members[chosen], tried.select(anchors), inverse)
        from_anchors = multiply(moments[np.ix_(tested, chosen)], inverse.T)
        return cls(basis, variance, tried.select(np.append(anchors, tested)), from_anchors, harshness[tested])

    def misfits(self, family: Family, places: Ints, tolerance: float) -> Ints:
        """Those of the `places` among the members whose mean relative error is over the tolerance."""
        tolerance *= _loosening(len(self.basis.representatives))
        negligible = tolerance * SAFE_SHARE * family.risks.size() ** (2 if self.variance else 1)
        fails = [np.zeros(0, dtype=np.int64)]
        for tile, moments in family.moments(places, self.economies, self.variance):
            at_anchors = moments[: -len(self.harshness)]
            true = moments[-len(self.harshness) :]
            excess = np.abs(multiply(self.from_anchors, at_anchors) - true) - tolerance * np.abs(true)
            mean_excess = np.einsum("ki,k->i", excess, 1 / self.harshness) / len(true)
            fails.append(tile[mean_excess > negligible[tile]])
        return np.concatenate(fails)


@compiled
def _loosening(rank: int) -> float:
    return min(max(rank / ORDINARY_RANK, 1) ** 2, MOST_LOOSENING)


@compiled
def _pivots(residual: Floats, tolerance: float, most: int) -> tuple[Ints, Ints]:
    """The rows and columns that elimination takes, the largest entry first, until none passes the tolerance."""
    rows = np.empty(min(most, *residual.shape), dtype=np.int64)
    columns = np.empty_like(rows)
    largest = np.empty(residual.shape[1])
    multiple = np.zeros(residual.shape[1])
    column = 0
    for rank in range(len(rows)):
        largest[:] = 0
        for row in range(len(residual)):
            leading = residual[row, column]
            for other in range(len(multiple)):
                residual[row, other] -= leading * multiple[other]
                largest[other] = max(largest[other], abs(residual[row, other]))
        column = int(largest.argmax())
        if largest[column] <= tolerance * _loosening(rank):
            return rows[:rank], columns[:rank]
        rows[rank] = np.abs(residual[:, column]).argmax()
        columns[rank] = column
        multiple = residual[rows[rank]] / residual[rows[rank], column]
    return rows, columns


@compiled
def _inverse(matrix: Floats) -> Floats:
    """By Gauss and Jordan, overwriting a matrix in the order of its pivots. LAPACK's bits may depend on threads."""
    size = len(matrix)
    inverse = np.eye(size)
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        for column in range(size):
            matrix[pivot, column] *= scale
            inverse[pivot, column] *= scale
        for row in range(size):
            multiple = matrix[row, pivot] if row != pivot else 0.0
            for column in range(size):
                matrix[row, column] -= multiple * matrix[pivot, column]
                inverse[row, column] -= multiple * inverse[pivot, column]
    return inverse
