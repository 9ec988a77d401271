"""The service's sign of life: a small file that anybody who can read the workspace can judge."""

from __future__ import annotations

import json
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

import psutil

from lossflow.workspace import Workspace, write_whole

Kind = Literal["serve", "worker"]
BEAT_SECONDS = 20
# Six beats, so that a loaded machine raises no false alarm.
LONGEST_SILENCE_OF_SERVE = timedelta(seconds=6 * BEAT_SECONDS)


@dataclass(frozen=True)
class Heartbeat:
    """Of `lossflow serve`, with its schedule, or of a sweep on a team's worker."""

    kind: Kind
    host: str
    process: int
    cron: str | None
    at: str = ""
    ended: bool = False

    def is_alive(self, between_sweeps: timedelta) -> bool:
        silence = datetime.now(UTC) - datetime.fromisoformat(self.at)
        if self.kind == "worker":
            return silence <= between_sweeps
        is_gone = self.host == socket.gethostname() and not _runs(self.process)
        return not self.ended and not is_gone and silence <= LONGEST_SILENCE_OF_SERVE


def _runs(process: int) -> bool:
    # A host may hide other accounts' processes, and then only tells that they exist.
    with suppress(psutil.Error):
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    return bool(psutil.pid_exists(process))


def _file(workspace: Workspace) -> Path:
    return workspace.work / "heartbeat.json"


def latest(workspace: Workspace) -> Heartbeat | None:
    try:
        return Heartbeat(**json.loads(_file(workspace).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


@contextmanager
def beating(workspace: Workspace, kind: Kind, cron: str | None = None) -> Iterator[None]:
    heartbeat = Heartbeat(kind, socket.gethostname(), os.getpid(), cron)
    ending = threading.Event()

    def beat() -> None:
        current = replace(heartbeat, at=datetime.now(UTC).isoformat(timespec="seconds"), ended=ending.is_set())
        # On a full disk the beats stop, which is the right sign.
        with suppress(OSError):
            write_whole(_file(workspace), json.dumps(asdict(current)).encode())

    def keep_beating() -> None:
        while not ending.wait(BEAT_SECONDS):
            beat()

    workspace.scratch("")
    beat()
    beater = threading.Thread(target=keep_beating, daemon=True)
    beater.start()
    try:
        yield
    finally:
        ending.set()
        beater.join()
        beat()
