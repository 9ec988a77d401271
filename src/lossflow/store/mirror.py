"""A copy of a whole workspace as it stood at one moment, taken while others go on using it."""

from __future__ import annotations

import re
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lossflow.errors import StoreError
from lossflow.store.database import Store
from lossflow.workspace import Workspace

# The rest of `.work` is of no use once its processes have ended: locks, logs, and Prefect's own history.
KEPT_WORK = ("waiting", "staged", "running")
# With the store held, only the inbox can change, and each of its files moves twice at most.
MOST_PASSES = 20
_BEING_WRITTEN = re.compile(r"\.[0-9a-f]{32}\.partial")


class Stamp(NamedTuple):
    """Changes when a file does."""

    mode: int
    inode: int
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Stamp:
        found = path.stat()
        return cls(found.st_mode, found.st_ino, found.st_size, found.st_mtime_ns)


def mirror(store: Store, folder: Path) -> dict[Path, Stamp]:
    """Copy the workspace into `folder`, and return what was copied, by its path within the workspace.

    Most is copied while writers go on. They wait only for the database, and for what has changed meanwhile.
    """
    workspace = store.workspace
    copied: dict[Path, Stamp] = {}
    _catch_up(workspace, folder, copied)
    with store.unchanging():
        for _ in range(MOST_PASSES):
            _catch_up(workspace, folder, copied)
            if copied.keys() == _listing(workspace).keys():
                store.copy_database(folder)
                return copied | {Path(path.name): Stamp.of(path) for path in workspace.database_files}
    raise StoreError(f"Files keep coming and going in {workspace.root}, so no whole copy was made. Try again.")


def _catch_up(workspace: Workspace, folder: Path, copied: dict[Path, Stamp]) -> None:
    listed = _listing(workspace)
    for name in copied.keys() - listed.keys():
        del copied[name]
    for name, stamp in listed.items():
        if copied.get(name) == stamp:
            continue
        copied.pop(name, None)
        with suppress(FileNotFoundError):
            if stat.S_ISDIR(stamp.mode):
                (folder / name).mkdir(exist_ok=True)
            elif stamp.size:
                shutil.copyfile(workspace.root / name, folder / name)
            else:
                # A running attempt's file is locked, and Windows lets nobody read it.
                (folder / name).write_bytes(b"")
            copied[name] = stamp


def _listing(workspace: Workspace) -> dict[Path, Stamp]:
    """Folders and files, each after its folder. Links are followed, since the archive may lie on another disk."""

    def walk(folder: Path, above: tuple[Path, ...]) -> Iterator[tuple[Path, Stamp]]:
        for path in sorted(folder.iterdir()):
            with suppress(FileNotFoundError):
                if _is_left_out(workspace, path):
                    continue
                if path.is_file():
                    yield path, Stamp.of(path)
                elif path.is_dir() and not any(parent.is_relative_to(path.resolve()) for parent in above):
                    yield path, Stamp.of(path)
                    yield from walk(path, (*above, path.resolve()))

    return {path.relative_to(workspace.root): stamp for path, stamp in walk(workspace.root, (workspace.root,))}


def _is_left_out(workspace: Workspace, path: Path) -> bool:
    if path.parent == workspace.work:
        return path.name not in KEPT_WORK
    # The database is copied apart, and what a query spills beside it not at all.
    of_the_database = [workspace.database.name + suffix for suffix in ("", ".wal", ".tmp")]
    return (path.parent == workspace.root and path.name in of_the_database) or bool(_BEING_WRITTEN.fullmatch(path.name))
