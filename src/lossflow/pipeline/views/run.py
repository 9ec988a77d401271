"""What a run's page shows."""

from __future__ import annotations

import math
from dataclasses import dataclass

from lossflow.analysis.changes import Change
from lossflow.analysis.model_range import ModelCapital, ModelRange, range_of
from lossflow.analysis.shortcuts import Shortcuts
from lossflow.analysis.uncertainty import CAVEATS, Uncertainty
from lossflow.ingest.tables.portfolio import PortfolioSummary
from lossflow.ingest.tables.reconciliation import Count, lines_shown
from lossflow.models.core.parameters import Parameters, Sector
from lossflow.models.core.results import Curve, Interval
from lossflow.notes import Notes
from lossflow.pipeline.sections import RESTATED, ChangeNotSplit, Content, read_sections
from lossflow.pipeline.views.correlations import Correlations, sector_correlations
from lossflow.pipeline.views.engines import EngineView, read_engine
from lossflow.pipeline.views.provenance import Lineage, read_lineage
from lossflow.pipeline.views.run_notes import RunNotes, read_run_notes
from lossflow.records import Document
from lossflow.reports.formats import Money, words
from lossflow.store.banners import Banner, banner
from lossflow.store.standing import Standing


def ratio(part: float, whole: float) -> float | None:
    """None, which a page shows as a dash, where the whole is 0."""
    return part / whole if whole else None


@dataclass(frozen=True)
class CapitalInterval:
    """What the parameters' uncertainty leaves open of an engine's capital at the headline level."""

    engine: str
    confidence: float
    bounds: Interval
    predictive_var: float | None
    method: str
    doubts: Notes


@dataclass(frozen=True)
class CapitalMove:
    """The change in an engine's capital since the previous snapshot, and the cause that did most to bring it about.

    `restatement` says so if the earlier capital, computed today, is not the one that was reported.
    """

    engine: str
    since: str
    amount: float
    share: float | None
    largest_cause: str
    largest_part: float
    restatement: str | None


@dataclass(frozen=True, eq=False)
class RunView:
    """A stored run. `headline` is one of its `engines`, and `sectors` are those that the book holds."""

    run_id: str
    calibration_id: str | None
    portfolio: PortfolioSummary
    level: float
    headline: EngineView
    engines: tuple[EngineView, ...]
    sections: dict[str, Content]
    notes: RunNotes
    sectors: dict[str, Sector]
    correlations: Correlations | None
    lineage: Lineage
    banner: Banner

    @property
    def money(self) -> Money:
        return Money(self.portfolio.currency, self.headline.tail.es)

    @property
    def return_period(self) -> float:
        """VaR is exceeded once in so many years."""
        return 1 / (1 - self.level)

    @property
    def capital_share_of_exposure(self) -> float | None:
        return ratio(self.headline.tail.capital, self.portfolio.ead)

    @property
    def levels(self) -> list[float]:
        return [risk.level for risk in self.headline.result.levels]

    @property
    def model_range(self) -> ModelRange:
        stored = self.sections.get("model_range")
        if isinstance(stored, ModelRange):
            return stored
        others = (engine.result for engine in self.engines if engine is not self.headline)
        return range_of([self.headline.result, *others], self.level, choice=None)

    @property
    def headline_model(self) -> ModelCapital:
        return next(model for model in self.model_range.models if model.engine == self.headline.name)

    @property
    def curves(self) -> dict[str, Curve]:
        return {engine.name: engine.result.curve for engine in self.engines}

    @property
    def simulated_engines(self) -> list[EngineView]:
        return [engine for engine in self.engines if engine.simulation]

    @property
    def migration_engines(self) -> list[EngineView]:
        return [engine for engine in self.engines if engine.migration]

    @property
    def reconciliation(self) -> dict[str, Count]:
        return lines_shown(self.portfolio.reconciliation)

    @property
    def capital_interval(self) -> CapitalInterval | None:
        uncertainty = self.sections.get("uncertainty")
        if not isinstance(uncertainty, Uncertainty):
            return None
        shown = uncertainty.beside_headline
        row = shown.at(self.level)
        doubts = tuple(note for note in uncertainty.warnings if note.code in CAVEATS and note.part is None)
        return CapitalInterval(
            shown.engine, uncertainty.confidence, row.capital, row.predictive_var, uncertainty.method, doubts
        )

    @property
    def shortcuts_that_matter(self) -> Shortcuts | None:
        shortcuts = self.sections.get("shortcuts")
        if isinstance(shortcuts, Shortcuts) and (shortcuts.matter or shortcuts.leave_out_the_link):
            return shortcuts
        return None

    @property
    def capital_move(self) -> CapitalMove | None:
        change = self.sections.get("change")
        return _capital_move(change) if isinstance(change, Change) else None

    @property
    def why_change_is_not_split(self) -> str | None:
        change = self.sections.get("change")
        return change.not_possible if isinstance(change, ChangeNotSplit) else None


def _capital_move(change: Change) -> CapitalMove:
    capital = change.capital
    in_its_direction = max if capital.change > 0 else min
    cause = in_its_direction(capital.parts, key=capital.parts.__getitem__)
    name = "The change of headline engine" if cause == "engine" else words(cause)
    return CapitalMove(
        engine=change.headline_engines[1] if change.headline_engines else change.engine,
        since=change.as_of[0] or "the previous run",
        amount=0.0 if math.isclose(capital.before, capital.after) else capital.change,
        share=ratio(capital.change, capital.before),
        # It stands inside a sentence, where only an abbreviation keeps its capitals.
        largest_cause=name if name.isupper() else name.lower(),
        largest_part=capital.parts[cause],
        restatement=next((note for note in change.notes if note.code == RESTATED), None),
    )


def read_run(stored: Document) -> RunView:
    """From `queries.run_document`."""
    level = stored["level"]
    engines = tuple(read_engine(result, stored["curves"][result["engine"]], level) for result in stored["results"])
    headline = next(engine for engine in engines if engine.name == stored["engine"])
    parameters = Parameters.model_validate(stored["parameters"])
    held = {name: sector for name, sector in parameters.sectors.items() if name in stored["summary"]["sectors"]}
    return RunView(
        run_id=stored["run_id"],
        calibration_id=stored["calibration_id"],
        portfolio=PortfolioSummary.from_dict(stored["summary"]),
        level=level,
        headline=headline,
        engines=engines,
        sections=read_sections(stored["sections"]),
        notes=read_run_notes(stored, headline.result, [engine.result for engine in engines]),
        sectors=held,
        correlations=sector_correlations(parameters, list(held)),
        lineage=read_lineage(stored),
        banner=banner(Standing.from_dict(stored["standing"])),
    )
