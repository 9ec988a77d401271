"""The tasks of a portfolio run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from lossflow.analysis.calculation import Calculation, Position
from lossflow.analysis.limits import Limits
from lossflow.ingest.formats.table import Table
from lossflow.pipeline import reporting, running
from lossflow.pipeline.attempts import Attempt
from lossflow.pipeline.loading import Basis
from lossflow.pipeline.results import Run
from lossflow.pipeline.sections import Case, Content, RunInputs, Section
from lossflow.records import Document, Record
from lossflow.tasks.cluster import simulating_for
from lossflow.tasks.recording import Step, announce_of, step

BREACHES_ANNOUNCED = 10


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
def gate_snapshot(attempt: Attempt, position: Position, previous: Document | None) -> Position:
    return running.gate(attempt, position, previous)


@partial(step, run_name="engine {engine}")
def run_engine(attempt: Attempt, position: Position, engine: str) -> Calculation:
    with simulating_for(attempt):
        return position.calc(engine, contributions=True)


@step
def choose_headline(attempt: Attempt, position: Position) -> Position:
    with simulating_for(attempt):
        return running.choose_headline(position)


def section_task(section: Section) -> Step:
    """The task that answers a section, or one case of it."""

    def answer(
        attempt: Attempt, position: Position, basis: Basis, previous: Document | None, case: Case | None = None
    ) -> Record | None:
        previous_run = previous["run_id"] if previous else None
        inputs = RunInputs(position, attempt.sources, attempt.store, basis.resamples, previous_run)
        with simulating_for(attempt):
            return section.answer(inputs) if case is None else section.answer(inputs, case)

    return step(answer, title=section.task, run_name=f"{section.task} {{case.name}}" if section.cases else None)


@step
def store_run(attempt: Attempt, basis: Basis, position: Position, sections: Mapping[str, Content | None]) -> Run:
    try:
        return running.store_run(attempt, basis, position, sections)
    finally:
        # A run that has to wait for the store raises, but has its id, and its breaches are as real.
        limits = sections.get("limits")
        if attempt.subject and isinstance(limits, Limits) and limits.breaches:
            message = " ".join(breach.message for breach in limits.breaches[:BREACHES_ANNOUNCED])
            announce_of(attempt, "lossflow.limit.breached", message)


@step
def report_run(attempt: Attempt, run: Run) -> Run:
    return replace(run, report=str(reporting.write_run_report(attempt.store, run.run_id)))
