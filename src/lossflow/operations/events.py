"""Events, and what the store knows of them and of their delivery."""

from __future__ import annotations

import json
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from lossflow.records import Document
from lossflow.store.database import Session, now

SETTINGS_REFUSED = "lossflow.settings.refused"
SWEEP_FAILED = "lossflow.inbox.failed"
SERVICE_FAILED = "lossflow.service.failed"
# Nobody watches a flow that these started. The inbox is left out: it takes an interrupted file up again.
UNATTENDED = ["schedule", "catch-up", "prefect"]
# An older interruption, as in a workspace from before there were events, is no longer news.
NEWS_FOR = timedelta(days=1)


@dataclass(frozen=True)
class Event:
    """`subject` is an attempt's id or an inbox file's name. `payload` is what the webhook gets, on every try."""

    event_id: str
    occurred_at: str
    name: str
    subject: str | None
    payload: Document
    last_tried_at: str | None = None
    last_fault: str | None = None

    @classmethod
    def new(
        cls,
        name: str,
        message: str,
        *,
        attempt_id: str | None = None,
        subject_id: str | None = None,
        file: str | None = None,
    ) -> Event:
        event_id = f"evt-{uuid.uuid4().hex}"
        occurred_at = now()
        payload: dict[str, Any] = {
            "event": name,
            "event_id": event_id,
            "occurred_at": occurred_at,
            "attempt_id": attempt_id,
            "subject_id": subject_id,
            "file": file,
            "message": message,
            # This is what chat services show.
            "text": f"{name}: {message}",
        }
        return cls(event_id, occurred_at, name, file or attempt_id, payload)


def undelivered(session: Session, fresh: Sequence[Event] = ()) -> list[Event]:
    """The events that are owed to a webhook, oldest first, and those of `fresh` that the store failed to take."""
    lost = [event for event in fresh if not session.first("SELECT 1 FROM events WHERE event_id = ?", event.event_id)]
    rows = session.rows(
        """SELECT event_id, occurred_at, name, subject, payload, last_tried_at, last_fault
           FROM events LEFT JOIN (
               SELECT event_id, bool_or(delivered) AS delivered, max(attempted_at) AS last_tried_at,
                      arg_max(message, record) AS last_fault
               FROM deliveries GROUP BY event_id) USING (event_id)
           WHERE webhook IS NOT NULL AND delivered IS NOT TRUE ORDER BY occurred_at, record"""
    )
    return [Event(**{**row, "payload": json.loads(row["payload"])}) for row in rows] + lost


def untold_interruptions(session: Session) -> list[Event]:
    """A new event for each unattended flow whose process died, and so could not tell of it."""
    attempts = session.rows(
        """SELECT attempt_id, flow, started_at, subject_id FROM attempt_log
           WHERE status = 'interrupted' AND list_contains(?, trigger) AND ended_at > ?
             AND attempt_id NOT IN (SELECT subject FROM events WHERE subject IS NOT NULL) ORDER BY record""",
        UNATTENDED,
        (datetime.now(UTC) - NEWS_FOR).isoformat(),
    )
    return [
        Event.new(
            f"lossflow.{attempt['flow']}.interrupted",
            f"The {attempt['flow']} that started at {attempt['started_at']} was stopped, or its process died.",
            attempt_id=attempt["attempt_id"],
            subject_id=attempt["subject_id"],
        )
        for attempt in attempts
    ]


def last_webhook(session: Session) -> str | None:
    """That of the latest attempt whose settings could be read, as it was stored: masked, or a `${VARIABLE}`."""
    latest = session.first("SELECT settings FROM attempts WHERE settings IS NOT NULL ORDER BY record DESC")
    webhook: str | None = json.loads(latest["settings"])["service"]["webhook"] if latest else None
    return webhook


def attempt_of(session: Session, prefect_run: str) -> str | None:
    found = session.first("SELECT attempt_id FROM attempts WHERE prefect_run = ? ORDER BY record DESC", prefect_run)
    return found["attempt_id"] if found else None
