"""Inputs kept under their checksum.

A file is staged, then recorded, then moved in. So whenever a crash comes, the archive holds no file
without a record, and no record lacks its file.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

from lossflow.errors import StoreError
from lossflow.ingest.sources.opening import Source
from lossflow.store.database import Session
from lossflow.workspace import Workspace, write_whole


def archived_path(workspace: Workspace, sha256: str) -> Path:
    settled = workspace.archive / sha256
    staged = workspace.scratch("staged") / sha256
    return staged if staged.exists() and not settled.exists() else settled


def stage(workspace: Workspace, contents: Mapping[str, bytes]) -> None:
    for sha256, content in contents.items():
        if not (workspace.archive / sha256).exists():
            write_whole(workspace.scratch("staged") / sha256, content)


def settle(session: Session) -> None:
    """Move in what is recorded, and drop what a crash left unrecorded."""
    session.workspace.archive.mkdir(exist_ok=True)
    for staged in session.workspace.scratch("staged").iterdir():
        if session.first("SELECT 1 FROM inputs WHERE sha256 = ?", staged.name):
            staged.replace(session.workspace.archive / staged.name)
        else:
            staged.unlink()


def archived_inputs(session: Session, attempt_id: str) -> list[Source]:
    """What an attempt read, in the order of its reading."""
    sources = []
    for row in session.rows("SELECT * FROM inputs WHERE attempt_id = ? ORDER BY record, position", attempt_id):
        path = archived_path(session.workspace, row["sha256"])
        if not path.exists() or hashlib.sha256(content := path.read_bytes()).hexdigest() != row["sha256"]:
            raise StoreError(
                f"The archived copy of {row['location']} is missing or changed. Run `lossflow audit verify`."
            )
        # A store in format 1 that cannot be written is read as it is, and has no such column.
        sources.append(Source(row["role"], row["location"], content, row.get("selection")))
    return sources
