"""Tables as CSV, Parquet and Excel, in which a user's text never becomes a formula."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from lossflow.frames import TEXT
from lossflow.reports.formats import printable

Format = Literal["xlsx", "csv", "parquet"]
SHEET_ROWS = 1_048_575


def _inert(text: pd.Series) -> pd.Series:
    """A leading apostrophe makes a spreadsheet take the cell as text. Plain numbers need none."""
    live = text.str.match(r"(?:\s*[-=+@]|[\t\r])", na=False) & ~text.str.fullmatch(r"[-+]?[\d.]*", na=False)
    return text.where(~live, "'" + text) if live.any() else text


def csv_bytes(table: pd.DataFrame) -> bytes:
    import pyarrow as pa
    from pyarrow import csv

    names = _inert(pd.Series(table.columns, dtype=TEXT))
    columns = [x if pd.api.types.is_numeric_dtype(x) else _inert(x.astype(TEXT)) for _, x in table.items()]
    sink = io.BytesIO()
    sink.write(pd.DataFrame(columns=names).to_csv(index=False, lineterminator="\n").encode())
    rows = pa.table([pa.array(column, from_pandas=True) for column in columns], list(names))
    csv.write_csv(rows, sink, csv.WriteOptions(include_header=False))
    return sink.getvalue()


def table_bytes(table: pd.DataFrame, suffix: str) -> bytes:
    """In the format that a file's suffix names, and otherwise as CSV."""
    if suffix.lower() == ".xlsx":
        return workbook_bytes({"table": table})
    return bytes(table.to_parquet(index=False)) if suffix.lower() == ".parquet" else csv_bytes(table)


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """A sheet for each table, and more where one is longer than Excel allows."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, printable(value))
        text.data_type = "s"
        return text

    for name, table in tables.items():
        for part, start in enumerate(range(0, len(table), SHEET_ROWS), start=1):
            sheet = book.create_sheet(name if part == 1 else f"{name} {part}")
            sheet.freeze_panes, sheet.sheet_format.defaultColWidth = "A2", 18
            sheet.append([cell(sheet, header) for header in table.columns])
            for row in table.iloc[start : start + SHEET_ROWS].itertuples(index=False):
                sheet.append([cell(sheet, value) for value in row])
    sink = io.BytesIO()
    book.save(sink)
    return sink.getvalue()
