"""The inbox: which files are ready, which were run before, and where each goes afterwards.

A file is claimed by moving it to `.running`, so one that a crash left there is taken up again.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import psutil
from filelock import FileLock

from lossflow.errors import LossflowError
from lossflow.schemas.settings import Settings
from lossflow.store import queries
from lossflow.store.database import Store
from lossflow.store.recovery import recover
from lossflow.workspace import Workspace, write_whole

TRIGGER = "inbox"
UNFINISHED = (".part", ".partial", ".tmp", ".temp", ".crdownload", ".filepart")
SYSTEM_FILES = ("thumbs.db", "desktop.ini")
MOST_INTERRUPTIONS = 3


@contextmanager
def only_sweeper(workspace: Workspace) -> Iterator[None]:
    with FileLock(workspace.scratch("") / "inbox.lock"):
        yield


def _claimed(workspace: Workspace) -> Path:
    return workspace.inbox / ".running"


def arrivals(workspace: Workspace) -> dict[Path, float]:
    """The waiting files, oldest first, with the seconds since each last changed."""
    changed = {}
    for path in workspace.inbox.glob("*"):
        name = path.name.lower()
        with suppress(FileNotFoundError):
            if (
                path.is_file()
                and not name.startswith((".", "~"))
                and not name.endswith(UNFINISHED)
                and name not in SYSTEM_FILES
            ):
                # A copy can keep the original's modification time, but not its change time.
                changed[path] = time.time() - path.stat().st_ctime
    return dict(sorted(changed.items(), key=lambda item: (-round(item[1]), item[0].name)))


def _being_written(paths: list[Path]) -> set[Path]:
    """A stalled copy looks finished. On this machine its writer gives it away."""
    names, found = {str(path) for path in paths}, set()
    for process in psutil.process_iter() if names else ():
        with suppress(psutil.Error):
            found |= {
                Path(file.path)
                for file in process.open_files()
                if file.path in names and getattr(file, "mode", "w") != "r"
            }
    return found


def ready(workspace: Workspace, settings: Settings) -> list[Path]:
    settled = [path for path, age in arrivals(workspace).items() if age >= settings.service.settle_seconds]
    busy = _being_written(settled)
    return [*sorted(_claimed(workspace).glob("*")), *(path for path in settled if path not in busy)]


def can_run(store: Store, settings: Settings) -> bool:
    """Until a calibration is in force, snapshots wait: nothing is wrong with them."""
    if not store.exists:
        return False
    with store.session() as session:
        return queries.calibration_in_force(session, settings.calibration.name, None) is not None


def claims(store: Store, settings: Settings) -> Iterator[Path]:
    """Claim one ready file after another. A file that has only just come is given time to settle."""
    workspace = store.workspace
    while can_run(store, settings):
        if not (found := ready(workspace, settings)) and arrivals(workspace):
            time.sleep(max(settings.service.settle_seconds - max(arrivals(workspace).values(), default=0), 0))
            found = ready(workspace, settings)
        if not found:
            return
        _claimed(workspace).mkdir(exist_ok=True)
        with suppress(FileNotFoundError):
            yield found[0].replace(_claimed(workspace) / found[0].name)


def earlier_run(store: Store, path: Path) -> str | None:
    """The run that the inbox already stored for this content, under any name."""
    recover(store)
    with path.open("rb") as file, store.session() as session:
        attempts = session.rows(
            """SELECT r.run_id, a.status FROM inputs i
               JOIN attempt_log a USING (attempt_id) LEFT JOIN runs r USING (attempt_id)
               WHERE i.sha256 = ? AND i.role = 'portfolio' AND a.trigger = ? ORDER BY a.record""",
            hashlib.file_digest(file, "sha256").hexdigest(),
            TRIGGER,
        )
    run_id: str | None = next((attempt["run_id"] for attempt in attempts if attempt["run_id"]), None)
    latest = [attempt["status"] for attempt in attempts[-MOST_INTERRUPTIONS:]]
    if run_id is None and latest == ["interrupted"] * MOST_INTERRUPTIONS:
        raise LossflowError(
            f"{MOST_INTERRUPTIONS} runs on this file were interrupted, perhaps for lack of memory. Run it by hand."
        )
    return run_id


def set_aside(workspace: Workspace, path: Path, folder: str, note: str) -> None:
    """Move a claimed file to `done`, `duplicate`, `refused` or `failed`, with a note beside it."""
    target = workspace.inbox / folder / path.name
    if target.exists():
        target = target.with_name(f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{path.name}")
    write_whole(target.with_name(f"{target.name}.txt"), f"{note}\n".encode())
    path.replace(target)
