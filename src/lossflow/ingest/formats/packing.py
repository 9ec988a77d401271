"""Opens gzip files and zip files of one table as streams, which are unpacked only as far as they are read."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import IO, TypeAlias

from lossflow import notes
from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.sources.files import TABLE_SUFFIXES
from lossflow.notes import Note

# Each call starts again at the first byte.
Chunks: TypeAlias = Callable[[], Iterator[bytes]]
GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"
# Small, since a reader can stop only between chunks.
CHUNK_BYTES = 2**16
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, ValueError)
# Workbooks and other office documents are zip files too, and hold one of these.
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}
_ENCRYPTED_FLAG = 0x1


def unpacked(content: bytes, bounds: Bounds, readings: list[Note]) -> Chunks | None:
    """What a packed file holds. None if it is not packed."""
    if content.startswith(GZIP):
        return partial(_chunks, lambda: gzip.open(io.BytesIO(content)), "gzip", bounds)
    if not content.startswith(ZIP):
        return None
    archive = open_zip(content, bounds.name)
    if _DOCUMENT_PARTS.intersection(archive.namelist()):
        return None
    return partial(_chunks, partial(archive.open, _only_table(archive, bounds.name, readings)), "zip", bounds)


def open_zip(content: bytes, name: str) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except _DAMAGE as error:
        raise InputError(
            f"cannot be opened as a workbook or a zip file ({error})", "Copy it again", source=name
        ) from None
    for entry in archive.infolist():
        if entry.flag_bits & _ENCRYPTED_FLAG:
            raise InputError("is locked by a password", "Unpack it, and give the file inside", source=name)
        # zipfile unpacks the other methods without a bound on memory.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(
                "is packed by a method other than deflate", "Unpack it, and give the file inside", source=name
            )
    return archive


def in_chunks(content: bytes) -> Iterator[bytes]:
    return (content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES))


def _chunks(opener: Callable[[], IO[bytes] | gzip.GzipFile], kind: str, bounds: Bounds) -> Iterator[bytes]:
    size = 0
    try:
        with opener() as file:
            while chunk := file.read(CHUNK_BYTES):
                size += len(chunk)
                bounds.check_size(size)
                yield chunk
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is a damaged {kind} file ({error})", "Copy it again", source=bounds.name) from None


def _only_table(archive: zipfile.ZipFile, name: str, readings: list[Note]) -> zipfile.ZipInfo:
    files = [entry for entry in archive.infolist() if not entry.is_dir() and not _is_clutter(entry.filename)]
    tables = files if len(files) == 1 else [entry for entry in files if _may_be_a_table(entry.filename)]
    if len(tables) != 1:
        listed = ", ".join(entry.filename for entry in tables[:10])
        message = f"holds {len(tables):,} tables: {listed}" if tables else "holds no table"
        raise InputError(message, "Unpack it, and give the file that is meant", source=name)
    message = f"Read '{tables[0].filename}' from the zip file"
    if others := [entry.filename for entry in files if entry is not tables[0]]:
        message += f", and not {', '.join(others[:10])}"
    readings.append(notes.reading("zip_member_read", f"{message}."))
    return tables[0]


def _is_clutter(member: str) -> bool:
    """What macOS and Excel leave beside a file."""
    return member.startswith("__MACOSX/") or PurePosixPath(member).name.startswith((".", "~$"))


def _may_be_a_table(member: str) -> bool:
    path = PurePosixPath(member.lower())
    is_about_the_data = re.fullmatch(r"(read_?me|licen[cs]e)\.txt", path.name)
    return path.suffix in (*TABLE_SUFFIXES, ".xml", ".html", ".htm", "") and not is_about_the_data
