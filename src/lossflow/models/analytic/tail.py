"""VaR and expected shortfall from a grid, with or without a systematic severity factor.

Everything is computed from the part of the distribution below the VaR and from the exact mean:

    ES = VaR + E[(L − VaR)⁺] / (1 − level),  where  E[(L − VaR)⁺] = EL − VaR + E[(VaR − L)⁺].

So the grid need not reach a rare, huge loss.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossflow.models.analytic.grid import ON_GRID, convolve
from lossflow.models.analytic.lattice import Lattice
from lossflow.models.core.arrays import Floats, deposit, split_between
from lossflow.models.formulas.severity import SeverityFactor

# A cumulative probability that misses the level by rounding alone has reached it.
ROUNDING = 1e-13
# How much of a grid that ends inside the distribution is read. Beyond it, damping magnifies rounding by over exp(9).
USABLE_SHARE = 0.75

# Under a severity factor the grid is thinned to this many nodes in each δ of log loss. Splitting the mass between
# them keeps its mean, and adds at most δ² / 40,000 to Λ's variance.
NODES_PER_VOLATILITY = 100
# A higher δ than this does not widen the nodes further, so they are never more than 0.5% apart.
HIGHEST_SPACING_VOLATILITY = 0.5
# A beta with more than this share of its greatest possible variance, maximum − 1, is wide: its mass nears or piles
# up at its maximum. That edge does not smooth the nodes, so they must lie as close as the solver's tolerance.
WIDE_BETA_SHARE = 0.25
WIDE_BETA_SPACING = 2e-4
# Λ is taken to lie between its quantiles at these normal scores, which leave out probabilities of 1e-19 and 8e-24.
LOWEST_NORMAL_SCORE = -9.0
HIGHEST_NORMAL_SCORE = 10.0
# That range is widened by this share, so that rounding at its ends, such as a beta's maximum, cuts off no node.
RANGE_MARGIN = 0.001
# The lowest quantile of a wide gamma or beta underflows to 0, and losses are divided by it.
SMALLEST_SEVERITY = 1e-100
# VaR is found to nearly all its digits, whatever the currency: the search's absolute tolerance is all but off, and
# it has iterations enough to bisect down to that.
VAR_RELATIVE_TOLERANCE = 1e-13
VAR_ABSOLUTE_TOLERANCE = 1e-300
VAR_ITERATIONS = 2000
# "L = VaR" is read as L within this many δ of VaR, in relative terms. Wider blurs it, and narrower loses digits.
VAR_BAND = 1e-4


class DefaultWeights(NamedTuple):
    """What one expected default adds for each unit of its size, as arrays over the sizes 0, 1, 2, … of the grid.

    `at_var` adds to E[L_i | L = VaR], and `outside_tail` to E[L_i; L is not in the tail]. Sizes beyond the end of
    the arrays add nothing.
    """

    at_var: Floats
    outside_tail: Floats


# From the distribution of the other losses, as `Lattice.given_a_default` yields it.
WeighDefaults = Callable[[Floats], DefaultWeights]


def expected_shortfall(level: float, var: float, mean: float, shortfall_below_var: float) -> float:
    """ES by the formula at the top of this module, from E[(VaR − L)⁺]."""
    excess_over_var = mean - var + shortfall_below_var
    return var + max(excess_over_var, 0.0) / (1 - level)


class GridTail:
    """The loss as it stands on the grid. Only the first `usable` points are read."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.usable = usable_points(lattice)

    def var(self, level: float) -> float | None:
        """The smallest loss whose cumulative probability reaches the level, or None where the grid ends too soon."""
        reached = self.lattice.cdf[: self.usable] >= level - ROUNDING
        return float(reached.argmax() * self.lattice.unit) if reached.any() else None

    def exceedance(self, losses: Floats) -> Floats:
        """P(L > loss) for each of the losses."""
        point = np.minimum(losses / self.lattice.unit + ON_GRID, self.usable - 1).astype(np.int64)
        return np.clip(1 - self.lattice.cdf[point], 0, 1)

    def shortfall_below(self, loss: float, pmf: Floats) -> float:
        """E[(loss − L)⁺]. It is linear in `pmf`, so a derivative of the pmf gives its derivative."""
        point = round(loss / self.lattice.unit)
        steps_below = np.arange(point, 0, -1)
        return self.lattice.unit * float((pmf[:point] * steps_below).sum())

    def es(self, level: float, var: float) -> float:
        mean = self.lattice.model.mean_with_recovery
        return expected_shortfall(level, var, mean, self.shortfall_below(var, self.lattice.pmf))

    def offset_between_points(self, level: float, var: float) -> float:
        """What to add to VaR if each point's mass were spread over its step. It makes differences smooth."""
        var_point = round(var / self.lattice.unit)
        if var_point == 0:
            return 0.0
        return self.lattice.unit * (0.5 - self._share_in_tail(level, var_point))

    def _share_in_tail(self, level: float, var_point: int) -> float:
        """The share of the probability at the VaR that lies beyond the level."""
        return float((self.lattice.cdf[var_point] - level) / self.lattice.pmf[var_point])

    def truncation(self, var: float, span: float) -> float:
        """A bound on the probability below `var` that a grid of this span would miss. Without severity it is 0."""
        return 0.0

    def default_weights(self, level: float, var: float) -> WeighDefaults:
        """The weights for contributions at one level.

        With a default of size k the loss is at the VaR if the other losses are VaR − k. It is outside the tail if
        they are at most that, but for the share of the probability at the VaR that belongs to the tail.
        """
        var_point = round(var / self.lattice.unit)
        mass_at_var = float(self.lattice.pmf[var_point])
        share_in_tail = self._share_in_tail(level, var_point)

        def weigh(other_losses: Floats) -> DefaultWeights:
            exactly_var = other_losses[var_point::-1]
            at_most_var = np.cumsum(other_losses[: var_point + 1])[::-1]
            return DefaultWeights(exactly_var / mass_at_var, at_most_var - share_in_tail * exactly_var)

        return weigh


class SmoothTail(GridTail, ABC):
    """A loss L that has a continuous distribution given the grid's loss v, which a factor Λ scales.

    Its distribution is a sum over `nodes`: some of the grid's points, to which the grid is first thinned.
    """

    def __init__(self, lattice: Lattice, nodes: Floats) -> None:
        super().__init__(lattice)
        self._nodes = nodes
        self._lower, self._upper_share = split_between(nodes, np.arange(self.usable, dtype=np.float64))
        self._node_loss = nodes * lattice.unit
        self._node_mass = self._thinned(lattice.pmf)

    @abstractmethod
    def with_severity_variance(self, variance: float) -> SmoothTail:
        """The tail at a slightly different δ². It keeps the nodes, so that a difference shows δ² alone."""

    @abstractmethod
    def _probability_below(self, loss: float) -> Floats:
        """P(L ≤ loss | v) at each node v."""

    def _thinned(self, pmf: Floats) -> Floats:
        return deposit(self._lower, self._upper_share, pmf[: self.usable], len(self._nodes))

    def _mass_on_nodes(self, pmf: Floats) -> Floats:
        return self._node_mass if pmf is self.lattice.pmf else self._thinned(pmf)

    def _cdf(self, loss: float) -> float:
        return float((self._node_mass * self._probability_below(loss)).sum())

    def var(self, level: float) -> float | None:
        from scipy.optimize import brentq  # a third of a second that most commands do not need

        if self._cdf(0.0) >= level - ROUNDING:
            return 0.0
        if self._node_mass.sum() <= level:
            return None
        upper_bound = max(super().var(level) or 0.0, self.lattice.unit)
        while self._cdf(upper_bound) < level:
            upper_bound *= 2
        root = brentq(
            lambda loss: self._cdf(loss) - level,
            0,
            upper_bound,
            xtol=VAR_ABSOLUTE_TOLERANCE,
            rtol=VAR_RELATIVE_TOLERANCE,
            maxiter=VAR_ITERATIONS,
        )
        return float(root)

    def exceedance(self, losses: Floats) -> Floats:
        return np.clip([1 - self._cdf(float(loss)) for loss in losses], 0, 1)

    def offset_between_points(self, level: float, var: float) -> float:
        """The loss is continuous, so VaR is not held to the points."""
        return 0.0

    def _weigher(self, at_var: Floats, outside_tail: Floats) -> WeighDefaults:
        """From what a default weighs where it makes the grid's loss v, for each v on the grid."""

        def weigh(other_losses: Floats) -> DefaultWeights:
            return DefaultWeights(
                self._averaged_over(other_losses, at_var), self._averaged_over(other_losses, outside_tail)
            )

        return weigh

    def _on_every_point(self, node_values: Floats) -> Floats:
        """g(v) on the whole grid. Interpolating v·g(v) retraces the thinning, so contributions add up exactly."""
        points = np.arange(self.usable)
        times_loss = np.interp(points, self._nodes, node_values * self._nodes)
        return np.asarray(times_loss / np.maximum(points, 1))

    def _averaged_over(self, other_losses: Floats, weight: Floats) -> Floats:
        """Σ_j other_losses[j]·weight[j + k] for each size k."""
        return convolve(weight, other_losses[: self.usable][::-1])[self.usable - 1 :]


class SeverityTail(SmoothTail):
    """The grid's loss v times the severity factor Λ: F(x) = p(0) + Σ p(v)·F_Λ(x / v) (Kurth et al., eq. 10).

    The nodes are equally spaced in log v.
    """

    def __init__(self, lattice: Lattice, factor: SeverityFactor) -> None:
        super().__init__(lattice, logarithmic_nodes(usable_points(lattice), node_spacing(factor)))
        self.factor = factor
        quantiles = factor.from_normal(np.array([LOWEST_NORMAL_SCORE, HIGHEST_NORMAL_SCORE]))
        lowest, highest = np.maximum(quantiles, SMALLEST_SEVERITY)
        self._lowest_severity = lowest * (1 - RANGE_MARGIN)
        self._highest_severity = highest * (1 + RANGE_MARGIN)

    def with_severity_variance(self, variance: float) -> SeverityTail:
        moved = copy.copy(self)
        moved.factor = replace(self.factor, variance=variance)
        return moved

    def _partial_moment(self, loss: float, order: int) -> Floats:
        """E[Λ^order; Λ·v ≤ loss] at each node v, for order 0 or 1."""
        # Outside Λ's range the answer is 1 or 0, and most nodes lie there. At the node v = 0 it is always 1.
        first = max(int(np.searchsorted(self._node_loss, loss / self._highest_severity)), 1)
        last = max(int(np.searchsorted(self._node_loss, loss / self._lowest_severity)), 1)
        inside = self.factor.partial_moment(loss / self._node_loss[first:last], order)
        return np.concatenate([np.ones(first), inside, np.zeros(len(self._nodes) - last)])

    def _probability_below(self, loss: float) -> Floats:
        return self._partial_moment(loss, 0)

    def shortfall_below(self, loss: float, pmf: Floats) -> float:
        """E[(loss − Λ·v)⁺] = Σ p(v)·(loss·P(Λ·v ≤ loss) − v·E[Λ; Λ·v ≤ loss])."""
        mass = self._mass_on_nodes(pmf)
        probability_below = self._partial_moment(loss, 0)
        mean_below = self._node_loss * self._partial_moment(loss, 1)
        return float((mass * (loss * probability_below - mean_below)).sum())

    def truncation(self, var: float, span: float) -> float:
        """The terms that eq. 10 leaves out beyond the grid's usable end add up to P(v > end)·F_Λ(var / end) at most."""
        end = np.array([USABLE_SHARE * span])
        beyond_end = GridTail.exceedance(self, end)[0]
        scaled_below_var = self.factor.partial_moment(var / end, 0)[0]
        return float(beyond_end * scaled_below_var)

    def default_weights(self, level: float, var: float) -> WeighDefaults:
        """The weights for contributions at one level.

        A default of size k loses Λ·k. So where it makes the grid's loss v, it weighs E[Λ; Λ·v ≈ VaR] at the VaR and
        E[Λ; Λ·v ≤ VaR] outside the tail. The first is scaled so that the contributions add up to VaR.
        """
        # A narrow band about the VaR needs no density, and survives a beta's poles.
        band = VAR_BAND * math.sqrt(self.factor.variance)
        in_band = self._partial_moment(var * (1 + band), 1) - self._partial_moment(var * (1 - band), 1)
        loss_in_band = float((self._node_mass * self._node_loss * in_band).sum())
        scale_to_var = var / loss_in_band if loss_in_band > 0 else 0.0
        at_var = self._on_every_point(in_band) * scale_to_var
        outside_tail = self._on_every_point(self._partial_moment(var, 1))
        return self._weigher(at_var, outside_tail)


def usable_points(lattice: Lattice) -> int:
    return lattice.points if lattice.covers else int(lattice.points * USABLE_SHARE)


def node_spacing(factor: SeverityFactor) -> float:
    """The gap between neighbouring nodes, in log loss."""
    if factor.family == "beta" and factor.variance > WIDE_BETA_SHARE * (factor.maximum - 1):
        return WIDE_BETA_SPACING
    return min(math.sqrt(factor.variance), HIGHEST_SPACING_VOLATILITY) / NODES_PER_VOLATILITY


def logarithmic_nodes(points: int, spacing: float) -> Floats:
    """Point 0, and grid points about `spacing` apart in log loss. All points, where thinning would save none."""
    intervals = math.log(points) / spacing
    if intervals >= points:
        return np.arange(points, dtype=np.float64)
    spaced = np.geomspace(1, points - 1, int(intervals) + 2)
    return np.append(0, np.unique(np.round(spaced)))
