"""Finds a matrix in a table as it is published: its labels, its block, and what stands round it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from lossflow.ingest.formats.headers import header_key, without_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import (
    SUMMARY,
    holds_counts,
    holds_numbers,
    is_word,
    numbers_in,
    quoted,
    rough_number,
    rough_numbers,
    without_remarks,
)
from lossflow.models.core.names import name_key
from lossflow.models.core.ratings import agency_notch, find_rating
from lossflow.notes import warning

WITHDRAWN = {"nr", "wr", "wd", "withdrawn", "notrated"}
ONE_YEAR = re.compile(r"\b((one|1)[- ]?(year|yr|y)|(twelve|12)[- ]?months?|annual)\b", re.IGNORECASE)
_COUNT = re.compile(r"(?i)(n|#|no\.?|total)$|.*\b(counts?|number|issuers|obligors|firms|cohort|size|obs(ervations)?)\b")
_CORNERS = {"column1", "from", "from/to", "rating", "sector"}
# Labels stand in one of so many first columns; those before may give a region or a horizon.
LABEL_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class Layout:
    """`rows` names the table's rows, and `columns` its headers of numbers. `heading` stood above the block."""

    table: Table
    rows: pd.Series
    columns: dict[str, str]
    heading: str


def header_cells(table: Table) -> list[str]:
    """The header row as it was written, without the names that blank and repeated headers are given."""
    return [re.sub(r"^column \d+$| \(\d+\)$", "", header) for header in table.headers]


def has_no_header(table: Table, labels: Sequence[str]) -> bool:
    """Whether the row that was taken for the header holds the matrix's first numbers. Labels may be numbers too."""
    corner, *others = header_cells(table)
    numbers = [number for number in map(rough_number, (corner, *others)) if not np.isnan(number)]
    if table.reading.header_row is not None or not numbers or any(map(is_word, others)):
        return False
    if is_word(corner) and (agency_notch(corner) is not None or corner in labels):
        return True
    names_the_rows = set(table.text(table.headers[0])) <= set(others) and np.isnan(rough_number(corner))
    # The first row of a triangle is narrower than those below, which the table has complained of.
    is_square_without_it = len(table.cells) >= len(numbers) == len(table.headers) and not table.problems
    is_as_set = set(labels) == {corner, *others} - {""}
    return not (names_the_rows or _counts_up(numbers) or is_square_without_it or is_as_set)


def _counts_up(numbers: Sequence[float]) -> bool:
    """Numbers that serve as labels do. A matrix's first row or column falls."""
    return len(numbers) > 1 and all(number % 1 == 0 for number in numbers) and bool(np.all(np.diff(numbers) > 0))


def find_layout(table: Table, labels: Sequence[str], *, square: bool) -> Layout:
    """A `square` matrix without row labels has a row for each column; another may lack default's and NR's."""
    if len(table.headers) < 2 and not square:
        raise table.refusal_for("has one column, and is no matrix", "Check the file, and the setting `separator`")
    is_headless = not any(header_cells(table))
    labels_first(table)
    label_header = _label_header(table, labels)
    start = 0 if label_header is None else table.headers.index(label_header) + 1
    heading = " ".join(table.titles)
    if label_header is not None:
        table.complain_of_unreadable(label_header)
        heading = _keep_one_block(table, label_header, square)
    row_labels = None if label_header is None else table.text(label_header)
    headers = without_remarks(table, table.headers[start:])
    if is_headless and not labels:
        if row_labels is None or len(row_labels) != len(headers):
            raise table.refusal_for(
                f"has {len(headers)} columns of numbers, and no header that names them",
                "Name them in their order with the setting `labels`",
            )
        table.note("columns_follow_rows", "The columns have no labels, and are taken to be in the order of the rows.")
        labels = list(row_labels)
    columns = _named_columns(table, headers, row_labels, labels, square)
    rows = _named_rows(table, columns, row_labels, labels, square)
    if not labels and list(columns.values()) == [str(number) for number in range(len(columns))]:
        message = "The columns are only numbered, and the first is taken to be called '0'. Set `labels`."
        table.readings.append(warning("matrix_numbered", message))
    return Layout(table, rows, columns, heading)


def labels_first(table: Table) -> None:
    """Move a last column that names the rows to the front, and drop a first one that is blank throughout."""
    first, *others = table.headers
    if others and (table.text(first) == "").all() and header_key(first) in _CORNERS:
        table.cells = table.cells[others]
    *others, last = table.headers
    if holds_labels(table, last) and not holds_numbers(table.text(last)):
        table.cells = table.cells[[last, *others]]


def holds_labels(table: Table, header: str) -> bool:
    """Whether most of its cells name other columns."""
    names = {name_key(without_unit(other)) for other in table.headers if other != header}
    return bool(table.text(header).map(name_key).isin(names).mean() > 0.5)


def _label_header(table: Table, labels: Sequence[str]) -> str | None:
    """The column that names the rows, if there is one."""

    def matches(position: int) -> int:
        names = {name_key(without_unit(name)) for name in (*table.headers[position + 1 :], *labels)}
        return len(set(map(name_key, table.text(table.headers[position]))) & names)

    first = table.text(table.headers[0])
    corner, *others = header_cells(table)
    if holds_numbers(first) and not (corner == "" and any(others)):
        # Numbered rows, unless these are the first probabilities.
        counts_up = _counts_up(list(rough_numbers(first)))
        is_extra = counts_up and len(table.headers) == len(labels) + 1
        is_named = 2 * matches(0) > first.nunique() and (counts_up or is_word(corner))
        return table.headers[0] if is_extra or is_named else None
    return table.headers[max(range(min(LABEL_COLUMNS, len(table.headers))), key=matches)]


def _keep_one_block(table: Table, label_header: str, square: bool) -> str:
    """Leave only the rows of the matrix in the table, and return their heading."""
    position = table.headers.index(label_header)
    labels = table.text(label_header)
    values = pd.DataFrame({header: table.text(header) for header in table.headers[position + 1 :]}, labels.index)
    numbers = values.apply(rough_numbers)
    names = set(map(name_key, values.columns))
    is_heading = numbers.isna().all(axis=1) & ~labels.map(name_key).isin(names)
    # S&P prints each rate's standard deviation under it, in brackets, which read as a minus sign.
    is_deviation = (labels == "") & ~is_heading & ~(numbers > 0).any(axis=1)
    # A rating may be called Average, and a sector Total. But no rating comes after default, as a column of totals does.
    has_column = labels.map(name_key).isin(names if square else names - {name_key(values.columns[-1])})
    is_total = labels.map(SUMMARY.fullmatch).notna() & ~has_column
    words = [table.text(header) for header in table.headers[:position]]
    blocks: list[tuple[str, list[int]]] = []
    in_block: set[str] = set()
    heading = " ".join(table.titles)
    for row, label in labels[~is_deviation & ~is_total].items():
        beside = " ".join(column[row] for column in words)
        if is_heading[row]:
            heading = f"{heading} {beside} {label} {' '.join(values.loc[row])}"
            continue
        if not blocks or name_key(label) in in_block:
            blocks.append((f"{heading} {beside}", []))
            in_block.clear()
        in_block.add(name_key(label))
        blocks[-1][1].append(row)
        heading = ""
    table.skip(labels.index[is_heading], "subheadings_skipped", "a subheading")
    table.skip(labels.index[is_deviation], "deviations_skipped", "standard deviations")
    table.skip(labels.index[is_total & ~is_heading], "summaries_skipped", "a summary")
    if not blocks:
        raise table.refusal_for("holds no row of numbers", "Say where the matrix lies with the setting `cell_range`")
    return _chosen_block(table, blocks) if len(blocks) > 1 else blocks[0][0]


def _chosen_block(table: Table, blocks: list[tuple[str, list[int]]]) -> str:
    yearly = [(heading, rows) for heading, rows in blocks if ONE_YEAR.search(heading)]
    if len(yearly) != 1 or not all(heading.strip() for heading, _ in blocks):
        spans = ", ".join(f"{rows[0]} to {rows[-1]}" for _, rows in blocks)
        raise table.refusal_for(
            f"its row labels repeat, as if it held {len(blocks)} tables, in rows {spans}",
            "Label each row once, or choose a table with the setting `cell_range`. "
            "If that leaves out the header, name the columns with `labels`",
        )
    [(heading, rows)] = yearly
    table.cells = table.cells.loc[rows]
    table.note("block_chosen", f"Of {len(blocks)} tables, the one-year one is read: rows {rows[0]} to {rows[-1]}.")
    return heading


def _named_columns(
    table: Table, headers: list[str], row_labels: pd.Series | None, labels: Sequence[str], square: bool
) -> dict[str, str]:
    """Columns of counts and totals are left out. One with a row of its name is a rating or a sector."""
    has_row = set() if row_labels is None else set(map(name_key, row_labels))

    def is_extra(header: str, name: str) -> bool:
        if name_key(name) in has_row:
            return False
        counts = holds_counts(table, header) and numbers_in(table, header).max() > 1
        return bool((SUMMARY.search(name) and header == headers[-1]) or (_COUNT.match(name) and counts))

    names = labels if len(labels) == len(headers) else [without_unit(header) for header in headers]
    columns = {header: name for header, name in zip(headers, names, strict=True) if not is_extra(header, name)}
    if extras := [name for header, name in zip(headers, names, strict=True) if header not in columns]:
        table.note("count_column_skipped", f"Skipped as counts or totals: {quoted(extras)}.")
    if labels and len(labels) != len(headers):
        if len(labels) != len(columns):
            raise table.refusal_for(
                f"has {len(columns)} columns of numbers, but {len(labels)} labels are set",
                "Give `labels` one name for each column, in their order",
            )
        columns = dict(zip(columns, labels, strict=True))
    keys = sorted(name_key(re.sub(r" \(2\)$", "", name)) for name in columns.values())
    if len(columns) < (1 if square else 2) or any(one == other for one, other in pairwise(keys)):
        raise table.refusal_for(
            "its columns do not each have a label of their own",
            "Label each once, or choose one table with the setting `cell_range`",
        )
    return columns


def _named_rows(
    table: Table, columns: dict[str, str], row_labels: pd.Series | None, labels: Sequence[str], square: bool
) -> pd.Series:
    """Rows are named as their columns are. `labels` replace the file's own names, for rows too."""
    names = list(columns.values())
    if row_labels is not None:
        by_header = {name_key(without_unit(header)): name for header, name in columns.items()}
        by_name = {name_key(name): name for name in names}
        for known in (by_header, by_name):
            if set(map(name_key, row_labels)) <= set(known):
                return row_labels.map(lambda label, known=known: known[name_key(label)])
        if not labels:
            return row_labels.map(lambda label: by_name.get(name_key(label)) or _respelt(label, names, square))
    count = len(table.cells)
    order = names if square or count == len(names) else [name for name in names if header_key(name) not in WITHDRAWN]
    if count > len(order) or (row_labels is None and count < len(order) - (not square)):
        raise table.refusal_for(
            f"has {count} rows without labels, which do not fit its {len(names)} columns",
            "Put each row's label in a first column, or say where the matrix lies with the setting `cell_range`",
        )
    if row_labels is not None:
        _check_order(table, row_labels, order, columns)
    table.note("rows_follow_columns", f"The rows are taken to be in the order of the columns: {quoted(order[:count])}.")
    return pd.Series(order[:count], table.cells.index)


def _check_order(table: Table, row_labels: pd.Series, order: list[str], columns: dict[str, str]) -> None:
    """Rows may be named by their place only if those that are labelled as a column stand in that column's."""
    own = {name_key(without_unit(header)): name for header, name in columns.items()}
    for (row, label), name in zip(row_labels.items(), order, strict=False):
        if own.get(name_key(label), name) != name:
            table.complain([row], None, f"'{label}' is not in the place of its column", "Label rows and columns alike")
    table.refuse_if_faulty()


def _respelt(label: str, names: Sequence[str], is_of_sectors: bool) -> str:
    """A row `Default` belongs to a column `D`."""
    return label if is_of_sectors else find_rating(label, names) or label
