"""Chooses grids, and refines them until VaR and expected shortfall have converged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import fft

from lossflow.errors import InputError, NumericalError
from lossflow.models.analytic.claims import LossModel
from lossflow.models.analytic.lattice import UNCOVERED_MASS, Lattice, Reach
from lossflow.models.analytic.tail import ROUNDING, GridTail, tail_of
from lossflow.models.core.results import Curve, Grid, curve_points
from lossflow.records import plain

FIRST_POINTS = 2**16
EXACT_POINTS = 2**20
MOST_POINTS = 2**24
# Banding error falls at least as the root of the step, so it is at most 1/(√2 − 1) = 2.4 times the change
# from the double step: under 0.06%, which with one step of 0.025% keeps the promised 0.1%.
TOLERANCE = 2.5e-4
TRUNCATION = 1e-5  # of the tail probability


@dataclass(frozen=True, eq=False)
class Figure:
    """VaR and ES at one level, the grid that gave them, and their estimated relative error."""

    level: float
    var: float
    es: float
    tail: GridTail
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    figures: tuple[Figure, ...]
    whole: GridTail
    checks: dict[str, Any]
    grids: tuple[Grid, ...]

    def curve(self) -> Curve:
        top = self.figures[-1]
        tail = top.tail if top.var > 0 else self.whole
        model = tail.lattice.model
        lowest = 0.0 if model.severity else max(model.mean - 5 * math.sqrt(model.variance), 0.0)
        lowest = lowest if lowest < top.var else 0.0
        losses = curve_points(lowest, top.var + 0.3 * (top.var - lowest) if top.var > 0 else top.es)
        return Curve(losses, tail.exceedance(losses))


def solve(model: LossModel, levels: Sequence[float], unit: float | None = None) -> Solution:
    """Find VaR and ES at ascending levels, on the given step or on steps chosen for each level."""
    reach = Reach(model)
    step = unit or _common_divisor(model, reach.span(0) / EXACT_POINTS)
    needed = math.ceil(reach.span(step) / step) if step else MOST_POINTS + 1
    if step and needed <= MOST_POINTS // 4:
        lattice = Lattice(model, step, fft.next_fast_len(max(needed, 16), real=True), covers=True)
        checks, whole = lattice.check(), tail_of(lattice)
        return _solution([_figure(whole, level) for level in levels], whole, checks)
    first = reach.unit_for(FIRST_POINTS // 2)
    coarse, fine = (Lattice(model, first / k, FIRST_POINTS // 2 * k, covers=True) for k in (1, 2))
    checks, whole = fine.check(), tail_of(fine)
    pair, figures = (tail_of(coarse), whole), []
    no_loss = _probability_of_no_loss(model)
    for level in reversed(levels):
        if no_loss >= level - ROUNDING:
            figures.append(Figure(level, 0.0, model.mean / (1 - level), whole))
        else:
            figure, pair = _refine(pair, level, whole)
            figures.append(figure)
    if unit:
        window = _window_at(unit, figures[0], whole)
        return _solution([_figure(window, level) for level in levels], whole, checks)
    return _solution(figures[::-1], whole, checks)


def _solution(figures: Sequence[Figure | None], whole: GridTail, checks: dict[str, float]) -> Solution:
    found = tuple(figure for figure in figures if figure is not None)
    if len(found) < len(figures):
        raise NumericalError("The grid ends before the VaR. Leave the loss unit unset, or lower the level.")
    grids = tuple(
        Grid(
            level=figure.level,
            loss_unit=(lattice := figure.tail.lattice).unit,
            points=lattice.points,
            var_offset=figure.tail.offset_between_points(figure.level, figure.var),
            estimated_error=figure.error,
            truncated_mass=UNCOVERED_MASS if lattice.covers else figure.tail.truncation(figure.var, lattice.span),
        )
        for figure in found
    )
    added = whole.lattice.banding_variance / whole.lattice.model.variance
    return Solution(
        found,
        whole,
        {**checks, "wrapped_mass": UNCOVERED_MASS, "banding_variance": added, "grids": plain(grids)},
        grids,
    )


def _figure(tail: GridTail, level: float) -> Figure | None:
    var = tail.var(level)
    return None if var is None else Figure(level, var, tail.es(level, var), tail)


def _refine(pair: tuple[GridTail, GridTail], level: float, whole: GridTail) -> tuple[Figure, tuple[GridTail, GridTail]]:
    """Zoom in on the VaR, then add points, until halving the step no longer matters."""
    model = whole.lattice.model
    for _ in range(60):
        coarse, fine = (_figure(tail, level) for tail in pair)
        lattice = pair[1].lattice
        points = lattice.points
        if coarse is None or fine is None:
            span = 4 * lattice.span
        else:
            span = _span_needed(fine, whole)
            scale = max(fine.var, lattice.unit)
            change = max(abs(fine.var - coarse.var), abs(fine.es - coarse.es) * scale / fine.es, lattice.unit)
            # Where VaR is little more than expected loss, capital needs the digits.
            capital = max(abs(fine.var - model.mean), math.sqrt(model.variance))
            target = scale if points == MOST_POINTS else min(scale, 4 * capital)
            long_enough = lattice.covers or pair[1].truncation(fine.var, lattice.span) <= TRUNCATION * (1 - level)
            if long_enough and change <= TOLERANCE * target:
                return Figure(level, fine.var, fine.es, pair[1], change / scale), pair
            if not long_enough:
                span = max(span, 2 * lattice.span)
            elif span > lattice.span / 2:
                span, points = min(span, lattice.span) if lattice.covers else lattice.span, 4 * points
        if points > MOST_POINTS:
            break
        pair = (_window(whole, span, points // 2), _window(whole, span, points))
    raise NumericalError(
        f"VaR at {level} did not converge on {MOST_POINTS:,} grid points. Use a simulation engine for this book."
    )


def _span_needed(figure: Figure, whole: GridTail) -> float:
    span = 2 * (figure.var + 2 * figure.tail.lattice.unit)
    while span < whole.lattice.span and figure.tail.truncation(figure.var, span) > TRUNCATION * (1 - figure.level) / 2:
        span *= 1.5
    return span


def _window(whole: GridTail, span: float, points: int) -> GridTail:
    lattice = Lattice(whole.lattice.model, span / points, points, covers=span == whole.lattice.span)
    lattice.check()
    return tail_of(lattice)


def _window_at(unit: float, highest: Figure, whole: GridTail) -> GridTail:
    points = math.ceil(_span_needed(highest, whole) / unit) + 64
    if points > MOST_POINTS:
        raise InputError(
            f"a loss unit of {unit:g} needs {points:,} grid points, and the limit is {MOST_POINTS:,}",
            "Raise the loss unit, or leave it unset",
        )
    points = fft.next_fast_len(points, real=True)
    return _window(whole, unit * points, points)


def _probability_of_no_loss(model: LossModel) -> float:
    total = 0.0
    for probability, streams in model.states():
        rates = [(stream.variance, float(stream.intensity.sum(where=stream.size > 0))) for stream in streams]
        total += probability * math.exp(-sum(math.log1p(v * rate) / v if v else rate for v, rate in rates))
    return total


def _common_divisor(model: LossModel, smallest: float) -> float | None:
    """The largest step of which every size is a multiple, on which the distribution is exact."""
    divisor = 0.0
    for _, streams in model.states():
        for stream in streams:
            for sizes in (stream.size[:64], stream.size):
                while (other := _first_off_grid(sizes, divisor)) is not None:
                    most = max(int(divisor / smallest), 1)
                    parts = Fraction(other / divisor).limit_denominator(most).denominator if divisor else 0
                    divisor = divisor / parts if parts else other
                    if parts == 1 or divisor < smallest:
                        return None
    return divisor or None


def _first_off_grid(sizes: np.ndarray, divisor: float) -> float | None:
    off = np.abs(sizes - divisor * np.round(sizes / divisor)) > 1e-12 * sizes if divisor else sizes > 0
    return float(sizes[off.argmax()]) if off.any() else None
