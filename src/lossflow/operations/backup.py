"""A whole workspace as one zip file, and back again.

A backup is proved by unpacking it and verifying what comes out, which is also the first half of a restore.
"""

from __future__ import annotations

import json
import os
import shutil
import stat
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath

from lossflow.analysis.answers import Answer
from lossflow.analysis.settings import Config, load_settings
from lossflow.errors import InputError, StoreError
from lossflow.notes import Note, warning
from lossflow.operations import inbox
from lossflow.pipeline.audit import Verification, verify_store
from lossflow.records import plain, typed
from lossflow.reports.summaries import Block
from lossflow.schemas.settings import Settings
from lossflow.store.bundle import DAMAGED_ZIP
from lossflow.store.database import Store, now
from lossflow.store.mirror import Stamp, mirror
from lossflow.store.verification.files import checksum
from lossflow.version import __version__
from lossflow.workspace import CLOSED_FILE, CLOSED_FOLDER, Workspace

# The zip file holds this list, and beside it the workspace's own files under `workspace/`.
CONTENTS = "lossflow-backup.json"
BACKUP_FORMAT = 1
# The inbox leaves a file with this ending alone.
UNFINISHED = ".partial"


@dataclass(frozen=True)
class Item:
    """A file, or without a checksum a folder. `name` is its path within the workspace.

    `modified` is in nanoseconds. The inbox needs it to tell which of two files is the later.
    """

    name: str
    mode: int
    sha256: str | None = None
    modified: int | None = None

    @property
    def member(self) -> str:
        """Its name in the zip file, which unlike a file system must be valid Unicode."""
        return f"workspace/{self.name}".encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class Contents:
    format: int
    lossflow: str
    workspace: str
    taken_at: str
    items: tuple[Item, ...]
    unfinished: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Backup(Answer):
    """A backup that was written, checked or restored.

    Attributes
    ----------
    ok, problems, records, head
        Of the verification of the workspace that it holds.
    restored_to : str or None
        The new workspace, if one was made.
    """

    ok: bool
    problems: tuple[str, ...]
    file: str
    taken_at: str
    files: int
    records: int
    head: str
    restored_to: str | None = None

    def blocks(self) -> Iterator[Block]:
        yield from self.problems
        yield f"{self.file} holds {self.files:,} files and {self.records:,} records, as of {self.taken_at}."
        yield "It is verified." if self.ok else "The copy is whole, but the workspace in it fails verification."
        yield f"Head: {self.head}"

    def closing(self) -> Iterator[str]:
        if self.restored_to:
            yield f"Restored to {self.restored_to}"


def back_up(workspace: Workspace, target: Path | None = None, config: Config = None) -> Backup:
    """Write a new file, or one named after the time in a folder. The workspace is only read.

    A workspace that fails verification is still backed up, since that is when a copy is needed most.
    """
    settings = _settings(workspace, config)
    store = Store(workspace, settings.service.lock_seconds)
    target = _new_file(workspace, target or Path())
    with store.unchanging():
        pass  # Refuses a missing or held store before anything is copied.
    target.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, so that the finished file is only renamed.
    with tempfile.TemporaryDirectory(prefix=".lossflow-backup-", dir=target.parent) as folder:
        draft = Path(folder, "backup.zip")
        with tempfile.TemporaryDirectory(dir=folder) as copy:
            _pack(store, settings, Path(copy), draft)
        contents, found = _unpack(draft, Path(folder, "proof"), None)
        draft.rename(_new_file(workspace, target))
    return _result(target, contents, found)


def _settings(workspace: Workspace, config: Config) -> Settings:
    """They say only how long to wait, so a typo in the workspace's own file must not stop its backups."""
    try:
        return load_settings(config, workspace)
    except InputError:
        if config is not None:
            raise
        return Settings()


def _new_file(workspace: Workspace, target: Path) -> Path:
    if target.is_dir():
        target = target / f"lossflow-backup-{datetime.now(UTC):%Y%m%d-%H%M%S}.zip"
    if target.resolve().is_relative_to(workspace.root):
        raise InputError("lies in the workspace, and would be lost with it", "Name another place", source=str(target))
    if target.exists():
        raise InputError("exists, and a backup replaces nothing", "Name a new file or a folder", source=str(target))
    return target


def _pack(store: Store, settings: Settings, copy: Path, draft: Path) -> None:
    complete = _complete_arrivals(store.workspace, settings)
    copied = mirror(store, copy)
    taken_at = now()
    arrived = {path.relative_to(copy.resolve()) for path in inbox.arrivals(Workspace.at(copy))}
    unfinished = {name for name in arrived & copied.keys() if copied[name] != complete.get(name)}
    items = []
    draft.touch(CLOSED_FILE)
    with draft.open("wb") as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
            for name, stamp in sorted(copied.items()):
                kept_as = name
                while name in unfinished and kept_as in copied:
                    kept_as = kept_as.with_name(kept_as.name + UNFINISHED)
                sha256 = None if stat.S_ISDIR(stamp.mode) else checksum(copy / name)
                items.append(Item(kept_as.as_posix(), stat.S_IMODE(stamp.mode), sha256, stamp.modified))
                if sha256:
                    packed.write(copy / name, items[-1].member)
            names = tuple(sorted(name.as_posix() for name in unfinished))
            contents = Contents(BACKUP_FORMAT, __version__, str(store.workspace.root), taken_at, tuple(items), names)
            packed.writestr(CONTENTS, json.dumps(plain(contents), indent=1))
        file.flush()
        os.fsync(file.fileno())


def _complete_arrivals(workspace: Workspace, settings: Settings) -> dict[Path, Stamp]:
    """Half a snapshot would be run as a whole one after a restore. One that has only just come gets time to settle."""
    settle_seconds = settings.service.settle_seconds
    youngest = min(inbox.arrivals(workspace).values(), default=settle_seconds)
    time.sleep(min(max(settle_seconds - youngest, 0), settle_seconds))
    stamps = {}
    for path in inbox.complete_arrivals(workspace, settings):
        with suppress(FileNotFoundError):
            stamps[path.relative_to(workspace.root)] = Stamp.of(path)
    return stamps


def check(file: Path, head: str | None = None) -> Backup:
    """Verify a backup, and restore nothing."""
    with tempfile.TemporaryDirectory(prefix="lossflow-") as folder:
        return _result(file, *_unpack(file, Path(folder, "proof"), head))


def restore(file: Path, workspace: Workspace, head: str | None = None, *, despite_problems: bool = False) -> Backup:
    """Make a workspace in a new or empty folder. If that fails, the folder is left as it was."""
    root = workspace.root
    draft = root / ".restoring"
    _require_empty(root)
    with ExitStack() as undo:
        if not root.exists():
            undo.callback(_remove_if_empty, workspace.make_folder(root))
        draft.mkdir(CLOSED_FOLDER)
        undo.callback(shutil.rmtree, draft, ignore_errors=True)
        contents, found = _unpack(file, draft, head)
        if found.problems and not despite_problems:
            verdict = f"The workspace in {file} fails verification, so nothing was restored."
            raise StoreError("\n".join([verdict, *found.problems, "To restore it as it is, give --despite-problems."]))
        _require_empty(root, but_for=draft)
        # The database goes last, so that half a restore never looks like a workspace.
        for path in sorted(draft.iterdir(), key=lambda path: path.name == workspace.database.name):
            path.rename(root / path.name)
    return _result(file, contents, found, str(root))


def _require_empty(root: Path, but_for: Path | None = None) -> None:
    # A disk of its own has `lost+found` from the start.
    if root.exists() and (not root.is_dir() or set(root.iterdir()) - {but_for, root / "lost+found"}):
        raise InputError(
            "is not empty, and a restore overwrites nothing", "Give --workspace a new folder", source=str(root)
        )


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _unpack(file: Path, folder: Path, head: str | None) -> tuple[Contents, Verification]:
    folder.mkdir(exist_ok=True)
    try:
        with zipfile.ZipFile(file) as packed:
            contents = _contents(packed, file)
            for item in contents.items:
                _extract(packed, item, folder)
    except InputError:
        raise
    except (*DAMAGED_ZIP, KeyError, ValueError) as error:
        raise InputError(f"is damaged, or no backup ({error})", "Take another backup", source=str(file)) from None
    return contents, verify_store(Store(Workspace.at(folder)), head=head)


def _contents(packed: zipfile.ZipFile, file: Path) -> Contents:
    if CONTENTS not in packed.namelist():
        raise InputError(
            "is not a backup", "`lossflow backup` writes one; a bundle holds only one run", source=str(file)
        )
    document = json.loads(packed.read(CONTENTS))
    if isinstance(document, dict) and document.get("format") != BACKUP_FORMAT:
        raise InputError(f"was written by lossflow {document.get('lossflow')}", "Upgrade lossflow", source=str(file))
    return typed(Contents, document)


def _extract(packed: zipfile.ZipFile, item: Item, folder: Path) -> None:
    """Each keeps its mode, as far as the umask allows, but is closed to other accounts and open to its owner."""
    path = folder.joinpath(*PurePosixPath(item.name).parts)
    if not path.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"{item.name} lies outside the workspace")
    mode = item.mode & CLOSED_FOLDER | stat.S_IRUSR | stat.S_IWUSR
    if item.sha256 is None:
        path.mkdir(mode | stat.S_IXUSR)
        return
    path.touch(mode, exist_ok=False)
    with packed.open(item.member) as source, path.open("r+b") as target:
        shutil.copyfileobj(source, target)
        target.flush()
        os.fsync(target.fileno())
    if checksum(path) != item.sha256:
        raise ValueError(f"{item.name} differs from its checksum")
    if item.modified is not None:
        os.utime(path, ns=(item.modified, item.modified))


def _result(file: Path, contents: Contents, found: Verification, restored_to: str | None = None) -> Backup:
    return Backup(
        ok=found.ok,
        problems=found.problems,
        file=str(file),
        taken_at=contents.taken_at,
        files=sum(item.sha256 is not None for item in contents.items),
        records=found.records,
        head=found.head,
        restored_to=restored_to,
        notes=(*found.notes, *_notes(contents, restored_to)),
    )


def _notes(contents: Contents, restored_to: str | None) -> Iterator[Note]:
    for name in contents.unfinished:
        message = f"{name} was still being written. It is kept with the ending {UNFINISHED}, and is not run."
        yield warning("unfinished_arrival", message)
    if restored_to not in (None, contents.workspace):
        message = "Change that path in prefect.yaml, in any deployment, and wherever the settings name it."
        yield warning("restored_elsewhere", f"The workspace was at {contents.workspace}. {message}")
