"""Euler contributions ν_i·∂/∂ν_i to VaR and expected shortfall in CreditRisk+.

The papers allocate UL only (Bürgisser et al., eq. 14), so the method here is lossflow's own. With the factors'
variances fixed, a contribution is a conditional mean of the obligor's loss. Where a variance is matched to the book,
an exposure moves that too, and the chain rule adds the figure's slope by the variance times the variance's own
Euler derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lossflow.models.analytic.grid import grid_position
from lossflow.models.analytic.recovery_tail import RecoveryTail
from lossflow.models.analytic.solver import Figure, Solution
from lossflow.models.analytic.tail import GridTail, SmoothTail
from lossflow.models.core.arrays import Floats, Ints

# VaR on a grid moves in steps, so its slope is that of the mean quantile over ±5% of the tail probability.
QUANTILE_BAND = 0.05
# The step of a central difference, as a share of δ². Its error is in the order of the square of this, and a
# smaller step would lose more digits to rounding.
SEVERITY_STEP = 1e-4

# The derivative of E[(loss − L)⁺] by some parameter, on a grid and at a fixed loss.
ShortfallSlope = Callable[[GridTail, float], float]


class Contributions(NamedTuple):
    """Arrays of levels × obligors."""

    var: Floats
    es: Floats


class Slopes(NamedTuple):
    """The derivatives of VaR and ES by one parameter, with an entry for each level."""

    var: Floats
    es: Floats


class _BandedSizes(NamedTuple):
    """Each size's lower grid point, and the parts of its loss that fall on that point and on the next."""

    lower: Ints
    lower_loss: Floats
    upper_loss: Floats

    def weighted(self, weight_by_point: Floats) -> Floats:
        """Each size's loss times the weight at its two points. Beyond the array's end the weight is 0."""
        padded = np.append(weight_by_point, (0.0, 0.0))
        lower_weight = padded.take(self.lower, mode="clip")
        upper_weight = padded[1:].take(self.lower, mode="clip")
        return np.asarray(lower_weight * self.lower_loss + upper_weight * self.upper_loss)


def _banded(size: Floats, unit: float, points: int) -> _BandedSizes:
    lower, upper_share = grid_position(size, unit, points)
    return _BandedSizes(lower, unit * lower * (1 - upper_share), unit * (lower + 1) * upper_share)


def tail_contributions(solution: Solution, expected_loss: Floats) -> Contributions:
    """E[L_i | L = VaR] and E[L_i | L in the tail]: the contributions with the factors' variances held fixed.

    Given its factor a default is Poisson, so E[L_i; L = x] = p_i·ν_i·P(other losses = x − ν_i), with the other
    losses as seen from a default. The part in the tail is the obligor's mean less the part outside it, so that
    only the grid below the VaR is read.

    Parameters
    ----------
    solution : Solution
    expected_loss : array (obligors,)
        Each obligor's mean loss in the model.
    """
    figures = solution.figures
    at_var = np.zeros((len(figures), len(expected_loss)))
    outside_tail = np.zeros_like(at_var)
    # Where VaR is 0, every loss lies in the tail.
    rows_with_var = [row for row, figure in enumerate(figures) if figure.var > 0]
    # Levels that were read from one grid share its transforms.
    for tail, rows in groupby(rows_with_var, key=lambda row: figures[row].tail):
        weigh_by_row = {row: tail.default_weights(figures[row].level, figures[row].var) for row in rows}
        for stream, other_losses in tail.lattice.given_a_default():
            sizes = _banded(stream.size, tail.lattice.unit, tail.lattice.points)
            for row, weigh in weigh_by_row.items():
                weights = weigh(other_losses)
                at_var[row, stream.members] += stream.collect(sizes.weighted(weights.at_var))
                outside_tail[row, stream.members] += stream.collect(sizes.weighted(weights.outside_tail))
    tail_probability = np.array([1 - figure.level for figure in figures])
    return Contributions(var=at_var, es=(expected_loss - outside_tail) / tail_probability[:, None])


def recovery_contributions(solution: Solution) -> Contributions:
    """E[Y | L = VaR] and E[Y | L in the tail] for the recovery risk Y, as levels × 1. Without Y they are 0."""
    at_var = np.zeros((len(solution.figures), 1))
    in_tail = np.zeros_like(at_var)
    for row, figure in enumerate(solution.figures):
        if isinstance(figure.tail, RecoveryTail):
            at_var[row] = figure.tail.recovery_at(figure.var)
            in_tail[row] = figure.tail.recovery_beyond(figure.var) / (1 - figure.level)
    return Contributions(at_var, in_tail)


def with_matched_parameter(contributions: Contributions, slopes: Slopes, euler_derivative: Floats) -> Contributions:
    """Add ∂figure/∂θ · ν_i·∂θ/∂ν_i for a parameter θ that is matched to the book.

    `euler_derivative` is ν_i·∂θ/∂ν_i by obligor. It sums to zero, since scaling the whole book leaves θ as it is.
    """
    return Contributions(
        var=contributions.var + np.outer(slopes.var, euler_derivative),
        es=contributions.es + np.outer(slopes.es, euler_derivative),
    )


def default_variance_slopes(solution: Solution) -> Slopes:
    """The derivatives of VaR and ES by the logarithm of a common scale on the default factors' variances."""
    tails = {figure.tail for figure in solution.figures}
    pmf_slope = {tail: tail.lattice.variance_sensitivity() for tail in tails}
    return _slopes(solution, lambda tail, loss: tail.shortfall_below(loss, pmf_slope[tail]))


def severity_variance_slopes(solution: Solution) -> Slopes:
    """The derivatives of VaR and ES by the severity factor's variance δ², as central differences."""

    def shortfall_slope(tail: GridTail, loss: float) -> float:
        severity = tail.lattice.model.severity
        if severity is None or not isinstance(tail, SmoothTail):
            return 0.0
        variance = severity.variance
        step = SEVERITY_STEP * variance
        raised = tail.with_severity_variance(variance + step).shortfall_below(loss, tail.lattice.pmf)
        lowered = tail.with_severity_variance(variance - step).shortfall_below(loss, tail.lattice.pmf)
        return (raised - lowered) / (2 * step)

    return _slopes(solution, shortfall_slope)


def quantile_band(level: float) -> float:
    """Half the width of the range of levels over which VaR's slope is averaged."""
    return QUANTILE_BAND * min(1 - level, level)


def _slopes(solution: Solution, shortfall_slope: ShortfallSlope) -> Slopes:
    """With the mean fixed, (1 − level)·ES moves as E[(VaR − L)⁺] does at a fixed VaR."""
    var_slopes = np.zeros(len(solution.figures))
    es_slopes = np.zeros(len(solution.figures))
    for row, figure in enumerate(solution.figures):
        if figure.var > 0:
            var_slopes[row] = _var_slope(figure, shortfall_slope)
            es_slopes[row] = shortfall_slope(figure.tail, figure.var) / (1 - figure.level)
    return Slopes(var_slopes, es_slopes)


def _var_slope(figure: Figure, shortfall_slope: ShortfallSlope) -> float:
    """The slope of the mean VaR over a band of levels.

    (1 − level)·ES is the integral of VaR over the higher levels. So that mean is the difference of (1 − level)·ES
    between the band's ends, over the band's width.
    """
    tail = figure.tail
    band = quantile_band(figure.level)
    lower_var = tail.var(figure.level - band) or 0.0
    upper_var = tail.var(figure.level + band)
    if upper_var is None:  # the grid ends inside the band, so only its lower half is used
        return (shortfall_slope(tail, lower_var) - shortfall_slope(tail, figure.var)) / band
    return (shortfall_slope(tail, lower_var) - shortfall_slope(tail, upper_var)) / (2 * band)
