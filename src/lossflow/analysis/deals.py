"""What a deal does to the book: adding, selling or resizing loans."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.arguments import public
from lossflow.analysis.calculation import Position
from lossflow.analysis.deal_values import NO_FIGURES, Figures, value_both_sides
from lossflow.analysis.trades import Trade, make_trade
from lossflow.errors import InputError
from lossflow.ingest.documents import anchored, validated
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.models.core.options import Options
from lossflow.models.engines import Shortcut, find_engine
from lossflow.notes import Note, Notes, distinct, warning
from lossflow.reports.formats import amount, level, words
from lossflow.reports.summaries import Block, Table
from lossflow.schemas.scenarios import Deal

BASIS_POINTS = 10_000
# A change in EAD below this share of the book's is rounding, and carries no spread.
SMALLEST_EAD_CHANGE = 1e-12
# A fall in the tail below this share of ES is within the grid's error.
NOTICEABLE_FALL = 1e-4


@dataclass(frozen=True, eq=False)
class WhatIf(Answer):
    """What a deal does to the book at the headline level. Amounts are in the unit of the exposures.

    Attributes
    ----------
    before, after, change : Figures
        The book's figures, and their difference.
    es_change_se : float or None
        The standard error of the change in ES, if it was simulated.
    stand_alone : Figures
        Those of what the deal adds, less those of what it sells, each as a book of its own.
    diversification_benefit : float
        The stand-alone capital less the change in the book's.
    annual_cost : float
        The change in expected loss + `hurdle_rate` × the change in capital.
    break_even_spread : float or None
        That cost over `ead_change`, as a fraction a year.
    """

    name: str
    engine: str
    level: float
    ead_change: float
    before: Figures
    after: Figures
    change: Figures
    es_change_se: float | None
    stand_alone: Figures
    diversification_benefit: float
    hurdle_rate: float
    annual_cost: float
    break_even_spread: float | None

    def to_frame(self) -> pd.DataFrame:
        """A row for each measure: before, after, the change, and the deal alone."""
        sides = {side: asdict(getattr(self, side)) for side in ("before", "after", "change", "stand_alone")}
        return pd.DataFrame(sides).rename_axis("measure").reset_index()

    def blocks(self) -> Iterator[Block]:
        rows = [
            [words(measure), amount(before), amount(after), amount(change, signed=True), amount(alone)]
            for measure, before, after, change, alone in self.to_frame().itertuples(index=False)
        ]
        yield Table([f"{self.engine}, {level(self.level)}", "Before", "After", "Change", "Stand alone"], rows)
        yield (
            f"Exposure changes by {amount(self.ead_change, signed=True)}. "
            f"The diversification benefit is {amount(self.diversification_benefit)}."
        )
        if self.es_change_se is not None:
            yield f"The change in ES has a standard error of {amount(self.es_change_se)}."
        if self.break_even_spread is not None:
            spread = f"{self.break_even_spread * BASIS_POINTS:,.1f} bp a year"
            yield f"At a hurdle rate of {level(self.hurdle_rate)}, the break-even spread is {spread}."


@public(Deal)
def whatif(position: Position, *, add: TableInput | None = None, **changes: Any) -> WhatIf:
    """The change in the book's figures, the deal's stand-alone figures, and the spread that pays for it.

    Parameters
    ----------
    position : Position
        From `load` or `load_run`.
    add : DataFrame, path or URL, optional
        New loans, laid out as a portfolio, in the book's unit.
    **changes
        The keys of a deal.

    Returns
    -------
    WhatIf
    """
    deal = validated(Deal, anchored(changes, Path.cwd()), None)
    return apply_deal(position, deal, Sources(position.settings.input_limits), add)


def apply_deal(position: Position, deal: Deal, sources: Sources, add: TableInput | None = None) -> WhatIf:
    settings = position.settings
    engine = deal.engine or settings.engines[0]
    if add is not None and deal.add_file:
        raise InputError("new loans are given twice", "Give add or add_file")
    trade = make_trade(position, deal, deal.add_file.path if deal.add_file else add, sources)
    options = settings.options.changed(levels=[settings.headline_level], cross_check=False)
    valued = value_both_sides(trade, engine, options)
    change = valued.after - valued.before
    stand_alone, stand_alone_notes = _stand_alone(trade, engine, options)
    cost = change.expected_loss + deal.hurdle_rate * change.capital
    changes_ead = abs(trade.ead_change) > SMALLEST_EAD_CHANGE * trade.before.ead.sum()
    return WhatIf(
        name=deal.name,
        engine=engine,
        level=settings.headline_level,
        ead_change=trade.ead_change,
        before=valued.before,
        after=valued.after,
        change=change,
        es_change_se=valued.es_change_se,
        stand_alone=stand_alone,
        diversification_benefit=stand_alone.capital - change.capital,
        hurdle_rate=deal.hurdle_rate,
        annual_cost=cost,
        break_even_spread=cost / trade.ead_change if changes_ead else None,
        notes=distinct(
            _dilution(trade, engine, change, valued.before),
            valued.notes,
            (note.about("new loans") for note in trade.notes),
            stand_alone_notes,
        ),
    )


def _stand_alone(trade: Trade, engine: str, options: Options) -> tuple[Figures, Notes]:
    figures = []
    notes: list[Note] = []
    for side in trade.bought_and_sold():
        result = trade.position_of(side).evaluate(engine, options) if side.held.any() else None
        figures.append(Figures.of(result) if result else NO_FIGURES)
        notes += [note.about("the deal alone") for note in result.notes] if result else []
    return figures[0] - figures[1], tuple(notes)


def _dilution(trade: Trade, engine: str, change: Figures, before: Figures) -> Iterator[Note]:
    only_adds = (trade.after.ead >= trade.before.ead).all()
    tail_falls = min(change.var, change.es) < -NOTICEABLE_FALL * before.es
    if only_adds and tail_falls and Shortcut.MATCHED_GAMMA in find_engine(engine).shortcuts:
        message = "Adding loans lowers the tail here, by diluting the matched volatility. Try creditriskplus-factors."
        yield warning("matched_volatility_diluted", message)
