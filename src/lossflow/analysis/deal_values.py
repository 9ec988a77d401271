"""Values the book on both sides of a deal in such a way that the engine's own error cancels in the difference."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from lossflow.analysis.calculation import Position
from lossflow.analysis.trades import Trade
from lossflow.errors import NumericalError
from lossflow.models.analytic.outcome import PROMISED_ACCURACY
from lossflow.models.core.arrays import Floats, Ints, sum_by
from lossflow.models.core.job import Variants
from lossflow.models.core.options import Options
from lossflow.models.core.results import Result, Variant
from lossflow.models.engines import find_engine
from lossflow.notes import Notes, gathered

BEFORE, AFTER = "before the deal", "after the deal"
# A deal is often far smaller than a step of the usual grid.
STEPS_TO_SHORTFALL = 20_000
# On a step above this share of ES, as a book of round amounts has, reading between the points would move VaR
# by more than the engines' accuracy. VaR then stays on its point.
FINE_STEP = 2 * PROMISED_ACCURACY
# A deal of more than this many times the book's ES would need too many points at the book's step.
LARGEST_DEAL_ON_ONE_GRID = 50
# Multipliers that agree to this share are the same, but for the rounding of sums and products.
ROUNDING = 1e-12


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

    @classmethod
    def of_variant(cls, variant: Variant) -> Figures:
        capital = variant.var - variant.expected_loss
        return cls(variant.expected_loss, variant.unexpected_loss, variant.var, variant.es, capital)

    def __sub__(self, other: Figures) -> Figures:
        return Figures(*(own - others for own, others in zip(astuple(self), astuple(other), strict=True)))


NO_FIGURES = Figures(0.0, 0.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Valuation:
    before: Figures
    after: Figures
    change_se: Figures | None
    notes: Notes


def value_both_sides(trade: Trade, engine: str, options: Options) -> Valuation:
    """`options` have the headline level alone."""
    if find_engine(engine).simulated:
        return _on_common_scenarios(trade, engine, options)
    return _on_one_grid(trade, engine, options)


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
    is_fine = all(side.grids and side.grids[0].loss_unit <= FINE_STEP * side.levels[0].es for side in (old, new))
    first, second = (Figures.of(side, side.grids[0].var_offset if is_fine else 0.0) for side in (old, new))
    return Valuation(first, second, None, gathered({BEFORE: old.notes, AFTER: new.notes}))


def _on_common_scenarios(trade: Trade, engine: str, options: Options) -> Valuation:
    """One simulation of both books' obligors, in which the two share all their random numbers."""
    both, variants = _both_books(trade)
    result = both.evaluate(engine, options, variants=variants)
    if result.comparison is None:
        raise NumericalError(f"The {engine} engine did not value both sides of the deal.")
    before = Figures.of_variant(result.comparison.first)
    after = Figures.of_variant(result.comparison.second)
    errors = result.comparison.errors
    # Expected loss is exact, so capital has the error of VaR.
    change_se = Figures(0.0, errors.unexpected_loss, errors.var, errors.es, capital=errors.var)
    return Valuation(before, after, change_se, result.notes)


def _both_books(trade: Trade) -> tuple[Position, Variants]:
    """One position with the obligors of both books, as `Variants` describes it.

    Each version has an id of its own, so its PD, sector and rating come from its own loans, as they do in a file.
    """
    # Numbered by their ids, so that the file's row order does not decide their random numbers.
    obligor, _ = pd.factorize(trade.loans["obligor_id"], sort=True)
    multiplier = _common_multipliers(trade, obligor)
    only_scales = ~np.isnan(multiplier)
    old_rows = np.flatnonzero(trade.before.held)
    new_rows = np.flatnonzero(trade.after.held & ~only_scales[obligor])
    rows = np.concatenate([old_rows, new_rows])
    ead = np.concatenate([trade.before.ead[old_rows], trade.after.ead[new_rows]])
    # An obligor's old version has an even number, and its new one the next.
    version = np.concatenate([2 * obligor[old_rows], 2 * obligor[new_rows] + 1])
    by_version = np.argsort(version, kind="stable")
    loans = trade.loans.iloc[rows].assign(ead=ead, obligor_id=version.astype(str))

    obligor_key, is_new = np.divmod(np.unique(version), 2)
    size_after = np.where(only_scales[obligor_key], multiplier[obligor_key], is_new)
    variants = Variants((BEFORE, AFTER), np.column_stack([1.0 - is_new, size_after]), obligor_key, rows[by_version])
    return trade.position.edited(loans.iloc[by_version].reset_index(drop=True)), variants


def _common_multipliers(trade: Trade, obligor: Ints) -> Floats:
    """By obligor: the one multiplier that the deal puts on all its loans, or NaN if it does anything else to them."""
    before = trade.before
    after = trade.after
    obligors = int(obligor.max()) + 1
    old_total = sum_by(obligor, before.ead, obligors)
    new_total = sum_by(obligor, after.ead, obligors)
    multiplier: Floats = np.divide(new_total, old_total, out=np.ones(obligors), where=old_total > 0)
    in_proportion = np.isclose(after.ead, before.ead * multiplier[obligor], rtol=ROUNDING, atol=0)
    multiplier[obligor[~(in_proportion & before.held & after.held)]] = np.nan
    return multiplier
