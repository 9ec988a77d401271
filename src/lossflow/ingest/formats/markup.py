"""Streams the XML inside workbooks through expat, a chunk at a time."""

from __future__ import annotations

import codecs
import zipfile
from collections.abc import Iterable, Iterator
from functools import lru_cache
from xml.parsers import expat

from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.packing import CHUNK_BYTES
from lossflow.ingest.formats.sheet import Sheet


class Handler:
    """Receives elements by their name, as `namespace name`. `text` gathers characters until a subclass clears it."""

    def __init__(self, bounds: Bounds) -> None:
        self.bounds = bounds
        self.text: list[str] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, name: str) -> None:
        raise NotImplementedError

    def feed(self, chunks: Iterable[bytes]) -> Iterator[None]:
        """Parse, and pause after each chunk."""
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        parser.CharacterDataHandler = self.text.append
        parser.EntityDeclHandler = _refuse_entities
        for position, chunk in enumerate(chunks):
            # Exports often print a blank line before the declaration, which XML forbids.
            parser.Parse(chunk if position else chunk.removeprefix(codecs.BOM_UTF8).lstrip())
            self.bounds.check_line(sum(map(len, self.text)))
            yield
        parser.Parse(b"", True)
        yield


class SheetsHandler(Handler):
    """For a document that holds one sheet after another. `sheet` is None outside a sheet that is being gathered."""

    def __init__(self, bounds: Bounds) -> None:
        super().__init__(bounds)
        self.sheet: Sheet | None = None
        self._ready: list[Sheet] = []

    def close_sheet(self) -> None:
        if self.sheet is not None:
            self._ready.append(self.sheet)
        self.sheet = None

    def sheets(self, chunks: Iterable[bytes]) -> Iterator[Sheet]:
        for _ in self.feed(chunks):
            yield from self._ready
            self._ready.clear()


def _refuse_entities(*_: object) -> None:
    raise ValueError("it declares XML entities, which can expand without bound")


@lru_cache(maxsize=1024)
def local(name: str) -> str:
    return name.rpartition(" ")[2]


def by_local_name(attributes: dict[str, str]) -> dict[str, str]:
    return {local(name): value for name, value in attributes.items()}


def is_true(value: str | None) -> bool:
    return value in ("1", "true")


def part_chunks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    with archive.open(part) as file:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
