"""The Student t model against the Gaussian: Frey et al.'s model risk."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from lossflow.analysis.answers import Answer, EngineResult, figures_table
from lossflow.analysis.arguments import public
from lossflow.analysis.calculation import Position
from lossflow.analysis.model_range import calc_fitted_t, left_out_reading
from lossflow.errors import InputError
from lossflow.models.core.model_choice import ModelChoice
from lossflow.models.core.results import Result, Risk
from lossflow.models.engines import Role, engine_for
from lossflow.models.formulas.severity import has_collateral_risk, with_catch_all_collateral
from lossflow.models.scenarios.model_risk import same_default_correlations, unexpected_loss_gap
from lossflow.notes import Note, Notes, distinct, gathered, warning
from lossflow.reports.formats import amount, level
from lossflow.reports.summaries import Block, Table

# A gap in UL moves the ratios of VaR and ES about as much. From this size it is well beyond their sampling error.
NOTICEABLE_GAP = 0.02


@dataclass(frozen=True, kw_only=True)
class RelativeRisk(Risk):
    """The t model's tail at one level, with VaR and ES as ratios to the Gaussian model's."""

    var_ratio: float | None
    es_ratio: float | None


@dataclass(frozen=True)
class StudentT:
    """One t model, with the Gaussian model's asset correlations and with its default correlations.

    `asset_correlations` are those that give the latter. Where none do, `no_solution` says why.
    """

    df: float
    fixed_asset_correlation: tuple[RelativeRisk, ...]
    fixed_default_correlation: tuple[RelativeRisk, ...] | None
    asset_correlations: dict[str, float | None] | None = None
    no_solution: str | None = None


@dataclass(frozen=True)
class FittedStudentT:
    """The t model that the history supports, with its own asset correlations. None stands for the Gaussian's."""

    df: float | None
    levels: tuple[RelativeRisk, ...]
    asset_correlations: dict[str, float] | None


@dataclass(frozen=True, eq=False)
class ModelRisk(Answer):
    """The Gaussian model's figures, and those of each t model. Amounts are in the unit of the exposures.

    `student_t` are Frey's stresses. `choice` and `fitted_t` are there if a default history has judged the models.
    """

    gaussian: EngineResult
    student_t: tuple[StudentT, ...]
    choice: ModelChoice | None = None
    fitted_t: FittedStudentT | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each t model, what it holds fixed, and each level. For the fitted t that is `history`."""
        rows = [
            (model.df, fixed, risk.level, risk.var, risk.es, risk.var_ratio, risk.es_ratio)
            for model in self.student_t
            for fixed in ("asset_correlation", "default_correlation")
            for risk in getattr(model, f"fixed_{fixed}") or ()
        ]
        if self.fitted_t:
            df = self.fitted_t.df or math.inf
            rows += [
                (df, "history", risk.level, risk.var, risk.es, risk.var_ratio, risk.es_ratio)
                for risk in self.fitted_t.levels
            ]
        return pd.DataFrame(rows, columns=["df", "fixed", "level", "var", "es", "var_ratio", "es_ratio"])

    def blocks(self) -> Iterator[Block]:
        yield figures_table({self.gaussian.engine: self.gaussian})
        yield from self._fitted_blocks()
        yield "Frey's stress, which is not fitted to the history:"
        rows = []
        for model in self.student_t:
            for index, risk in enumerate(model.fixed_asset_correlation):
                matched = model.fixed_default_correlation[index] if model.fixed_default_correlation else None
                matched_ratios = (matched.var_ratio, matched.es_ratio) if matched else (None, None)
                rows.append([f"{model.df:g}", level(risk.level), risk.var_ratio, risk.es_ratio, *matched_ratios])
        headers = ["Degrees of freedom", "Level", "VaR ratio", "ES ratio", "At fixed default correlations: VaR", "ES"]
        yield Table(headers, rows)
        for model in self.student_t:
            if model.no_solution:
                yield f"At {model.df:g} degrees of freedom: {model.no_solution}"

    def _fitted_blocks(self) -> Iterator[Block]:
        if self.choice is None:
            return
        yield f"The history rejects {' and '.join(self.choice.rejected) or 'no model'}. {self.choice.in_words()}"
        if self.fitted_t and self.fitted_t.df:
            rows = [
                [level(risk.level), amount(risk.var), amount(risk.es), risk.var_ratio, risk.es_ratio]
                for risk in self.fitted_t.levels
            ]
            yield Table(["Fitted t: level", "VaR", "ES", "VaR ratio", "ES ratio"], rows)


@public()
def model_risk(position: Position, *, df: Sequence[float] = (50, 10, 4)) -> ModelRisk:
    """VaR and ES of the t model as ratios to the Gaussian's (Frey et al., section 6).

    Parameters
    ----------
    position : Position
        From `load` or `load_run`.
    df : list of float
        The degrees of freedom of each t model, at least 1.

    Returns
    -------
    ModelRisk
        Each t model at fixed asset correlations, and where there is one, at fixed default correlations.
        Beside them stands the t that fits the default history, if the parameters have one.
    """
    position.refuse_fixed_factors("model_risk")
    engines = position.settings.engines
    gaussian = position.calc(engine_for(Role.GAUSSIAN, engines))
    student_t = engine_for(Role.STUDENT_T, engines)
    models = []
    notes: dict[str, Notes] = {"Gaussian": gaussian.notes}
    for degrees in df:
        label = f"{degrees:g} degrees of freedom"
        same_assets = position.calc(student_t, df=degrees)
        notes[label] = same_assets.notes
        try:
            parameters = same_default_correlations(position.book, position.parameters, degrees)
        except InputError as error:
            models.append(StudentT(degrees, _relative(same_assets, gaussian), None, no_solution=str(error)))
            continue
        same_defaults = position.edited(parameters=parameters).calc(student_t, df=degrees)
        gap = unexpected_loss_gap(position.book, position.parameters, parameters, degrees)
        notes[label] = distinct(same_assets.notes, same_defaults.notes, _gap_warnings(gap), _link_warnings(position))
        correlations = {name: sector.asset_correlation for name, sector in parameters.sectors.items()}
        models.append(
            StudentT(degrees, _relative(same_assets, gaussian), _relative(same_defaults, gaussian), correlations)
        )
    choice = position.parameters.model_choice
    fitted = None
    left_out: Notes = ()
    if choice:
        try:
            result = calc_fitted_t(position) if choice.df else gaussian
        except InputError as error:
            left_out = (left_out_reading(error),)
        else:
            notes["fitted t"] = result.notes
            fitted = FittedStudentT(choice.df, _relative(result, gaussian), result.details.get("asset_correlations"))
    return ModelRisk(gaussian, tuple(models), choice, fitted, notes=(*gathered(notes), *left_out))


def _gap_warnings(gap: float) -> Iterator[Note]:
    if abs(gap) > NOTICEABLE_GAP:
        yield warning(
            "default_correlations_differ",
            "Default correlations are matched at each sector's mean PD and weight, from which its obligors differ. "
            f"The t model's unexpected loss is then {gap:+.1%} from the Gaussian's, "
            "so the ratios at fixed default correlations show more than the shape of the tail.",
        )


def _link_warnings(position: Position) -> Iterator[Note]:
    parameters = position.parameters
    book = with_catch_all_collateral(position.book, parameters)
    if position.settings.options.recovery_asset_volatility or not has_collateral_risk(book, parameters):
        return
    types = parameters.collateral_factors(book.collateral_types)
    if any(kind.default_dependence and kind.severity_volatility for kind in types):
        yield warning(
            "lgd_link_weaker_in_t",
            "In Frey's stress LGDs follow the factors and not the common shock. At fixed default correlations it has "
            "less of that link than the Gaussian model, so its ratios show more than the shape of the tail.",
        )


def _relative(result: Result, gaussian: Result) -> tuple[RelativeRisk, ...]:
    return tuple(
        RelativeRisk(
            **vars(own),
            var_ratio=own.var / base.var if base.var else None,
            es_ratio=own.es / base.es if base.es else None,
        )
        for own, base in zip(result.levels, gaussian.levels, strict=True)
    )
