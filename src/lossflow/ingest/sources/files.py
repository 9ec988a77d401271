"""Inputs at a path: files, pipes and folders."""

from __future__ import annotations

import os
import stat
from functools import partial
from pathlib import Path
from typing import IO

from lossflow.errors import InputError, TransientError
from lossflow.ingest.sources.counting import collected, has_too_many_rows, largest_uncounted
from lossflow.ingest.sources.limits import too_large
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
CONTROL_SUFFIX = ".control"


def read_file(path: Path, reading: Reading | None, limits: Limits) -> bytes:
    """Without a `reading` it is no table, and its rows are not counted."""
    try:
        with path.open("rb") as file:
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                return _whole(file, path, reading, limits)
            # A pipe has no size, so its reading is what is bounded.
            return collected(iter(partial(file.read, MEGABYTE), b""), path.name, "file_mb", reading, limits)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", "Check the path", source=str(path)) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"is no path: {error}", "Check it", source=repr(str(path))) from None


def _whole(file: IO[bytes], path: Path, reading: Reading | None, limits: Limits) -> bytes:
    before = os.fstat(file.fileno())
    if before.st_size > limits.file_mb * MEGABYTE:
        raise too_large(path.name, "file_mb", limits)
    if reading is not None and before.st_size > largest_uncounted(limits):
        if has_too_many_rows(file, reading, limits.rows):
            raise too_large(path.name, "rows", limits)
        file.seek(0)
    content = file.read()
    after = os.fstat(file.fileno())
    if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise TransientError(f"{path.name} changed while it was read. Wait until it is written in full.")
    return content


def control_file_of(path: Path) -> Path:
    """Where the control file of a file would lie: loans.csv.control for loans.csv."""
    return path.with_name(path.name + CONTROL_SUFFIX)


def is_control_file(path: Path) -> bool:
    return path.suffix == CONTROL_SUFFIX


def is_table_file(path: Path) -> bool:
    """Not hidden, and not the lock file of Excel or LibreOffice."""
    return path.is_file() and path.suffix.lower() in TABLE_SUFFIXES and not path.name.startswith((".", "~"))


def tables_in(folder: Path) -> list[Path]:
    """A control file without its table shows that the folder is not complete."""
    paths = sorted(folder.iterdir())
    for path in filter(is_control_file, paths):
        if not path.name.startswith(".") and not path.with_suffix("").exists():
            remedy = "Add the file, or remove its control file"
            raise InputError(f"holds {path.name}, but not {path.stem}", remedy, source=str(folder))
    if tables := list(filter(is_table_file, paths)):
        return tables
    remedy = "Put the tables there, or name each file"
    raise InputError(f"holds no file ending in {', '.join(TABLE_SUFFIXES)}", remedy, source=str(folder))
