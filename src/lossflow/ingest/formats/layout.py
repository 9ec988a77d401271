"""Finds the table in a grid, and sets aside titles, blank rows and columns, repeated headers and footers."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.appearance import note_the_unseen, with_merges_filled
from lossflow.ingest.formats.cells import Unreadable, as_text, cell_text, is_figure
from lossflow.ingest.formats.grid import (
    Grid,
    distinct_headers,
    filled,
    row_cells,
    row_list,
    trimmed,
    without_blank_rows,
)
from lossflow.ingest.formats.header_names import Header
from lossflow.ingest.formats.header_rows import find_header
from lossflow.ingest.formats.neighbours import Neighbours
from lossflow.ingest.formats.ranges import OPEN, CellRange, ends_at_next_table, wanted_range
from lossflow.ingest.formats.scaling import with_scales_settled
from lossflow.ingest.formats.second_headers import later_headers
from lossflow.schemas.inputs import Reading

_NOTE = re.compile(r"(?i)[#*©(\[`]|(source|notes?|generated|printed|exported|created|confidential|page|end of)\b")
_ROW_COUNT = re.compile(r"\d rows?\b")
_SUMMARY_FORMULA = re.compile(r"(?i)=\s*(sum|subtotal|average|count)\w*\(")
# More words than most names have.
SENTENCE_WORDS = 5


class Body(NamedTuple):
    """The table's cells under their headers, the text of its titles, and the rows that are too long."""

    cells: pd.DataFrame
    titles: list[str]
    problems: list[Problem]


def find_body(grid: Grid, reading: Reading, known: Collection[str], has_header: bool) -> Body:
    """What is set aside is said among the grid's readings."""
    columns = {number: trimmed(column) for number, column in grid.cells.items()}
    cells = without_blank_rows(pd.DataFrame(columns, grid.cells.index, copy=False))
    cells = grid.cells = _inside_range(grid, cells, wanted_range(reading.cell_range, grid.name))
    if cells.empty:
        return Body(pd.DataFrame(), [], [])
    header = find_header(grid, reading, known, has_header)
    titles = cells.index[: cells.index.searchsorted(header.rows.start)]
    if len(titles):
        grid.note("titles_skipped", f"Skipped as titles: {row_list(titles)}.")
    body = cells.iloc[cells.index.searchsorted(header.rows.stop) :]
    repeats = _repeats_of_header(cells, body, header)
    body = with_merges_filled(grid, body, repeats)
    later = later_headers(grid, body.drop(index=repeats) if repeats else body, header, known)
    body = _without_surroundings(grid, body, header, reading, known, later.other)
    if repeats := [row for row in sorted(repeats + later.repeats) if row in body.index]:
        body = body.drop(index=repeats)
        grid.note("repeated_header_skipped", f"Skipped as a repeat of the header: {row_list(repeats)}.")
    numbers, problems = _columns_in_use(body, header, grid.separator)
    headers = distinct_headers((number, header.names.get(number, "")) for number in numbers)
    table = body[numbers].set_axis(headers, axis=1)
    if grid.separator is None:
        table = with_scales_settled(grid, table)
        note_the_unseen(grid, table, numbers)
    return Body(table, [" ".join(map(cell_text, row_cells(cells, row).values())) for row in titles], problems)


def _inside_range(grid: Grid, cells: pd.DataFrame, area: CellRange) -> pd.DataFrame:
    """Take off the row that was read under a closed range. A record there shows that the table has grown."""
    if cells.empty or cells.index[-1] <= area.bottom:
        return cells
    inside = cells.iloc[:-1]
    under = row_cells(cells, cells.index[-1])
    last = row_cells(inside, inside.index[-1]) if len(inside) else {}
    is_a_heading = any(map(is_figure, last.values())) and not any(map(is_figure, under.values()))
    if last and not is_a_heading:
        start = cell_text(next(iter(under.values())))
        grid.warn(
            "record_under_range",
            f"Row {cells.index[-1]}, which starts with '{start}', lies directly under the range {area}, and is not "
            f"read. If the table has grown, set `cell_range` to {area.to_next_table}.",
        )
    return inside


def _repeats_of_header(cells: pd.DataFrame, body: pd.DataFrame, header: Header) -> list[int]:
    repeats: list[int] = []
    for level in header.rows:
        if names := row_cells(cells, level):
            alike = body
            for column, name in names.items():
                alike = alike[as_text(alike[column]) == cell_text(name)]
            repeats += alike.index[filled(alike).sum(axis=1) == len(names)].tolist()
    return sorted(repeats)


def _without_surroundings(
    grid: Grid, body: pd.DataFrame, header: Header, reading: Reading, known: Collection[str], second_header: int | None
) -> pd.DataFrame:
    """Whatever `cell_range` says is not inferred: it always names the columns, and may name the last row."""
    neighbours = Neighbours(grid, header, known, reading)
    if wanted_range(reading.cell_range, grid.name).bottom != OPEN:
        neighbours.refuse_second_table(body, second_header)
        return body
    body = _without_footer(grid, body, header)
    table = body if reading.cell_range else neighbours.without_tables_beside(body)
    if ends_at_next_table(reading.cell_range):
        table = neighbours.until_next_table(table, second_header)
    else:
        neighbours.refuse_second_table(table, second_header)
        table = neighbours.without_table_below(table)
    # The table's own footer shows only once its neighbours are gone.
    return table if table is body else _without_footer(grid, table, header)


def _without_footer(grid: Grid, body: pd.DataFrame, header: Header) -> pd.DataFrame:
    """Closing rows of one cell are a footer after a blank row, or when they read as a note.

    Anything else might be a record cut short, and stays to be refused.
    """
    rows = body.index
    end = len(rows)
    start = _start_of_notes(body) if len(header.names) == 1 else _start_of_single_cells(body)
    footer = end
    for position in range(start, end):
        cells = row_cells(body, rows[position])
        text = next(iter(cells.values()))
        follows_a_gap = rows[position] > (rows[position - 1] + 1 if position else header.rows.stop)
        if isinstance(text, str) and _is_a_record_in_one_cell(text, len(header.names)):
            footer = end
        elif footer == end and (follows_a_gap or _only_sums_up(cells) or _reads_as_a_note(text)):
            footer = position
    if footer == end:
        return body
    grid.note("footer_skipped", f"Skipped as a footer: {row_list(rows[footer:])}.")
    return body.iloc[:footer]


def _start_of_single_cells(body: pd.DataFrame) -> int:
    start = len(body)
    if start and len(row_cells(body, body.index[-1])) == 1:
        start = int(np.flatnonzero(filled(body).sum(axis=1) > 1).max(initial=-1)) + 1
    while start and _only_sums_up(row_cells(body, body.index[start - 1])):
        start -= 1
    return start


def _start_of_notes(body: pd.DataFrame) -> int:
    """In a table of one column every record is one cell. Only words under figures, or a note set apart, are none."""
    cells = body.iloc[:, filled(body).sum(axis=0).argmax()].tolist() if len(body) else []
    start = len(cells)
    if cells and is_figure(cells[0]):
        while not is_figure(cells[start - 1]):
            start -= 1
        return start
    gaps = np.flatnonzero(np.diff(body.index) > 1) + 1
    return int(gaps[-1]) if len(gaps) and _NOTE.match(str(cells[gaps[-1]])) else start


def _reads_as_a_note(cell: object) -> bool:
    if not isinstance(cell, str):
        return False
    return len(cell.split()) >= SENTENCE_WORDS or bool(_NOTE.match(cell) or _ROW_COUNT.search(cell))


def _only_sums_up(cells: dict[int, object]) -> bool:
    """A row of totals that were never calculated, which shows as blank."""
    return all(isinstance(cell, Unreadable) and _SUMMARY_FORMULA.match(cell.text) for cell in cells.values())


def _is_a_record_in_one_cell(text: str, columns: int) -> bool:
    """As when a line is appended with another separator, or inside quotes."""
    for separator in ",;|\t":
        parts = [part.strip() for part in text.split(separator)]
        if len(parts) >= columns > 1 and 2 * sum(map(is_figure, parts)) >= max(columns, 3):
            return True
    return False


def _columns_in_use(body: pd.DataFrame, header: Header, separator: str | None) -> tuple[list[int], list[Problem]]:
    """Those with a name or a cell. In text, cells beyond the header show that a row has slipped."""
    unnamed = [column for column in body if column not in header.names]
    used = [column for column in body if column in header.names or filled(body[[column]]).any()]
    if separator is None or not header.rows:
        return used, []
    beyond = [column for column in unnamed if column > max(header.names, default=0)]
    remedy = f"Put quotes round cells that contain {separator!r}"
    rows = body.index[filled(body[beyond]).any(axis=1)] if beyond else ()
    problems = [Problem("has more cells than the header", remedy, row=int(row)) for row in rows]
    return [column for column in used if column not in beyond], problems
