"""Values the book on both sides of a deal in such a way that the engine's own error cancels in the difference."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass

import numpy as np

from lossflow.analysis.calculation import Position
from lossflow.analysis.trades import Side, Trade
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.results import Result, Variant
from lossflow.models.engines import find_engine
from lossflow.notes import Notes, gathered

BEFORE, AFTER = "before the deal", "after the deal"
# A deal is often far smaller than a step of the usual grid.
STEPS_TO_SHORTFALL = 20_000
# A deal of more than this many times the book's ES would need too many points at the book's step.
LARGEST_DEAL_ON_ONE_GRID = 50
# Lets a loan whose LGD is 0 count in its obligor's size, since it can still lose value by migration.
LEAST_LGD = 1e-12
ROUNDING = 1e-9


@dataclass(frozen=True)
class Figures:
    """A book's figures at the headline level, or their change, in the unit of the exposures."""

    expected_loss: float
    unexpected_loss: float
    var: float
    es: float
    capital: float

    @classmethod
    def of(cls, result: Result, var_offset: float = 0.0) -> Figures:
        [risk] = result.levels
        var = risk.var + var_offset
        return cls(result.expected_loss, result.unexpected_loss, var, risk.es, var - result.expected_loss)

    def __sub__(self, other: Figures) -> Figures:
        return Figures(*(own - others for own, others in zip(astuple(self), astuple(other), strict=True)))


NO_FIGURES = Figures(0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Valuation:
    before: Figures
    after: Figures
    es_change_se: float | None
    notes: Notes


def value_both_sides(trade: Trade, engine: str, options: Options) -> Valuation:
    """`options` have the headline level alone."""
    if not find_engine(engine).simulated:
        return _on_one_grid(trade, engine, options)
    both = trade.position_of(Side(trade.before.held | trade.after.held, (trade.before.ead + trade.after.ead) / 2))
    if _only_sizes_differ(trade, both, engine):
        return _on_common_defaults(trade, both, engine, options)
    old, new = (side.evaluate(engine, options) for side in (trade.position, trade.position_after))
    error = math.hypot(old.levels[0].es_se or 0, new.levels[0].es_se or 0)
    return Valuation(Figures.of(old), Figures.of(new), error, gathered({BEFORE: old.notes, AFTER: new.notes}))


def _on_one_grid(trade: Trade, engine: str, options: Options) -> Valuation:
    """Both books on one grid with VaR read between its points, so that the grid's error cancels."""
    before, after = trade.position, trade.position_after
    old = before.calc(engine, **dict(options))
    shortfall = old.levels[0].es
    deal_size = abs(float(after.book.exposure.sum() - before.book.exposure.sum()))
    if old.grids and options.loss_unit is None and shortfall + deal_size < LARGEST_DEAL_ON_ONE_GRID * shortfall:
        # A whole fraction of the step, so that a grid on which the book is exact stays so.
        unit = old.grids[0].loss_unit
        finer = options.changed(loss_unit=unit / math.ceil(unit * STEPS_TO_SHORTFALL / shortfall))
        old = before.calc(engine, **dict(finer))
    new = after.evaluate(engine, old.options)
    if new.levels[0].es < old.levels[0].es / 2:
        # What is left is too small for the old book's grid.
        new = after.evaluate(engine, options)
    first, second = (Figures.of(side, side.grids[0].var_offset if side.grids else 0.0) for side in (old, new))
    return Valuation(first, second, None, gathered({BEFORE: old.notes, AFTER: new.notes}))


def _only_sizes_differ(trade: Trade, both: Position, engine: str) -> bool:
    """Whether one multiplier for each obligor of `both` gives the book on either side."""
    book = both.book
    sides = ((trade.position.book, trade.before), (trade.position_after.book, trade.after))
    if not all(_has_the_same_obligors(book, own, side) for own, side in sides if side.held.any()):
        return False
    loans_lose_alike = book.loans.lgd_volatility is None and not both.parameters.collateral
    if loans_lose_alike and find_engine(engine).default_only and not both.settings.options.recovery_asset_volatility:
        return True
    before, after = trade.before.ead, trade.after.ead
    old_total, new_total = (book.by_obligor(ead)[book.loans.obligor] for ead in (before, after))
    return np.allclose(before * new_total, after * old_total, rtol=ROUNDING, atol=0)


def _has_the_same_obligors(both: Book, own: Book, side: Side) -> bool:
    """Where its loans conflict, an obligor's PD, sector and rating depend on which of them the book holds."""
    in_both, in_own = both.loans.obligor[side.held], own.loans.obligor
    weights = both.weights[in_both][:, [both.sectors.index(name) for name in own.sectors]]
    same = np.allclose(both.pd[in_both], own.pd[in_own], rtol=ROUNDING, atol=0)
    same &= bool(np.abs((weights - own.weights[in_own]).data).max(initial=0) <= ROUNDING)
    if both.rating is not None and own.rating is not None:
        names, own_names = np.array([*both.ratings, ""]), np.array([*own.ratings, ""])
        same &= np.array_equal(names[both.rating[in_both]], own_names[own.rating[in_own]])
    return same


def _on_common_defaults(trade: Trade, both: Position, engine: str, options: Options) -> Valuation:
    """One simulation of both books' obligors, in which each default is valued twice."""
    book = both.book
    sides = [book.with_ead(side.ead) for side in (trade.before, trade.after)]
    size, *side_sizes = (each.by_obligor(each.loans.ead * (each.loans.lgd + LEAST_LGD)) for each in (book, *sides))
    multipliers = np.column_stack([np.divide(own, size, out=np.zeros(len(size)), where=size > 0) for own in side_sizes])
    result = both.evaluate(engine, options, variants=multipliers)
    variants = result.variants or (Variant(0.0, 0.0, 0.0, 0.0, 0.0),) * 2
    first, second = (_with_certain_loss(variant, side) for variant, side in zip(variants, sides, strict=True))
    return Valuation(first, second, variants[1].es_change_se if result.variants else None, result.notes)


def _with_certain_loss(variant: Variant, book: Book) -> Figures:
    certain_loss = float(book.exposure[book.pd >= 1].sum())
    expected_loss = variant.expected_loss + certain_loss
    var = variant.var + certain_loss
    return Figures(expected_loss, variant.unexpected_loss, var, variant.es + certain_loss, var - expected_loss)
