"""Sets aside another table that lies beside or under the wanted one, but only where it cannot hold records.

Anywhere else its rows stay, and if they are then refused, the one message names the `cell_range` that leaves them out.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.cells import cell_text, is_figure
from lossflow.ingest.formats.grid import (
    SURE_MATCHES,
    Doubt,
    Grid,
    filled,
    name_list,
    row_cells,
    row_list,
    without_blank_rows,
)
from lossflow.ingest.formats.header_names import Header, row_names
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.ranges import OPEN, CellRange, column_letters
from lossflow.ingest.formats.second_headers import repeats_header, start_of_block
from lossflow.schemas.inputs import Reading

# Columns of a portfolio that are known by how their header starts.
_PREFIXED = re.compile(r"(w|loading|value)[_ ]|duration", re.IGNORECASE)
# Blank rows are searched for a second header one by one. A table that has more of them is spaced out.
MOST_GAPS = 200


class Neighbours:
    def __init__(self, grid: Grid, header: Header, known: Collection[str], reading: Reading) -> None:
        self.grid = grid
        self.header = header
        self.known_columns = header.columns_among(known)
        self._keys = {*known, *map(header_key, _words(reading.model_dump(exclude_defaults=True)))}

    @property
    def _is_sure(self) -> bool:
        """Whether the table goes by known headers. In a history or a matrix, any column may be a series."""
        return len(self.known_columns) >= SURE_MATCHES

    def _is_wanted(self, name: str) -> bool:
        return header_key(name) in self._keys or bool(_PREFIXED.match(name))

    def without_tables_beside(self, body: pd.DataFrame) -> pd.DataFrame:
        """A blank column parts two tables only if the second has rows where the first has none."""
        names = self.header.names
        blocks = _runs([column for column in body if column in names or filled(body[[column]]).any()])
        if len(blocks) < 2:
            return body
        main = max(blocks, key=lambda block: (len(set(block) & set(self.known_columns)), len(set(block) & set(names))))
        wanted = [block for block in blocks if any(self._is_wanted(names.get(column, "")) for column in block)]
        in_main = filled(body[main]).sum(axis=1) > 0
        in_wanted = filled(body[[column for block in wanted for column in block]]).any(axis=1)
        aside = []
        for block in (block for block in blocks if block is not main):
            widths = filled(body[block]).sum(axis=1)
            # Rows as wide as the known columns could be records that were pasted in the wrong place.
            too_narrow = 0 < widths[~in_wanted].max(initial=0) < len(self.known_columns)
            if self._is_sure and block not in wanted and too_narrow:
                aside += block
                self.grid.note("table_beside_skipped", f"Skipped as another table: {_columns(block)}.")
            else:
                self._doubt_beside(body.index, main, in_main, block, widths > 0)
        return without_blank_rows(body.drop(columns=aside)) if aside else body

    def _doubt_beside(
        self, rows: pd.Index, main: list[int], in_main: np.ndarray, block: list[int], in_block: np.ndarray
    ) -> None:
        area = CellRange(self.header.rows.start, main[0], OPEN, main[-1])
        named = [name for column, name in self.header.names.items() if column in block]
        if (strays := in_block & ~in_main if named else in_block).any():
            problem = Problem(
                f"has cells in {_columns(block)} that seem to be another table",
                f"If they are, set `cell_range` to {area}; if they are records, move them under the header",
            )
            self.grid.doubts.append(Doubt(rows[strays], problem))
        ends_elsewhere = in_block.any() and in_main.any() and rows[in_block][-1] != rows[in_main][-1]
        if ends_elsewhere and (len(named) > 1 or any(map(self._is_wanted, named))):
            self.grid.note(
                "columns_beside_read",
                f"Read as part of the table, though apart from it and of another length: {_columns(block)}. "
                f"If that is another table, set `cell_range` to {area}.",
            )

    def without_table_below(self, body: pd.DataFrame) -> pd.DataFrame:
        if (top := self._header_below(body)) is None:
            return body
        start = start_of_block(body, top)
        if self._holds_no_records(body.loc[top:], row_cells(body, body.index[0])):
            self.grid.note("table_below_skipped", f"Skipped as another table: rows {start} to {body.index[-1]}.")
            return body.loc[: start - 1]
        problem = Problem("seems to start another table", self._remedy_for_table_below(body), row=top)
        self.grid.doubts.append(Doubt(body.loc[start:].index, problem))
        return body

    def refuse_second_table(self, body: pd.DataFrame, header_row: int | None) -> None:
        """The refusal names no row as its place, for a quarantine would take the header and leave its records."""
        if header_row is not None and header_row in body.index:
            names = name_list(row_names(body, header_row).values())
            raise InputError(
                f"has a second table, whose header in row {header_row} differs from the first: {names}",
                self._remedy_for_table_below(body),
                source=self.grid.name,
            )

    def until_next_table(self, body: pd.DataFrame, second_header: int | None) -> pd.DataFrame:
        """A blank row alone ends nothing, so that no record is lost to a gap."""
        tops = [row for row in (self._header_below(body), second_header) if row is not None and row in body.index]
        if not tops:
            return body
        start = start_of_block(body, min(tops))
        table = body.loc[: start - 1]
        message = f"`cell_range` ends at the next table, so rows {start} to {body.index[-1]} are not read."
        self.grid.note("range_ends_at_table", message)
        if len(table) and len(alike := self._like_the_first_record(table, body.loc[start:])):
            message = f"What looks like records lies in another table, and is not read: {row_list(alike)}."
            self.grid.warn("records_in_next_table", f"{message} If they belong to the first, move them into it.")
        return table

    def _like_the_first_record(self, table: pd.DataFrame, below: pd.DataFrame) -> pd.Index:
        record = row_cells(table, table.index[0])
        columns = [column for column in record if column in self.known_columns or not self._is_sure]
        figures = below[columns].astype(object).map(is_figure).to_numpy(bool)
        is_alike = filled(below[columns]) & (figures == [is_figure(record[column]) for column in columns])
        return below.index[is_alike.all(axis=1)]

    def _remedy_for_table_below(self, body: pd.DataFrame) -> str:
        area = CellRange(self.header.rows.start, min(body.columns), OPEN, max(body.columns))
        return (
            f"To leave that table out, set `cell_range` to {area.to_next_table}; "
            "if it holds records, put them under the first header, in its order and units"
        )

    def _header_below(self, body: pd.DataFrame) -> int | None:
        """Another table starts after a blank row, with names where the first has figures."""
        rows = body.index.to_numpy()
        gaps = np.flatnonzero(np.diff(rows) > 1) + 1
        first = row_cells(body, rows[0]) if len(gaps) else {}
        for start in gaps[-MOST_GAPS:]:
            # It may have a caption.
            top = start + (len(row_cells(body, rows[start])) == 1)
            if top + 1 < len(rows) and self._is_another_header(row_cells(body, rows[top]), first):
                return int(rows[top])
        return None

    def _is_another_header(self, cells: dict[int, object], record: dict[int, object]) -> bool:
        names = {column: cell_text(cell) for column, cell in cells.items()}
        if len(names) < 2 or any(map(is_figure, cells.values())) or repeats_header(self.grid, names, self.header):
            return False
        return any(is_figure(record.get(column)) for column in cells)

    def _holds_no_records(self, block: pd.DataFrame, record: dict[int, object]) -> bool:
        """Its header names nothing that is wanted, and each row is both too narrow for a record and unlike one."""
        if not self._is_sure or filled(block).sum(axis=1).max() >= len(self.known_columns):
            return False
        header, *rows = (row_cells(block, row) for row in block.index)
        if any(self._is_wanted(cell_text(cell)) for cell in header.values()):
            return False
        return all(
            any(is_figure(cell) != is_figure(record.get(column)) for column, cell in cells.items())
            for cells in rows
            if len(cells) > 1
        )


def _runs(columns: list[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    for column in columns:
        if runs and runs[-1][-1] == column - 1:
            runs[-1].append(column)
        else:
            runs.append([column])
    return runs


def _columns(block: list[int]) -> str:
    first = column_letters(block[0])
    return f"column {first}" if len(block) == 1 else f"columns {first} to {column_letters(block[-1])}"


def _words(setting: Any) -> Iterator[str]:
    """Every text in the settings, since any of them may name a column."""
    if isinstance(setting, str):
        yield setting
    elif isinstance(setting, dict):
        yield from _words([*setting, *setting.values()])
    elif isinstance(setting, list | tuple):
        for part in setting:
            yield from _words(part)
