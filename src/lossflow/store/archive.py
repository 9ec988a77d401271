"""Inputs kept under their checksum.

A file is staged, then recorded, then moved in. So whenever a crash comes, the archive holds no file
without a record, and no record lacks its file. A compressed one has `.zst` after the checksum of what it holds.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa

from lossflow.errors import StoreError
from lossflow.ingest.sources.opening import Source
from lossflow.store.database import Session
from lossflow.workspace import Workspace, write_whole

COMPRESSED = ".zst"
# Smaller files stay as they are, where any program can read them.
LEAST_COMPRESSED_BYTES = 1_000_000
# A workbook or Parquet is compressed already, and would gain less than this share.
LEAST_SAVING = 0.1
# Beyond this level, Zstandard takes much longer over a table and saves little more.
COMPRESSION_LEVEL = 3


def archived_file(source: Source, *, compress: bool) -> tuple[str, bytes]:
    """The name and content under which an input is kept."""
    if compress and len(source.content) >= LEAST_COMPRESSED_BYTES:
        compressed = pa.Codec("zstd", COMPRESSION_LEVEL).compress(source.content, asbytes=True)
        if len(compressed) <= (1 - LEAST_SAVING) * len(source.content):
            return source.sha256 + COMPRESSED, compressed
    return source.sha256, source.content


def archived_path(workspace: Workspace, sha256: str) -> Path:
    """Where the file is, or else where it would be."""
    folders = (workspace.archive, workspace.scratch("staged"))
    places = [folder / name for folder in folders for name in (sha256, sha256 + COMPRESSED)]
    return next(filter(Path.exists, places), places[0])


def original_content(path: Path, size: int) -> bytes | None:
    """What was archived, given its recorded `size`. None if it does not decompress to that."""
    content = path.read_bytes()
    if path.suffix != COMPRESSED:
        return content
    try:
        with pa.CompressedInputStream(pa.BufferReader(content), "zstd") as stream:
            original = bytes(stream.read(size))
            return None if stream.read(1) else original
    except OSError:
        return None


def stage(workspace: Workspace, files: Mapping[str, bytes]) -> None:
    """A file that the archive has already keeps the form that it has."""
    for name, content in files.items():
        kept = archived_path(workspace, name.removesuffix(COMPRESSED))
        if not kept.exists():
            write_whole(workspace.scratch("staged") / name, content)


def settle(session: Session) -> None:
    """Move in what is recorded, and drop what a crash left unrecorded."""
    session.workspace.archive.mkdir(exist_ok=True)
    for staged in session.workspace.scratch("staged").iterdir():
        if session.first("SELECT 1 FROM inputs WHERE sha256 = ?", staged.name.removesuffix(COMPRESSED)):
            staged.replace(session.workspace.archive / staged.name)
        else:
            staged.unlink()


def archived_inputs(session: Session, attempt_id: str) -> list[Source]:
    """What an attempt read, in the order of its reading."""
    sources = []
    for row in session.rows("SELECT * FROM inputs WHERE attempt_id = ? ORDER BY record, position", attempt_id):
        path = archived_path(session.workspace, row["sha256"])
        content = original_content(path, row["size"]) if path.exists() else None
        if content is None or hashlib.sha256(content).hexdigest() != row["sha256"]:
            raise StoreError(
                f"The archived copy of {row['location']} is missing or changed. Run `lossflow audit verify`."
            )
        # A store in format 1 that cannot be written is read as it is, and has no such column.
        sources.append(Source(row["role"], row["location"], content, row.get("selection")))
    return sources
