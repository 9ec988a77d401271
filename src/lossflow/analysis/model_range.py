"""The range of capital over the fitted models that the default history does not reject."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from lossflow.analysis.answers import Answer, EngineResult, frame_of
from lossflow.analysis.calculation import Position
from lossflow.errors import InputError
from lossflow.models.core.model_choice import ModelChoice
from lossflow.models.core.results import Result
from lossflow.models.engines import Role, engine_for, find_engine
from lossflow.models.formulas.fitted_t import OWN_CORRELATIONS, has_own_correlations
from lossflow.notes import Note, distinct, reading
from lossflow.reports import formats
from lossflow.reports.summaries import Block, Table

Standing = Literal["in_range", "rejected", "shortcuts", "stress", "not_fitted"]
STANDINGS: dict[Standing, str] = {
    "in_range": "In the range",
    "rejected": "Rejected by the history",
    "shortcuts": "Its full model stands in for it",
    "stress": "Frey's stress, not fitted",
    "not_fitted": "Not judged by the history",
}


@dataclass(frozen=True)
class ModelCapital:
    """An engine's capital, and whether it counts towards the range. `df` is None but for a t model."""

    engine: str
    df: float | None
    capital: float
    standing: Standing

    @property
    def label(self) -> str:
        return self.engine if self.df is None else f"{self.engine}, {self.df:g} degrees of freedom"

    @property
    def standing_in_words(self) -> str:
        return STANDINGS[self.standing]


@dataclass(frozen=True, eq=False)
class ModelRange(Answer):
    """A run's capital by model, at its headline level, in the unit of the exposures.

    Attributes
    ----------
    models : tuple of ModelCapital
        The run's engines, then the fitted t if the run added it.
    low, high : float or None
        Over those that are in the range, if any is.
    choice : ModelChoice or None
        The history's verdict. Without one, the range is over the gamma and Gaussian engines, unjudged.
    fitted_t : Result or None
        The figures of the fitted t, if the run added it.
    """

    level: float
    models: tuple[ModelCapital, ...]
    low: float | None
    high: float | None
    choice: ModelChoice | None = None
    fitted_t: EngineResult | None = None

    @property
    def in_range(self) -> list[str]:
        return [model.engine for model in self.models if model.standing == "in_range"]

    def to_frame(self) -> pd.DataFrame:
        """A row for each model."""
        return frame_of(self.models)

    def blocks(self) -> Iterator[Block]:
        rows = [[model.label, formats.amount(model.capital), model.standing_in_words] for model in self.models]
        yield Table(["Model", f"Capital at {formats.level(self.level)}", "Standing"], rows)
        yield self.choice.in_words() if self.choice else "No default history has judged these models."


def model_range(position: Position) -> ModelRange:
    """A run that has Frey's stress among its engines also gets the fitted t, at the cost of one simulation at most."""
    engines = position.settings.engines
    notes: list[Note] = []
    fitted = None
    if _needs_the_fitted_t(position):
        try:
            fitted = calc_fitted_t(position)
        except InputError as error:
            notes.append(left_out_reading(error))
    return range_of(
        [position.calc(engine) for engine in engines],
        position.settings.headline_level,
        position.parameters.model_choice,
        fitted,
        distinct(position.notes, notes, fitted.notes if fitted else ()),
    )


def calc_fitted_t(position: Position) -> Result:
    """The fitted t's figures. Raises InputError where the book would make them a stress and not a fit."""
    if has_own_correlations(position.book):
        raise InputError("the book gives asset correlations or loadings of its own, which no history has fitted")
    return position.calc(engine_for(Role.FITTED_T, position.settings.engines))


def left_out_reading(cause: InputError) -> Note:
    return reading("fitted_t_left_out", f"The fitted t is left out: {cause}")


def range_of(
    results: Sequence[Result],
    level: float,
    choice: ModelChoice | None,
    fitted_t: Result | None = None,
    notes: Sequence[Note] = (),
) -> ModelRange:
    """From a run's results, of which the first is the headline's."""
    results = [*results, fitted_t] if fitted_t else results
    models = tuple(
        ModelCapital(
            result.engine, result.details.get("df"), result.at(level).capital, _standing(result, results[0], choice)
        )
        for result in results
    )
    capitals = [model.capital for model in models if model.standing == "in_range"]
    low = min(capitals, default=None)
    high = max(capitals, default=None)
    return ModelRange(level, models, low, high, choice, fitted_t, notes=tuple(notes))


def _standing(result: Result, headline: Result, choice: ModelChoice | None) -> Standing:
    engine = find_engine(result.engine)
    if engine.role is Role.STUDENT_T or any(note.code == OWN_CORRELATIONS for note in result.notes):
        return "stress"
    if engine.fits is None:
        return "not_fitted"
    if choice and engine.fits in choice.rejected:
        return "rejected"
    return "shortcuts" if engine.without_shortcuts == headline.engine else "in_range"


def _needs_the_fitted_t(position: Position) -> bool:
    choice = position.parameters.model_choice
    roles = {find_engine(engine).role for engine in position.settings.engines}
    if choice is None or Role.STUDENT_T not in roles or Role.FITTED_T in roles:
        return False
    # At infinite degrees of freedom it is the Gaussian model, which the run may have already.
    return choice.df is not None or Role.GAUSSIAN not in roles
