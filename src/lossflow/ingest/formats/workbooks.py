"""Excel workbooks to grids of cells. Numbers stay numbers, and a percent format counts as a % sign."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.cells import Shown
from lossflow.ingest.formats.text import rectangular
from lossflow.ingest.sources.limits import too_large
from lossflow.schemas.inputs import MEGABYTE, Limits

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Percent(Shown):
    """A cell shown as a percentage. Its value is the fraction."""

    unit = "fraction"


def read_sheets(content: bytes, name: str, limits: Limits) -> dict[str, pd.DataFrame]:
    """Each sheet's grid, indexed by row from 1."""
    try:
        sheets = _xlsx(content, name, limits) if content.startswith(XLSX) else _xls(content)
    except InputError:
        raise
    except Exception as error:
        # The libraries raise anything from KeyError to XML errors on a damaged file.
        raise InputError(
            f"cannot be opened as a workbook ({error})", "Save it again as xlsx, without a password", source=name
        ) from None
    return {
        title: pd.DataFrame(rectangular(rows, None), range(1, len(rows) + 1), dtype=object)
        for title, rows in sheets.items()
    }


def _shown(value: Any, number_format: str | None) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float) or number_format in (None, "General"):
        return value
    if "%" in re.sub(r'"[^"]*"|\\.|[_*].', "", str(number_format)):
        return Percent(value)
    if re.fullmatch("00+", str(number_format)) and value == int(value):
        return str(int(value)).zfill(len(str(number_format)))
    return value


def _xlsx(content: bytes, name: str, limits: Limits) -> dict[str, list[list[Any]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.workbook_mb * MEGABYTE:
            raise too_large(name, "workbook_mb", limits)
    with warnings.catch_warnings():
        # They concern styles and extensions, which carry no data.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
            # Some writers declare a smaller range than they fill, which would drop rows.
            sheet.reset_dimensions()
            sheets[sheet.title] = [
                [_shown(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows()
            ]
    return sheets


def _xls(content: bytes) -> dict[str, list[list[Any]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return _shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    return {sheet.name: [[value(cell) for cell in row] for row in sheet.get_rows()] for sheet in book.sheets()}
