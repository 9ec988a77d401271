"""Reads xlsx and xlsm workbooks (ECMA-376) in one pass a sheet, with formats, formulas, merges and what is hidden."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.cells import error_value, uncalculated
from lossflow.ingest.formats.markup import Handler, by_local_name, is_true, local, part_chunks
from lossflow.ingest.formats.number_formats import BUILT_IN, NumberFormat, number_format
from lossflow.ingest.formats.ranges import column_number, parse_range
from lossflow.ingest.formats.sheet import NewSheet, Sheet
from lossflow.ingest.formats.text import not_a_table

GENERAL = number_format("General")
_ESCAPE = re.compile("_x(00[0-9A-Fa-f]{2})_")


class _StringIndex(int):
    """Stands in for a shared string. Only those that the gathered rows use are kept in memory."""

    __slots__ = ()


class _Zero(NamedTuple):
    """A formula whose stored value is 0, in a workbook that asks to be calculated when it is opened."""

    cell: Any
    formula: str


class _Book(NamedTuple):
    formats: dict[str | None, NumberFormat]
    from_1904: bool
    asks_for_calculation: bool


def read_xlsx(archive: zipfile.ZipFile, bounds: Bounds, new_sheet: NewSheet) -> Iterator[Sheet]:
    main = next(iter(_links(archive, "", "officeDocument", bounds).values()), "xl/workbook.xml")
    if main.endswith(".bin"):
        raise InputError("is a binary workbook (xlsb)", "Save it as xlsx", source=bounds.name)
    workbook = _Outline(archive, main, bounds)
    if not workbook.found("sheets", "sheet"):
        raise not_a_table(bounds.name)
    book = _Book(
        _formats(archive, main, bounds),
        any(is_true(found.get("date1904")) for found in workbook.found("workbook", "workbookPr")),
        any(is_true(found.get("fullCalcOnLoad")) for found in workbook.found("workbook", "calcPr")),
    )
    parts = _links(archive, main, "worksheet", bounds)
    sheets = []
    for entry in workbook.found("sheets", "sheet"):
        # A sheet that is only a chart has no worksheet.
        if entry.get("id") in parts and (sheet := new_sheet(entry["name"])) is not None:
            sheet.hidden = entry.get("state", "visible") != "visible"
            _Cells(sheet, book).read(part_chunks(archive, parts[entry["id"]]))
            sheets.append(sheet)
    _look_up_strings(archive, main, sheets, bounds)
    return iter(sheets)


class _Outline(Handler):
    """The attributes of the elements in a small part."""

    def __init__(self, archive: zipfile.ZipFile, part: str, bounds: Bounds) -> None:
        super().__init__(bounds)
        self._open = [""]
        self._elements: dict[tuple[str, str], list[dict[str, str]]] = {}
        for _ in self.feed(part_chunks(archive, part)):
            self.text.clear()

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._elements.setdefault((self._open[-1], local(name)), []).append(by_local_name(attributes))
        self._open.append(local(name))

    def end(self, name: str) -> None:
        self._open.pop()

    def found(self, parent: str, name: str) -> list[dict[str, str]]:
        return self._elements.get((parent, name), [])


def _links(archive: zipfile.ZipFile, part: str, kind: str, bounds: Bounds) -> dict[str, str]:
    """The parts of one kind that a part refers to, by their id."""
    folder, name = posixpath.split(part)
    listing = posixpath.join(folder, "_rels", f"{name}.rels")
    # Names of parts ignore case, and some writers rely on that.
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    if listing.lower() not in members:
        return {}
    links = _Outline(archive, members[listing.lower()], bounds).found("Relationships", "Relationship")
    targets = {
        link["Id"]: posixpath.normpath(posixpath.join("/", folder, link["Target"])).lstrip("/")
        for link in links
        if link["Type"].endswith(f"/{kind}")
    }
    return {key: members.get(target.lower(), target) for key, target in targets.items()}


def _formats(archive: zipfile.ZipFile, main: str, bounds: Bounds) -> dict[str | None, NumberFormat]:
    """By the style's number as a cell writes it. A cell that names none has style 0."""
    part = next(iter(_links(archive, main, "styles", bounds).values()), "xl/styles.xml")
    if part not in archive.namelist():
        return {}
    styles = _Outline(archive, part, bounds)
    codes = BUILT_IN | {int(found["numFmtId"]): found["formatCode"] for found in styles.found("numFmts", "numFmt")}
    formats: dict[str | None, NumberFormat] = {
        str(position): number_format(codes.get(int(style.get("numFmtId", 0)), "General"))
        for position, style in enumerate(styles.found("cellXfs", "xf"))
    }
    return formats | {None: formats.get("0", GENERAL)}


class _RichText(Handler):
    """Joins the runs of a string, without the phonetic guides of Japanese text."""

    def __init__(self, bounds: Bounds) -> None:
        super().__init__(bounds)
        self._runs = ""
        self._before_guide = ""

    def end_run(self, name: str) -> None:
        if name == "t":
            self._before_guide = self._runs
            self._runs += "".join(self.text)
        elif name == "rPh":
            self._runs = self._before_guide

    def take_string(self) -> str:
        string = self._runs
        self._runs = ""
        self._before_guide = ""
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), string) if "_x" in string else string


class _Cells(_RichText):
    def __init__(self, sheet: Sheet, book: _Book) -> None:
        super().__init__(sheet.bounds)
        self.sheet = sheet
        self.book = book
        self.row = 0
        self.row_is_hidden = False
        self.cells: dict[int, Any] = {}
        self.column = 0
        self.attributes: dict[str, str] = {}
        self.value: str | None = None
        self.formula: str | None = None
        self.has_zeros = False
        self.has_results = False

    def read(self, chunks: Iterator[bytes]) -> None:
        for _ in self.feed(chunks):
            self.bounds.check(1, len(self.cells))
            if self.sheet.is_cut:
                break
        if self.has_zeros:
            # Libraries that cannot calculate store 0 for every formula. One other result shows that they are real.
            self.sheet.replace(_Zero, lambda zero: zero.cell if self.has_results else uncalculated(zero.formula))

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = local(name)
        self.text.clear()
        if name == "c":
            place = attributes.get("r")
            self.column = column_number(place.rstrip("0123456789")) if place else self.column + 1
            self.attributes = attributes
            self.value = None
            self.formula = None
        elif name == "row":
            self.row = int(float(attributes.get("r", self.row + 1)))
            self.row_is_hidden = is_true(attributes.get("hidden")) or attributes.get("ht") == "0"
            self.column = 0
        elif name == "col":
            if is_true(attributes.get("hidden")) or attributes.get("width") == "0":
                self.sheet.hidden_spans.append(range(int(attributes["min"]), int(attributes["max"]) + 1))
        elif name == "mergeCell" and (merge := parse_range(attributes["ref"])):
            self.sheet.add_merge(merge.top, merge.left, merge.bottom - merge.top + 1, merge.right - merge.left + 1)

    def end(self, name: str) -> None:
        name = local(name)
        if name == "v":
            self.value = "".join(self.text)
        elif name == "c":
            cell = self._cell() if self.formula is None else self._result(self.formula)
            if cell is not None:
                self.cells[self.column] = cell
        elif name == "row":
            self.sheet.add_row(self.row, self.cells, self.row_is_hidden)
            self.cells = {}
        elif name == "f":
            self.formula = "".join(self.text)
        elif name == "is":
            self.value = self.take_string()
        else:
            self.end_run(name)

    def _cell(self) -> Any:
        if not self.value:
            return None
        kind = self.attributes.get("t", "n")
        if kind == "n":
            return self.book.formats.get(self.attributes.get("s"), GENERAL).cell(float(self.value), self.book.from_1904)
        if kind == "s":
            return _StringIndex(self.value)
        if kind == "e":
            return error_value(self.value)
        if kind == "b":
            return is_true(self.value)
        if kind == "d" and "-" in self.value:
            return datetime.fromisoformat(self.value).replace(tzinfo=None)
        return self.value

    def _result(self, formula: str) -> Any:
        # A formula that gives "" has been calculated, and is blank.
        gives_text = self.value is not None and self.attributes.get("t") in ("str", "inlineStr")
        if not self.value and not gives_text:
            return uncalculated(formula)
        if self.value == "0" and self.book.asks_for_calculation and self.attributes.get("t", "n") == "n":
            self.has_zeros = True
            return _Zero(self._cell(), formula)
        self.has_results = True
        return self._cell()


class _Strings(_RichText):
    def __init__(self, wanted: set[int], bounds: Bounds) -> None:
        super().__init__(bounds)
        self.wanted = wanted
        self.found: dict[int, str] = {}
        self.position = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self.text.clear()

    def end(self, name: str) -> None:
        name = local(name)
        if name != "si":
            self.end_run(name)
            return
        string = self.take_string()
        if self.position in self.wanted:
            self.found[self.position] = string
        self.position += 1


def _look_up_strings(archive: zipfile.ZipFile, main: str, sheets: list[Sheet], bounds: Bounds) -> None:
    columns = (values for sheet in sheets for values in sheet.columns.values())
    wanted = {int(cell) for values in columns for cell in values if type(cell) is _StringIndex}
    if not wanted:
        return
    part = next(iter(_links(archive, main, "sharedStrings", bounds).values()), "xl/sharedStrings.xml")
    strings = _Strings(wanted, bounds)
    for _ in strings.feed(part_chunks(archive, part)):
        if len(strings.found) == len(wanted):
            break
    for sheet in sheets:
        sheet.replace(_StringIndex, strings.found.__getitem__)
