"""Tells that a table has too many rows before its bytes are held in memory.

The count here is a lower bound: it leaves out whatever the reader might skip. So it never refuses a table that is
within the limit, and one that is just beyond it is refused by the reader.
"""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO

from lossflow.ingest.sources.limits import too_large
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

# Up to this size, holding an input costs less than counting its rows twice.
SMALL_BYTES = MEGABYTE
# Two cells, their separator and the end of the line.
SHORTEST_ROW_BYTES = 4
# Rows at the top that may be titles or the header: far more than the reader searches.
OPENING_ROWS = 1000
# A small packed file can hold text without end. No table has lines as long as this, or so many for each row,
# so the count gives up there and leaves the file to the reader's own bounds.
LONGEST_LINE = MEGABYTE
LINES_A_ROW = 100
SEPARATORS = "\t;|,"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# Around a cell's text, these are not content: ="007" is how exports keep leading zeros.
PADDING = ' \t\n\xa0="'
_NUMBER = re.compile(r"[-+]?[\d.,]+%?")
_NOT_DELIMITED = re.compile(r"\s*(<|MIME-Version)|.*\0", re.DOTALL | re.IGNORECASE)


def largest_uncounted(limits: Limits) -> int:
    """The bytes that an input may have without being counted. Under the default limit, a million loans are not."""
    return max(SMALL_BYTES, SHORTEST_ROW_BYTES * limits.rows)


def collected(chunks: Iterable[bytes], name: str, size_limit: str, reading: Reading | None, limits: Limits) -> bytes:
    """The bytes of a pipe or a download, whose rows are counted each time that they have doubled.

    `size_limit` names the limit on their size. Without a `reading` they are no table.
    """
    content = io.BytesIO()
    next_count = largest_uncounted(limits)
    for chunk in chunks:
        content.write(chunk)
        size = content.tell()
        if size > getattr(limits, size_limit) * MEGABYTE:
            raise too_large(name, size_limit, limits)
        if reading is not None and size > next_count:
            if has_too_many_rows(content, reading, limits.rows):
                raise too_large(name, "rows", limits)
            content.seek(size)
            next_count = 2 * size
    return content.getvalue()


def has_too_many_rows(file: IO[bytes], reading: Reading, most: int) -> bool:
    """True only where that is certain. The file may be the mere start of one, and its position is not kept."""
    if reading.cell_range is not None:
        return False
    file.seek(0)
    start = file.read(4)
    file.seek(0)
    try:
        if start == b"PAR1":
            return _parquet_rows(file) > most
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(file) as unpacked:
                return _text_exceeds(unpacked, reading, most)
        if start.startswith(b"PK\x03\x04"):
            return _zipped_text_exceeds(file, reading, most)
        return _text_exceeds(file, reading, most)
    except (OSError, EOFError, ValueError, LookupError, RuntimeError, csv.Error, zipfile.BadZipFile, zlib.error):
        # Damaged, or not all here yet. The reader names the fault.
        return False


def _parquet_rows(file: IO[bytes]) -> int:
    from pyarrow import parquet

    return int(parquet.read_metadata(file).num_rows)


def _zipped_text_exceeds(file: IO[bytes], reading: Reading, most: int) -> bool:
    with zipfile.ZipFile(file) as packed:
        members = [name for name in packed.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) != 1 or not members[0].lower().endswith(TEXT_SUFFIXES):
            return False
        with packed.open(members[0]) as unpacked:
            return _text_exceeds(unpacked, reading, most)


def _text_exceeds(file: IO[bytes] | gzip.GzipFile, reading: Reading, most: int) -> bool:
    with _decoded(file, reading.encoding) as text:
        if _NOT_DELIMITED.match(text.read(1000)) or not _has_more_lines(text, most + OPENING_ROWS):
            return False
        # Which separator the reader takes is its own affair, so the table must be too long under each that it might.
        separators = _possible_separators(text, reading, most)
        return bool(separators) and all(_has_more_data(_rows(text, mark, reading, most), most) for mark in separators)


@contextmanager
def _decoded(file: IO[bytes] | gzip.GzipFile, encoding: str | None) -> Iterator[IO[str]]:
    head = file.read(400)
    file.seek(0)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = io.TextIOWrapper(file, encoding or "utf-8", errors="ignore")
    try:
        yield text
    finally:
        text.detach()


def _has_more_lines(text: IO[str], most: int) -> bool:
    """Far quicker than counting rows, and enough to pass nearly every table that is within the limit."""
    text.seek(0)
    lines = 0
    while lines <= most and (ends := text.read(LONGEST_LINE).count("\n")):
        lines += ends
    return lines > most


def _rows(text: IO[str], separator: str, reading: Reading, most: int) -> Iterator[tuple[str, ...]]:
    """The filled cells of each row that has any, from the header on if its place is known."""

    def lines() -> Iterator[str]:
        while 0 < len(line := text.readline(LONGEST_LINE)) < LONGEST_LINE:
            yield line

    text.seek(0)
    rows = csv.reader(islice(lines(), LINES_A_ROW * (most + OPENING_ROWS)), delimiter=separator, skipinitialspace=True)
    for row in islice(rows, (reading.header_row or 1) - 1, None):
        if cells := tuple(filled for cell in row if (filled := cell.strip().strip(PADDING))):
            yield cells


def _possible_separators(text: IO[str], reading: Reading, most: int) -> list[str]:
    """The one that is named, or else each that splits at least half as many of the opening rows as the best."""
    if reading.separator:
        return [reading.separator]
    text.seek(0)
    if declared := re.match(r'"?sep=(.)', text.read(6), re.IGNORECASE):
        return [declared[1]]
    split = {
        mark: sum(len(row) > 1 for row in islice(_rows(text, mark, reading, most), OPENING_ROWS)) for mark in SEPARATORS
    }
    return [mark for mark, rows in split.items() if rows and 2 * rows >= max(split.values())]


def _has_more_data(rows: Iterator[tuple[str, ...]], most: int) -> bool:
    """A row of one cell may be a footer, and one that repeats a possible header may be just that."""
    opening = list(islice(rows, OPENING_ROWS))
    headers = {row for row in opening if not any(map(_NUMBER.fullmatch, row))}
    # The header of a table with years across the top does hold numbers.
    headers.add(max(opening, key=len, default=()))
    data = (row for row in rows if len(row) > 1 and row not in headers)
    return next(islice(data, most, None), None) is not None
