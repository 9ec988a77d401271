"""The cells of a text file or a sheet, before a table is found among them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow import notes
from lossflow.errors import Problem
from lossflow.frames import TEXT
from lossflow.ingest.formats.cells import pieces_of_bytes
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.ranges import CellRange
from lossflow.models.core.wording import first_few
from lossflow.notes import Note

HEADER_SEARCH_ROWS = 100
# So many known names in a row mark a header. One or two also occur in titles, notes and other tables.
SURE_MATCHES = 3

# The white space of ASCII, and the sign that starts ="007".
_TO_TRIM = b" \t\n\r\v\f\x1c\x1d\x1e\x1f="


class Doubt(NamedTuple):
    """Rows that may belong to another table. If most of them are refused, `problem` is given as the one cause.

    Without rows, the doubt is about the choice of the table, and is added to a refusal of it as a whole.
    """

    rows: Collection[int]
    problem: Problem


@dataclass(eq=False)
class Grid:
    """`cells` is labelled by the sheet's row and column numbers, so blank rows and columns need not be in it."""

    name: str
    cells: pd.DataFrame
    separator: str | None = None
    merges: list[CellRange] = field(default_factory=list)
    hidden_rows: Collection[int] = ()
    hidden_columns: Collection[int] = ()
    readings: list[Note] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)

    def note(self, code: str, message: str) -> None:
        self.readings.append(notes.reading(code, message))

    def warn(self, code: str, message: str) -> None:
        self.readings.append(notes.warning(code, message))


def row_list(rows: Collection[int]) -> str:
    shown = ", ".join(str(row) for row, _ in zip(rows, range(10), strict=False))
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}" + (f" and {len(rows) - 10:,} more" * (len(rows) > 10))


def name_list(names: Collection[str]) -> str:
    return first_few(names, 10)


def trimmed(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype if column.notna().all() else object)
    if column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "empty"):
        return pd.Series([x.strip() or None if isinstance(x, str) else x for x in column], column.index, object)
    if column.dtype != object and not pd.api.types.is_string_dtype(column.dtype):
        return column
    text = column.astype(TEXT).fillna("")
    if all(piece.isascii() and not any(byte in piece for byte in _TO_TRIM) for piece in pieces_of_bytes(text)):
        return text
    text = text.str.strip()
    if text.str.contains("\xa0", regex=False).any():
        text = text.str.replace("\xa0", " ")
    # ="007" is how exports keep Excel from dropping the zeros.
    return text.str.replace(r'^="(.*)"$', r"\1", regex=True) if text.str.startswith('="').any() else text


def is_filled(column: pd.Series) -> np.ndarray:
    """A blank is '' in a trimmed column of text, and null in any other."""
    return np.asarray(column != "" if column.dtype == TEXT else column.notna(), dtype=bool)


def filled(cells: pd.DataFrame) -> np.ndarray:
    """Which of the trimmed cells are not blank."""
    columns = [is_filled(column) for _, column in cells.items()]
    return np.array(columns, dtype=bool).reshape(cells.shape[::-1]).T


def without_blank_rows(cells: pd.DataFrame) -> pd.DataFrame:
    if len(cells.columns) and is_filled(cells.iloc[:, 0]).all():
        return cells
    used = filled(cells).any(axis=1)
    return cells if used.all() else cells[used]


def row_cells(cells: pd.DataFrame, row: int) -> dict[int, object]:
    """The cells of a row that are not blank, by column."""
    if row not in cells.index:
        return {}
    return {column: cell for column, cell in cells.loc[row].items() if not (pd.isna(cell) or cell == "")}


def distinct_headers(names: Iterable[tuple[int, str]]) -> list[str]:
    """From each column's number and name. A repeat gets `(2)`, which matching ignores, so its use is ambiguous."""
    seen: Counter[str] = Counter()
    headers = []
    for number, text in names:
        name = " ".join(text.split()) or f"column {number}"
        seen[name] += 1
        headers.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return headers


def header_matches(cells: pd.DataFrame, known: Collection[str]) -> list[int]:
    """For each of the first rows, how many of the known names it holds."""
    rows = cells.head(HEADER_SEARCH_ROWS).to_numpy(object)
    return [
        len({header_key(cell) for cell in row if cell and isinstance(cell, str)}.intersection(known)) for row in rows
    ]
