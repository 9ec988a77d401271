"""The folder that holds all state."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass
from pathlib import Path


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

    def scratch(self, name: str) -> Path:
        """A folder for work under way: locks, staged files and results that wait for the store."""
        folder = self.root / ".work" / name
        folder.mkdir(parents=True, exist_ok=True)
        return folder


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
