"""Gathers a sheet row by row, for every kind of workbook. Only cells that hold something take memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.grid import HEADER_SEARCH_ROWS, Grid
from lossflow.ingest.formats.ranges import CellRange


@dataclass(eq=False)
class Sheet:
    """A reader adds rows until the sheet ends or `is_cut`: at a limit, or after its first rows if `head_only`."""

    title: str
    area: CellRange
    bounds: Bounds
    head_only: bool = False
    hidden: bool = False
    is_cut: bool = False
    refusal: InputError | None = None
    rows: list[int] = field(default_factory=list)
    columns: dict[int, list[Any]] = field(default_factory=dict)
    merges: list[CellRange] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_spans: list[range] = field(default_factory=list)

    def add_row(self, number: int, cells: dict[int, Any], hidden: bool = False) -> None:
        """`cells` are those that are not blank, by column."""
        area = self.area
        if self.is_cut or not area.top <= number <= area.bottom:
            return
        position = len(self.rows)
        inside = [column for column in cells if area.left <= column <= area.right]
        if not inside:
            return
        if position and number <= self.rows[-1]:
            raise ValueError(f"row {number} follows row {self.rows[-1]}")
        for column in inside:
            values = self.columns.setdefault(column, [])
            if len(values) < position:
                values += [None] * (position - len(values))
            values.append(cells[column])
        self.rows.append(number)
        if hidden:
            self.hidden_rows.add(number)
        self.is_cut = self.head_only and len(self.rows) > HEADER_SEARCH_ROWS
        try:
            self.bounds.check(len(self.rows), len(self.columns))
        except InputError as refusal:
            # It counts only if this sheet turns out to be the one that is wanted.
            self.refusal = refusal
            self.is_cut = True

    def add_merge(self, top: int, left: int, rows: int, columns: int) -> None:
        # Formatted blank cells may be merged by the million, and there cannot be more useful merges than cells.
        if (rows > 1 or columns > 1) and not self.is_cut and len(self.merges) < self.bounds.cells:
            self.merges.append(CellRange(top, left, top + rows - 1, left + columns - 1))

    def replace(self, kind: type, value_of: Callable[[Any], Any]) -> None:
        """Settle the cells of a type that stood in for something which the file gives later."""
        for values in self.columns.values():
            values[:] = [value_of(cell) if type(cell) is kind else cell for cell in values]

    def grid(self, rows: int | None = None) -> Grid:
        """The whole sheet, or its first rows."""
        index = pd.Index(self.rows[:rows], dtype="int64")
        cells = {
            column: pd.Series(values[:rows] + [None] * (len(index) - len(values)), index, object)
            for column, values in sorted(self.columns.items())
        }
        return Grid(
            self.bounds.name,
            pd.DataFrame(cells, index),
            merges=self.merges,
            hidden_rows=self.hidden_rows,
            hidden_columns=[column for column in cells if any(column in span for span in self.hidden_spans)],
        )


# From a sheet's title to the Sheet that is to gather it, or None if it is not wanted.
NewSheet: TypeAlias = Callable[[str], Sheet | None]
# Reads a workbook from its start, and gives each wanted sheet once it has ended or is cut.
Workbook: TypeAlias = Callable[[NewSheet], Iterator[Sheet]]
