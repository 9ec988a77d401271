"""The one way in: any supported input becomes a table of cells that remember their rows."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lossflow import notes
from lossflow.errors import InputError, Problem
from lossflow.ingest.formats import workbooks
from lossflow.ingest.formats.cells import Shown, Unreadable, as_text, cell_text
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.ranges import wanted_range
from lossflow.ingest.formats.text import read_text
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.models.core.names import name_key, suggestion
from lossflow.notes import Note, Notes
from lossflow.schemas.inputs import MEGABYTE, Limits, Reading

__all__ = ["Table", "as_text", "read_table", "row_list"]

HEADER_SEARCH_ROWS = 100
_NOTE = re.compile(r"(?i)[#*©(\[]|(source|notes?|generated|printed|exported|created|confidential|page|end of)\b")


@dataclass(eq=False)
class Table:
    """Cells under their headers, indexed by row number. Text is trimmed; a blank is '' or null.

    `readings` lists what was inferred, and `problems` what is wrong, as the table is interpreted.
    `titles` holds the text of the rows above the header, where publishers often state a unit.
    """

    name: str
    cells: pd.DataFrame
    reading: Reading
    separator: str | None = None
    readings: list[Note] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)

    @property
    def headers(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def named_readings(self) -> Notes:
        """The readings, each opening with the table's name: for a result that is made from several files."""
        return tuple(note.prefixed(self.name) for note in self.readings)

    def note(self, code: str, message: str) -> None:
        """Record how something was understood."""
        self.readings.append(notes.reading(code, message))

    def text(self, header: str) -> pd.Series:
        return as_text(self.cells[header])

    def complain(self, rows: Iterable[int], column: str | None, message: str, remedy: str | None) -> None:
        self.problems += [Problem(message, remedy, self.name, int(row), column) for row in rows]

    def complain_of_unreadable(self, header: str, *, gaps_allowed: bool = True) -> None:
        """Call for each column that is used: its errors and its formulas without values are then problems."""
        if self.cells[header].dtype == object:
            for row, cell in self.cells[header].items():
                if isinstance(cell, Unreadable) and not (gaps_allowed and cell.means_missing):
                    self.complain([row], header, cell.message, cell.remedy)

    def complain_of_merged_amounts(self, header: str) -> None:
        """Call for a column that is added up. Nothing says how the rows under one merged amount share it."""
        if self.cells[header].dtype == object:
            rows = [row for row, cell in self.cells[header].items() if isinstance(cell, Shown) and cell.merged]
            remedy = "Unmerge the cell, and give each row its own share"
            self.complain(rows, header, "has no amount of its own, for the one above is merged over it", remedy)

    def refusal(self) -> InputError:
        placed = [Problem(p.message, p.remedy, p.source or self.name, p.row, p.column) for p in self.problems]
        return InputError(sorted(placed, key=lambda problem: problem.row or 0))

    def refusal_for(self, message: str, remedy: str) -> InputError:
        self.problems.append(Problem(message, remedy))
        return self.refusal()

    def refuse_if_faulty(self) -> None:
        if self.problems:
            raise self.refusal()

    def skip_remarks(self, headers: Iterable[str]) -> list[str]:
        """Among columns that should hold numbers, leave out those of words alone, and return the others."""
        kept = []
        for header in headers:
            text = self.text(header)
            if text.str.contains(r"[A-Za-z]{4}").any() and not text.str.match(r"\W*\d[^A-Za-z]*(bps?)?$").any():
                self.note("text_column_skipped", f"Skipped the column '{header}', which holds no numbers.")
            else:
                kept.append(header)
        return kept

    def skip(self, rows: Collection[int], code: str, kind: str) -> None:
        """Take rows out, and say as what."""
        if len(rows):
            self.cells = self.cells.drop(index=list(rows))
            self.note(code, f"Skipped as {kind}: {row_list(rows)}.")


def row_list(rows: Collection[int]) -> str:
    shown = ", ".join(str(row) for row, _ in zip(rows, range(10), strict=False))
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}" + (f" and {len(rows) - 10:,} more" * (len(rows) > 10))


def read_table(
    given: TableInput,
    role: str,
    reading: Reading,
    sources: Sources,
    known: Collection[str] = (),
    *,
    has_header: bool = True,
) -> Table:
    """`known` holds the keys of headers that mark the header row, and the right sheet.

    Without `has_header`, the row that would be a text file's or a sheet's header is the first of the cells, and the
    headers are `column 1`, `column 2` and so on. The setting `header_row` overrules that.
    """
    if isinstance(given, pd.DataFrame):
        table = _from_frame(role, given, reading)
    else:
        source = sources.open(given, role, reading)
        table = _from_bytes(
            source.name,
            _unpacked(source.content, source.name, sources.limits),
            reading,
            sources.limits,
            known,
            has_header,
        )
    if len(table.cells) > sources.limits.rows:
        raise too_large(table.name, "rows", sources.limits)
    if table.cells.empty:
        raise InputError("holds no rows of data", "Check the export", source=table.name)
    return table


def _unpacked(content: bytes, name: str, limits: Limits) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    unpacked = bytearray()
    try:
        with gzip.open(io.BytesIO(content)) as file:
            while chunk := file.read(MEGABYTE):
                unpacked += chunk
                if len(unpacked) > limits.file_mb * MEGABYTE:
                    raise too_large(name, "file_mb", limits)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file ({error})", "Copy it again", source=name) from None
    return bytes(unpacked)


def _from_bytes(
    name: str, content: bytes, reading: Reading, limits: Limits, known: Collection[str], has_header: bool
) -> Table:
    if content.startswith(b"PAR1"):
        return _from_frame(name, _parquet(name, content, limits), reading)
    table = Table(name, pd.DataFrame(), reading)
    if content.startswith((workbooks.XLSX, workbooks.XLS)):
        grid = _choose_sheet(table, workbooks.read_sheets(content, name, limits), known)
    else:
        grid, table.separator = read_text(content, reading, name, table.readings)
    grid = grid.apply(_trimmed)
    if reading.cell_range is not None:
        area = wanted_range(reading.cell_range, name)
        grid = grid.iloc[: area.bottom, area.left - 1 : area.right].copy()
        for _, column in grid.items():
            grid.loc[: area.top - 1, column.name] = "" if column.dtype == "str" else None
    _find_body(table, grid, known, has_header or reading.header_row is not None)
    return table


def _parquet(name: str, content: bytes, limits: Limits) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows > limits.rows:
            raise too_large(name, "rows", limits)
        return file.read().to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"is a damaged Parquet file ({error})", "Copy it again", source=name) from None


def _from_frame(name: str, frame: pd.DataFrame, reading: Reading) -> Table:
    index = frame.index
    holds_data = any(index.names) or not pd.api.types.is_integer_dtype(index.dtype)
    if holds_data or (len(index) and index.min() >= 1800 and index.max() <= 2200):
        frame = frame.reset_index(drop=bool(set(index.names) & set(frame.columns)))
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).set_axis(_distinct(map(cell_text, frame.columns)), axis=1)
    cells = pd.DataFrame({header: _trimmed(column) for header, column in frame.items()})
    return Table(name, cells[_filled(cells).any(axis=1)], reading)


def _trimmed(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype if column.notna().all() else object)
    if column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "empty"):
        return pd.Series([x.strip() or None if isinstance(x, str) else x for x in column], column.index, object)
    if column.dtype != object and not pd.api.types.is_string_dtype(column.dtype):
        return column
    text = column.astype("str").fillna("").str.strip()
    if text.str.contains("\xa0", regex=False).any():
        text = text.str.replace("\xa0", " ")
    # ="007" is how exports keep Excel from dropping the zeros.
    return text.str.replace(r'^="(.*)"$', r"\1", regex=True) if text.str.startswith('="').any() else text


def _filled(cells: pd.DataFrame) -> np.ndarray:
    filled = [(column != "" if column.dtype == "str" else column.notna()).to_numpy(bool) for _, column in cells.items()]
    return np.array(filled, dtype=bool).reshape(cells.shape[::-1]).T


def _distinct(headers: Iterable[str]) -> list[str]:
    """A repeated header gets `(2)`, which matching ignores, so that its use is refused as ambiguous."""
    seen: Counter[str] = Counter()
    names = []
    for position, header in enumerate(headers, start=1):
        name = " ".join(header.split()) or f"column {position}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _matches(grid: pd.DataFrame, known: Collection[str]) -> list[int]:
    rows = grid.head(HEADER_SEARCH_ROWS).itertuples(index=False)
    return [len({header_key(cell) for cell in row if isinstance(cell, str)} & set(known)) for row in rows]


def _choose_sheet(table: Table, sheets: dict[str, pd.DataFrame], known: Collection[str]) -> pd.DataFrame:
    wanted = table.reading.sheet
    if wanted is not None:
        titles = [title for title in sheets if name_key(title) == name_key(wanted)]
        if not titles:
            raise InputError(
                f"has no sheet '{wanted}'{suggestion(wanted, sheets)}", "Correct the setting `sheet`", source=table.name
            )
        return sheets[titles[0]]
    titles = [title for title, grid in sheets.items() if (grid.notna().sum(axis=1) > 1).sum() > 1] or list(sheets)[:1]
    for least in (3, 1):
        titles = [title for title in titles if max(_matches(sheets[title], known), default=0) >= least] or titles
    if len(titles) != 1:
        raise InputError(
            f"has tables on the sheets {', '.join(titles)}", "Choose with the setting `sheet`", source=table.name
        )
    if len(sheets) > 1:
        table.note("sheet_chosen", f"Read the sheet '{titles[0]}' of {len(sheets)}.")
    return sheets[titles[0]]


def _find_body(table: Table, grid: pd.DataFrame, known: Collection[str], has_header: bool) -> None:
    """Find the header, and set aside titles, blank rows and columns, repeated headers and footers."""
    filled = _filled(grid)
    widths = filled.sum(axis=1)
    if not widths.any():
        return
    top = _header_position(table, grid, widths, known)
    names = [cell_text(cell) if present else "" for cell, present in zip(grid.iloc[top], filled[top], strict=True)]
    if titles := (np.flatnonzero(widths[:top]) + 1).tolist():
        table.note("titles_skipped", f"Skipped as titles: {row_list(titles)}.")
        table.titles = [" ".join(map(cell_text, grid.iloc[row - 1][filled[row - 1]])) for row in titles]
    end = _footer_position(grid, filled, widths, top)
    if not has_header:
        names = [f"column {position}" if used else "" for position, used in enumerate(filled[top:end].sum(axis=0), 1)]
        top -= 1
    if footer := (np.flatnonzero(widths[end:]) + end + 1).tolist():
        table.note("footer_skipped", f"Skipped as a footer: {row_list(footer)}.")
    body, filled = grid.iloc[top + 1 : end].set_axis(_distinct(names), axis=1), filled[top + 1 : end]
    used = filled.any(axis=0) | np.array([bool(name) for name in names])
    if table.separator is not None:
        width = max((position for position, name in enumerate(names, start=1) if name), default=0)
        used[width:] = False
        remedy = f"Put quotes round cells that contain {table.separator!r}"
        table.complain(body.index[filled[:, width:].any(axis=1)], None, "has more cells than the header", remedy)
    body = body.loc[:, used]
    table.cells = body if widths[top + 1 : end].all() else body[widths[top + 1 : end] > 0]
    repeated = table.cells
    for header, name in zip(table.headers, np.array(names)[used], strict=True):
        repeated = repeated[as_text(repeated[header]) == name]
    table.skip(repeated.index, "repeated_header_skipped", "a repeat of the header")


def _header_position(table: Table, grid: pd.DataFrame, widths: np.ndarray, known: Collection[str]) -> int:
    if table.reading.header_row is not None:
        if table.reading.header_row > len(grid):
            raise InputError("ends before the header row", "Correct the setting `header_row`", source=table.name)
        return table.reading.header_row - 1
    if table.reading.cell_range is not None:
        return int(widths.astype(bool).argmax())
    matches = np.array(_matches(grid, known))
    head = widths[: len(matches)]
    wide = head >= max(min(2, head.max()), 0.6 * np.median(head[head > 1] if head.max() > 1 else 1))
    # A title such as "Date: 31 March" has a known word too, but is narrower than the table under it.
    return int(np.lexsort((np.arange(len(head)), -head * (matches > 0), -matches, ~wide))[0])


def _footer_position(grid: pd.DataFrame, filled: np.ndarray, widths: np.ndarray, top: int) -> int:
    """Closing rows of one cell are a footer after a blank row, or when they read as a note.

    Anything else might be a record cut short, and stays to be refused.
    """
    position = top + 1 + int(np.flatnonzero(widths[top + 1 :] > 1).max(initial=-1)) + 1
    while position < len(grid) and widths[position]:
        cell = grid.iloc[position, filled[position].argmax()]
        if isinstance(cell, str) and (len(cell.split()) > 4 or _NOTE.match(cell) or re.search(r"\d rows?\b", cell)):
            break
        position += 1
    return position
