"""VaR and expected shortfall from a grid, with or without a systematic severity factor.

Everything is computed from the part of the distribution below the VaR and from the exact mean:
ES = VaR + (EL − E[min(L, VaR)]) / (1 − level). So the grid need not reach a rare, huge loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from lossflow.models.analytic.claims import convolve
from lossflow.models.analytic.lattice import Lattice
from lossflow.models.core.arrays import Floats, deposit, split_between
from lossflow.models.formulas.severity import SeverityFactor

# A cumulative probability that misses the level by rounding alone has reached it.
ROUNDING = 1e-13
Weights = Callable[[Floats], tuple[Floats, Floats]]


class GridTail:
    """The loss as it stands on the grid."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.usable = lattice.points if lattice.covers else lattice.points * 3 // 4

    def var(self, level: float) -> float | None:
        """None where the grid ends too soon."""
        reached = self.lattice.cdf[: self.usable] >= level - ROUNDING
        return float(reached.argmax() * self.lattice.unit) if reached.any() else None

    def exceedance(self, losses: Floats) -> Floats:
        index = np.minimum(losses / self.lattice.unit + 1e-9, self.usable - 1).astype(np.int64)
        return np.clip(1 - self.lattice.cdf[index], 0, 1)

    def shortfall_below(self, loss: float, pmf: Floats) -> float:
        """E[(loss − L)⁺], which is linear in `pmf`."""
        count = round(loss / self.lattice.unit)
        return self.lattice.unit * float((pmf[:count] * np.arange(count, 0, -1)).sum())

    def es(self, level: float, var: float) -> float:
        excess = self.lattice.model.mean - var + self.shortfall_below(var, self.lattice.pmf)
        return var + max(excess, 0.0) / (1 - level)

    def offset_between_points(self, level: float, var: float) -> float:
        """What to add to VaR if each point's mass were spread over its step. It makes differences smooth."""
        at = round(var / self.lattice.unit)
        return self.lattice.unit * float(0.5 - (self.lattice.cdf[at] - level) / self.lattice.pmf[at]) if at else 0.0

    def truncation(self, var: float, span: float) -> float:
        """A bound on the probability below `var` that a grid of this span would miss."""
        return 0.0

    def default_weights(self, level: float, var: float) -> Weights:
        """Return a function of the other losses' distribution that gives two arrays over the grid.

        They are what a default of each size adds to E[loss | L = VaR], and to the expected loss outside
        the tail, both per unit of size.
        """
        lattice, at = self.lattice, round(var / self.lattice.unit)
        mass = float(lattice.pmf[at])
        in_tail = (float(lattice.cdf[at]) - level) / mass

        def weights(others: Floats) -> tuple[Floats, Floats]:
            exactly = others[at::-1]
            return exactly / mass, np.cumsum(others[: at + 1])[::-1] - in_tail * exactly

        return weights


class SeverityTail(GridTail):
    """The grid's loss times Λ: the multiplicative convolution of Kurth et al., eq. 10.

    The grid is first thinned to points δ/100 apart on a log scale, keeping the mean. That adds at most
    δ²/40,000 to Λ's variance.
    """

    def __init__(self, lattice: Lattice, factor: SeverityFactor) -> None:
        super().__init__(lattice)
        self.factor = factor
        self._range = np.maximum(factor.from_normal(np.array([10.0, -9.0])), 1e-100) * (1.001, 0.999)
        step = min(math.sqrt(factor.variance), 0.5) / 100
        if factor.family == "beta" and factor.variance > (factor.maximum - 1) / 4:
            step = 2e-4  # so wide a beta piles up at its maximum
        count = math.log(self.usable) / step
        points = np.arange(self.usable, dtype=np.float64)
        self.nodes = points
        if count < self.usable:
            self.nodes = np.append(0, np.unique(np.round(np.geomspace(1, self.usable - 1, int(count) + 2))))
        self.lower, self.upper_share = split_between(self.nodes, points)
        self.loss = self.nodes * lattice.unit
        self.mass = self._thinned(lattice.pmf)

    def _thinned(self, pmf: Floats) -> Floats:
        return deposit(self.lower, self.upper_share, pmf[: self.usable], len(self.nodes))

    def _moment(self, loss: float, order: int) -> Floats:
        """E[Λ^order; Λ·v ≤ loss] at each node v."""
        # Outside Λ's range the answer is 1 or 0, and most nodes lie there.
        first, last = np.maximum(np.searchsorted(self.loss, loss / self._range), 1)
        inside = self.factor.partial_moment(loss / self.loss[first:last], order)
        return np.concatenate([np.ones(first), inside, np.zeros(len(self.loss) - last)])

    def _cdf(self, loss: float) -> float:
        return float((self.mass * self._moment(loss, 0)).sum())

    def var(self, level: float) -> float | None:
        from scipy.optimize import brentq  # a third of a second that most commands do not need

        if self.mass[0] >= level - ROUNDING:
            return 0.0
        if self.mass.sum() <= level:
            return None
        high = max(super().var(level) or 0.0, self.lattice.unit)
        while self._cdf(high) < level:
            high *= 2
        return float(brentq(lambda loss: self._cdf(loss) - level, 0, high, xtol=1e-300, rtol=1e-13, maxiter=2000))

    def exceedance(self, losses: Floats) -> Floats:
        return np.clip([1 - self._cdf(float(loss)) for loss in losses], 0, 1)

    def shortfall_below(self, loss: float, pmf: Floats) -> float:
        mass = self.mass if pmf is self.lattice.pmf else self._thinned(pmf)
        return float((mass * (loss * self._moment(loss, 0) - self.loss * self._moment(loss, 1))).sum())

    def offset_between_points(self, level: float, var: float) -> float:
        return 0.0

    def truncation(self, var: float, span: float) -> float:
        end = np.array([0.75 * span])
        return float(GridTail.exceedance(self, end)[0] * self.factor.partial_moment(var / end, 0)[0])

    def default_weights(self, level: float, var: float) -> Weights:
        # E[Λ | L ≈ VaR] comes from a narrow band, which needs no density and survives a beta's poles.
        band = 1e-4 * math.sqrt(self.factor.variance)
        near = self._moment(var * (1 + band), 1) - self._moment(var * (1 - band), 1)
        kernels = []
        for values in (near, self._moment(var, 1)):
            # Interpolating v·g(v) is the adjoint of thinning, so contributions add up exactly.
            times_loss = np.interp(np.arange(self.usable), self.nodes, values * self.nodes)
            kernels.append(times_loss / np.maximum(np.arange(self.usable), 1))
        total = float((self.mass * self.loss * near).sum())
        kernels[0] *= var / total if total > 0 else 0.0

        def weights(others: Floats) -> tuple[Floats, Floats]:
            at_var, outside = (convolve(k, others[: self.usable][::-1])[self.usable - 1 :] for k in kernels)
            return at_var, outside

        return weights


def tail_of(lattice: Lattice) -> GridTail:
    severity = lattice.model.severity
    return GridTail(lattice) if severity is None else SeverityTail(lattice, severity)
