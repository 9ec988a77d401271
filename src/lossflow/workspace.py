"""The folder that holds all state."""

from __future__ import annotations

import os
import stat
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# All that the umask allows the owner and the group, which may be the auditors', and nothing for other accounts.
CLOSED_FOLDER = 0o770
CLOSED_FILE = 0o660


@dataclass(frozen=True)
class Workspace:
    root: Path

    @classmethod
    def at(cls, folder: str | os.PathLike[str] | None = None) -> Workspace:
        return cls(Path(folder or os.environ.get("LOSSFLOW_WORKSPACE") or "lossflow-workspace").expanduser().resolve())

    def __fspath__(self) -> str:
        return str(self.root)

    @property
    def database(self) -> Path:
        return self.root / "lossflow.duckdb"

    @property
    def database_files(self) -> list[Path]:
        """Those that exist. After a crash, the latest records are only in the write-ahead log."""
        return [path for path in (self.root / f"{self.database.name}.wal", self.database) if path.exists()]

    @property
    def settings(self) -> Path:
        return self.root / "lossflow.yaml"

    @property
    def archive(self) -> Path:
        return self.root / "archive"

    @property
    def reports(self) -> Path:
        return self.root / "reports"

    @property
    def inbox(self) -> Path:
        return self.root / "inbox"

    @property
    def backups(self) -> Path:
        """Holds the store as it was before each migration."""
        return self.root / "backups"

    @property
    def work(self) -> Path:
        return self.root / ".work"

    @property
    def lock(self) -> Path:
        return self.work / "store.lock"

    @property
    def is_writable(self) -> bool:
        """Whether this user may add to the store. One that does not exist yet counts as writable."""
        needed = (self.root, self.database, self.work, self.lock)
        return all(os.access(path, os.W_OK) or not os.access(path, os.F_OK) for path in needed)

    def make_folder(self, folder: Path) -> Path:
        """Make the workspace and one of its folders, if need be. What exists keeps its mode.

        A new folder is closed to other accounts, unless they can read the store that is already there.
        """
        is_open = self.database.exists() and self.database.stat().st_mode & stat.S_IROTH
        for path in (self.root, folder):
            path.mkdir(0o777 if is_open else CLOSED_FOLDER, parents=True, exist_ok=True)
        return folder

    def scratch(self, name: str) -> Path:
        """A folder for work under way: locks, staged files and results that wait for the store.

        For a user who cannot write the workspace it is only named, and may not exist.
        """
        folder = self.work / name
        if not folder.is_dir() and self.is_writable:
            self.make_folder(self.work)
            folder.mkdir(parents=True, exist_ok=True)
        return folder


def close_to_others(file: Path) -> None:
    # Some network drives have no modes, and refuse to set one.
    with suppress(PermissionError):
        file.chmod(stat.S_IMODE(file.stat().st_mode) & ~stat.S_IRWXO)


def write_whole(path: Path, content: bytes) -> None:
    """After a crash or a full disk the file is either complete or as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
