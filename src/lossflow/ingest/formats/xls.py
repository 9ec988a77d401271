"""Reads the binary workbooks of Excel 97 to 2003, through xlrd."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from typing import Any

from lossflow.ingest.formats.cells import error_value, uncalculated
from lossflow.ingest.formats.number_formats import BUILT_IN, number_format, serial_date
from lossflow.ingest.formats.sheet import NewSheet, Sheet

XLS = b"\xd0\xcf\x11\xe0"
# Record types of [MS-XLS], section 2.3.
_FORMULA = 0x0006
_END_OF_PART = 0x000A
_SHEET_ENTRY = 0x0085
_LAST_CALCULATION = 0x01C1
# The stored results 0 and "".
_EMPTY_RESULTS = (bytes(8), b"\x03\0\0\0\0\0\xff\xff")


def read_xls(content: bytes, new_sheet: NewSheet) -> Iterator[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    codes = BUILT_IN | {declared.format_key: declared.format_str for declared in book.format_list}
    formats = [number_format(codes.get(style.format_key, "General")) for style in book.xf_list]

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return formats[cell.xf_index].cell(float(cell.value), bool(book.datemode))
        if cell.ctype == xlrd.XL_CELL_DATE:
            return serial_date(cell.value, bool(book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return error_value(xlrd.error_text_from_code[cell.value])
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    starts = _uncalculated_sheets(book)
    for position, title in enumerate(book.sheet_names()):
        if (sheet := new_sheet(title)) is None:
            continue
        source = book.sheet_by_index(position)
        formulas = _formulas_without_values(book.mem, starts[position]) if starts else {}
        sheet.hidden = bool(source.visibility)
        sheet.hidden_spans = [range(at + 1, at + 2) for at, column in source.colinfo_map.items() if column.hidden]
        for top, below, left, beyond in source.merged_cells:
            sheet.add_merge(top + 1, left + 1, below - top, beyond - left)
        for row in range(source.nrows):
            cells = {at: value(cell) for at, cell in enumerate(source.row(row), start=1) if cell.value != ""}
            cells |= dict.fromkeys(formulas.get(row + 1, ()), uncalculated())
            sheet.add_row(row + 1, cells, row in source.rowinfo_map and bool(source.rowinfo_map[row].hidden))
            if sheet.is_cut:
                break
        book.unload_sheet(position)
        yield sheet


def _records(stream: bytes, position: int) -> Iterator[tuple[int, int]]:
    """The type of each record up to the end of a part, and where its data starts."""
    while position + 4 <= len(stream):
        kind, length = struct.unpack_from("<HH", stream, position)
        if kind == _END_OF_PART:
            return
        yield kind, position + 4
        position += 4 + length


def _uncalculated_sheets(book: Any) -> list[int]:
    """Where each worksheet starts, unless a spreadsheet program has calculated the workbook."""
    starts = []
    for kind, data in _records(book.mem, book.base):
        if kind == _LAST_CALCULATION:
            return []
        if kind == _SHEET_ENTRY:
            offset, _, sheet_type = struct.unpack_from("<IBB", book.mem, data)
            if sheet_type == 0:
                starts.append(book.base + offset)
    return starts


def _formulas_without_values(stream: bytes, start: int) -> dict[int, list[int]]:
    """Their columns by row. xlrd gives only results, and libraries that cannot calculate store 0 or "" for each."""
    formulas: dict[int, list[int]] = {}
    for kind, data in _records(stream, start):
        if kind == _FORMULA:
            row, column, _, result = struct.unpack_from("<HHH8s", stream, data)
            if result not in _EMPTY_RESULTS:
                return {}
            formulas.setdefault(row + 1, []).append(column + 1)
    return formulas
