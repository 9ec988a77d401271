"""Finds a header among the records. The rows under it would be read in the first header's order and units."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from lossflow.ingest.formats.cells import as_text, is_figure
from lossflow.ingest.formats.grid import HEADER_SEARCH_ROWS, SURE_MATCHES, Grid, filled, row_cells
from lossflow.ingest.formats.header_names import Header, row_names, units_in_row
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.money import CURRENCY

_STARTS_AS_A_NUMBER = rf"\W*(?:(?:{CURRENCY})\W*)?\d"
# They are looked at one by one. Where there are more, words are the column's usual content.
MOST_ROWS_OF_WORDS = 2000


class LaterHeaders(NamedTuple):
    """The rows that repeat the header, and the first header that differs from it."""

    repeats: list[int]
    other: int | None


def later_headers(grid: Grid, body: pd.DataFrame, header: Header, known: Collection[str]) -> LaterHeaders:
    """`body` is without the exact repeats. Those that differ only in case and spacing are found here."""
    # A matrix has no known header, and its blocks are told apart later.
    if not header.columns_among(known):
        return LaterHeaders([], None)
    repeats = []
    of_figures = _columns_of_figures(body, header, known)
    for row in _rows_of_words(body, of_figures):
        names = row_names(body, row)
        if repeats_header(grid, names, header):
            repeats.append(row)
        elif _names_columns(names, header, known) or (len(of_figures) > 1 and _heads_a_block(grid, row, header, known)):
            return LaterHeaders(repeats, row)
        elif _gives_a_repeat_other_units(grid, row, header):
            return LaterHeaders(repeats, row - 1)
    return LaterHeaders(repeats, None)


def _columns_of_figures(body: pd.DataFrame, header: Header, known: Collection[str]) -> list[int]:
    head = body.head(HEADER_SEARCH_ROWS)
    columns = [column for column in header.names if column in body and any(map(is_figure, head[column]))]
    return [column for column in header.columns_among(known) if column in columns] or columns


def _rows_of_words(body: pd.DataFrame, of_figures: list[int]) -> list[int]:
    """Those with words, and no number, in these columns. They are found a column at a time, among millions."""
    rows = body[of_figures]
    for column in of_figures:
        texts = as_text(rows[column])
        # Most cells start with a digit, which is much quicker to test than the pattern.
        rows = rows[~((texts >= "0") & (texts < ":")).to_numpy(bool)]
        rows = rows[~as_text(rows[column]).str.match(_STARTS_AS_A_NUMBER).to_numpy(bool)]
    return [int(row) for row in rows.index[filled(rows).any(axis=1)][:MOST_ROWS_OF_WORDS]]


def repeats_header(grid: Grid, names: dict[int, str], header: Header) -> bool:
    """Whether these are the cells of one of its rows, in any case and spacing."""
    return bool(names) and any(_folded(names) == _folded(row_names(grid.cells, row)) for row in header.rows)


def _folded(names: dict[int, str]) -> dict[int, str]:
    return {column: "".join(name.casefold().replace("_", " ").split()) for column, name in names.items()}


def _gives_a_repeat_other_units(grid: Grid, row: int, header: Header) -> bool:
    follows_a_repeat = row > header.rows.stop and repeats_header(grid, row_names(grid.cells, row - 1), header)
    return follows_a_repeat and any((units_in_row(grid, row) or {}).values())


def _names_columns(names: dict[int, str], header: Header, known: Collection[str]) -> bool:
    """It has the first header's names in other units or another order, or several known names of its own."""
    keys = set(map(header_key, names.values()))
    has_the_same = len(keys) > 1 and keys == set(map(header_key, header.names.values()))
    return has_the_same or len(keys.intersection(known)) >= SURE_MATCHES


def _heads_a_block(grid: Grid, row: int, header: Header, known: Collection[str]) -> bool:
    """Unknown names after a blank row, as many as a record needs. A faulty record repeats itself, as in n/a."""
    names = row_names(grid.cells, row)
    needed = len(header.columns_among(known))
    is_apart = start_of_block(grid.cells, row) - 1 not in grid.cells.index
    are_names = not any(map(is_figure, names.values())) and len(set(names.values())) == len(names)
    return is_apart and are_names and len(names) >= needed >= SURE_MATCHES and row + 1 in grid.cells.index


def start_of_block(cells: pd.DataFrame, header_row: int) -> int:
    """The row of the header's caption if it has one: a single cell after a blank row."""
    above = cells.index[: cells.index.searchsorted(header_row)][-2:]
    has_caption = len(above) == 2 and above[1] - above[0] > 1 and len(row_cells(cells, above[1])) == 1
    return int(above[1]) if has_caption else header_row
