"""Gets the bytes of an input, once, so that the checksum is of what was really read."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.secrets import is_url, masked
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

Location = str | os.PathLike[str]
TableInput: TypeAlias = Location | pd.DataFrame
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet")


@dataclass(frozen=True, eq=False)
class Source:
    """`location` is a path, or a URL with its secrets masked."""

    role: str
    location: str
    content: bytes = field(repr=False)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @property
    def name(self) -> str:
        return self.location if is_url(self.location) else Path(self.location).name


@dataclass(eq=False)
class Sources:
    """Opens inputs and remembers them. Given `archived` bytes by location, it opens nothing else."""

    limits: Limits = field(default_factory=Limits)
    archived: Mapping[str, bytes] | None = None
    opened: list[Source] = field(default_factory=list)

    def open(self, location: Location, role: str, reading: Reading | None = None) -> Source:
        place = masked(os.fspath(location))
        if self.archived is not None:
            if place not in self.archived:
                raise InputError("this input is not in the archive", source=place)
            content = self.archived[place]
        elif is_url(place):
            from lossflow.ingest.sources import remote

            content = remote.fetch(place, reading or Reading(), self.limits)
        else:
            content = self._read(Path(place))
        self.opened.append(Source(role, place, content))
        return self.opened[-1]

    def _read(self, path: Path) -> bytes:
        limit = int(self.limits.file_mb * MEGABYTE)
        try:
            if path.stat().st_size <= limit:
                with path.open("rb") as file:
                    # A pipe has no size, so its reading is what is bounded.
                    content = file.read() if path.is_file() else file.read(limit + 1)
                if len(content) <= limit:
                    return content
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", "Check the path", source=str(path)) from None
        except ValueError as error:
            raise InputError(f"is no path: {error}", "Check it", source=repr(str(path))) from None
        raise too_large(path.name, "file_mb", self.limits)


def is_table_file(path: Path) -> bool:
    """Not hidden, and not the lock file of Excel or LibreOffice."""
    return path.is_file() and path.suffix.lower() in TABLE_SUFFIXES and not path.name.startswith((".", "~"))


def expand_folders(locations: Sequence[TableInput]) -> list[TableInput]:
    found: list[TableInput] = []
    for location in locations:
        if isinstance(location, pd.DataFrame) or not Path(location).is_dir():
            found.append(location)
        elif files := sorted(filter(is_table_file, Path(location).iterdir())):
            found += files
        else:
            raise InputError(f"holds no file ending in {', '.join(TABLE_SUFFIXES)}", source=os.fspath(location))
    return found


def absolute(location: Location, folder: Path | None = None) -> str:
    """A location that means the same in any working folder, with its secrets masked."""
    place = os.fspath(location)
    return masked(place) if is_url(place) else str(((folder or Path.cwd()) / Path(place).expanduser()).resolve())
