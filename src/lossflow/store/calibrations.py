"""Appends a finished calibration.

Its version, its drift and its first decision depend on what the store holds at that moment. So it comes here as a
draft without them, which can wait on disk while another program holds the store.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping, Sequence
from datetime import date

import pyarrow as pa

from lossflow.calibration.drift import ParameterChange, changes
from lossflow.ingest.sources.secrets import shown
from lossflow.models.core.parameters import Parameters
from lossflow.records import Document, plain
from lossflow.schemas.calibration import DriftLimits
from lossflow.store import queries
from lossflow.store.database import Rows, Session, as_arrow, now
from lossflow.store.rules import rules_row

# The `decided_by` of a calibration's first decision, which no person makes.
AUTOMATIC = "lossflow"
HELD_EVENT = "lossflow.calibration.held"
BREACHES_NAMED = 3


def held_against(session: Session, name: str, data_end: date | None) -> Document | None:
    """The calibration in force at a new one's last day of data, or failing that, today."""
    return queries.calibration_in_force(session, name, data_end) or queries.calibration_in_force(session, name, None)


def _current(session: Session, row: Document) -> Document | None:
    return held_against(session, row["name"], row["data_end"] and date.fromisoformat(row["data_end"]))


def same_version(session: Session, row: Document) -> str | None:
    """The id of the calibration in force, or of the latest, if it has this row's fingerprint."""
    latest = session.first(
        "SELECT calibration_id, fingerprint FROM calibrations WHERE name = ? ORDER BY record DESC", row["name"]
    )
    known = filter(None, (_current(session, row), latest))
    return next((found["calibration_id"] for found in known if found["fingerprint"] == row["fingerprint"]), None)


def append_calibration(session: Session, subject: str, draft: Mapping[str, Rows], *, waited: bool = False) -> None:
    """Store a new version, unless it is there already.

    In the `draft`, `decisions` holds a reason for each failed check, and `rules` those that were asked for.
    The `subject` names the attempt, whose id gives way to the calibration's.
    If it `waited` for the store, its flow has ended, and so the event of a held one is stored here.
    """
    [row] = as_arrow("calibrations", draft["calibrations"]).to_pylist()
    if same_version(session, row):
        return
    [(version,)] = session.connection.execute("SELECT coalesce(max(version), 0) + 1 FROM calibrations").fetchall()
    identifier = f"cal-{version:04}-{row['fingerprint'][:6]}"
    current = _current(session, row)
    moved = _moved(session, current, row) if current else ()
    rules = rules_row(session, identifier, draft["rules"])
    failed_checks = as_arrow("decisions", draft["decisions"])["reason"].to_pylist()
    objections = [*failed_checks, *_drift_messages(moved)]
    decision = _first_decision(objections, four_eyes=rules["four_eyes"], is_first=current is None)
    history = as_arrow("history", draft["history"]).drop_columns("calibration_id")
    row |= {
        "calibration_id": identifier,
        "version": version,
        "compared_with": current and current["calibration_id"],
        "changes": plain(moved),
    }
    tables: dict[str, Rows] = {
        "calibrations": [row],
        "history": history.append_column("calibration_id", pa.repeat(identifier, len(history))),
        "decisions": [{"calibration_id": identifier, **decision}],
        "rules": [rules],
    }
    if waited and decision["status"] == "held":
        tables["events"] = [_held_event(session, row, decision)]
    session.append("calibration", subject.replace(row["attempt_id"], identifier), tables)


def _held_event(session: Session, row: Document, decision: Document) -> Document:
    """It is owed to the webhook of the calibration's own settings."""
    attempt_id = row["attempt_id"]
    message = f"This calibration is held. {decision['reason']}"
    event = {"event_id": f"evt-{uuid.uuid4().hex}", "occurred_at": now()}
    payload = {
        "event": HELD_EVENT,
        **event,
        "attempt_id": attempt_id,
        "subject_id": row["calibration_id"],
        "file": None,
        "message": message,
        "text": f"{HELD_EVENT}: {message}",
    }
    webhook = queries.attempt_document(session, attempt_id)["settings"]["service"]["webhook"]
    return {
        **event,
        "name": HELD_EVENT,
        "subject": attempt_id,
        "payload": payload,
        "webhook": webhook and shown(webhook),
    }


def _moved(session: Session, current: Document, row: Document) -> Sequence[ParameterChange]:
    settings = queries.attempt_document(session, row["attempt_id"])["settings"]
    before = Parameters.model_validate(current["parameters"])
    after = Parameters.model_validate(json.loads(row["parameters"]))
    return changes(before, after, DriftLimits.model_validate(settings["calibration"]["drift"]))


def _first_decision(objections: Sequence[str], *, four_eyes: bool, is_first: bool) -> Document:
    passed = "It passed the data checks" + (", and is the first." if is_first else " and the drift limits.")
    reason = " ".join(objections) or passed
    if four_eyes:
        reason += " Under four eyes, someone other than its author must approve it."
    status = "held" if objections or four_eyes else "approved"
    return {"status": status, "decided_by": AUTOMATIC, "decided_at": now(), "reason": reason}


def _drift_messages(moved: Sequence[ParameterChange]) -> list[str]:
    def figure(value: float | None) -> str:
        return "absent" if value is None else f"{value:.3g}"

    breaches = [
        f"{change.parameter} of {change.name} went from {figure(change.before)} to {figure(change.after)}"
        for change in moved
        if change.breach
    ]
    more = f", and {len(breaches) - BREACHES_NAMED} more" if len(breaches) > BREACHES_NAMED else ""
    return [f"Beyond the drift limits: {'; '.join(breaches[:BREACHES_NAMED])}{more}."] if breaches else []
