"""Chooses grids, and refines them until VaR and expected shortfall have converged. The method is lossflow's own.

1. If the step is given, or the sizes have a common divisor, and a grid of that step can cover the whole
   distribution, every level is read from that one grid.
2. Otherwise a first grid covers the distribution, and is checked against the closed forms. Each level then gets a
   grid that may end soon after its VaR, and is refined until halving the step no longer matters.
3. If a step was given, those figures only tell how long a grid of that step must be.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy import fft

from lossflow.errors import InputError, NumericalError
from lossflow.models.analytic.chernoff import UNCOVERED_MASS, ChernoffBound
from lossflow.models.analytic.claims import LossModel, Stream
from lossflow.models.analytic.exact_unit import common_divisor
from lossflow.models.analytic.lattice import GridErrors, Lattice
from lossflow.models.analytic.recovery_tail import RecoveryTail
from lossflow.models.analytic.tail import ROUNDING, GridTail, SeverityTail
from lossflow.models.core.results import Curve, Grid, curve_points

# Numbers of grid points. They trade time and memory against the need to refine: an array of MOST_POINTS is 134 MB.
FEWEST_POINTS = 16
FIRST_POINTS = 2**16  # of the first grid, where the step is free
EXACT_POINTS = 2**20  # a common divisor that needs more is passed over
COVERING_POINTS = 2**22  # a given step that needs more gets a grid that ends after the VaR
MOST_POINTS = 2**24
SPARE_POINTS = 64  # added to such a grid, since a coarse step can move the VaR

# Banding error falls at least as the root of the step, so it is at most 1/(√2 − 1) = 2.4 times the change
# from the double step: under 0.06%, which with one step of 0.025% keeps the promised 0.1%.
TOLERANCE = 2.5e-4
# Where VaR is little more than expected loss, capital needs the digits. It is held to this many tolerances, or 0.1%.
CAPITAL_TOLERANCES = 4
# The probability that a severity factor's sum may leave out beyond the grid, as a share of the tail probability.
TRUNCATION = 1e-5

# How fast the search moves. Larger factors take fewer rounds, and may end on a larger grid than was needed.
GRID_GROWTH = 4
SPAN_SEARCH_GROWTH = 1.5
# Ends a search that does not settle.
MOST_ROUNDS = 60

# A chart starts this many deviations below the mean, and runs past the highest VaR by this share of its width.
CURVE_DEVIATIONS = 5
CURVE_MARGIN = 0.3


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
    """The figures at ascending levels, a grid that covers the `whole` distribution, and that grid's errors."""

    figures: tuple[Figure, ...]
    whole: GridTail
    errors: GridErrors

    @property
    def grids(self) -> tuple[Grid, ...]:
        return tuple(_grid_of(figure) for figure in self.figures)

    def curve(self) -> Curve:
        """P(L > loss) from the body of the distribution to a little past the highest VaR."""
        highest = self.figures[-1]
        if highest.var == 0:
            losses = curve_points(0.0, highest.es)
            return Curve(losses, self.whole.exceedance(losses))
        model = self.whole.lattice.model
        start = max(model.mean - CURVE_DEVIATIONS * math.sqrt(model.variance), 0.0)
        # The model's variance leaves out severity and recovery risk, which can take the loss much lower.
        if model.severity or model.recovery or start >= highest.var:
            start = 0.0
        losses = curve_points(start, highest.var + CURVE_MARGIN * (highest.var - start))
        return Curve(losses, highest.tail.exceedance(losses))


class _GridPair(NamedTuple):
    """Two grids of one span. The fine one has half the step."""

    coarse: GridTail
    fine: GridTail


class _GridSize(NamedTuple):
    span: float
    points: int


def solve(model: LossModel, levels: Sequence[float], unit: float | None = None) -> Solution:
    """Find VaR and ES.

    Parameters
    ----------
    model : LossModel
    levels : sequence of float
        Confidence levels in ascending order, such as 0.999.
    unit : float, optional
        The grid's step, in the unit of the exposures. Without it, a step is chosen for each level.

    Raises
    ------
    NumericalError
        If a grid fails its check, or the figures do not converge.
    InputError
        If `unit` needs more than MOST_POINTS.
    """
    bound = ChernoffBound(model)
    step = unit or common_divisor(model, smallest=bound.span(0) / EXACT_POINTS)
    if step:
        points = math.ceil(bound.span(step) / step)
        if points <= COVERING_POINTS:
            return _solve_on_one_grid(model, levels, step, points)
    solution = _solve_by_refining(model, levels, bound)
    if not unit:
        return solution
    window = _window_of_unit(unit, solution.figures[-1], solution.whole)
    return replace(solution, figures=_figures(window, levels))


def tail_of(lattice: Lattice) -> GridTail:
    """The loss that the model makes of the grid's."""
    model = lattice.model
    if model.recovery is not None:
        return RecoveryTail(lattice, model.severity, model.recovery)
    return GridTail(lattice) if model.severity is None else SeverityTail(lattice, model.severity)


def _solve_on_one_grid(model: LossModel, levels: Sequence[float], unit: float, points: int) -> Solution:
    lattice = Lattice(model, unit, fft.next_fast_len(max(points, FEWEST_POINTS), real=True), covers=True)
    errors = lattice.check()
    whole = tail_of(lattice)
    return Solution(_figures(whole, levels), whole, errors)


def _solve_by_refining(model: LossModel, levels: Sequence[float], bound: ChernoffBound) -> Solution:
    coarse_unit = bound.unit_for(FIRST_POINTS // 2)
    coarse = Lattice(model, coarse_unit, FIRST_POINTS // 2, covers=True)
    fine = Lattice(model, coarse_unit / 2, FIRST_POINTS, covers=True)
    errors = fine.check()
    whole = tail_of(fine)
    grids = _GridPair(tail_of(coarse), whole)
    no_loss = _probability_of_no_loss(model)
    figures = []
    # From the highest level down, since its grids are long enough for the next and often fine enough too.
    for level in reversed(levels):
        if no_loss >= level - ROUNDING:
            figure = Figure(level, var=0.0, es=model.mean / (1 - level), tail=whole)
        else:
            figure, grids = _refine(grids, level, whole)
        figures.append(figure)
    return Solution(tuple(reversed(figures)), whole, errors)


def _figure(tail: GridTail, level: float) -> Figure | None:
    """None where the grid ends before the VaR."""
    var = tail.var(level)
    return None if var is None else Figure(level, var, tail.es(level, var), tail)


def _figures(tail: GridTail, levels: Sequence[float]) -> tuple[Figure, ...]:
    figures = []
    for level in levels:
        figure = _figure(tail, level)
        if figure is None:
            raise NumericalError("The grid ends before the VaR. Leave the loss unit unset, or lower the level.")
        figures.append(figure)
    return tuple(figures)


def _grid_of(figure: Figure) -> Grid:
    tail = figure.tail
    lattice = tail.lattice
    return Grid(
        level=figure.level,
        loss_unit=lattice.unit,
        points=lattice.points,
        var_offset=tail.offset_between_points(figure.level, figure.var),
        estimated_error=figure.error,
        truncated_mass=UNCOVERED_MASS if lattice.covers else tail.truncation(figure.var, lattice.span),
    )


def _refine(grids: _GridPair, level: float, whole: GridTail) -> tuple[Figure, _GridPair]:
    """Zoom in on the VaR, then add points, until halving the step no longer matters. Also returns the last grids."""
    for _ in range(MOST_ROUNDS):
        coarse = _figure(grids.coarse, level)
        fine = _figure(grids.fine, level)
        if coarse is None or fine is None:
            lattice = grids.fine.lattice
            size = _GridSize(GRID_GROWTH * lattice.span, lattice.points)
        else:
            change = _change_on_halving(coarse, fine)
            if _is_long_enough(fine) and change <= _allowed_change(fine):
                return replace(fine, error=change / _var_or_one_step(fine)), grids
            size = _next_size(fine, whole)
        if size.points > MOST_POINTS:
            break
        grids = _GridPair(_window(whole, size.span, size.points // 2), _window(whole, size.span, size.points))
    raise NumericalError(
        f"VaR at {level} did not converge on {MOST_POINTS:,} grid points. Use a simulation engine for this book."
    )


def _var_or_one_step(figure: Figure) -> float:
    """What an error is relative to. VaR alone can be 0 on a coarse grid."""
    return max(figure.var, figure.tail.lattice.unit)


def _change_on_halving(coarse: Figure, fine: Figure) -> float:
    """The larger change of VaR and ES, the latter scaled to VaR's size. At least one step, as VaR lies on a point."""
    var_change = abs(fine.var - coarse.var)
    es_change = abs(fine.es - coarse.es) * _var_or_one_step(fine) / fine.es
    return max(var_change, es_change, fine.tail.lattice.unit)


def _allowed_change(figure: Figure) -> float:
    """The tolerance on VaR and, as long as points can be added, that on capital."""
    lattice = figure.tail.lattice
    var = _var_or_one_step(figure)
    if lattice.points == MOST_POINTS:
        return TOLERANCE * var
    # Capital passes through 0 where VaR meets the mean, so it counts as at least one deviation.
    capital = max(abs(figure.var - lattice.model.mean_with_recovery), math.sqrt(lattice.model.variance))
    return TOLERANCE * min(var, CAPITAL_TOLERANCES * capital)


def _allowed_truncation(figure: Figure) -> float:
    return TRUNCATION * (1 - figure.level)


def _is_long_enough(figure: Figure) -> bool:
    lattice = figure.tail.lattice
    return lattice.covers or figure.tail.truncation(figure.var, lattice.span) <= _allowed_truncation(figure)


def _next_size(figure: Figure, whole: GridTail) -> _GridSize:
    """Lengthen a grid that is too short. Else shorten it, if that at least halves the step. Else add points."""
    lattice = figure.tail.lattice
    needed = _span_needed(figure, whole)
    if not _is_long_enough(figure):
        return _GridSize(max(needed, 2 * lattice.span), lattice.points)
    if needed <= lattice.span / 2:
        return _GridSize(needed, lattice.points)
    span = min(needed, lattice.span) if lattice.covers else lattice.span
    return _GridSize(span, GRID_GROWTH * lattice.points)


def _span_needed(figure: Figure, whole: GridTail) -> float:
    """A span whose checked lower half holds the VaR with two steps to spare, and that truncates little enough."""
    span = 2 * (figure.var + 2 * figure.tail.lattice.unit)
    # Aiming at half the limit leaves room for the VaR to move on the next grid.
    aim = _allowed_truncation(figure) / 2
    while span < whole.lattice.span and figure.tail.truncation(figure.var, span) > aim:
        span *= SPAN_SEARCH_GROWTH
    return span


def _window(whole: GridTail, span: float, points: int) -> GridTail:
    """A checked grid over the losses from 0 to `span`."""
    lattice = Lattice(whole.lattice.model, span / points, points, covers=span == whole.lattice.span)
    lattice.check()
    return tail_of(lattice)


def _window_of_unit(unit: float, highest: Figure, whole: GridTail) -> GridTail:
    """A grid of the given step that is long enough for the highest level."""
    points = math.ceil(_span_needed(highest, whole) / unit) + SPARE_POINTS
    if points > MOST_POINTS:
        raise InputError(
            f"a loss unit of {unit:g} needs {points:,} grid points, and the limit is {MOST_POINTS:,}",
            "Raise the loss unit, or leave it unset",
        )
    points = fft.next_fast_len(points, real=True)
    return _window(whole, unit * points, points)


def _probability_of_no_loss(model: LossModel) -> float:
    """P(L = 0) in closed form. A grid overstates it, since it splits small sizes between its first step and 0."""
    if model.recovery is not None:
        return 0.0
    total = 0.0
    for probability, streams in model.states():
        total += probability * math.exp(sum(_log_probability_of_no_loss(stream) for stream in streams))
    return total


def _log_probability_of_no_loss(stream: Stream) -> float:
    """The logarithm of p(0) = (1 + σ²·Q(1))^(−1/σ²), the starting value of Kurth et al., eq. 5."""
    if stream.is_certain:
        return -math.inf
    expected_defaults = float(stream.intensity.sum(where=stream.size > 0))
    if stream.variance == 0:
        return -expected_defaults
    return -math.log1p(stream.variance * expected_defaults) / stream.variance
