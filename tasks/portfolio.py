"""The tasks of a portfolio run."""

from __future__ import annotations

from functools import partial
from typing import Any

from lossflow.analysis import views
from lossflow.analysis.calculation import Calculation, Position
from lossflow.analysis.deals import apply_deal
from lossflow.analysis.limits import limits
from lossflow.analysis.stress import apply_scenario
from lossflow.ingest.formats.table import Table
from lossflow.pipeline import loading, reporting, running
from lossflow.pipeline.attempts import Attempt
from lossflow.pipeline.running import Basis
from lossflow.schemas.scenarios import Deal, Scenario
from lossflow.store.queries import Document
from lossflow.tasks.cluster import simulating_for
from lossflow.tasks.recording import announce, step


@step
def ingest_snapshot(attempt: Attempt, portfolio: str) -> Table:
    return running.ingest(attempt, portfolio)


@step
def choose_parameters(attempt: Attempt, snapshot: Table, calibration: str | None, params: str | None) -> Basis:
    return running.choose_parameters(attempt, snapshot, calibration, params)


@step
def validate_snapshot(attempt: Attempt, snapshot: Table, basis: Basis) -> Position:
    return running.validate(attempt, snapshot, basis)


@step
def find_previous_run(attempt: Attempt, position: Position) -> Document | None:
    return running.previous_run(attempt, position)


@step
def gate_snapshot(attempt: Attempt, position: Position, previous: Document | None) -> list[str]:
    return running.gate(attempt, position, previous)


@partial(step, run_name="engine {engine}")
def run_engine(attempt: Attempt, position: Position, engine: str) -> Calculation:
    with simulating_for(attempt):
        return position.calc(engine, contributions=True)


@partial(step, run_name="scenario {scenario.name}")
def run_scenario(attempt: Attempt, position: Position, scenario: Scenario) -> Document:
    with simulating_for(attempt):
        return apply_scenario(position, scenario, attempt.sources)


@partial(step, run_name="deal {deal.name}")
def price_deal(attempt: Attempt, position: Position, deal: Deal) -> Document:
    with simulating_for(attempt):
        return apply_deal(position, deal, attempt.sources)


@step
def parameter_uncertainty(position: Position, basis: Basis) -> Document | None:
    return running.uncertainty(position, basis)


@step
def check_limits(position: Position) -> Document:
    return limits(position)


@step
def correlation_views(position: Position) -> Document | None:
    return views.diversification_of_run(position)


@step
def model_risk(attempt: Attempt, position: Position) -> Document | None:
    with simulating_for(attempt):
        return views.model_risk_of_run(position)


@step
def explain_change(attempt: Attempt, position: Position, previous: Document | None) -> Document | None:
    return previous and loading.since_run(attempt.store, previous["run_id"], position)


@step
def store_run(
    attempt: Attempt, basis: Basis, results: list[Calculation], sections: dict[str, Any], failed_checks: list[str]
) -> Document:
    stored = running.store_run(attempt, basis, results, sections, failed_checks)
    if breaches := stored["limits"]["breaches"]:
        announce(attempt, "lossflow.limit.breached", " ".join(breach["message"] for breach in breaches[:10]))
    return stored


@step
def report_run(attempt: Attempt, stored: Document) -> Document:
    return {**stored, "report": str(reporting.write_run_report(attempt.store, stored["run_id"]))}
