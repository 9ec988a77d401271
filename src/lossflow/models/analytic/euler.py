"""Euler contributions to VaR and expected shortfall in CreditRisk+."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np

from lossflow.models.analytic.claims import grid_position
from lossflow.models.analytic.solver import Figure, Solution
from lossflow.models.analytic.tail import GridTail, SeverityTail
from lossflow.models.core.arrays import Floats, Ints

# VaR on a grid moves in steps, so its slope is that of the mean quantile over ±5% of the tail probability.
QUANTILE_BAND = 0.05


def tail_contributions(solution: Solution, expected_loss: Floats) -> tuple[Floats, Floats]:
    """E[L_i | L = VaR] and E[L_i | tail], as levels × obligors, with the factors' variances held fixed.

    `expected_loss` is each obligor's mean loss in the model.
    """
    var, outside = np.zeros((2, len(solution.figures), len(expected_loss)))
    positive = [(row, figure) for row, figure in enumerate(solution.figures) if figure.var > 0]
    for tail, group in groupby(positive, key=lambda item: item[1].tail):
        weights = [(row, tail.default_weights(figure.level, figure.var)) for row, figure in group]
        lattice = tail.lattice
        for stream, others in lattice.given_a_default():
            lower, share = grid_position(stream.size, lattice.unit, lattice.points)
            parts = (lower, lattice.unit * lower * (1 - share), lattice.unit * (lower + 1) * share)
            for row, weigh in weights:
                for target, per_unit in zip((var, outside), weigh(others), strict=True):
                    target[row, stream.members] += stream.collect(_read(per_unit, *parts))
    tails = np.array([1 - figure.level for figure in solution.figures])
    return var, (expected_loss - outside) / tails[:, None]


def _read(per_unit: Floats, lower: Ints, lower_loss: Floats, upper_loss: Floats) -> Floats:
    padded = np.append(per_unit, (0.0, 0.0))
    return np.asarray(padded.take(lower, mode="clip") * lower_loss + padded[1:].take(lower, mode="clip") * upper_loss)


def default_variance_slopes(solution: Solution) -> Floats:
    """The derivatives of (VaR, ES) at each level by the logarithm of the factors' variances."""
    sensitivity = {tail: tail.lattice.variance_sensitivity() for tail in {f.tail for f in solution.figures}}
    return _slopes(solution, lambda tail, loss: tail.shortfall_below(loss, sensitivity[tail]))


def severity_variance_slopes(solution: Solution) -> Floats:
    """The derivatives of (VaR, ES) at each level by δ², as central differences."""

    def slope(tail: GridTail, loss: float) -> float:
        factor = tail.lattice.model.severity
        if factor is None:
            return 0.0
        step = 1e-4 * factor.variance
        values = []
        for variance in (factor.variance + step, factor.variance - step):
            moved = SeverityTail(tail.lattice, factor)
            moved.factor = replace(factor, variance=variance)
            values.append(moved.shortfall_below(loss, tail.lattice.pmf))
        return (values[0] - values[1]) / (2 * step)

    return _slopes(solution, slope)


def _slopes(solution: Solution, stop_loss_slope: Callable[[GridTail, float], float]) -> Floats:
    """With the mean fixed, (1 − level)·ES moves as E[(L − VaR)⁺] does at a fixed VaR."""

    def slopes(figure: Figure) -> tuple[float, float]:
        if figure.var == 0:
            return 0.0, 0.0
        tail, beyond = figure.tail, 1 - figure.level
        band = QUANTILE_BAND * min(beyond, figure.level)
        at_var = stop_loss_slope(tail, figure.var)
        low, high = (tail.var(figure.level + side * band) for side in (-1, 1))
        if high is None:
            return (stop_loss_slope(tail, low or 0.0) - at_var) / band, at_var / beyond
        return (stop_loss_slope(tail, low or 0.0) - stop_loss_slope(tail, high)) / (2 * band), at_var / beyond

    return np.array([slopes(figure) for figure in solution.figures]).T
