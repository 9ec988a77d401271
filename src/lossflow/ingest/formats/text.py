"""Delimited text to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from lossflow import notes
from lossflow.errors import InputError
from lossflow.frames import TEXT
from lossflow.ingest.formats.bounds import LONGEST_LINE, Bounds
from lossflow.ingest.formats.grid import Grid
from lossflow.ingest.formats.ranges import OPEN, CellRange
from lossflow.notes import Note
from lossflow.schemas.inputs import Reading

SEPARATORS = "\t;|,"
SAMPLE_BYTES = 2**16
# A character and the end of its line. A text too short to exceed the limit even so is never counted.
SHORTEST_ROW_BYTES = 2
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
csv.field_size_limit(2**24)


def marked_encoding(content: bytes, setting: str | None) -> str | None:
    """By the byte-order mark, else by the setting, else by the zero bytes that UTF-16 is full of."""
    head = content[:400]
    encoding = next((found for mark, found in MARKS if head.startswith(mark)), setting)
    if encoding is None and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def glimpse(content: bytes, setting: str | None) -> str:
    """The start of a file as text, well enough to tell its kind or count its rows."""
    try:
        return content.decode(marked_encoding(content, setting) or "utf-8", "replace")
    except LookupError:
        return content.decode(errors="replace")


def not_a_table(name: str) -> InputError:
    return InputError("is not a table", "Give CSV, TSV, xlsx, xls, ods or Parquet", source=name)


def as_utf8(content: bytes, encoding: str | None, name: str, readings: list[Note]) -> bytes:
    """Decode by the byte-order mark, else by the setting, else as UTF-8, else as Windows-1252."""
    encoding = marked_encoding(content, encoding)
    if encoding is None and content.isascii():
        return content
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding '{encoding}'", "Correct the setting `encoding`", source=name) from None
    except UnicodeError:
        if encoding is not None:
            raise InputError(f"is not text in {encoding}", "Save it as UTF-8, or set `encoding`", source=name) from None
        text = content.decode(errors="surrogateescape")
        stray = len(re.findall("[\udc80-\udcff]", text))
        if len(content) - len(text) >= stray:
            message = f"UTF-8 but for {stray} bytes, which are read as Windows-1252."
            readings.append(notes.reading("encoding_mixed", message))
        else:
            message = "Not UTF-8, so read as Windows-1252; if names look wrong, set `encoding`."
            readings.append(notes.reading("encoding_windows_1252", message))
            text = content.decode("ascii", "surrogateescape")
        text = text.translate(WINDOWS_1252)
    return text.replace("\ufeff", "").encode()


# From an escaped byte to its character. Five bytes have none, and stay distinct as Latin-1.
WINDOWS_1252 = {0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)}


def may_be_too_long(content: bytes, bounds: Bounds) -> bool:
    """Whether `check_length` could refuse it. This takes no copy of the text."""
    lines = _count_of(content, b"\n") + _count_of(content, b"\r")
    step = LONGEST_LINE // 2
    is_unbroken = any(content.find(b"\n", start, start + step) < 0 for start in range(0, len(content) - step, step))
    return lines > bounds.rows or is_unbroken or len(content) > bounds.text_bytes


def check_length(chunks: Iterator[bytes], reading: Reading, area: CellRange, bounds: Bounds) -> list[bytes]:
    """Gather the chunks of a text, and refuse it as soon as it has too many rows."""
    gathered: list[bytes] = []
    size = 0
    unbroken = 0
    lines = 0
    counted = 0
    lines_to_check_at = bounds.rows
    for chunk in chunks:
        gathered.append(chunk)
        size += len(chunk)
        unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
        bounds.check_line(unbroken)
        if size > SHORTEST_ROW_BYTES * bounds.rows:
            lines += sum(max(_count_of(part, b"\n"), _count_of(part, b"\r")) for part in gathered[counted:])
            counted = len(gathered)
        # Lines may be blank, inside a cell, or outside the range. Counting rows is slower, so it is done seldom.
        if lines > lines_to_check_at:
            _count_rows(glimpse(b"".join(gathered), reading.encoding), reading, area, bounds)
            lines_to_check_at = 2 * lines
        if size > bounds.text_bytes:
            raise bounds.too_full()
    return gathered


def _count_rows(text: str, reading: Reading, area: CellRange, bounds: Bounds) -> None:
    content, separator = _separated(text.encode(errors="replace"), reading, area)
    rows = islice(_rows(content, separator), area.top - 1, area.bottom)
    # A fault in the quotes is named when the text is parsed.
    with suppress(csv.Error):
        for count, _ in enumerate((row for row in rows if _is_filled(row[area.left - 1 : area.right])), start=1):
            if count > bounds.rows:
                raise bounds.exceeded("rows")


def read_text(content: bytes, reading: Reading, area: CellRange, bounds: Bounds) -> Grid:
    readings: list[Note] = []
    content = as_utf8(content, reading.encoding, bounds.name, readings)
    if content.endswith(b"\x1a"):
        content = content[:-1]
    if (zero := content.find(0, 0, SAMPLE_BYTES)) >= 0:
        line = content.count(b"\n", 0, zero) + 1
        raise InputError(
            f"is not a table, for it is no workbook and has a zero byte in line {line}",
            "If it is text, remove that byte; otherwise give CSV, TSV, xlsx, xls, ods or Parquet",
            source=bounds.name,
        )
    content, separator = _separated(content, reading, area)
    if separator != "," and reading.separator is None:
        readings.append(notes.reading("separator_inferred", f"Cells are separated by {separator!r}."))
    cells = None
    if len(content) > SAMPLE_BYTES and area == CellRange() and f'{separator} "'.encode() not in content[:SAMPLE_BYTES]:
        cells = _read_regular(content, separator, bounds)
    if cells is None:
        cells = _read_any(content, separator, area, bounds)
    return Grid(bounds.name, cells, separator, readings=readings)


def _separated(content: bytes, reading: Reading, area: CellRange) -> tuple[bytes, str]:
    """The text without its `sep=`, and the separator."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[^\w\r\n]*(\r\n|\r|\n)', content[:100], re.IGNORECASE):
        # The line stays as a blank row, so that row numbers match a text editor's.
        return content[declared.start(2) :], reading.separator or declared[1].decode()
    # The lines above a range may be written in any way.
    lines = content[:SAMPLE_BYTES].splitlines(keepends=True)
    sample = b"".join(lines[area.top - 1 :] or lines).decode(errors="ignore")
    return content, reading.separator or _likeliest_separator(sample)


def _is_filled(cells: list[str]) -> bool:
    for cell in cells:  # noqa: SIM110 - any() over a generator would slow the whole reading by a third
        if cell and not cell.isspace():
            return True
    return False


def _rows(content: bytes, separator: str, *, strict: bool = False) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _likeliest_separator(sample: str) -> str:
    """The one that cuts the most cells out of rows of equal width."""

    def evenness(separator: str) -> tuple[float, int]:
        widths = Counter(len(row) for row in islice(_rows(sample.encode(), separator), 300) if len(row) > 1)
        width, rows = max(widths.items(), key=lambda item: item[0] * item[1], default=(0, 0))
        return rows * min(width, 3), width

    return max(SEPARATORS, key=evenness) if any(mark in sample for mark in SEPARATORS) else ","


def _read_regular(content: bytes, separator: str, bounds: Bounds) -> pd.DataFrame | None:
    """The fast path: one row a line, all of one width. None for anything else."""
    try:
        width = len(next(_rows(content, separator), []))
    except csv.Error:
        return None
    bounds.check(1, width)
    lines = _count_of(content, b"\n") + (not content.endswith(b"\n"))
    if not width or lines * width > bounds.cells:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, block_size=2**22),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            # The content has been decoded once already.
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    # A stray quote swallows the lines after it, and shows as fewer rows than lines.
    if table.num_rows != lines:
        return None
    cells = table.to_pandas(types_mapper={pa.large_string(): TEXT}.get)
    return cells.set_axis(pd.RangeIndex(1, lines + 1)).set_axis(range(1, width + 1), axis=1)


def _count_of(content: bytes, character: bytes) -> int:
    """NumPy counts several times as fast as `bytes.count`, on pieces that fit the cache."""
    if character not in content:
        return 0
    text = np.frombuffer(content, np.uint8)
    pieces = (text[start : start + 4 * SAMPLE_BYTES] for start in range(0, len(text), 4 * SAMPLE_BYTES))
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)


def _read_any(content: bytes, separator: str, area: CellRange, bounds: Bounds) -> pd.DataFrame:
    rows = _filled_rows(content, separator, area, bounds, strict=False)
    if rows is None:
        # Some cell spans lines, so quotes must now be exact: a stray one would hide rows inside a cell.
        rows = _filled_rows(content, separator, area, bounds, strict=True) or {}
    width = max(map(len, rows.values()), default=0)
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows.values()]
    columns = enumerate(np.array(padded, dtype=object).T, start=area.left)
    cells = {number: pd.array(column, dtype=TEXT) for number, column in columns if any(column)}
    return pd.DataFrame(cells, np.fromiter(rows, np.int64))


def _filled_rows(
    content: bytes, separator: str, area: CellRange, bounds: Bounds, *, strict: bool
) -> dict[int, list[str]] | None:
    """By row number. Unless `strict`, None if a cell spans lines."""
    rows: dict[int, list[str]] = {}
    reader = _rows(content, separator, strict=strict)
    is_cut = area.left > 1 or area.right != OPEN
    width = 0
    rows_to_check_at = 0
    number = 0
    try:
        for number, row in enumerate(islice(reader, area.bottom), start=1):
            if not strict and reader.line_num > number:
                return None
            cells = row[area.left - 1 : area.right] if is_cut else row
            if number >= area.top and _is_filled(cells):
                rows[number] = cells
                if len(cells) > width or len(rows) > rows_to_check_at:
                    width = max(width, len(cells))
                    bounds.check(len(rows), width)
                    rows_to_check_at = min(bounds.rows, bounds.cells // width)
    except csv.Error:
        raise InputError(
            "a quotation mark opens a cell and is not closed properly",
            'Close it, or double it ("") inside a quoted cell',
            source=bounds.name,
            row=number + 1,
        ) from None
    return rows
