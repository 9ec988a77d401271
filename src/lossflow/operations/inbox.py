"""The inbox: which files are ready, which were run before, and where each goes afterwards.

A file is claimed by moving it to `.running`, so one that a crash left there is taken up again.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import takewhile
from pathlib import Path

import psutil
from filelock import FileLock

from lossflow.ingest.sources.files import control_file_of, is_control_file
from lossflow.operations.versions import Version, in_running_order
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


def under_way(workspace: Workspace) -> list[Path]:
    """The claimed files: one that is being run, or that a crash left."""
    return sorted(path for path in _claimed(workspace).glob("*") if not is_control_file(path))


def set_aside_in(workspace: Workspace, folder: str) -> list[Path]:
    """The snapshots in one of the inbox's folders, without their notes."""
    files = {path for path in (workspace.inbox / folder).glob("*") if not path.name.startswith(".")}
    return sorted(path for path in files if path.with_name(f"{path.name}.txt") in files)


def arrivals(workspace: Workspace) -> dict[Path, float]:
    """The waiting snapshots and control files, in running order, with the seconds since each last changed."""
    found = {}
    for path in workspace.inbox.glob("*"):
        name = path.name.lower()
        with suppress(FileNotFoundError):
            if (
                path.is_file()
                and not name.startswith((".", "~"))
                and not name.endswith(UNFINISHED)
                and name not in SYSTEM_FILES
            ):
                found[path] = path.stat()
    order = in_running_order({path: stamp.st_mtime_ns for path, stamp in found.items()})
    # A copy can keep the original's modification time, but not its change time.
    return {path: time.time() - found[path].st_ctime for path in order}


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


def _needs_control_file(settings: Settings) -> bool:
    control = settings.portfolio.control
    if control is None or not control.required:
        return False
    return all(stated is None for stated in (control.rows, control.exposure, control.sha256, control.path))


def complete_arrivals(workspace: Workspace, settings: Settings) -> list[Path]:
    """The waiting files that have settled, and that no process is writing."""
    settled = [path for path, age in arrivals(workspace).items() if age >= settings.service.settle_seconds]
    busy = _being_written(settled)
    return [path for path in settled if path not in busy]


def ready(workspace: Workspace, settings: Settings) -> list[Path]:
    """The snapshots that a crash left claimed, then those that are complete, with their control files if need be."""
    complete = complete_arrivals(workspace, settings)

    def has_its_control(path: Path) -> bool:
        control = control_file_of(path)
        return control in complete or (not control.exists() and not _needs_control_file(settings))

    snapshots = []
    held_up = set()
    for path in arrivals(workspace):
        if is_control_file(path):
            continue
        snapshot = Version.of(path).snapshot
        if path not in complete or not has_its_control(path):
            # Its later versions wait too, or it would supersede them.
            held_up.add(snapshot)
        elif snapshot not in held_up:
            snapshots.append(path)
    return [*under_way(workspace), *snapshots]


def can_run(store: Store, settings: Settings) -> bool:
    """Until a calibration is in force, snapshots wait: nothing is wrong with them."""
    if not store.exists:
        return False
    with store.session() as session:
        return queries.calibration_in_force(session, settings.calibration.name, None) is not None


def claims(store: Store, settings: Settings) -> Iterator[Path]:
    """Claim one ready file after another. A file that has only just come is given time to settle."""
    workspace = store.workspace
    waited_for: set[Path] = set()
    while can_run(store, settings):
        if found := ready(workspace, settings):
            with suppress(FileNotFoundError):
                yield _claim(workspace, found[0])
        elif new := {path: age for path, age in arrivals(workspace).items() if path not in waited_for}:
            waited_for |= set(new)
            time.sleep(max(settings.service.settle_seconds - min(new.values()), 0))
        else:
            return


def _claim(workspace: Workspace, path: Path) -> Path:
    """The control file follows its snapshot, also if a crash came between the two moves."""
    claimed = _claimed(workspace) / path.name
    arrived = workspace.inbox / path.name
    if path == arrived:
        claimed.parent.mkdir(exist_ok=True)
        control_file_of(claimed).unlink(missing_ok=True)
        arrived.replace(claimed)
    if not arrived.exists() and not control_file_of(claimed).exists():
        _move_control(arrived, claimed)
    return claimed


def _move_control(source: Path, target: Path) -> None:
    with suppress(FileNotFoundError):
        control_file_of(source).replace(control_file_of(target))


@dataclass(frozen=True)
class Past:
    """What the inbox has done with a file before.

    Attributes
    ----------
    run_id : str or None
        The run that it stored for this content, under any name, unless it was withdrawn.
    interrupted : int
        How many of the latest attempts were interrupted. The count starts anew once the file has been given up.
    attempt_id, prefect_run : str or None
        Of the latest attempt since then.
    """

    run_id: str | None
    interrupted: int
    attempt_id: str | None
    prefect_run: str | None


def past_of(store: Store, path: Path) -> Past:
    recover(store)
    checksum = None
    # The run will refuse a file that cannot be read, and say why.
    with suppress(OSError), path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    same_content = "attempt_id IN (SELECT attempt_id FROM inputs WHERE sha256 = $2 AND role = 'portfolio')"
    with store.session() as session:
        run = session.first(
            f"""SELECT run_id FROM runs JOIN attempts USING (attempt_id) JOIN run_status USING (run_id)
                WHERE trigger = $1 AND {same_content} AND status != 'withdrawn' ORDER BY runs.record""",
            TRIGGER,
            checksum,
        )
        # A process that dies as it reads the file records no checksum, so the path counts too.
        attempts = session.rows(
            f"""SELECT attempt_id, a.prefect_run, status, run_id
                FROM attempts a JOIN attempt_log USING (attempt_id) LEFT JOIN runs USING (attempt_id)
                WHERE a.trigger = $1 AND ({same_content} OR json_extract_string(arguments, '$.portfolio') = $3)
                  AND a.record > (SELECT coalesce(max(record), 0) FROM events WHERE subject = $4)
                ORDER BY a.record DESC""",
            TRIGGER,
            checksum,
            str(path),
            path.name,
        )
    interrupted = list(
        takewhile(lambda attempt: attempt["status"] == "interrupted" and not attempt["run_id"], attempts)
    )
    latest = attempts[0] if attempts else {}
    return Past(run["run_id"] if run else None, len(interrupted), latest.get("attempt_id"), latest.get("prefect_run"))


def set_aside(workspace: Workspace, path: Path, folder: str, note: str) -> None:
    """Move a claimed file to `done`, `duplicate`, `refused`, `cancelled` or `failed`, with a note beside it."""
    target = workspace.inbox / folder / path.name
    if target.exists():
        target = target.with_name(f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{path.name}")
    write_whole(target.with_name(f"{target.name}.txt"), f"{note}\n".encode())
    path.replace(target)
    _move_control(path, target)
