"""Measures an engine's shortcuts on the user's own book, against the same model without them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from lossflow.analysis.answers import Answer, frame_of
from lossflow.analysis.calculation import Position
from lossflow.errors import InputError, NumericalError
from lossflow.models.core import wording
from lossflow.models.core.results import Risk
from lossflow.models.engines import find_engine
from lossflow.models.engines.severity_link import LINK_LEFT_OUT
from lossflow.notes import Note, distinct, gathered, warning
from lossflow.reports.formats import amount, level, percent
from lossflow.reports.summaries import Block, Table

# Beyond this gap in capital, the full model gives the headline unless the user named the engines.
LARGEST_GAP = 0.1
HEADLINE_CHANGED = "headline_from_full_model"


@dataclass(frozen=True)
class Gap:
    """One level's figures with the shortcuts and in full. A gap is the first over the second, less 1."""

    level: float
    var: float
    es: float
    capital: float
    full_var: float
    full_es: float
    full_capital: float
    full_var_se: float | None
    var_gap: float | None
    es_gap: float | None
    capital_gap: float | None

    @classmethod
    def between(cls, own: Risk, full: Risk) -> Gap:
        def gap(name: str) -> float | None:
            truth = getattr(full, name)
            return float((getattr(own, name) - truth) / abs(truth)) if truth else None

        figures = (own.var, own.es, own.capital, full.var, full.es, full.capital, full.var_se)
        return cls(own.level, *figures, gap("var"), gap("es"), gap("capital"))


@dataclass(frozen=True, eq=False)
class Shortcuts(Answer):
    """How far `engine` lies from `full_engine`. `levels` is empty if the full model could not be computed."""

    engine: str
    full_engine: str
    level: float
    levels: tuple[Gap, ...]

    @property
    def headline(self) -> Gap | None:
        return next((gap for gap in self.levels if gap.level == self.level), None)

    @property
    def leave_out_the_link(self) -> bool:
        """Whether LGDs follow defaults in the parameters, to noticeable effect, and only the full model has that."""
        return self.headline is not None and any(note.code == LINK_LEFT_OUT for note in self.notes)

    @property
    def matter(self) -> bool:
        gap = self.headline
        return gap is not None and abs(gap.capital - gap.full_capital) > LARGEST_GAP * abs(gap.full_capital)

    def to_frame(self) -> pd.DataFrame:
        """A row for each level."""
        return frame_of(self.levels)

    def blocks(self) -> Iterator[Block]:
        rows = [
            [
                level(gap.level),
                amount(gap.capital),
                amount(gap.full_capital),
                *(percent(share, signed=True) for share in (gap.capital_gap, gap.var_gap, gap.es_gap)),
            ]
            for gap in self.levels
        ]
        capitals = [f"Capital, {name}" for name in (self.engine, self.full_engine)]
        yield Table(["Level", *capitals, "Gap in capital", "In VaR", "In ES"], rows)


def measure_shortcuts(position: Position) -> Shortcuts | None:
    """For the first of the settings' engines that has a full model. A full model that fails must not stop a run."""
    settings = position.settings
    full_models = {name: find_engine(name).without_shortcuts for name in settings.engines}
    name, full_name = next((pair for pair in full_models.items() if pair[1]), (None, None))
    if name is None or full_name is None:
        return None
    own = position.calc(name)
    try:
        full = position.calc(full_name)
    except (InputError, NumericalError) as error:
        message = f"The shortcuts of {name} are not measured, since {full_name} gave no figures: {error}"
        notes = distinct(own.notes, [warning("shortcuts_not_measured", message)])
        return Shortcuts(name, full_name, settings.headline_level, (), notes=notes)
    gaps = tuple(Gap.between(*risks) for risks in zip(own.levels, full.levels, strict=True))
    notes = gathered({name: own.notes, full_name: full.notes})
    return Shortcuts(name, full_name, settings.headline_level, gaps, notes=notes)


def with_measured_headline(position: Position) -> Position:
    """A run's position with a warning if its shortcuts matter, and then with a new headline unless one was named."""
    measured = measure_shortcuts(position)
    if measured is None or measured.headline is None or not (measured.matter or measured.leave_out_the_link):
        return position
    gap = measured.headline
    also = " and with LGDs that follow defaults" if measured.leave_out_the_link else ""
    both = (
        f"Capital at {wording.level(gap.level)} is {wording.about(gap.capital)} by {measured.engine}, and "
        f"{wording.about(gap.full_capital)} by {measured.full_engine}, the same model without its shortcuts{also}."
    )
    if "engines" in position.settings.model_fields_set:
        return position.led_by(position.settings.engines[0], [warning("shortcuts_matter", both)])
    cause = f"The gap is over {LARGEST_GAP:.0%}" if measured.matter else "The parameters ask for that link"
    why = f"{both} {cause} and no engine was named, so the latter gives the headline."
    return position.led_by(measured.full_engine, [warning(HEADLINE_CHANGED, why)])


def headline_was_changed(position: Position) -> bool:
    return any(isinstance(note, Note) and note.code == HEADLINE_CHANGED for note in position.warnings)
