"""Tells the kind of a file by its content, never by its name, and hands it to the reader of that kind."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import partial

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.frames import PARQUET, read_parquet
from lossflow.ingest.formats.grid import Grid
from lossflow.ingest.formats.ods import read_flat_ods, read_ods
from lossflow.ingest.formats.packing import ZIP, Chunks, in_chunks, open_zip, unpacked
from lossflow.ingest.formats.ranges import wanted_range
from lossflow.ingest.formats.sheet import Sheet, Workbook
from lossflow.ingest.formats.spreadsheetml import read_spreadsheetml
from lossflow.ingest.formats.text import (
    SHORTEST_ROW_BYTES,
    check_length,
    glimpse,
    may_be_too_long,
    not_a_table,
    read_text,
)
from lossflow.ingest.formats.web_pages import read_page
from lossflow.ingest.formats.workbooks import read_sheet
from lossflow.ingest.formats.xls import XLS, read_xls
from lossflow.ingest.formats.xlsx import read_xlsx
from lossflow.notes import Note
from lossflow.schemas.inputs import Reading

# A header such as <DATE> is no markup.
_MARKUP = re.compile(
    r"\s*<(\?xml|!doctype|!--|(\w+:)?(html|head|meta|style|body|div|table|h[1-6]|workbook)[\s>])", re.I
)
_WEB_ARCHIVE = re.compile(r"\s*MIME-Version:", re.IGNORECASE)


def read_content(
    content: bytes, reading: Reading, bounds: Bounds, known: Collection[str], readings: list[Note]
) -> Grid | pd.DataFrame:
    """A grid, or a frame if the file names its own columns. How it was unpacked is added to `readings`."""
    # The row under a range shows whether the table has outgrown it.
    area = wanted_range(reading.cell_range, bounds.name).with_next_row()
    packed = unpacked(content, bounds, readings)
    chunks = packed or partial(in_chunks, content)
    head = next(chunks(), b"")
    if head.startswith((PARQUET, XLS, ZIP)):
        # These are not read from start to end, so they are unpacked whole.
        content = b"".join(packed()) if packed else content
        if head.startswith(PARQUET):
            return read_parquet(content, bounds)
        return read_sheet(_binary_workbook(content, bounds), reading.sheet, area, bounds, known)
    start = glimpse(head, reading.encoding)
    if _WEB_ARCHIVE.match(start):
        raise InputError("is a web archive (MHTML)", "Open it in Excel, and save it as xlsx", source=bounds.name)
    if not _MARKUP.match(start):
        if packed:
            content = b"".join(check_length(chunks(), reading, area, bounds))
        elif len(content) > SHORTEST_ROW_BYTES * bounds.rows and may_be_too_long(content, bounds):
            check_length(chunks(), reading, area, bounds)
        return read_text(content, reading, area, bounds)
    if (workbook := _xml_workbook(start, chunks, bounds)) is not None:
        return read_sheet(workbook, reading.sheet, area, bounds, known)
    if start.lstrip().startswith("<?xml") and not re.search(r"<(html|table)\b", start, re.IGNORECASE):
        raise not_a_table(bounds.name)
    return read_page(chunks(), reading.encoding, Sheet("", area, bounds))


def _binary_workbook(content: bytes, bounds: Bounds) -> Workbook:
    if content.startswith(XLS):
        return partial(read_xls, content)
    archive = open_zip(content, bounds.name)
    bounds.check_size(sum(entry.file_size for entry in archive.infolist()), "workbook_mb")
    if "content.xml" in archive.namelist():
        return partial(read_ods, archive, bounds)
    return partial(read_xlsx, archive, bounds)


def _xml_workbook(start: str, chunks: Chunks, bounds: Bounds) -> Workbook | None:
    root = re.search(r"<(?:\w+:)?(\w+)", start)
    reader = {"Workbook": read_spreadsheetml, "document": read_flat_ods}.get(root[1] if root else "")
    return reader and (lambda new_sheet: reader(chunks(), bounds, new_sheet))
