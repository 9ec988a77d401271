"""Reads a sheet's cells as its user sees them, merged, and says what the user does not see."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

import pandas as pd

from lossflow.ingest.formats.cells import MergedText, Shown, Unreadable
from lossflow.ingest.formats.grid import Grid, name_list, row_list


def with_merges_filled(grid: Grid, body: pd.DataFrame, headers: Collection[int]) -> pd.DataFrame:
    """A cell that is merged over several rows holds for each that has cells of its own, but for repeated `headers`."""
    rows = body.index
    columns: dict[int, list[Any]] = {}
    covered: set[int] = set()
    concealing: set[int] = set()
    for merge in grid.merges:
        if merge.bottom == merge.top or merge.left not in body or merge.top not in rows or merge.top in headers:
            continue
        if merge.left not in columns:
            columns[merge.left] = [None if cell == "" else cell for cell in body[merge.left]]
        cells = columns[merge.left]
        top = rows.get_loc(merge.top)
        if cells[top] is None:
            continue
        for position in range(top + 1, rows.searchsorted(merge.bottom, side="right")):
            if cells[position] is None or cells[position] == cells[top]:
                cells[position] = _from_above(cells[top])
                covered.add(int(rows[position]))
            else:
                concealing.add(int(rows[position]))
    if concealing:
        message = f"Merged cells conceal other values, which are read: {row_list(sorted(concealing))}."
        grid.note("values_under_merge_read", message)
    if covered:
        grid.note("merged_cells_filled", f"A cell that is merged from above holds for {row_list(sorted(covered))}.")
        body = body.copy()
        for column, cells in columns.items():
            body[column] = pd.Series(cells, rows, object)
    return body


def _from_above(cell: Any) -> Any:
    if isinstance(cell, str):
        return MergedText(cell)
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return cell
    number = copy.copy(cell) if isinstance(cell, Shown) else Shown(cell)
    number.merged = True
    return number


def note_the_unseen(grid: Grid, cells: pd.DataFrame, numbers: list[int]) -> None:
    """`numbers` are the sheet's columns that `cells` has under their headers."""
    if grid.hidden_rows and (rows := [row for row in cells.index if row in grid.hidden_rows]):
        grid.note("hidden_rows_read", f"Read, though hidden or filtered out: {row_list(rows)}.")
    if hidden := [header for header, number in zip(cells, numbers, strict=True) if number in grid.hidden_columns]:
        grid.note("hidden_columns_read", f"Read, though hidden: the columns {name_list(hidden)}.")
    literal = []
    gaps = []
    faulty = []
    for header, column in cells.items():
        special = [cell for cell in column if isinstance(cell, Shown | Unreadable)] if column.dtype == object else []
        if any(isinstance(cell, Shown) and cell.unit not in (None, "fraction") for cell in special):
            literal.append(header)
        if any(isinstance(cell, Unreadable) and cell.means_missing for cell in special):
            gaps.append(header)
        if any(isinstance(cell, Unreadable) and not cell.means_missing for cell in special):
            faulty.append(header)
    if literal:
        message = f"The format only prints its unit beside the number, which is read as shown: {name_list(literal)}."
        grid.note("literal_unit_in_format", message)
    if gaps:
        grid.note("not_available_cells", f"#N/A stands for a missing value in {name_list(gaps)}.")
    if faulty:
        message = f"Errors or formulas without values lie in {name_list(faulty)}, and are refused where they are used."
        grid.note("cells_without_values", message)
