"""What a calibration's page shows."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, groupby

from lossflow.calibration.backtest import rejected
from lossflow.calibration.directions import adverse_direction, wrong_signs
from lossflow.calibration.drift import ParameterChange
from lossflow.calibration.results import (
    AppliedOverride,
    Diagnostics,
    Interval,
    MatrixInterval,
    Regression,
    SeriesBacktest,
)
from lossflow.models.core.parameters import MacroModel, Parameters, expand_correlation
from lossflow.notes import Notes, of_weight
from lossflow.pipeline.loading import calibration_notes
from lossflow.pipeline.views.correlations import Correlations, sector_correlations
from lossflow.pipeline.views.provenance import Lineage, read_lineage
from lossflow.records import Document, plain, typed

# Each chart adds to the page's size and to the time that it takes to write.
SERIES_DRAWN = 24
# Pairs grow with the square of the sectors: these many make 300 rows.
MOST_SECTORS_IN_PAIRS = 25


@dataclass(frozen=True)
class Decision:
    status: str
    decided_by: str
    decided_at: str
    reason: str
    signed: bool


@dataclass(frozen=True)
class DefaultSeries:
    sector: str
    years: list[int]
    rates: list[float]


@dataclass(frozen=True)
class SectorPair:
    """The two correlations of a pair of sectors. `before_repair` is None unless that of default rates was repaired."""

    first: str
    second: str
    default_rates: float
    before_repair: float | None
    default_rates_interval: Interval
    latent_factors: float
    latent_factors_interval: Interval


@dataclass(frozen=True)
class OverrideEntry:
    """One key of an expert's override. `estimated` is the estimate that its value replaced, where one is stored."""

    key: str
    value: str | float | dict[str, float]
    estimated: float | None


@dataclass(frozen=True)
class OverrideView:
    entries: list[OverrideEntry]
    reason: str


@dataclass(frozen=True)
class MacroRow:
    """The regression of a sector or a collateral type. `wrong_signs` names drivers."""

    name: str
    slopes: dict[str, float]
    regression: Regression
    wrong_signs: list[str]


@dataclass(frozen=True, eq=False)
class CalibrationView:
    """A stored calibration. `changes` are against `compared_with`, and the last of the `decisions` stands."""

    calibration_id: str
    name: str
    version: int
    data_end: str | None
    parameters: Parameters
    diagnostics: Diagnostics
    warnings: Notes
    readings: Notes
    compared_with: str | None
    changes: tuple[ParameterChange, ...]
    decisions: tuple[Decision, ...]
    drawn_series: list[DefaultSeries]
    lineage: Lineage

    @property
    def volatilities(self) -> dict[str, float | None]:
        return {name: sector.default_volatility for name, sector in self.parameters.sectors.items()}

    @property
    def correlations(self) -> Correlations | None:
        return sector_correlations(self.parameters, list(self.parameters.sectors))

    @property
    def driver_names(self) -> list[str]:
        """Each driver of the macro model, with the form in which it enters and its adverse direction if known."""
        model = self.parameters.macro
        if model is None:
            return []
        remarks = {"rise": " (a rise is adverse)", "fall": " (a fall is adverse)", "either": ""}
        return [
            f"{name}, {driver.transform}{remarks[adverse_direction(name, model)]}"
            for name, driver in model.drivers.items()
        ]

    @property
    def sector_regressions(self) -> list[MacroRow]:
        model = self.parameters.macro
        regressions = self.diagnostics.regressions or {}
        if model is None:
            return []
        return [_macro_row(name, each.slopes, regressions[name], model) for name, each in model.sectors.items()]

    @property
    def collateral_regressions(self) -> list[MacroRow]:
        model = self.parameters.macro
        if model is None:
            return []
        return [
            _macro_row(name, model.collateral[name].slopes, description.regression, model)
            for name, description in self.diagnostics.severity.items()
            if description.regression is not None
        ]

    @property
    def backtests(self) -> dict[str, SeriesBacktest]:
        return self.diagnostics.backtest.sectors if self.diagnostics.backtest else {}

    @property
    def failed_backtests(self) -> list[str]:
        return rejected(self.diagnostics.backtest) if self.diagnostics.backtest else []

    @property
    def overrides(self) -> list[OverrideView]:
        return [_override_view(override) for override in self.diagnostics.overrides]

    @property
    def sector_pairs(self) -> list[SectorPair]:
        """None are listed without intervals, or among too many sectors."""
        names = list(self.parameters.sectors)
        rate_bounds = self.diagnostics.intervals.sector_correlation
        factor_bounds = self.diagnostics.intervals.factor_correlation
        if rate_bounds is None or factor_bounds is None or len(names) > MOST_SECTORS_IN_PAIRS:
            return []
        of_rates = expand_correlation(self.parameters.sector_correlation, names, "sector_correlation")
        of_factors = expand_correlation(self.parameters.factor_correlation, names, "factor_correlation")
        repair = self.diagnostics.repairs.get("sector_correlation")
        return [
            SectorPair(
                first=first,
                second=second,
                default_rates=of_rates[row, column],
                before_repair=repair.before[first][second] if repair else None,
                default_rates_interval=_interval(rate_bounds, first, second),
                latent_factors=of_factors[row, column],
                latent_factors_interval=_interval(factor_bounds, first, second),
            )
            for (row, first), (column, second) in combinations(enumerate(names), 2)
        ]


def _macro_row(name: str, slopes: dict[str, float], regression: Regression, model: MacroModel) -> MacroRow:
    return MacroRow(name, {driver: slopes[driver] for driver in model.drivers}, regression, wrong_signs(slopes, model))


def _interval(bounds: MatrixInterval, first: str, second: str) -> Interval:
    return bounds.low[first][second], bounds.high[first][second]


def _override_view(override: AppliedOverride) -> OverrideView:
    given = plain(override)
    reason = given.pop("reason")
    estimated = given.pop("estimated")
    return OverrideView([OverrideEntry(key, value, estimated.get(key)) for key, value in given.items()], reason)


def _default_series(history: list[Document]) -> list[DefaultSeries]:
    series = []
    for sector, group in groupby(history, key=lambda row: row["sector"]):
        rows = list(group)
        series.append(DefaultSeries(sector, [row["year"] for row in rows], [row["default_rate"] for row in rows]))
    return series


def read_calibration(stored: Document) -> CalibrationView:
    """From `queries.calibration_document`."""
    notes = calibration_notes(stored)
    return CalibrationView(
        calibration_id=stored["calibration_id"],
        name=stored["name"],
        version=stored["version"],
        data_end=stored["data_end"],
        parameters=Parameters.model_validate(stored["parameters"]),
        diagnostics=Diagnostics.from_dict(stored["diagnostics"]),
        warnings=of_weight(notes, "warning"),
        readings=of_weight(notes, "reading"),
        compared_with=stored["compared_with"],
        changes=tuple(typed(ParameterChange, change) for change in stored["changes"]),
        decisions=tuple(typed(Decision, decision) for decision in stored["decisions"]),
        drawn_series=_default_series(stored["history"])[:SERIES_DRAWN],
        lineage=read_lineage(stored),
    )
