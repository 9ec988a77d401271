"""Reads OpenDocument spreadsheets (ods), as LibreOffice saves them."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from lossflow.ingest.formats.bounds import MOST_COLUMNS, Bounds
from lossflow.ingest.formats.cells import Shown, error_value, uncalculated
from lossflow.ingest.formats.markup import SheetsHandler, by_local_name, local, part_chunks
from lossflow.ingest.formats.number_formats import NumberFormat, number_format
from lossflow.ingest.formats.sheet import NewSheet, Sheet

# The height of the largest sheet in LibreOffice. A few bytes can ask for a row to be repeated without end.
MOST_ROWS = 2**24
_OFFICE_TYPE = "urn:oasis:names:tc:opendocument:xmlns:office:1.0 value-type"
_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 table"
_DATA_STYLES = ("number-style", "percentage-style", "currency-style", "text-style")
_CELLS = ("table-cell", "covered-table-cell")
# Comments and drawings lie inside cells, and hold paragraphs of their own.
_ASIDES = ("annotation", "frame", "custom-shape", "shapes", "dde-links", "tracked-changes")
_SPACES = {"s": " ", "tab": "\t", "line-break": "\n"}
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])|Err:\d+")


def read_ods(archive: zipfile.ZipFile, bounds: Bounds, new_sheet: NewSheet) -> Iterator[Sheet]:
    document = _Document(bounds, new_sheet)
    for part in ("styles.xml", "content.xml"):
        if part in archive.namelist():
            yield from document.sheets(part_chunks(archive, part))


def read_flat_ods(chunks: Iterable[bytes], bounds: Bounds, new_sheet: NewSheet) -> Iterator[Sheet]:
    return _Document(bounds, new_sheet).sheets(chunks)


class _Styles:
    """Writes each number style as the code that Excel has for it, so that all workbooks are read by one rule."""

    def __init__(self) -> None:
        self.codes: dict[str, str] = {}
        self.styles: dict[str, dict[str, str]] = {}
        self.hidden_tables: set[str] = set()
        self._formats: dict[str | None, NumberFormat] = {}
        self._name = ""
        self._kind = ""
        self._code = ""
        self._cases: list[tuple[str, str]] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name in _DATA_STYLES:
            self._name = attributes["name"]
            self._kind = name
            self._code = ""
            self._cases = []
        elif name == "style":
            self._name = attributes.get("name", "")
            self.styles[self._name] = attributes
        elif name == "table-properties" and attributes.get("display") == "false":
            self.hidden_tables.add(self._name)
        elif name == "number":
            whole = attributes.get("decimal-places", "0") == "0" and attributes.get("grouping") != "true"
            self._code += "0" * int(attributes.get("min-integer-digits", "1")[:2] if whole else 1) or "#"
            self._code += "," * (len(str(int(float(attributes.get("display-factor", 1))))) // 3)
        elif name == "map" and self._kind:
            condition = attributes["condition"].removeprefix("value()").replace("!=", "<>")
            self._cases.append((condition, self.codes.get(attributes["apply-style-name"], "General")))

    def end(self, name: str, text: str) -> None:
        if name in ("text", "currency-symbol") and self._kind:
            self._code += "".join(f"\\{character}" for character in text)
        elif name in _DATA_STYLES:
            own = self._code + "%" * (self._kind == "percentage-style")
            for_positives = [code for condition, code in self._cases if condition in (">0", ">=0")]
            cases = [f"[{condition}]{code}" for condition, code in self._cases]
            self.codes[self._name] = for_positives[0] if for_positives else ";".join([*cases, own])
            self._kind = ""

    def format_of(self, style: str | None) -> NumberFormat:
        if style not in self._formats:
            own = self.styles.get(style or "", {})
            seen = {style}
            while "data-style-name" not in own and (parent := own.get("parent-style-name", style)) not in seen:
                seen.add(parent)
                own = self.styles.get(parent or "", {})
            self._formats[style] = number_format(self.codes.get(own.get("data-style-name", ""), "General"))
        return self._formats[style]


class _Document(SheetsHandler):
    def __init__(self, bounds: Bounds, new_sheet: NewSheet) -> None:
        super().__init__(bounds)
        self.new_sheet = new_sheet
        self.styles = _Styles()
        self.in_table = False
        self.asides = 0
        self.column_styles: list[str | None] = []
        self.row = 1
        self.row_attributes: dict[str, str] = {}
        self.cells: dict[int, Any] = {}
        self.column = 1
        self.attributes: dict[str, str] = {}
        self.kind: str | None = None
        self.paragraphs: list[str] = []
        self.in_paragraph = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        short = local(name)
        if not self.in_paragraph:
            self.text.clear()
        if short in _ASIDES or self.asides:
            self.asides += short in _ASIDES
        elif name == _TABLE:
            self._start_table(by_local_name(attributes))
        elif not self.in_table:
            self.styles.start(short, by_local_name(attributes))
        elif self.sheet is None:
            return
        elif short in _CELLS:
            self.attributes = by_local_name(attributes)
            self.kind = attributes.get(_OFFICE_TYPE)
            self.paragraphs = []
        elif short == "p":
            self.in_paragraph = True
        elif short in _SPACES:
            self.text.append(_SPACES[short] * int(by_local_name(attributes).get("c", "1")[:4]))
        elif short == "table-row":
            self.row_attributes = by_local_name(attributes)
            self.column = 1
        elif short == "table-column":
            self._add_columns(self.sheet, by_local_name(attributes))

    def end(self, name: str) -> None:
        short = local(name)
        if self.asides:
            self.asides -= short in _ASIDES
        elif name == _TABLE:
            self.in_table = False
            self.close_sheet()
        elif not self.in_table:
            self.styles.end(short, "".join(self.text))
        elif self.sheet is None:
            return
        elif short == "p":
            self.paragraphs.append("".join(self.text))
            self.in_paragraph = False
        elif short in _CELLS:
            self._end_cell(self.sheet)
        elif short == "table-row":
            self._end_row(self.sheet)

    def _start_table(self, attributes: dict[str, str]) -> None:
        self.in_table = True
        self.sheet = self.new_sheet(attributes.get("name", ""))
        self.column_styles = []
        self.row = 1
        if self.sheet is not None:
            self.sheet.hidden = attributes.get("style-name") in self.styles.hidden_tables

    def _add_columns(self, sheet: Sheet, attributes: dict[str, str]) -> None:
        first = len(self.column_styles) + 1
        count = min(int(attributes.get("number-columns-repeated", 1)), MOST_COLUMNS + 1 - first)
        self.column_styles += [attributes.get("default-cell-style-name")] * count
        if attributes.get("visibility", "visible") != "visible":
            sheet.hidden_spans.append(range(first, first + count))

    def _end_cell(self, sheet: Sheet) -> None:
        attributes = self.attributes
        count = int(attributes.get("number-columns-repeated", 1))
        if self.kind or self.paragraphs or "formula" in attributes:
            self.bounds.check(1, self.column + count - 1)
            # Repeated cells are alike but for the style of their column.
            for column in range(self.column, self.column + count):
                if (cell := self._cell(column)) != "":
                    self.cells[column] = cell
            rows = int(attributes.get("number-rows-spanned", 1))
            sheet.add_merge(self.row, self.column, rows, int(attributes.get("number-columns-spanned", 1)))
        self.column += count

    def _cell(self, column: int) -> Any:
        attributes = self.attributes
        text = "\n".join(self.paragraphs)
        if "formula" in attributes:
            if _ERROR.fullmatch(text):
                return error_value(text)
            has_value = any(name == "value" or name.endswith("-value") for name in attributes)
            if not has_value and not self.paragraphs:
                return uncalculated(attributes["formula"].partition("=")[2])
        if self.kind in ("float", "percentage", "currency") and "value" in attributes:
            return self._number(float(attributes["value"]), column)
        if self.kind == "date" and "date-value" in attributes:
            return datetime.fromisoformat(attributes["date-value"]).replace(tzinfo=None)
        if self.kind == "boolean":
            return attributes.get("boolean-value") == "true"
        return attributes.get("string-value") or text

    def _number(self, number: float, column: int) -> Any:
        style = self.attributes.get("style-name") or self.row_attributes.get("default-cell-style-name")
        if style is None and column <= len(self.column_styles):
            style = self.column_styles[column - 1]
        cell = self.styles.format_of(style).cell(number)
        if isinstance(cell, Shown):
            return cell
        if self.kind == "percentage":
            return Shown(number, "fraction")
        return Shown(number, currency=self.attributes["currency"]) if "currency" in self.attributes else cell

    def _end_row(self, sheet: Sheet) -> None:
        below = self.row + int(self.row_attributes.get("number-rows-repeated", 1))
        if self.cells:
            if below > MOST_ROWS + 1:
                raise ValueError(f"it has cells below row {MOST_ROWS:,}")
            hidden = self.row_attributes.get("visibility", "visible") != "visible"
            for row in range(self.row, below):
                sheet.add_row(row, self.cells, hidden)
                if sheet.is_cut:
                    self.close_sheet()
                    break
        self.cells = {}
        self.row = below
