"""The steps of a calibration, and the decisions about it."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import pandas as pd

from lossflow.calibration.drift import ParameterChange, changes
from lossflow.calibration.results import Diagnostics, Estimate
from lossflow.errors import InputError
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.models.core.parameters import Parameters
from lossflow.notes import distinct, notes_document, warning
from lossflow.pipeline.attempts import Attempt, current_user
from lossflow.pipeline.loading import calibration_notes
from lossflow.pipeline.results import Calibration
from lossflow.records import plain, typed
from lossflow.schemas import gates
from lossflow.schemas.gates import Outcome
from lossflow.schemas.history import Evidence
from lossflow.store import queries
from lossflow.store.database import Session, Store, now, to_json
from lossflow.store.queries import Document

# These judge a calibration or a run, and do not change the estimates.
NOT_ESTIMATION = {"drift", "stale_months"}
BREACHES_NAMED = 3


def ingest(attempt: Attempt, history: list[str]) -> Evidence:
    evidence = read_evidence(history, attempt.settings.history, attempt.settings.calibration, attempt.sources)
    attempt.archive_inputs()
    return evidence


def _in_force(session: Session, attempt: Attempt, evidence: Evidence) -> Document | None:
    """What a new calibration is held against: the one in force at its data's end, or failing that, today."""
    name = attempt.settings.calibration.name
    at_end = queries.calibration_in_force(session, name, evidence.end)
    return at_end or queries.calibration_in_force(session, name, None)


def gate(attempt: Attempt, evidence: Evidence) -> tuple[Outcome, ...]:
    if evidence.history is None:
        return ()
    with attempt.store.session() as session:
        current = _in_force(session, attempt, evidence)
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
    return hashlib.sha256(to_json(content).encode()).hexdigest()


def store_calibration(
    attempt: Attempt, evidence: Evidence, estimate: Estimate, checks: Sequence[Outcome]
) -> Calibration:
    """Store a new version, approved if it passes the gates and drift limits and else held."""
    settings = attempt.settings.calibration
    fingerprint = _fingerprint(attempt, evidence, estimate)
    with attempt.store.session(write=True) as session:
        current = _in_force(session, attempt, evidence)
        latest = session.first(
            "SELECT calibration_id, fingerprint FROM calibrations WHERE name = ? ORDER BY record DESC", settings.name
        )
        for known in (current, latest):
            if known and known["fingerprint"] == fingerprint:
                attempt.subject = known["calibration_id"]
                stored = stored_calibration(queries.find_calibration(session, known["calibration_id"]), checks)
                return replace(stored, unchanged=True, notes=distinct(stored.notes, estimate.notes))
        moved: Sequence[ParameterChange] = ()
        if current:
            moved = changes(Parameters.model_validate(current["parameters"]), estimate.parameters, settings.drift)
        [(version,)] = session.connection.execute("SELECT coalesce(max(version), 0) + 1 FROM calibrations").fetchall()
        identifier = attempt.subject = f"cal-{version:04}-{fingerprint[:6]}"
        row = {
            "calibration_id": identifier,
            "attempt_id": attempt.id,
            "name": settings.name,
            "version": version,
            "data_end": estimate.diagnostics.data_end,
            "fingerprint": fingerprint,
            "compared_with": current and current["calibration_id"],
            "parameters": estimate.parameters.to_dict(),
            "warnings": estimate.warnings,
            "diagnostics": {**estimate.diagnostics, "notes": notes_document(estimate.notes)["notes"]},
            "changes": plain(moved),
            "resamples": estimate.resamples and estimate.resamples.to_bytes(),
        }
        reasons = [*gates.failure_warnings(checks), *_drift_messages(moved)]
        passed = "It passed the data checks" + (" and the drift limits." if current else ", and is the first.")
        decision = _decision(identifier, "held" if reasons else "approved", "lossflow", " ".join(reasons) or passed)
        tables = {"calibrations": [row], "history": _history_rows(evidence, identifier), "decisions": [decision]}
        session.append("calibration", identifier, tables)
        return stored_calibration(queries.find_calibration(session, identifier), checks)


def _drift_messages(moved: Sequence[ParameterChange]) -> list[str]:
    def shown(value: float | None) -> str:
        return "absent" if value is None else f"{value:.3g}"

    breaches = [
        f"{change.parameter} of {change.name} went from {shown(change.before)} to {shown(change.after)}"
        for change in moved
        if change.breach
    ]
    more = f", and {len(breaches) - BREACHES_NAMED} more" if len(breaches) > BREACHES_NAMED else ""
    return [f"Beyond the drift limits: {'; '.join(breaches[:BREACHES_NAMED])}{more}."] if breaches else []


def _history_rows(evidence: Evidence, identifier: str) -> pd.DataFrame:
    if evidence.history is None:
        return pd.DataFrame()
    series = {"default_rate": evidence.history.rates.unstack(), "obligors": evidence.history.obligors.unstack()}
    rows = pd.DataFrame(series).rename_axis(["sector", "year"]).dropna(subset="default_rate")
    return rows.reset_index().assign(calibration_id=identifier)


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


def _decision(identifier: str, status: str, by: str, reason: str) -> dict[str, str]:
    return {"calibration_id": identifier, "status": status, "decided_by": by, "decided_at": now(), "reason": reason}


def decide(
    store: Store, calibration: str, status: Literal["approved", "rejected"], reason: str, by: str | None = None
) -> Document:
    """Rejecting an approved calibration withdraws it, and the one before is in force again."""
    if not reason.strip():
        raise InputError("a decision needs a reason", "Give --reason")
    with store.session(write=store.exists) as session:
        found = queries.find_calibration(session, calibration)
        if found["status"] == status:
            raise InputError(f"calibration {found['calibration_id']} is already {status}")
        decision = _decision(
            found["calibration_id"], status, f"{by} ({current_user()})" if by else current_user(), reason
        )
        session.append("decision", found["calibration_id"], {"decisions": [decision]})
    return dict(decision)
