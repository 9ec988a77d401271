"""Gets the bytes of an input, once, so that the checksum is of what was really read."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.sources.files import read_file, tables_in
from lossflow.ingest.sources.remote import fetch, is_database
from lossflow.ingest.sources.secrets import is_url, masked, shown
from lossflow.schemas.inputs import Limits, Reading

Location = str | os.PathLike[str]
TableInput: TypeAlias = Location | pd.DataFrame
# Its files are read one after another, so their order in the store is that of their reading.
HISTORY = "history"


class Request(NamedTuple):
    """What tells one input from another: what it is read as, where it lies, and what is asked of a database."""

    role: str
    location: str
    selection: str | None


@dataclass(frozen=True, eq=False)
class Source:
    """`location` is a path, or a URL with its secrets masked. `selection` is the table or query of a database."""

    role: str
    location: str
    content: bytes = field(repr=False)
    selection: str | None = None

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @property
    def name(self) -> str:
        return shown(self.location) if is_url(self.location) else Path(self.location).name

    @property
    def request(self) -> Request:
        return Request(self.role, self.location, self.selection)


@dataclass(eq=False)
class Sources:
    """Opens inputs and remembers them. Given the `archived` inputs of an attempt, it opens nothing else.

    What is asked for twice is fetched once, so that all parts of a run see the version that the archive keeps.
    """

    limits: Limits = field(default_factory=Limits)
    archived: Sequence[Source] | None = None
    opened: list[Source] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False, repr=False)

    def open(self, location: Location, role: str, reading: Reading | None = None) -> Source:
        """`reading` is given for a table, and not for a document."""
        place = masked(os.fspath(location))
        request = Request(role, place, selection_of(place, reading))
        with self._lock:
            if self.archived is None:
                content = self._fetched(request, reading)
            else:
                content = self._from_archive(request, self.archived)
            self.opened.append(Source(role, place, content, request.selection))
            return self.opened[-1]

    def supply(self, location: str, role: str, content: bytes) -> None:
        """Add an input that lossflow made itself. It is then opened, and archived, like any other."""
        with self._lock:
            self.opened.append(Source(role, location, content))

    def has_opened(self, location: str, role: str) -> bool:
        return Request(role, location, None) in (source.request for source in self.archived or self.opened)

    def has_file(self, path: str, role: str) -> bool:
        """Whether the file is there, or for archived inputs, whether it was then."""
        if self.archived is None:
            return os.path.lexists(path)
        return Request(role, path, None) in (source.request for source in self.archived)

    def _fetched(self, request: Request, reading: Reading | None) -> bytes:
        for source in self.opened:
            if source.request == request or (source.location == request.location and _is_pipe(source.location)):
                return source.content
        if is_url(request.location):
            return fetch(request.location, reading, self.limits)
        return read_file(Path(request.location), reading, self.limits)

    def _from_archive(self, request: Request, archived: Sequence[Source]) -> bytes:
        exact = [source for source in archived if source.request == request]
        if len(exact) == 1:
            return exact[0].content
        # Store format 1 has no selection, and names one role for bytes that were read under several.
        at_location = [s for s in archived if s.location == request.location and s.selection is None]
        if not at_location:
            raise InputError("this input is not in the archive", source=shown(request.location))
        if len({source.sha256 for source in at_location}) == 1:
            return at_location[0].content
        in_role = [source for source in at_location if source.role == request.role]
        earlier = [s for s in self.opened if (s.role, s.location) == (request.role, request.location)]
        if request.role == HISTORY and len(earlier) < len(in_role):
            return in_role[len(earlier)].content
        if len(in_role) == 1 and all(source.request == request for source in earlier):
            return in_role[0].content
        raise InputError(
            f"lossflow 0.1 archived {len(at_location)} tables from here, and did not record which is this "
            f"{request.role}",
            "The stored figures stand, but cannot be computed again",
            source=shown(request.location),
        )


def selection_of(location: str, reading: Reading | None) -> str | None:
    """What is asked of a database, as the store records it."""
    if reading is None or not is_database(location):
        return None
    return f"table {reading.table}" if reading.query is None else f"query {reading.query}"


def _is_pipe(location: str) -> bool:
    """A pipe gives its bytes only once, whatever they are read as."""
    return not is_url(location) and Path(location).is_fifo()


def expand_folders(locations: Sequence[TableInput]) -> list[TableInput]:
    found: list[TableInput] = []
    for location in locations:
        is_folder = not isinstance(location, pd.DataFrame) and os.path.isdir(location)  # noqa: PTH112 (it may be a URL)
        found += tables_in(Path(location)) if is_folder else [location]
    return found


def absolute(location: Location, folder: Path | None = None) -> str:
    """A location that means the same in any working folder, with its secrets masked."""
    place = os.fspath(location)
    if is_url(place):
        return masked(place)
    path = (folder or Path.cwd()) / Path(place).expanduser()
    # /dev/stdin leads to a pipe that has no path of its own.
    return str(path if path.is_fifo() else path.resolve())
