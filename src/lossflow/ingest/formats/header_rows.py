"""Finds the header among a grid's first rows, and makes sure that no record is taken for a title or a header."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.cells import as_text, cell_text, is_figure
from lossflow.ingest.formats.grid import (
    HEADER_SEARCH_ROWS,
    SURE_MATCHES,
    Grid,
    filled,
    header_matches,
    row_cells,
    row_list,
)
from lossflow.ingest.formats.header_names import Header, row_names, with_merged_rows, with_row_of_units
from lossflow.schemas.inputs import Reading

# A header may leave some columns unnamed. A row narrower than this share of the usual one is a title.
LEAST_HEADER_WIDTH = 0.6
_RATE = re.compile(r"-?\d{1,2}([.,]\d+ ?%?| ?%)")
_YEAR = re.compile(r"(?<!\d)(?<!^[01][.,])(18|19|20)\d\d")
_SUMMARY = re.compile(r"(?i)tota|\bs[uo]m|gesamt|average|\bmean\b|\ball\b|example")


def find_header(grid: Grid, reading: Reading, known: Collection[str], has_header: bool) -> Header:
    cells = grid.cells
    if reading.header_row is not None:
        if not cells.index[-1] >= reading.header_row >= (cells.index[0] if reading.cell_range else 1):
            message = "has no cells in the header row" if reading.cell_range else "ends before the header row"
            raise InputError(message, "Correct the setting `header_row`", source=grid.name)
        return with_row_of_units(grid, with_merged_rows(grid, reading.header_row, known))
    # A range that names a row starts with its header, whatever the rows below it hold.
    is_placed = bool(re.search(r"\d", reading.cell_range or ""))
    row = int(cells.index[0]) if is_placed else _likeliest_row(cells, known)
    if not has_header:
        return Header(range(row, row), {})
    header = with_merged_rows(grid, row, known)
    if not is_placed and not header.columns_among(known) and _is_a_dated_record(row_cells(cells, row)):
        header = _header_above(grid, header, known)
    if not is_placed:
        _refuse_records_above(grid, header, known)
    return with_row_of_units(grid, header)


def _likeliest_row(cells: pd.DataFrame, known: Collection[str]) -> int:
    matches = np.array(header_matches(cells, known))
    widths = filled(cells.head(HEADER_SEARCH_ROWS)).sum(axis=1)
    usual = np.median(widths[widths > 1]) if widths.max() > 1 else 1
    wide = widths >= max(min(2, widths.max()), LEAST_HEADER_WIDTH * usual)
    # A title such as "Date: 31 March" has a known word too, but is narrower than the table under it.
    return int(cells.index[np.lexsort((np.arange(len(widths)), -widths * (matches > 0), -matches, ~wide))[0]])


def _is_a_dated_record(cells: dict[int, object]) -> bool:
    """A period, and then figures of which one at least is a rate."""
    first, *others = cells.values()
    has_a_rate = any(_RATE.fullmatch(cell_text(cell)) for cell in others)
    return has_a_rate and all(map(is_figure, others)) and bool(_YEAR.search(cell_text(first)))


def _header_above(grid: Grid, record: Header, known: Collection[str]) -> Header:
    """The header of one series may be its name alone, and so be as narrow as a title."""
    row = record.rows[0]
    names = row_names(grid.cells, row - 1)
    if list(names) == list(record.names)[1:]:
        return Header(range(row - 1, row), names)
    if not known:
        return record
    raise InputError(
        "holds figures where the names of the columns should be",
        f"Add a header above it, or if it is the header, set `header_row` to {row}",
        source=grid.name,
        row=row,
    )


def _refuse_records_above(grid: Grid, header: Header, known: Collection[str]) -> None:
    cells = grid.cells
    above = cells.index[: cells.index.searchsorted(header.rows.start)]
    body = cells.iloc[cells.index.searchsorted(header.rows.stop) :]
    if above.empty or body.empty:
        return
    first = row_cells(body, body.index[0])
    columns = [column for column in header.columns_among(known) if column in first]
    records = [row for row in above if _is_like(row_cells(cells, row), first, columns)]
    if records := [row for row in records if not _sums_up(row_cells(cells, row), body)]:
        raise InputError(
            f"has what looks like records in {row_list(records)}, above the header in row {header.rows.start}",
            f"If they belong to the table, move them under the header; if not, set `header_row` to {header.rows.start}",
            source=grid.name,
        )


def _is_like(row: dict[int, object], record: dict[int, object], known_columns: list[int]) -> bool:
    """In a table of known columns, these must be filled alike. In any other, it must start with a like period."""
    if len(known_columns) >= SURE_MATCHES:
        columns = known_columns
    else:
        columns = list(record)
        periods = {re.sub(r"\d", "0", cell_text(cells.get(columns[0], ""))) for cells in (row, record)}
        if len(columns) < 2 or len(periods) > 1 or not is_figure(record[columns[0]]):
            return False
    alike = all(column in row and is_figure(row[column]) == is_figure(record[column]) for column in columns)
    numbers_the_columns = list(map(cell_text, row.values())) == [str(place + 1) for place in range(len(row))]
    return alike and not numbers_the_columns and any(is_figure(row[column]) for column in columns)


def _sums_up(row: dict[int, object], body: pd.DataFrame) -> bool:
    """Reports often put the totals above the header, where they stay in view."""
    if any(isinstance(cell, str) and _SUMMARY.match(cell) for cell in row.values()):
        return True
    for column, cell in row.items():
        total = pd.to_numeric(cell_text(cell), errors="coerce")
        # Only an amount can tell: two rates add up to a third by chance.
        if total > 1 and len(body) > 1 and np.isclose(total, pd.to_numeric(as_text(body[column]), "coerce").sum()):
            return True
    return False
