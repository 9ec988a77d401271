"""Names the columns from a header that takes up several rows: by merged cells, or with a row of units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from lossflow.ingest.formats.cells import cell_text, is_figure
from lossflow.ingest.formats.grid import Grid, row_cells, row_list
from lossflow.ingest.formats.headers import header_key, header_unit
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.ranges import CellRange

# A cell that is merged over more rows than this is a label or a note beside the table.
MOST_HEADER_ROWS = 3
_WORD = re.compile(r"[^\W\d_]{4}")


@dataclass(frozen=True)
class Header:
    """The rows that it takes up, and the name of each column that has one, by the column's number."""

    rows: range
    names: dict[int, str]

    def columns_among(self, keys: Collection[str]) -> list[int]:
        return [column for column, name in self.names.items() if header_key(name) in keys]


def row_names(cells: pd.DataFrame, row: int) -> dict[int, str]:
    return {column: cell_text(cell) for column, cell in row_cells(cells, row).items()}


def with_merged_rows(grid: Grid, row: int, known: Collection[str]) -> Header:
    """Merged cells tie the rows of a header together: a name over two rows, or a group over its columns."""
    cells = grid.cells
    merges = [
        merge
        for merge in grid.merges
        if abs(merge.top - row) < MOST_HEADER_ROWS
        and merge.bottom - merge.top < MOST_HEADER_ROWS
        and merge.left in row_cells(cells, merge.top)
    ]
    through = [merge for merge in merges if merge.top <= row <= merge.bottom]
    top = min((merge.top for merge in through), default=row)
    bottom = row
    while _goes_on(row_cells(cells, bottom + 1), bottom + 1, [merge for merge in merges if top <= merge.top <= bottom]):
        bottom += 1
    rows = range(top, bottom + 1)
    levels = [names for level in rows if (names := row_names(cells, level))]
    if len(levels) < 2:
        return Header(rows, row_names(cells, row))
    groups = {(merge.top, merge.left): merge for merge in merges if merge.right > merge.left}
    named = sorted({column for names in levels for column in names})
    stacks: dict[int, list[_Label]] = {column: [] for column in named}
    for level in rows:
        for left, text in row_names(cells, level).items():
            right = groups[level, left].right if (level, left) in groups else left
            for column in (column for column in named if left <= column <= right):
                stacks[column].append(_Label(text, is_group=right > left))
    lowest = Counter(stack[-1].text for stack in stacks.values())
    grid.note("header_rows_joined", f"The header takes up {row_list(rows)}.")
    return Header(rows, {column: _name(stack, lowest[stack[-1].text] > 1, known) for column, stack in stacks.items()})


def units_in_row(grid: Grid, row: int) -> dict[int, str] | None:
    """A row of units has no figure and names no record, but says `EUR`, `%` or `-` over the figures."""
    cells = row_cells(grid.cells, row)
    record = row_cells(grid.cells, row + 1)
    said = {column: cell_text(cell) for column, cell in cells.items() if cell_text(cell).strip("-–[]()")}
    if not cells or any(is_figure(cells[column]) or not is_figure(record.get(column)) for column in said):
        return None
    units = {column: _units(text) for column, text in said.items()}
    return None if not record or (said and not any(units.values())) else units


def with_row_of_units(grid: Grid, header: Header) -> Header:
    row = header.rows.stop
    units = units_in_row(grid, row)
    if units is None:
        return header
    grid.note("units_row_read", f"Row {row} holds the units of the columns.")
    names = {column: _with_units(name, units.get(column, "")) for column, name in header.names.items()}
    return Header(range(header.rows.start, row + 1), names)


def _with_units(name: str, units: str) -> str:
    if not units or units == _units(name):
        return name
    return f"{name[:-1]} {units})" if name.endswith(")") else f"{name} ({units})"


def _goes_on(cells: dict[int, object], row: int, merges: list[CellRange]) -> bool:
    """Whether the next row is still the header. Figures in it are names only under a group, as years are."""
    groups = [merge for merge in merges if merge.right > merge.left and merge.bottom == row - 1]
    grouped = [column for column in cells if any(merge.left <= column <= merge.right for merge in groups)]
    if any(merge.bottom >= row for merge in merges):
        return not any(is_figure(cell) for column, cell in cells.items() if column not in grouped)
    return len(grouped) == len(cells) > 1 and not any(map(is_figure, cells.values()))


@dataclass(frozen=True)
class _Label:
    text: str
    is_group: bool


def _name(stack: list[_Label], repeats: bool, known: Collection[str]) -> str:
    """The lowest label if it can stand alone, with any unit from those above. Otherwise all of them."""
    *upper, lowest = stack
    whole = " ".join(label.text for label in stack)
    is_known = header_key(lowest.text) in known
    is_a_unit = bool(_units(lowest.text)) and not is_known and not _WORD.search(lowest.text)
    if repeats or is_a_unit or not (is_known or all(label.is_group for label in upper)):
        return whole
    if _units(lowest.text):
        return lowest.text
    return _with_units(lowest.text, _units(" ".join(label.text for label in upper)))


def _units(text: str) -> str:
    sign = {"percent": "%", "per_mille": "‰", "basis_points": "bp"}.get(header_unit(text) or "")
    return sign or str(amount_unit(text))
