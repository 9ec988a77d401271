"""VaR and expected shortfall of L = Λ·v + Y: the grid's loss v under its severity factor, plus defaulted loans.

This extends Kurth et al., eq. 10, and the method is lossflow's own. Λ and Y rise with two normal scores of
correlation ρ, which are written in independent normals U and W as

    Z_Λ = c·U + s·W,   Z_Y = c·U − s·W,   with c = √((1 + ρ) / 2) and s = √((1 − ρ) / 2).

Given W and v, the loss rises with U. So it exceeds x where U exceeds the root of Λ·v + Y = x, which is read from a
table. The result is smooth in W even if one of the two risks is tiny, so a short sum over W is enough.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.analytic.claims import RecoveryRisk
from lossflow.models.analytic.lattice import Lattice
from lossflow.models.analytic.tail import (
    SMALLEST_SEVERITY,
    USABLE_SHARE,
    VAR_BAND,
    GridTail,
    SmoothTail,
    WeighDefaults,
    logarithmic_nodes,
    node_spacing,
    usable_points,
)
from lossflow.models.core.arrays import Floats
from lossflow.models.formulas.marginals import Marginals
from lossflow.models.formulas.severity import SeverityFactor

# The values of U in the table. Beyond them lies a probability of 1e-19, and linear interpolation between them errs
# by (step × U)² / 8 of a tail probability, or 1e-4 at U = 3.5.
SCORES = np.linspace(-9, 9, 18 * 128 + 1)
# The sum over W leaves out a probability of 3e-12 beyond ± this.
CROSS_SCORE_LIMIT = 7
# Its terms are about as smooth as a normal density of deviation c, and its step is this share of c.
CROSS_STEP = 0.7
# As ρ nears −1 that step would vanish. This floor bounds the sum at about 100 terms.
LOWEST_CORRELATION = -0.9
# From here W moves a score by less than 0.001, and is left out.
FULL_CORRELATION = 1 - 2e-6
# The band about VaR is at least this share of it, so that it holds the root however small the recovery risk is.
NARROWEST_BAND = 1e-10
# A solution uses one table, and the slope by δ² two more.
CACHED_TABLES = 3


class _Beyond(NamedTuple):
    """P(A), E[Λ; A] and E[Y; A] for some events A in which the loss is high."""

    probability: Floats
    severity: Floats
    recovery: Floats


class _Slice(NamedTuple):
    """One value of W: its probability, Λ and Y at each of SCORES, and their moments where U lies above that score."""

    probability: float
    severity: Floats
    recovery: Floats
    above: _Beyond


@lru_cache(CACHED_TABLES)
def _table(severity: SeverityFactor | None, recovery: RecoveryRisk) -> tuple[_Slice, ...]:
    # Without a severity factor Λ is 1, and U can be Y's own score.
    correlation = max(recovery.score_correlation, LOWEST_CORRELATION) if severity else 1.0
    along = math.sqrt((1 + correlation) / 2)
    across = math.sqrt(max(1 - correlation, 0) / 2)
    step = CROSS_STEP * along
    steps_a_side = 0 if correlation >= FULL_CORRELATION else math.ceil(CROSS_SCORE_LIMIT / step)
    cross_scores = step * np.arange(-steps_a_side, steps_a_side + 1)
    marginals = Marginals.of([severity or SeverityFactor(0.0), recovery.factor])
    probability_above = special.ndtr(-SCORES)

    slices = []
    for cross_score, probability in zip(cross_scores, special.softmax(-(cross_scores**2) / 2), strict=True):
        factors = marginals(along * SCORES[:, None] + across * cross_score * np.array([1, -1]))
        severities = np.maximum(factors[:, 0], SMALLEST_SEVERITY)
        recoveries = recovery.amount * factors[:, 1]
        above = _Beyond(probability_above, _mean_above(severities), _mean_above(recoveries))
        slices.append(_Slice(float(probability), severities, recoveries, above))
    return tuple(slices)


def _mean_above(values: Floats) -> Floats:
    """E[f(U); U > u] at each u of SCORES, from f there. It is summed from the top, so the tail keeps its digits."""
    cell_probability = -np.diff(special.ndtr(-SCORES))
    cell_mean = (values[:-1] + values[1:]) / 2
    return np.append(np.cumsum((cell_probability * cell_mean)[::-1])[::-1], 0)


def _roots(part: _Slice, loss: float) -> tuple[Floats, slice]:
    """The ascending values of v at which Λ·v + Y equals `loss`, and the scores at which it does.

    That v rises as the score falls, from the first score at which Y alone passes the loss.
    """
    highest = min(int(np.searchsorted(part.recovery, loss, side="right")), len(SCORES) - 1)
    scores = slice(highest, None, -1)
    return (loss - part.recovery[scores]) / part.severity[scores], scores


def _beyond(table: tuple[_Slice, ...], loss: float, grid_losses: Floats) -> _Beyond:
    """The moments where Λ·v + Y exceeds `loss`, for each v of `grid_losses`."""
    total = _Beyond(*np.zeros((3, len(grid_losses))))
    for part in table:
        roots, scores = _roots(part, loss)
        for moment, above in zip(total, part.above, strict=True):
            moment += part.probability * np.interp(grid_losses, roots, above[scores])
    return total


def _probability_beyond(table: tuple[_Slice, ...], loss: float, grid_losses: Floats) -> Floats:
    """The first of those moments alone. The search for VaR needs no other, and spends most of the time."""
    total = np.zeros(len(grid_losses))
    for part in table:
        roots, scores = _roots(part, loss)
        total += part.probability * np.interp(grid_losses, roots, part.above.probability[scores])
    return total


def _nodes(lattice: Lattice, severity: SeverityFactor | None, recovery: RecoveryRisk) -> Floats:
    """Equally spaced nodes that Y smooths, or the logarithmic ones that Λ smooths if those are fewer."""
    points = usable_points(lattice)
    stride = max(recovery.amount * node_spacing(recovery.factor) // lattice.unit, 1.0)
    nodes = np.append(np.arange(0, points - 1, stride), points - 1)
    if severity is None:
        return nodes
    return min(nodes, logarithmic_nodes(points, node_spacing(severity)), key=len)


class RecoveryTail(SmoothTail):
    """F(x) = Σ p(v)·P(Λ·v + Y ≤ x). Without a `severity` factor Λ is 1."""

    def __init__(self, lattice: Lattice, severity: SeverityFactor | None, recovery: RecoveryRisk) -> None:
        super().__init__(lattice, _nodes(lattice, severity, recovery))
        self._severity = severity
        self._recovery = recovery
        self._table = _table(severity, recovery)

    def with_severity_variance(self, variance: float) -> RecoveryTail:
        moved = copy.copy(self)
        if self._severity is not None:
            moved._table = _table(replace(self._severity, variance=variance), self._recovery)
        return moved

    def _beyond(self, loss: float) -> _Beyond:
        return _beyond(self._table, loss, self._node_loss)

    def _probability_below(self, loss: float) -> Floats:
        # Y is positive, but a very skewed one underflows to 0 in the table.
        if loss <= 0:
            return np.zeros(len(self._nodes))
        return 1 - _probability_beyond(self._table, loss, self._node_loss)

    def shortfall_below(self, loss: float, pmf: Floats) -> float:
        """E[(loss − L)⁺] = Σ p(v)·(loss − E[L | v] + E[(L − loss)⁺ | v]), in which only the last term is tabulated."""
        beyond = self._beyond(loss)
        mean = self._node_loss + self._recovery.amount
        excess = self._node_loss * beyond.severity + beyond.recovery - loss * beyond.probability
        return float(self._mass_on_nodes(pmf) @ (loss - mean + excess))

    def truncation(self, var: float, span: float) -> float:
        """The terms beyond the grid's usable end add up to P(v > end)·P(Λ·end + Y ≤ var) at most."""
        end = np.array([USABLE_SHARE * span])
        beyond_end = GridTail.exceedance(self, end)[0]
        return float(beyond_end * (1 - _probability_beyond(self._table, var, end)[0]))

    def _at_var(self, var: float) -> _Beyond:
        """The moments in a narrow band about the VaR, scaled so that the loss in that band comes to the VaR."""
        deviation = self._recovery.amount * math.sqrt(self._recovery.factor.variance)
        band = max(VAR_BAND * min(deviation, var), NARROWEST_BAND * var)
        in_band = _Beyond(*np.subtract(self._beyond(var - band), self._beyond(var + band)))
        loss_in_band = float(self._node_mass @ (self._node_loss * in_band.severity + in_band.recovery))
        scale_to_var = var / loss_in_band if loss_in_band > 0 else 0.0
        return _Beyond(*(moment * scale_to_var for moment in in_band))

    def default_weights(self, level: float, var: float) -> WeighDefaults:
        """A default of size k loses Λ·k, so it weighs E[Λ; L ≈ VaR] at the VaR and E[Λ; L ≤ VaR] outside the tail."""
        at_var = self._on_every_point(self._at_var(var).severity)
        outside_tail = self._on_every_point(1 - self._beyond(var).severity)
        return self._weigher(at_var, outside_tail)

    def recovery_at(self, var: float) -> float:
        """E[Y | L = VaR]."""
        return float(self._node_mass @ self._at_var(var).recovery)

    def recovery_beyond(self, var: float) -> float:
        """E[Y; L > VaR], as Y's mean less the part outside the tail, since the grid may end before the tail does."""
        amount = self._recovery.amount
        return amount - float(self._node_mass @ (amount - self._beyond(var).recovery))
