"""The tasks of a calibration."""

from __future__ import annotations

from typing import Any

from lossflow.calibration.estimate import Estimate, estimate
from lossflow.pipeline import calibrating, reporting
from lossflow.pipeline.attempts import Attempt
from lossflow.schemas.history import Evidence
from lossflow.store.queries import Document
from lossflow.tasks.recording import announce, step


@step
def ingest_history(attempt: Attempt, history: list[str]) -> Evidence:
    return calibrating.ingest(attempt, history)


@step
def gate_history(attempt: Attempt, evidence: Evidence) -> list[dict[str, Any]]:
    return calibrating.gate(attempt, evidence)


@step
def estimate_parameters(attempt: Attempt, evidence: Evidence) -> Estimate:
    return estimate(evidence, attempt.settings.calibration)


@step
def store_calibration(
    attempt: Attempt, evidence: Evidence, estimate: Estimate, checks: list[dict[str, Any]]
) -> Document:
    stored = calibrating.store_calibration(attempt, evidence, estimate, checks)
    if stored["status"] == "held":
        announce(attempt, "lossflow.calibration.held", stored["warnings"][0])
    return stored


@step
def report_calibration(attempt: Attempt, stored: Document) -> Document:
    return {**stored, "report": str(reporting.write_calibration_report(attempt.store, stored["calibration_id"]))}
