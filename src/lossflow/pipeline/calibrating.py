"""The steps of a calibration."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from lossflow.calibration.drift import ParameterChange
from lossflow.calibration.results import Diagnostics, Estimate
from lossflow.errors import StoreError
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.models.core.parameters import Parameters
from lossflow.notes import distinct, notes_document, warning
from lossflow.pipeline.attempts import Attempt
from lossflow.pipeline.loading import calibration_notes
from lossflow.pipeline.results import Calibration
from lossflow.records import typed
from lossflow.schemas import gates
from lossflow.schemas.gates import Outcome
from lossflow.schemas.history import Evidence
from lossflow.store import queries
from lossflow.store.calibrations import held_against, same_version
from lossflow.store.database import Rows, to_json
from lossflow.store.queries import Document
from lossflow.store.rules import asked_rules

# These judge a calibration or a run, and do not change the estimates.
NOT_ESTIMATION = {"drift", "stale_months"}


def ingest(attempt: Attempt, history: list[str]) -> Evidence:
    evidence = read_evidence(history, attempt.settings.history, attempt.settings.calibration, attempt.sources)
    attempt.archive_inputs()
    return evidence


def gate(attempt: Attempt, evidence: Evidence) -> tuple[Outcome, ...]:
    if evidence.history is None:
        return ()
    with attempt.store.session() as session:
        current = held_against(session, attempt.settings.calibration.name, evidence.end)
        rows = session.of_record("history", current["record"]) if current else pd.DataFrame()
    previous = None if rows.empty else rows.pivot(index="year", columns="sector", values="default_rate")
    outcomes = gates.judge("history", gates.history_suite(evidence.history, previous, attempt.settings.checks))
    attempt.record_checks(outcomes)
    return outcomes


def _fingerprint(attempt: Attempt, evidence: Evidence, estimate: Estimate) -> str:
    """Of the data as read, so that saving the same history anew makes no new version."""
    history = evidence.history
    frames = [evidence.macro, evidence.returns, evidence.asset_correlations]
    frames += [history.rates, history.obligors, history.recovery] if history else []
    files = {"assets": {"correlations_file", "returns_file"}, "macro": {"history_file"}}
    content = [
        [frame.sort_index(axis=1).to_csv(float_format="%.12g") for frame in frames if frame is not None],
        attempt.settings.calibration.model_dump(mode="json", exclude={**dict.fromkeys(NOT_ESTIMATION, True), **files}),
        str(evidence.end),
        # A corrected estimator in a later release must make a new version.
        {name: f"{sector.default_volatility:.6g}" for name, sector in sorted(estimate.parameters.sectors.items())},
    ]
    # So must another kind of interval, and a comparison of models where there was none.
    if estimate.diagnostics.model_comparison:
        content.append("model_comparison")
    if basis := estimate.diagnostics.interval_basis:
        content.append(basis.method)
    return hashlib.sha256(to_json(content).encode()).hexdigest()


def store_calibration(
    attempt: Attempt, evidence: Evidence, estimate: Estimate, checks: Sequence[Outcome]
) -> Calibration:
    """Store a new version: approved if it passes the gates and drift limits and needs no second person, else held."""
    store = attempt.store
    row = {
        "attempt_id": attempt.id,
        "name": attempt.settings.calibration.name,
        "data_end": estimate.diagnostics.data_end,
        "fingerprint": _fingerprint(attempt, evidence, estimate),
        "parameters": estimate.parameters.to_dict(),
        "warnings": estimate.warnings,
        "diagnostics": {**estimate.diagnostics, "notes": notes_document(estimate.notes)["notes"]},
        "resamples": estimate.resamples and estimate.resamples.to_bytes(),
    }
    draft: dict[str, Rows] = {
        "calibrations": [row],
        "history": _history_rows(evidence),
        "decisions": [{"reason": failure.message} for failure in gates.failure_warnings(checks)],
        "rules": [asked_rules(attempt.settings.governance, store.workspace)],
    }
    # Under one lock, so that no other calibration comes between storing this one and finding it.
    with store.locked():
        if not attempt.record("calibration", attempt.id, draft):
            raise StoreError(
                f"Another program holds {store.workspace.database}. The finished calibration is kept in the "
                "workspace: close that program, and `lossflow calibration list` stores it and gives its id for "
                "`lossflow report`."
            )
        with store.session() as session:
            attempt.subject = same_version(session, row)
            document = queries.find_calibration(session, str(attempt.subject))
    stored = stored_calibration(document, checks)
    if document["attempt_id"] == attempt.id:
        return stored
    return replace(stored, unchanged=True, notes=distinct(stored.notes, estimate.notes))


def _history_rows(evidence: Evidence) -> pd.DataFrame:
    if evidence.history is None:
        return pd.DataFrame()
    series = {"default_rate": evidence.history.rates.unstack(), "obligors": evidence.history.obligors.unstack()}
    return pd.DataFrame(series).rename_axis(["sector", "year"]).dropna(subset="default_rate").reset_index()


def stored_calibration(document: Document, checks: Sequence[Outcome]) -> Calibration:
    """The typed result of a calibration's row. If it is not approved, its first warning says why."""
    notes = calibration_notes(document)
    if (status := document["status"]) != "approved":
        reason = document["decisions"][-1]["reason"]
        notes = (warning(f"calibration_{status}", f"This calibration is {status}. {reason}"), *notes)
    return Calibration(
        calibration_id=document["calibration_id"],
        status=status,
        unchanged=False,
        parameters=Parameters.model_validate(document["parameters"]),
        diagnostics=Diagnostics.from_dict(document["diagnostics"]),
        changes=tuple(typed(ParameterChange, change) for change in document["changes"]),
        checks=tuple(checks),
        notes=notes,
    )
