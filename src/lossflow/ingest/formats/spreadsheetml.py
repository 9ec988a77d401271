"""Reads the XML spreadsheets of Excel 2003, which many systems export under the name .xls."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from lossflow.ingest.formats.bounds import MOST_COLUMNS, Bounds
from lossflow.ingest.formats.cells import error_value, uncalculated
from lossflow.ingest.formats.markup import SheetsHandler, by_local_name, is_true, local
from lossflow.ingest.formats.number_formats import number_format
from lossflow.ingest.formats.sheet import NewSheet, Sheet

# Formats that go by a name. The others add nothing to a number: `Currency` is the viewer's own.
_NAMED_FORMATS = {
    "Percent": "0.00%",
    "Euro Currency": '"€"0.00',
    **dict.fromkeys(["General Date", "Long Date", "Medium Date", "Short Date"], "yyyy"),
    **dict.fromkeys(["Currency", "Fixed", "Standard", "Scientific", "General Number", "Yes/No", "True/False"], "0"),
}


def read_spreadsheetml(chunks: Iterable[bytes], bounds: Bounds, new_sheet: NewSheet) -> Iterator[Sheet]:
    return _Document(bounds, new_sheet).sheets(chunks)


class _Document(SheetsHandler):
    def __init__(self, bounds: Bounds, new_sheet: NewSheet) -> None:
        super().__init__(bounds)
        self.new_sheet = new_sheet
        self.codes: dict[str | None, str] = {}
        self.style = ""
        # Whether a sheet is hidden is said after its rows, and so perhaps after it was cut.
        self.latest: Sheet | None = None
        self.table_style: str | None = None
        self.column_styles: dict[int, str | None] = {}
        self.row = 0
        self.row_attributes: dict[str, str] = {}
        self.cells: dict[int, Any] = {}
        self.column = 0
        self.attributes: dict[str, str] = {}
        self.kind: str | None = None
        self.value: str | None = None
        self.in_data = False
        self.in_comment = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if self.in_data:
            return
        name = local(name)
        attributes = by_local_name(attributes)
        self.text.clear()
        if name == "Style":
            self.style = attributes.get("ID", "")
            self.codes[self.style] = self.codes.get(attributes.get("Parent"), "General")
        elif name == "NumberFormat":
            code = attributes.get("Format", "General")
            self.codes[self.style] = _NAMED_FORMATS.get(code, code)
        elif name == "Worksheet":
            self.sheet = self.latest = self.new_sheet(attributes.get("Name", ""))
        elif self.sheet is not None:
            self._start_in_sheet(self.sheet, name, attributes)

    def _start_in_sheet(self, sheet: Sheet, name: str, attributes: dict[str, str]) -> None:
        if name == "Cell":
            self.column = int(attributes.get("Index", self.column + 1))
            self.bounds.check(1, len(self.cells))
            self.attributes = attributes
            self.value = None
        elif name == "Data" and not self.in_comment:
            self.kind = attributes.get("Type")
            self.in_data = True
        elif name == "Comment":
            self.in_comment = True
        elif name == "Row":
            self.row = int(attributes.get("Index", self.row + 1))
            self.row_attributes = attributes
            self.column = 0
        elif name == "Column":
            first = int(attributes.get("Index", self.column + 1))
            self.column = first + int(attributes.get("Span", 0))
            span = range(first, min(self.column, MOST_COLUMNS) + 1)
            self.column_styles |= dict.fromkeys(span, attributes.get("StyleID"))
            if is_true(attributes.get("Hidden")):
                sheet.hidden_spans.append(span)
        elif name == "Table":
            self.table_style = attributes.get("StyleID")
            self.column_styles = {}
            self.row = 0
            self.column = 0

    def end(self, name: str) -> None:
        name = local(name)
        if name == "Visible" and self.latest is not None:
            self.latest.hidden = "Hidden" in "".join(self.text)
        elif self.sheet is None:
            return
        elif name == "Data" and self.in_data:
            self.value = "".join(self.text)
            self.in_data = False
        elif name == "Comment":
            self.in_comment = False
        elif name == "Cell":
            across = int(self.attributes.get("MergeAcross", 0))
            if (cell := self._cell()) != "":
                self.cells[self.column] = cell
                self.sheet.add_merge(self.row, self.column, int(self.attributes.get("MergeDown", 0)) + 1, across + 1)
            self.column += across
        elif name == "Row":
            self.sheet.add_row(self.row, self.cells, is_true(self.row_attributes.get("Hidden")))
            self.cells = {}
            self.row += int(self.row_attributes.get("Span", 0))
            if self.sheet.is_cut:
                self.close_sheet()
        elif name == "Worksheet":
            self.close_sheet()

    def _cell(self) -> Any:
        if "Formula" in self.attributes and (self.value is None or (not self.value and self.kind != "String")):
            return uncalculated(self.attributes["Formula"])
        if not self.value:
            return ""
        if self.kind == "Error":
            return error_value(self.value)
        if self.kind == "Boolean":
            return is_true(self.value)
        try:
            if self.kind == "DateTime":
                return datetime.fromisoformat(self.value).replace(tzinfo=None)
            if self.kind == "Number":
                return number_format(self.codes.get(self._style(), "General")).cell(float(self.value))
        except ValueError:
            # Exports that are printed from a template put any text under any type.
            return self.value
        return self.value

    def _style(self) -> str:
        own = self.attributes.get("StyleID") or self.row_attributes.get("StyleID")
        return own or self.column_styles.get(self.column) or self.table_style or "Default"
