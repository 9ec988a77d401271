"""What moved between two snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.arguments import public
from lossflow.analysis.bridge import Bridge
from lossflow.analysis.calculation import Position
from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Result
from lossflow.models.engines import find_engine
from lossflow.models.scenarios.attribution import covering, shapley
from lossflow.notes import Note, distinct, gathered, new_kinds
from lossflow.reports import formats
from lossflow.reports.formats import amount, words
from lossflow.reports.summaries import Block, Table

CAUSES = ("new_business", "exits", "exposure", "pd", "lgd", "sector", "calibration")


@dataclass(frozen=True)
class Movement:
    """One figure on both snapshots. The `parts`, by cause, add up to the change."""

    before: float
    after: float
    change: float
    parts: dict[str, float]


@dataclass(frozen=True, eq=False)
class Change(Answer):
    """The change in expected loss and capital between two snapshots, in the unit of the exposures.

    The causes are new_business, exits, exposure, pd, lgd, sector, calibration, and `method`: what different engine
    options explain. `as_of` has the snapshots' dates, and in a run `previous_run` names the earlier one.
    """

    engine: str
    level: float
    as_of: tuple[str | None, str | None]
    expected_loss: Movement
    capital: Movement
    previous_run: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each cause."""
        parts = {"expected_loss": self.expected_loss.parts, "capital": self.capital.parts}
        return pd.DataFrame(parts).rename_axis("cause").reset_index()

    def blocks(self) -> Iterator[Block]:
        figures = (self.expected_loss, self.capital)
        rows = [
            ["Before", *(amount(figure.before) for figure in figures)],
            *([words(cause), *(amount(x.parts[cause], signed=True) for x in figures)] for cause in self.capital.parts),
            ["After", *(amount(figure.after) for figure in figures)],
        ]
        yield Table([f"{self.engine}, {formats.level(self.level)}", "Expected loss", "Capital"], rows)


@public()
def compare(before: Position, after: Position, *, engine: str | None = None, level: float | None = None) -> Change:
    """Split the change in expected loss and capital by cause, as Shapley values: they add up, in any order.

    Parameters
    ----------
    before, after : Position
        From `load` or `load_run`, in one currency.
    engine : str, optional
        The split takes up to 128 evaluations, so the default is the later position's first analytic engine.
    level : float, optional
        The confidence level of capital, as a fraction; the later position's headline level if unset.

    Returns
    -------
    Change
    """
    _refuse_different_currencies(before, after)
    name = engine or _quickest_engine(after)
    at_level = level or after.settings.headline_level
    old, new = (side.calc(name, levels=sorted({at_level, *side.settings.options.levels})) for side in (before, after))
    options = new.options.changed(cross_check=False)
    bridge = Bridge.between(before, after)
    causes = bridge.causes() + (["calibration"] if before.parameters != after.parameters else [])
    same_method = before.settings.options.changed(threads=None) == after.settings.options.changed(threads=None)
    notes_between: list[Note] = []

    def figures(result: Result) -> Floats:
        return np.array([result.expected_loss, result.at(at_level).capital])

    def value(done: frozenset[str]) -> Floats:
        if done and len(done) == len(causes):
            return figures(new)
        if not done and same_method:
            return figures(old)
        loans = bridge.loans_after(done)
        if loans.empty:
            return np.zeros(2)
        own, other = (after, before) if "calibration" in done else (before, after)
        between = own.edited(loans)
        between = between.edited(parameters=covering(own.parameters, other.parameters, between.book))
        result = between.evaluate(name, options)
        notes_between.extend(result.notes)
        return figures(result)

    parts = {cause: np.zeros(2) for cause in CAUSES} | shapley(causes, value)
    unexplained = figures(new) - figures(old) - np.sum(list(parts.values()), axis=0)
    parts["method"] = np.zeros(2) if same_method else unexplained
    expected_loss, capital = (
        Movement(first, last, last - first, {cause: part[k].item() for cause, part in parts.items()})
        for k, (first, last) in enumerate(zip(figures(old).tolist(), figures(new).tolist(), strict=True))
    )
    notes = gathered({"before": old.notes, "after": new.notes})
    return Change(
        engine=name,
        level=at_level,
        as_of=(before.portfolio.summary().as_of, after.portfolio.summary().as_of),
        expected_loss=expected_loss,
        capital=capital,
        notes=distinct(notes, new_kinds(notes_between, notes, "a book in between")),
    )


def _refuse_different_currencies(before: Position, after: Position) -> None:
    currencies = sorted({side.portfolio.currency for side in (before, after) if side.portfolio.currency})
    if len(currencies) > 1:
        raise InputError(f"the runs are in different currencies: {', '.join(currencies)}", "Compare runs in one")


def _quickest_engine(position: Position) -> str:
    return min(
        position.settings.engines, key=lambda name: (not find_engine(name).default_only, find_engine(name).simulated)
    )
