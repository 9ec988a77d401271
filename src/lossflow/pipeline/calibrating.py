"""The steps of a calibration, and the decisions about it."""

from __future__ import annotations

import hashlib
from typing import Any, Literal

import pandas as pd

from lossflow.calibration.drift import changes
from lossflow.calibration.estimate import Estimate
from lossflow.errors import InputError
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.models.core.parameters import Parameters
from lossflow.pipeline.attempts import Attempt, current_user
from lossflow.records import plain
from lossflow.schemas import gates
from lossflow.schemas.history import Evidence
from lossflow.store import queries
from lossflow.store.database import Session, Store, now, to_json
from lossflow.store.queries import Document

# These judge a calibration or a run, and do not change the estimates.
NOT_ESTIMATION = {"drift", "stale_months"}


def ingest(attempt: Attempt, history: list[str]) -> Evidence:
    evidence = read_evidence(history, attempt.settings.history, attempt.settings.calibration, attempt.sources)
    attempt.archive_inputs()
    return evidence


def _in_force(session: Session, attempt: Attempt, evidence: Evidence) -> Document | None:
    """What a new calibration is held against: the one in force at its data's end, or failing that, today."""
    name = attempt.settings.calibration.name
    at_end = queries.calibration_in_force(session, name, evidence.end)
    return at_end or queries.calibration_in_force(session, name, None)


def gate(attempt: Attempt, evidence: Evidence) -> list[dict[str, Any]]:
    if evidence.history is None:
        return []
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
    attempt: Attempt, evidence: Evidence, estimate: Estimate, checks: list[dict[str, Any]]
) -> Document:
    """Store a new version, approved if it passes the gates and drift limits and else held."""
    settings, fingerprint = attempt.settings.calibration, _fingerprint(attempt, evidence, estimate)
    with attempt.store.session(write=True) as session:
        current = _in_force(session, attempt, evidence)
        latest = session.first(
            "SELECT calibration_id, fingerprint FROM calibrations WHERE name = ? ORDER BY record DESC", settings.name
        )
        for known in (current, latest):
            if known and known["fingerprint"] == fingerprint:
                attempt.subject = known["calibration_id"]
                return _summary(queries.find_calibration(session, known["calibration_id"]), checks, unchanged=True)
        moved = (
            plain(changes(Parameters.model_validate(current["parameters"]), estimate.parameters, settings.drift))
            if current
            else []
        )
        reasons = [*gates.failure_messages(checks), *_drift_messages(moved)]
        [(version,)] = session.connection.execute("SELECT coalesce(max(version), 0) + 1 FROM calibrations").fetchall()
        identifier = attempt.subject = f"cal-{version:04}-{fingerprint[:6]}"
        row = {
            "calibration_id": identifier,
            "attempt_id": attempt.id,
            "name": settings.name,
            "version": version,
            "data_end": estimate.diagnostics["data_end"],
            "fingerprint": fingerprint,
            "compared_with": current and current["calibration_id"],
            "parameters": estimate.parameters.to_dict(),
            "warnings": estimate.warnings,
            "diagnostics": estimate.diagnostics,
            "changes": moved,
            "resamples": estimate.resamples and estimate.resamples.to_bytes(),
        }
        passed = "It passed the data checks" + (" and the drift limits." if current else ", and is the first.")
        decision = _decision(identifier, "held" if reasons else "approved", "lossflow", " ".join(reasons) or passed)
        tables = {"calibrations": [row], "history": _history_rows(evidence, identifier), "decisions": [decision]}
        session.append("calibration", identifier, tables)
        return _summary(queries.find_calibration(session, identifier), checks, unchanged=False)


def _drift_messages(moved: list[dict[str, Any]]) -> list[str]:
    def shown(value: float | None) -> str:
        return "absent" if value is None else f"{value:.3g}"

    breaches = [
        f"{c['parameter']} of {c['name']} went from {shown(c['before'])} to {shown(c['after'])}"
        for c in moved
        if c["breach"]
    ]
    more = f", and {len(breaches) - 3} more" if len(breaches) > 3 else ""
    return [f"Beyond the drift limits: {'; '.join(breaches[:3])}{more}."] if breaches else []


def _history_rows(evidence: Evidence, identifier: str) -> pd.DataFrame:
    if evidence.history is None:
        return pd.DataFrame()
    series = {"default_rate": evidence.history.rates.unstack(), "obligors": evidence.history.obligors.unstack()}
    rows = pd.DataFrame(series).rename_axis(["sector", "year"]).dropna(subset="default_rate")
    return rows.reset_index().assign(calibration_id=identifier)


def _summary(calibration: Document, checks: list[dict[str, Any]], *, unchanged: bool) -> Document:
    decision = calibration["decisions"][-1]
    waiting = (
        []
        if calibration["status"] == "approved"
        else [f"This calibration is {calibration['status']}. {decision['reason']}"]
    )
    return {
        **calibration["parameters"],
        **{key: calibration[key] for key in ("calibration_id", "status", "diagnostics", "changes")},
        "unchanged": unchanged,
        "checks": checks,
        "warnings": [*waiting, *calibration["warnings"]],
    }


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
