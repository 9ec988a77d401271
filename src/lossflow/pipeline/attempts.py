"""The record of each start of a flow, whatever becomes of it."""

from __future__ import annotations

import os
import platform
import secrets
import socket
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from lossflow.analysis.settings import Config, FoundSettings, find_settings
from lossflow.errors import InputError, LossflowError, StoreError
from lossflow.ingest.sources.opening import Request, Source, Sources
from lossflow.ingest.sources.secrets import (
    MaskNumbers,
    masks_of_attempts,
    scrubbed,
    with_urls_masked,
    without_url_secrets,
)
from lossflow.notes import Notes
from lossflow.pipeline.source_code import code_checksum
from lossflow.records import Document, plain
from lossflow.schemas.gates import Outcome
from lossflow.schemas.settings import Settings
from lossflow.store.archive import archived_file
from lossflow.store.database import Rows, Store, StoreBusyError, now
from lossflow.store.recovery import append_or_keep, recover, running_lock
from lossflow.version import __version__
from lossflow.workspace import Workspace

DOCUMENTS = ("settings", "parameters")
LIBRARIES = (
    "duckdb",
    "great-expectations",
    "llvmlite",
    "numba",
    "numpy",
    "pandas",
    "pandera",
    "prefect",
    "pyarrow",
    "scipy",
)


def new_id(prefix: str) -> str:
    return f"{prefix}-{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


def current_user() -> str:
    """The account that runs this process, as the system knows it. Anybody can set LOGNAME or USER."""
    return f"{psutil.Process().username()}@{socket.gethostname()}"


@cache
def environment() -> dict[str, str]:
    """What decides the bits of a result. `code` is a checksum of lossflow's own source."""
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    return {
        "lossflow": __version__,
        "code": code_checksum(),
        "python": platform.python_version(),
        "platform": " ".join([platform.system(), platform.machine(), *platform.libc_ver(), *vectors]),
        **{name: metadata.version(name) for name in LIBRARIES},
    }


class Attempt:
    """What the steps of one flow share.

    `notes` say where its settings came from, and `subject` is the run or calibration that it stored.
    """

    def __init__(self, store: Store, settings: Settings, sources: Sources, notes: Notes) -> None:
        self.id = new_id("att")
        self.store = store
        self.settings = settings
        self.sources = sources
        self.notes = notes
        self.subject: str | None = None
        self.masks = masks_of_attempts.setdefault(self.id, MaskNumbers())
        self.settings_refused = False
        self._archived: set[Request] = set()
        self._busy = False
        self.interrupted = threading.Event()

    def record(
        self, kind: str, subject: str, tables: Mapping[str, Rows], files: Mapping[str, bytes] | None = None
    ) -> bool:
        """False if the record has to wait for the store. After one such wait, later records wait at once."""
        store = self.store.without_waiting() if self._busy else self.store
        self._busy = not append_or_keep(store, kind, subject, tables, files)
        return not self._busy

    def archive_inputs(self) -> None:
        """Keep what was opened since the last call."""
        new = {
            source.request: self._as_archived(source)
            for source in self.sources.opened
            if source.request not in self._archived
        }
        if new:
            rows = [self._input_row(source) for source in new.values()]
            compress = self.settings.store.contributions == "headline"
            files = dict(archived_file(source, compress=compress) for source in new.values())
            self.record("inputs", self.id, {"inputs": rows}, files)
            self._archived |= set(new)

    def _as_archived(self, source: Source) -> Source:
        if source.role not in DOCUMENTS:
            return source
        return replace(source, content=without_url_secrets(source.content, refused=self.settings_refused))

    def _input_row(self, source: Source) -> Document:
        return {
            "attempt_id": self.id,
            "role": source.role,
            "location": self.masks.applied(source.location),
            "selection": source.selection,
            "sha256": source.sha256,
            "size": len(source.content),
        }

    def record_checks(self, outcomes: Sequence[Outcome]) -> None:
        if outcomes:
            self.record(
                "checks", self.id, {"checks": [{"attempt_id": self.id, **plain(outcome)} for outcome in outcomes]}
            )

    def end(self, status: str, message: str | None = None) -> None:
        self.archive_inputs()
        outcome = {
            "attempt_id": self.id,
            "status": status,
            "subject_id": self.subject,
            "message": message,
            "ended_at": now(),
        }
        self.record("outcome", self.id, {"outcomes": [outcome]})


def status_of(error: BaseException) -> str:
    return "refused" if isinstance(error, InputError) else "failed" if isinstance(error, Exception) else "interrupted"


def message_of(error: BaseException) -> str:
    if isinstance(error, LossflowError):
        return with_urls_masked(str(error))
    return scrubbed(f"{type(error).__name__}: {error}")


@contextmanager
def attempting(
    flow: str, start: Mapping[str, Any], config: Config, workspace: str | None, overrides: Mapping[str, Any] | None
) -> Iterator[Attempt]:
    """Record the start, and the end however it comes. `start` holds `trigger`, `prefect_run` and `arguments`."""
    sources = Sources()
    found = FoundSettings(Settings())
    refusal: LossflowError | None = None
    try:
        found = find_settings(config, workspace, overrides, sources)
    except InputError as error:
        refusal = error
    settings = found.settings
    sources.limits = settings.input_limits
    attempt = Attempt(Store(Workspace.at(workspace), settings.service.lock_seconds), settings, sources, found.notes())
    attempt.settings_refused = refusal is not None
    row = {
        "attempt_id": attempt.id,
        "flow": flow,
        "started_at": now(),
        "started_by": f"{current_user()} (process {os.getpid()})",
        **attempt.masks.applied(start),
        "settings": None if refusal else attempt.masks.applied(settings.model_dump(mode="json")),
        "environment": environment(),
    }
    with attempt.store.locked():
        running = running_lock(attempt.store, attempt.id)
        running.acquire()
        if not attempt.record("attempt", attempt.id, {"attempts": [row]}):
            refusal = refusal or StoreBusyError.held(attempt.store)
    try:
        try:
            if refusal is not None:
                raise refusal
            recover(attempt.store)
            yield attempt
        except BaseException as error:
            attempt.interrupted.set()
            # If even this cannot be written, the lock's file stays, and the attempt later shows as interrupted.
            with suppress(StoreError):
                attempt.end(status_of(error), message_of(error))
                _forget(attempt, running.lock_file)
            raise
        attempt.end("completed")
        _forget(attempt, running.lock_file)
    finally:
        running.release()


def _forget(attempt: Attempt, lock_file: str) -> None:
    # Windows cannot delete a held lock; the next recovery does.
    with attempt.store.locked(), suppress(PermissionError):
        Path(lock_file).unlink(missing_ok=True)
