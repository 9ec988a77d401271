"""The archive and the reports, against their recorded checksums."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lossflow.notes import Note, warning
from lossflow.store.archive import COMPRESSED, archived_path, original_content
from lossflow.store.database import Session
from lossflow.workspace import Workspace

# Any other file among the reports, such as the index or a reader's own copy, is outside the chain.
_REPORT_NAME = re.compile(r"(run-\d{8}-\d{6}|cal-\d+)-[0-9a-f]{6}\.html")


@dataclass(frozen=True)
class Files:
    """The names in the archive, and each report's checksum by its path."""

    archived: tuple[str, ...]
    reports: dict[str, str]


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _listing(folder: Path) -> list[Path]:
    # Not `glob`, to which a folder that it may not read looks empty.
    return sorted(folder.iterdir()) if folder.exists() else []


def look_at_files(workspace: Workspace) -> Files:
    """Do this before reading the store. A file is recorded before it appears, so a run meanwhile raises no alarm."""
    reports = {}
    for path in _listing(workspace.reports):
        if path.suffix == ".html":
            with suppress(FileNotFoundError, IsADirectoryError):
                reports[f"reports/{path.name}"] = checksum(path)
    return Files(tuple(path.name for path in _listing(workspace.archive)), reports)


def archive_problems(session: Session, files: Files, since: int) -> Iterator[str]:
    """Files that only records up to `since` name are looked for, but not read."""
    inputs = session.rows(
        """SELECT sha256, max(location) AS location, max(size) AS size, max(record) > ? AS is_due FROM inputs
           GROUP BY ALL ORDER BY ALL""",
        since,
    )
    for row in inputs:
        if fault := _fault(session.workspace, str(row["sha256"]), row["size"], row["is_due"]):
            yield f"The archived file {row['sha256']} ({row['location']}) was {fault}."
    recorded = {row["sha256"] for row in inputs}
    # A compressed file beside a plain one would never be read, and so never be checked.
    compressed = {f"{sha256}{COMPRESSED}" for sha256 in recorded.difference(files.archived)}
    for name in sorted(set(files.archived) - recorded - compressed):
        yield f"The file {name} was added to the archive."


def _fault(workspace: Workspace, sha256: str, size: int | None, is_due: bool) -> str | None:
    if not re.fullmatch("[0-9a-f]{64}", sha256):
        return "recorded without a checksum"
    # A run may move it from where it was staged between the first look and the second.
    for _ in range(2):
        path = archived_path(workspace, sha256)
        with suppress(FileNotFoundError):
            if path.is_file():
                return "changed" if is_due and _original_checksum(path, size) != sha256 else None
    return "removed"


def _original_checksum(path: Path, size: int | None) -> str | None:
    if path.suffix != COMPRESSED:
        return checksum(path)
    content = original_content(path, size or 0)
    return None if content is None else hashlib.sha256(content).hexdigest()


def _versions(session: Session) -> dict[str, list[str]]:
    rows = session.rows("SELECT path, list(sha256 ORDER BY record) AS versions FROM reports GROUP BY path")
    return {row["path"]: row["versions"] for row in rows}


def report_problems(session: Session, files: Files) -> Iterator[str]:
    """A missing report is no fault: it can be rebuilt."""
    for row in session.rows("FROM reports WHERE path IS DISTINCT FROM 'reports/' || subject_id || '.html'"):
        yield f"Record {row['record']} gives {row['path']} as the report of {row['subject_id']}."
    versions = _versions(session)
    for path, sha256 in files.reports.items():
        if path in versions and sha256 not in versions[path]:
            yield f"The report {path} was changed."
        elif path not in versions and _REPORT_NAME.fullmatch(Path(path).name):
            yield f"The report {path} was added, or its record was cut off."


def report_notes(session: Session, files: Files) -> Iterator[Note]:
    """An earlier version may lack a later decision. A crash can leave one too, so it is no fault."""
    versions = _versions(session)
    for path, sha256 in files.reports.items():
        if sha256 in versions.get(path, ()) and sha256 != versions[path][-1]:
            remedy = f"`lossflow report {Path(path).stem}` writes it again"
            yield warning("report_outdated", f"The report {path} is not the latest version recorded. {remedy}.")
