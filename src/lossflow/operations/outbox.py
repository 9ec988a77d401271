"""Keeps each event in the store, and posts it until the webhook takes it.

Nothing here raises for a fault of the store or the webhook: it must not fail, or hide, the work that it reports.
"""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from lossflow.analysis.settings import Config, load_settings
from lossflow.errors import LossflowError
from lossflow.ingest.sources.secrets import shown
from lossflow.operations import events, webhook
from lossflow.operations.events import Event
from lossflow.schemas.service import ServiceSettings
from lossflow.store.database import Rows, Session, Store, now
from lossflow.store.recovery import append_or_keep, recover
from lossflow.workspace import Workspace, write_whole

log = logging.getLogger("lossflow.webhook")
T = TypeVar("T")
# Seconds before each try of one delivery.
PAUSES = (0, 1, 3)
# Between deliveries the service waits as long as the event is old, and so ever longer, up to this.
LONGEST_REST = timedelta(minutes=15)
# A fault that every sweep meets again is told once in this time.
REMIND_AFTER = timedelta(days=1)


@dataclass
class Outbox:
    """`webhook` is masked. `fresh` holds the events raised here, which go out even if the store cannot be read."""

    store: Store
    webhook: str | None
    seconds: float
    fresh: list[Event] = field(default_factory=list)

    @classmethod
    def under(cls, workspace: Workspace, service: ServiceSettings) -> Outbox:
        return cls(Store(workspace, wait_seconds=0), service.webhook, service.webhook_seconds)

    @classmethod
    def at(cls, workspace: Workspace, config: Config, overrides: Mapping[str, Any] | None = None) -> Outbox:
        """With the webhook of these settings, even if they are faulty. Failing that, with the last one known."""
        # A pipe can be read only once, and that is for the run.
        if not isinstance(config, str | os.PathLike) or os.path.isfile(config):  # noqa: PTH113
            for on_top in (overrides, None):
                with suppress(LossflowError, OSError):
                    return cls.under(workspace, load_settings(config, workspace, on_top).service)
        outbox = cls.under(workspace, ServiceSettings())
        outbox.webhook = (
            webhook.named_in(config) or webhook.named_in(workspace.settings) or outbox.read(events.last_webhook)
        )
        return outbox

    def read(self, query: Callable[[Session], T]) -> T | None:
        """None if the store is missing, held or broken."""
        with suppress(LossflowError, OSError):
            recover(self.store)
            with self.store.session() as session:
                return query(session)
        return None

    def _append(self, kind: str, subject: str, tables: Mapping[str, Rows]) -> None:
        try:
            append_or_keep(self.store, kind, subject, tables)
        except (LossflowError, OSError) as error:
            log.warning("The %s could not be recorded. %s", kind, error)

    def keep(self, event: Event) -> None:
        self.fresh.append(event)
        row = {**vars(event), "webhook": self.webhook and shown(self.webhook)}
        self._append("event", event.payload["attempt_id"] or event.event_id, {"events": [row]})

    def send(self, event: Event) -> None:
        self.keep(event)
        self.deliver()

    def keep_interruptions(self) -> None:
        for event in self.read(events.untold_interruptions) or ():
            self.keep(event)

    def is_news(self, event: Event) -> bool:
        """False if this standing fault was told lately. A file remembers that, since the fault may be the store's."""
        with suppress(OSError):
            told = self.store.workspace.scratch("told") / event.name
            message = event.payload["message"].encode()
            if told.exists() and told.read_bytes() == message and _age(told) < REMIND_AFTER:
                return False
            write_whole(told, message)
        return True

    def mended(self, name: str) -> None:
        """The standing fault of this name has gone, so it is news if it comes back."""
        with suppress(OSError):
            (self.store.workspace.scratch("told") / name).unlink(missing_ok=True)

    def deliver(self, *, rested_only: bool = False) -> str | None:
        """Post what is owed, within `seconds` in all. Logs and returns a warning if any event stays undelivered."""
        if self.webhook is None:
            return None
        deadline = time.monotonic() + self.seconds
        with ExitStack() as stack:
            # Two processes would post the same events. One that waits in vain has no time left to post.
            with suppress(OSError):
                stack.enter_context(FileLock(self.store.workspace.scratch("") / "webhook.lock", timeout=self.seconds))
            return self._deliver(self.webhook, deadline, rested_only=rested_only)

    def _deliver(self, url: str, deadline: float, *, rested_only: bool) -> str | None:
        owed = self.read(partial(events.undelivered, fresh=self.fresh))
        owed = self.fresh if owed is None else owed
        self.fresh = []
        if not owed or (rested_only and not any(map(_has_rested, owed))):
            return None
        replies = _post_all(url, owed, deadline)
        rows = [
            {"event_id": event_id, "attempted_at": now(), "delivered": reply.delivered, "message": reply.fault}
            for event_id, reply in replies.items()
        ]
        if rows:
            self._append("delivery", "webhook", {"deliveries": rows})
        left = len(owed) - sum(reply.delivered for reply in replies.values())
        if not left:
            return None
        fault = next((reply.fault for reply in replies.values() if reply.fault), "The time ran out.")
        warning = (
            f"The webhook did not take {left} event{'s' * (left > 1)}. {fault} "
            "The next run or sweep tries again; see `lossflow status`."
        )
        log.warning(warning)
        return warning


def _age(path: Path) -> timedelta:
    return timedelta(seconds=time.time() - path.stat().st_mtime)


def _has_rested(event: Event) -> bool:
    if event.last_tried_at is None:
        return True
    tried = datetime.fromisoformat(event.last_tried_at)
    return datetime.now(UTC) - tried >= min(tried - datetime.fromisoformat(event.occurred_at), LONGEST_REST)


def _post_all(url: str, owed: Sequence[Event], deadline: float) -> dict[str, webhook.Reply]:
    """The last reply to each event that was tried. One that the receiver refuses does not hold up the others."""
    replies: dict[str, webhook.Reply] = {}
    for pause in PAUSES:
        if not owed or time.monotonic() + pause >= deadline:
            break
        time.sleep(pause)
        for event in owed:
            if (seconds := deadline - time.monotonic()) <= 0:
                break
            reply = replies[event.event_id] = webhook.post(url, event.payload, seconds)
            if not reply.answered:
                break
        taken = {event_id for event_id, reply in replies.items() if reply.delivered}
        owed = [event for event in owed if event.event_id not in taken]
    return replies
