"""Delimited text to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from lossflow import notes
from lossflow.errors import InputError
from lossflow.notes import Note
from lossflow.schemas.inputs import Reading

SEPARATORS = "\t;|,"
SAMPLE_BYTES = 2**16
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
csv.field_size_limit(2**24)


def as_utf8(content: bytes, encoding: str | None, name: str, readings: list[Note]) -> bytes:
    """Decode by the byte-order mark, else by the setting, else as UTF-8, else as Windows-1252."""
    head = content[:400]
    encoding = next((found for mark, found in MARKS if content.startswith(mark)), encoding)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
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
        text = text.translate(_WINDOWS_1252)
    return text.replace("\ufeff", "").encode()


# From an escaped byte to its character. Five bytes have none, and stay distinct as Latin-1.
_WINDOWS_1252 = {0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)}


def read_text(content: bytes, reading: Reading, name: str, readings: list[Note]) -> tuple[pd.DataFrame, str]:
    """The grid, indexed by row from 1, and the separator."""
    content = as_utf8(content, reading.encoding, name, readings)
    if content.endswith(b"\x1a"):
        content = content[:-1]
    if b"\0" in content[:SAMPLE_BYTES] or re.match(rb"\s*<(!doctype|html|\?xml)", content[:200], re.IGNORECASE):
        raise InputError("is not a table", "Give CSV, TSV, xlsx, xls or Parquet", source=name)
    separator = reading.separator
    if declared := re.match(rb'"?sep=([ -~\t])"?[^\w\r\n]*(\r\n|\r|\n)', content[:100], re.IGNORECASE):
        # The line stays as a blank row, so that row numbers match a text editor's.
        separator, content = separator or declared[1].decode(), content[declared.start(2) :]
    sample = content[:SAMPLE_BYTES].decode(errors="ignore")
    separator = separator or _likeliest_separator(sample)
    if separator != "," and reading.separator is None:
        readings.append(notes.reading("separator_inferred", f"Cells are separated by {separator!r}."))
    grid = _read_regular(content, sample, separator) if len(content) > SAMPLE_BYTES else None
    if grid is None:
        grid = _read_any(content.decode(), separator, name)
    return grid.set_axis(pd.RangeIndex(1, len(grid) + 1)).set_axis(range(grid.shape[1]), axis=1), separator


def rectangular(rows: list[list[Any]], blank: Any) -> list[list[Any]]:
    width = max(map(len, rows), default=0)
    return [row if len(row) == width else row + [blank] * (width - len(row)) for row in rows]


def _rows(text: str, separator: str, *, strict: bool = False) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)


def _likeliest_separator(sample: str) -> str:
    """The one that cuts the most cells out of rows of equal width."""

    def evenness(separator: str) -> tuple[float, int]:
        widths = Counter(len(row) for row in islice(_rows(sample, separator), 300) if len(row) > 1)
        width, rows = max(widths.items(), key=lambda item: item[0] * item[1], default=(0, 0))
        return rows * min(width, 3), width

    return max(SEPARATORS, key=evenness) if any(mark in sample for mark in SEPARATORS) else ","


def _read_regular(content: bytes, sample: str, separator: str) -> pd.DataFrame | None:
    """The fast path: one row a line, all of one width. None for anything else."""
    if f'{separator} "' in sample:
        return None
    names = [str(index) for index in range(len(next(_rows(sample, separator), [])))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=names, block_size=2**22),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    # A stray quote swallows the lines after it, and shows as fewer rows than lines.
    lines = content.count(b"\n") + (not content.endswith(b"\n"))
    return table.to_pandas() if names and table.num_rows == lines else None


def _read_any(text: str, separator: str, name: str) -> pd.DataFrame:
    rows: list[list[str]] = []
    reader = _rows(text, separator)
    for row in reader:
        if reader.line_num > len(rows) + 1:
            break
        rows.append(row)
    else:
        return pd.DataFrame(rectangular(rows, ""), dtype="str")
    # Some cell spans lines, so quotes must now be exact: a stray one would hide rows inside a cell.
    rows = []
    try:
        for row in _rows(text, separator, strict=True):
            rows.append(row)
    except csv.Error:
        raise InputError(
            "a quotation mark opens a cell and is not closed properly",
            'Close it, or double it ("") inside a quoted cell',
            source=name,
            row=len(rows) + 1,
        ) from None
    return pd.DataFrame(rectangular(rows, ""), dtype="str")
