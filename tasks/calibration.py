"""The tasks of a calibration."""

from __future__ import annotations

from dataclasses import replace

from lossflow.analysis.estimation import Estimate, estimate_from
from lossflow.ingest.tables.records.reading import wants_store
from lossflow.pipeline import calibrating, reporting
from lossflow.pipeline.attempts import Attempt
from lossflow.pipeline.results import Calibration
from lossflow.pipeline.stored_snapshots import supply_snapshots
from lossflow.schemas.gates import Outcome
from lossflow.schemas.history import Evidence
from lossflow.store.calibrations import HELD_EVENT
from lossflow.tasks.recording import announce_of, step


@step
def ingest_history(attempt: Attempt, history: list[str]) -> Evidence:
    if wants_store(history, attempt.settings.history):
        supply_snapshots(attempt.store, attempt.settings.history, attempt.sources)
    return calibrating.ingest(attempt, history)


@step
def gate_history(attempt: Attempt, evidence: Evidence) -> tuple[Outcome, ...]:
    return calibrating.gate(attempt, evidence)


@step
def estimate_parameters(attempt: Attempt, evidence: Evidence) -> Estimate:
    return estimate_from(evidence, attempt.settings.calibration, attempt.notes)


@step
def store_calibration(
    attempt: Attempt, evidence: Evidence, estimate: Estimate, checks: tuple[Outcome, ...]
) -> Calibration:
    stored = calibrating.store_calibration(attempt, evidence, estimate, checks)
    if stored.status == "held":
        announce_of(attempt, HELD_EVENT, stored.warnings[0].message)
    return stored


@step
def report_calibration(attempt: Attempt, stored: Calibration) -> Calibration:
    return replace(stored, report=str(reporting.write_calibration_report(attempt.store, stored.calibration_id)))
