"""Reads the tables of an HTML page, which many systems export under the name .xls.

As in Excel, they lie one under another on a single sheet. Cells are text, as they are shown.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from html.parser import HTMLParser
from itertools import chain

from lossflow import notes
from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import MOST_COLUMNS
from lossflow.ingest.formats.cells import Unreadable, error_value, is_figure
from lossflow.ingest.formats.grid import Grid
from lossflow.ingest.formats.sheet import Sheet
from lossflow.ingest.formats.text import WINDOWS_1252, marked_encoding

_CHARSET = re.compile(rb"<(?:meta[^>]*charset|\?xml[^>]*encoding)=[\"']?([\w-]+)", re.IGNORECASE)
_HIDDEN = re.compile(r"display\s*:\s*none", re.IGNORECASE)
_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE)!)")
# Outside a table, each of these makes a row of one cell: a title or a footer.
_BLOCKS = {"p", "div", "br", "caption", "h1", "h2", "h3", "h4", "h5", "h6", "body", "li", "dt", "dd", "hr", "pre"}
_STRUCK = {"del", "s", "strike"}
# Raised or lowered digits may be a footnote, a power or cents. They are kept so, and then make no number.
_SHIFTED = {
    "sup": str.maketrans("0123456789+-()", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾"),
    "sub": str.maketrans("0123456789+-()", "₀₁₂₃₄₅₆₇₈₉₊₋₍₎"),
}
# Unicode's line separator. A plain space would not do, for it may mark thousands.
_BREAK = "\u2028"
_FIGURES_APART = re.compile(rf"[-−–—\d.,'%][^\S{_BREAK}]*{_BREAK}\s*[-−–—\d.,']")
_NOT_SHOWN = {"script", "style", "title", "xml"}
# The largest span that the HTML standard allows. A rowspan of 0 reaches to the end of the table.
_MOST_ROWS_SPANNED = 65_534


def read_page(chunks: Iterator[bytes], encoding: str | None, sheet: Sheet) -> Grid:
    name = sheet.bounds.name
    readings: list[notes.Note] = []
    page = _Page(sheet)
    for text in _decoded(chunks, encoding, name, readings):
        page.feed(text)
        sheet.bounds.check_line(len(page.rawdata) + sum(map(len, page.text)))
        if sheet.refusal is not None:
            raise sheet.refusal
    page.close()
    if page.depth:
        raise InputError("is an HTML page that ends inside its table", "Export it again", source=name)
    if not page.tables:
        raise InputError(
            "is not a table, but an HTML page without one",
            "Check that the export succeeded. If Excel shows a table, save it as xlsx",
            source=name,
        )
    page.end_row()
    grid = sheet.grid()
    grid.readings += notes.distinct(readings)
    grid.note("html_read", "It is an HTML page, so its numbers have only the digits that it shows.")
    return grid


def _decoded(chunks: Iterator[bytes], setting: str | None, name: str, readings: list[notes.Note]) -> Iterator[str]:
    first = next(chunks)
    encoding = marked_encoding(first, setting)
    if encoding is None and (declared := _CHARSET.search(first)):
        label = declared[1].decode().lower()
        # Browsers take these labels for Windows-1252, and no UTF-16 page gets here.
        encoding = None if label in ("iso-8859-1", "us-ascii", "latin1") or label.startswith("utf") else label
    try:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "surrogateescape")
        for chunk in chain([first], chunks, [b""]):
            text = decoder.decode(chunk, not chunk)
            if re.search("[\udc80-\udcff]", text):
                message = "Not UTF-8, so read as Windows-1252; if names look wrong, set `encoding`."
                readings.append(notes.reading("encoding_windows_1252", message))
                text = text.translate(WINDOWS_1252)
            yield text.replace("\ufeff", "")
    except LookupError:
        raise InputError(f"there is no encoding '{encoding}'", "Correct the setting `encoding`", source=name) from None
    except UnicodeError:
        raise InputError(f"is not text in {encoding}", "Save it as UTF-8, or set `encoding`", source=name) from None


class _Page(HTMLParser):
    """End tags of cells and rows are optional in HTML, so each also ends where the next starts."""

    def __init__(self, sheet: Sheet) -> None:
        super().__init__()
        self.sheet = sheet
        self.tables = 0
        self.depth = 0
        self.is_shown = True
        self.text: list[str] = []
        self.shift: dict[int, int] = {}
        self.tags_apart: set[str] = set()
        self.row = 1
        self.in_row = False
        self.row_is_hidden = False
        self.cells: dict[int, object] = {}
        self.column = 1
        self.cell: dict[str, str | None] | None = None
        # For each column, the last row that a cell from above covers.
        self.covered: dict[int, int] = {}
        self.first_merge = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("td", "th"):
            self._end_cell()
            self.in_row = True
            self.cell = dict(attrs)
            self.text.clear()
        elif tag == "tr":
            self.end_row()
            self.in_row = True
            self.row_is_hidden = _is_hidden(dict(attrs))
        elif tag == "table":
            self.end_row()
            # A blank row parts it from what lies above.
            self.row += bool(self.tables)
            self.tables += 1
            self.depth += 1
        elif tag in _NOT_SHOWN:
            self.is_shown = False
        elif tag in _BLOCKS:
            self._break_line()
        elif tag in _SHIFTED:
            self.shift = _SHIFTED[tag]
        elif tag in _STRUCK or _is_hidden(dict(attrs)):
            self.tags_apart.add(tag)
            self.text.append(_BREAK)

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th"):
            self._end_cell()
        elif tag == "tr":
            self.end_row()
        elif tag in ("table", "thead", "tbody"):
            self.end_row()
            self._end_spans()
            if tag == "table":
                self.depth = max(self.depth - 1, 0)
        elif tag in _NOT_SHOWN:
            self.is_shown = True
        elif tag in _BLOCKS:
            self._break_line()
        elif tag in _SHIFTED:
            self.shift = {}
        elif tag in self.tags_apart:
            self.text.append(_BREAK)

    def handle_data(self, data: str) -> None:
        if self.is_shown:
            self.text.append(data.translate(self.shift) if self.shift else data)

    def _break_line(self) -> None:
        if self.in_row:
            self.text.append(_BREAK)
        else:
            self.end_row()

    def _take_text(self) -> str:
        text = "".join(self.text).strip()
        self.text.clear()
        self.shift = {}
        self.tags_apart.clear()
        return text

    def _end_cell(self) -> None:
        if self.cell is None:
            return
        while self.covered.get(self.column, 0) >= self.row:
            self.column += 1
        rows = min(_span(self.cell.get("rowspan")) or _MOST_ROWS_SPANNED, _MOST_ROWS_SPANNED)
        columns = min(_span(self.cell.get("colspan")) or 1, MOST_COLUMNS)
        self.sheet.bounds.check(1, self.column)
        if text := self._take_text():
            self.cells[self.column] = _cell_value(text)
            self.sheet.add_merge(self.row, self.column, rows, columns)
            if _is_hidden(self.cell) and (span := range(self.column, self.column + 1)) not in self.sheet.hidden_spans:
                self.sheet.hidden_spans.append(span)
        if rows > 1:
            self.covered |= dict.fromkeys(range(self.column, self.column + columns), self.row + rows - 1)
        self.column += columns
        self.cell = None

    def end_row(self) -> None:
        self._end_cell()
        if (loose := self._take_text()) and not self.in_row:
            self.cells[1] = " ".join(loose.split())
        if self.in_row or self.cells:
            self.sheet.add_row(self.row, self.cells, self.row_is_hidden)
            self.row += 1
        self.in_row = False
        self.row_is_hidden = False
        self.cells = {}
        self.column = 1

    def _end_spans(self) -> None:
        """No cell reaches beyond its group of rows."""
        merges = self.sheet.merges
        last = self.row - 1
        merges[self.first_merge :] = [m._replace(bottom=min(m.bottom, last)) for m in merges[self.first_merge :]]
        self.first_merge = len(merges)
        self.covered.clear()


def _cell_value(lines: str) -> str | Unreadable:
    text = " ".join(lines.split())
    # A date may have its time on a second line.
    if _BREAK in lines and _FIGURES_APART.search(lines) and is_figure(text) and ":" not in text:
        parts = " / ".join(" ".join(line.split()) for line in lines.split(_BREAK) if line.strip())
        return Unreadable(parts, f"holds several figures, {parts}", "Leave one figure in each cell")
    return error_value(text) if _ERROR.fullmatch(text) else text


def _span(text: str | None) -> int:
    digits = re.match(r"\s*(\d{1,9})", text or "")
    return int(digits[1]) if digits else 1


def _is_hidden(attributes: dict[str, str | None]) -> bool:
    return "hidden" in attributes or bool(_HIDDEN.search(attributes.get("style") or ""))
