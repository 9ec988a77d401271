"""A rating scale: the PD of each rating."""

from __future__ import annotations

import re

import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import header_key, header_unit, known_headers, match_headers, without_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import holds_numbers, is_word, quoted, rough_number, title_unit
from lossflow.ingest.tables.matrix_layout import LABEL_COLUMNS, ONE_YEAR, header_cells, holds_labels
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.transitions import OTHER_HORIZON
from lossflow.models.core.names import name_key
from lossflow.models.core.ratings import is_default
from lossflow.notes import warning
from lossflow.schemas.inputs import TableFile
from lossflow.schemas.loans import LOAN_COLUMNS

SCALE_COLUMNS = {name: LOAN_COLUMNS[name] for name in ("rating", "pd")}
SCALE_HEADERS = known_headers(SCALE_COLUMNS)
# A row without a PD is a subheading if it is a word or more, such as "Investment grade", and not a rating.
_SUBHEADING = r".*[^\W\d_]{5}.*"
# In a title, "10 years" may be the span of the study. In the header of the PDs it is their horizon.
_HORIZON_IN_A_HEADER = re.compile(
    r"(?i)(?<!\d)(([2-9]|\d\d)[- ]?(years?|yrs?|y|jahre)|(?!12)\d\d?[- ]?(months?|m))\b|\b(lifetime|cumulative)\b"
)


def scale_headers(table: Table, file: TableFile, problems: list[Problem]) -> dict[str, str]:
    stated = {str(name): header for name, header in file.columns.items() if name in SCALE_COLUMNS}
    return match_headers(table.headers, SCALE_COLUMNS, stated, "portfolio.ratings_file.columns", problems)


def is_matrix(table: Table, file: TableFile) -> bool:
    """A table without a column of PDs is a transition matrix if its columns are ratings, as its rows are."""
    if "pd" in file.columns or "pd" in scale_headers(table, file, []) or len(table.headers) <= 2:
        return False
    if file.labels:
        return True
    if len(table.cells) == 1 and _runs_across(table):
        return False
    if holds_labels(table, table.headers[-1]):
        return True
    names = {name_key(without_unit(header)) for header in table.headers}
    for position, header in enumerate(table.headers[:LABEL_COLUMNS]):
        labels = set(map(name_key, table.text(header))) - {name_key(header)}
        if len(labels & names) >= min(2, len(labels)) > 0 and position < len(table.headers) - 2:
            return True
    of_numbers = [header for header in table.headers if holds_numbers(table.text(header))]
    filled = [header for header in table.headers if (table.text(header) != "").any()]
    is_unlabelled = of_numbers == filled or not any(map(is_word, header_cells(table)[1:]))
    return is_unlabelled and len(of_numbers) >= len(table.cells) and "rating" not in scale_headers(table, file, [])


def _runs_across(table: Table) -> bool:
    """One row of PDs under a header of ratings. A matrix's one row would be labelled as one of its columns."""
    return len(table.headers) > 2 and table.text(table.headers[0]).iloc[0] not in table.headers


def scale_has_no_header(table: Table, file: TableFile) -> bool:
    """Whether the row that was taken for the header is a rating and its PD. A header may be a year, or 0 and 1."""
    cells = header_cells(table)
    if len(cells) != 2 or file.header_row is not None or file.columns or header_key(cells[0]) in SCALE_HEADERS:
        return False
    return 0 <= rough_number(cells[1]) <= 100 and cells != ["0", "1"] and cells[0] != ""


def rating_scale(table: Table, file: TableFile) -> dict[str, float]:
    label = None
    if len(table.cells) == 1 and "pd" not in scale_headers(table, file, []) and _runs_across(table):
        label = table.text(table.headers[0]).iloc[0]
        _turn(table)
    rating, rate = _chosen_columns(table, file)
    _question_horizon(table, label or rate)
    table.complain_of_unreadable(rating)
    names = table.text(rating)
    is_subheading = (table.text(rate) == "") & names.str.fullmatch(_SUBHEADING) & ~names.map(is_default).astype(bool)
    table.skip(names.index[is_subheading], "subheadings_skipped", "a subheading")
    names = table.text(rating)
    pds = _pds(table, rate, file)
    is_repeated = names.map(name_key).duplicated(keep=False)
    remedy = "List each once, or choose one table with the setting `cell_range`"
    table.complain(names.index[is_repeated], rating, "repeats a rating", remedy)
    table.refuse_if_faulty()
    return dict(zip(names, pds.tolist(), strict=True))


def _question_horizon(table: Table, header: str) -> None:
    """The header of the PDs decides, and the titles only if it names no horizon."""
    header = header.replace("_", " ")
    titles = " ".join(table.titles)
    if ONE_YEAR.search(header):
        return
    stated = OTHER_HORIZON.search(header) or _HORIZON_IN_A_HEADER.search(header)
    if stated is None and not ONE_YEAR.search(titles):
        stated = OTHER_HORIZON.search(titles)
    if stated:
        message = f"Its heading says '{stated[0]}', but the PDs are used as those of one year."
        table.readings.append(warning("scale_horizon", message))


def _turn(table: Table) -> None:
    first = table.text(table.headers[0]).iloc[0]
    ratings = table.headers[1:] if is_word(first) else table.headers
    unit = {"percent": " (%)", "basis_points": " (bp)", "per_mille": " (‰)"}.get(
        str(is_word(first) and header_unit(first))
    )
    cells = {"rating": ratings, f"pd{unit or ''}": table.cells[ratings].iloc[0].to_numpy()}
    table.cells = pd.DataFrame(cells, pd.RangeIndex(2, len(ratings) + 2))
    table.note("table_transposed", "Ratings run across the top, so rows and columns are swapped, in messages too.")


def _chosen_columns(table: Table, file: TableFile) -> tuple[str, str]:
    """The headers of the ratings and of the PDs. Only among two columns is the PD's a safe guess."""
    headers = scale_headers(table, file, table.problems)
    table.refuse_if_faulty()
    others = [header for header in table.headers if header not in headers.values()]
    if len(table.headers) < 2 or ("pd" not in headers and len(table.headers) > 2):
        raise table.refusal_for(
            f"is no transition matrix, and none of {quoted(others)} is known as the PD",
            "Name the column of one-year PDs with the setting `columns.pd`, or a matrix's columns with `labels`",
        )
    rate = headers.get("pd", others[-1] if others else "")
    rating = headers.get("rating") or next(header for header in others if header != rate)
    if len(headers) < len(SCALE_COLUMNS):
        table.note("scale_columns_inferred", f"Ratings are read from '{rating}', and PDs from '{rate}'.")
    return rating, rate


def _pds(table: Table, header: str, file: TableFile) -> pd.Series:
    numbers = Numbers(table, {header: "rate"})
    pds = pd.Series(numbers.read(header, file.unit), table.cells.index)
    table.refuse_if_faulty()
    is_bare = not (file.unit or header_unit(header) or any(cell.unit for cell in numbers.columns[header].cells))
    in_title = title_unit(table.titles) if is_bare else None
    if in_title and pds.max() > 1:
        table.note(f"{in_title}_by_title", f"In {in_title.replace('_', ' ')}, by the title: '{header}'.")
        pds = pd.Series(numbers.read(header, in_title), table.cells.index)
    elif in_title:
        message = f"The title speaks of {in_title.replace('_', ' ')}, but the PDs are read as fractions. Set `unit`."
        table.readings.append(warning("unit_in_doubt", message))
    remedy = "Correct the cell"
    if is_bare and not in_title:
        unit = "percent" if pds.max() <= 100 else "basis_points"
        remedy = (
            f"If all are in {unit.replace('_', ' ')}, set `unit` to {unit}. If they are fractions, correct the cell"
        )
    table.complain(pds.index[pds > 1], header, "is not a PD between 0 and 1", remedy)
    table.complain(pds.index[~(pds >= 0)], header, "is blank or negative", "Give the PD, or remove the row")
    return pds
