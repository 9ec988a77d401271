"""A transition matrix as it is published, to probabilities from the best rating to default."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.table import Table, row_list
from lossflow.ingest.tables.contents import holds_counts, quoted
from lossflow.ingest.tables.matrix_layout import ONE_YEAR, WITHDRAWN, Layout
from lossflow.ingest.tables.numbers import Numbers
from lossflow.models.core.ratings import agency_notch, is_default, uses_agency_grades
from lossflow.notes import warning
from lossflow.schemas.inputs import Unit

# Twenty entries rounded to 0.01 points each can miss 100% by this much.
ROW_SUM_ROUNDING = 1e-3 + 1e-9
# And ten entries rounded to 0.1 points by this much.
COARSE_ROW_SUM_ROUNDING = 5e-3 + 1e-9
# Whole numbers whose rows mostly sum to within this of 100 are percentages with a slip, and no counts.
NEAR_100 = 5
# In a year, far fewer than this share of the agencies' B and C ratings stay as they are.
STAYS_IN_A_MONTH = 0.95
# After the default column, these are ways to leave without default, as a withdrawal is.
_EXITS = {"paid", "paidoff", "repaid", "prepaid", "matured", "closed", "exit", "exited", "unrated"}
_SPELT_DEFAULT = {"default", "defaults", "defaulted", "def", "ausfall"}
OTHER_HORIZON = re.compile(
    r"\b((two|three|four|five|seven|ten|[2-9]|\d\d)[- ]?(year|yr|y)"
    r"|(one|three|six|[136])[- ]month|monthly|quarterly)\b",
    re.IGNORECASE,
)


def transition_matrix(layout: Layout, unit: Unit | None) -> pd.DataFrame:
    """Rows that sum to 1. Default is the last column, and need have no row."""
    table = layout.table
    matrix = _probabilities(layout, unit)
    if unknown := [name for name in matrix.index if name not in matrix.columns]:
        raise table.refusal_for(
            f"has no column for the rows {quoted(unknown)}",
            "Label rows and columns alike, or name both with the setting `labels`",
        )
    matrix = _in_order(table, _with_one_default(table, _without_withdrawn(table, matrix)))
    if (gap := 1 - matrix.sum(axis=1)).abs().max() > 1e-12:
        # The diagonal takes it, so that the published PDs stay as they are.
        for name in matrix.index:
            matrix.loc[name, name] += gap[name]
        message = f"Rounding of up to {gap.abs().max():.2%} in the row sums is put on the diagonal."
        table.note("row_sums_rounded", message)
    _question_horizon(layout, matrix)
    return matrix


def _probabilities(layout: Layout, unit: Unit | None) -> pd.DataFrame:
    table = layout.table
    numbers = Numbers(table, dict.fromkeys(layout.columns, "rate"))
    columns = {name: numbers.read(header, unit, dash="zero") for header, name in layout.columns.items()}
    table.refuse_if_faulty()
    matrix = pd.DataFrame(columns, table.cells.index)
    is_unused = layout.rows.map(header_key).isin(WITHDRAWN) | (matrix.fillna(0) == 0).all(axis=1)
    table.skip(matrix.index[is_unused], "empty_rows_skipped", "empty, or of withdrawn ratings")
    matrix = matrix[~is_unused]
    if matrix.empty:
        raise table.refusal_for("holds no transitions", "Say where the matrix lies with the setting `cell_range`")
    if matrix.isna().any().any():
        table.note(
            "blanks_as_zero", f"Blank cells are read as zero: {row_list(matrix.index[matrix.isna().any(axis=1)])}."
        )
    matrix = matrix.fillna(0)
    names = list(layout.rows[matrix.index])
    if set(names) == set(matrix.columns) and _sums_agree(matrix.sum(axis=0)) and not _sums_agree(matrix.sum(axis=1)):
        table.note("matrix_transposed", "The columns sum to 100%, so each is read as the rating that a year starts in.")
        matrix = matrix.set_axis(names).T.loc[names, matrix.columns].set_axis(matrix.index)
    if unit is None:
        matrix = _as_fractions(layout, matrix)
    _check_rows(table, matrix, unit)
    return matrix.set_axis(names)


def _sums_agree(sums: pd.Series) -> bool:
    return any(np.allclose(sums, whole, COARSE_ROW_SUM_ROUNDING, 0) for whole in (1, 100))


def _as_fractions(layout: Layout, matrix: pd.DataFrame) -> pd.DataFrame:
    table = layout.table
    sums = matrix.sum(axis=1)
    is_whole = all(holds_counts(table, header) for header, name in layout.columns.items() if matrix[name].any())
    if is_whole and sums.median() > 2 and ((sums - 100).abs() <= NEAR_100).mean() < 0.5:
        table.note("transitions_from_counts", "The cells are whole numbers, so each is divided by the sum of its row.")
        return matrix.div(sums, axis=0)
    if sums.median() > 50:
        table.note("percent_by_row_sums", "Rows sum to 100, so they are in percent.")
        return matrix / 100
    return matrix


def _check_rows(table: Table, matrix: pd.DataFrame, unit: Unit | None) -> None:
    table.complain(matrix.index[(matrix < 0).any(axis=1)], None, "has a negative entry", "Correct the cell")
    sums = matrix.sum(axis=1)
    in_tenths = [np.allclose(matrix * steps, (matrix * steps).round()) for steps in (1000, 100)] == [True, False]
    faulty = sums[(sums - 1).abs() > (COARSE_ROW_SUM_ROUNDING if in_tenths else ROW_SUM_ROUNDING)]
    if len(faulty) > max(1, len(sums) / 2):
        if not 0.1 < sums.median() < 10:
            remedy = "Correct the setting `unit`" if unit else "Give probabilities, or set `unit`"
        elif (faulty < 1).all():
            remedy = "Add the column that is left out: D if the rest default, or NR if their ratings are withdrawn"
        else:
            remedy = "Each row must sum to 100%. Leave out other columns with the setting `cell_range`"
        raise table.refusal_for(f"its rows sum to between {sums.min():.2%} and {sums.max():.2%}", remedy)
    for row, total in faulty.items():
        table.complain([row], None, f"sums to {total:.4%}", "Correct it: each row must sum to 100%")
    table.refuse_if_faulty()


def _is_called_default(name: str) -> bool:
    return is_default(name) or header_key(name) in _SPELT_DEFAULT


def _without_withdrawn(table: Table, matrix: pd.DataFrame) -> pd.DataFrame:
    follows_default = np.cumsum([_is_called_default(name) for name in matrix]) > 0
    withdrawn = [
        name
        for name, follows in zip(matrix, follows_default, strict=True)
        if header_key(name) in WITHDRAWN or (follows and header_key(name) in _EXITS)
    ]
    if not withdrawn:
        return matrix
    matrix = matrix.drop(columns=withdrawn).drop(index=withdrawn, errors="ignore")
    if lost := [name for name in matrix.index if not matrix.loc[name].any()]:
        table.note("empty_rows_skipped", f"Skipped, since all their ratings are withdrawn: the rows {quoted(lost)}.")
    table.note("withdrawn_ratings_spread", "Withdrawn ratings are spread over the others in proportion.")
    return matrix.div(matrix.sum(axis=1), axis=0).dropna()


def _with_one_default(table: Table, matrix: pd.DataFrame) -> pd.DataFrame:
    """Put default last. A column D may also be the fourth grade of a bank's own scale."""

    def is_final(name: str) -> bool:
        return name not in matrix.index or matrix.loc[name, name] >= 1 - ROW_SUM_ROUNDING

    names = list(matrix.columns)
    is_agency = uses_agency_grades(names)
    defaults = [name for name in names if _is_called_default(name) and is_final(name)]
    if not defaults:
        last = names[-1]
        if is_final(last):
            table.note("default_column_inferred", f"The last column, '{last}', is read as default.")
            return matrix
        if header_key(last) in _SPELT_DEFAULT or (is_agency and is_default(last)):
            table.note("cures_not_used", f"The row '{last}' is not used: a default is final.")
            return matrix.drop(index=last)
        raise table.refusal_for(
            f"its last column, '{last}', is not default, since obligors leave it",
            "Order the ratings from the best to default. If this one is default, remove its row",
        )
    default = defaults[-1]
    if is_agency and len(defaults) > 1:
        table.note("defaults_merged", f"{quoted(defaults)} are added up as default.")
        merged = matrix.assign(**{default: matrix[defaults].sum(axis=1)})
        matrix = merged.drop(columns=defaults[:-1]).drop(index=defaults, errors="ignore")
    others = [name for name in matrix if name != default]
    after = names[names.index(default) + 1 :]
    if not after:
        return matrix
    if any(map(is_final, after)) or not (is_agency or names[0] == default):
        raise table.refusal_for(
            f"has the columns {quoted(after)} after default, '{default}'",
            "Order the ratings from the best to default. Call a column of exits without default NR",
        )
    table.note("default_moved", f"Default, '{default}', does not come last, so the ratings are put in order.")
    return matrix[[*(reversed(others) if names[0] == default else others), default]]


def _notch(name: str) -> int | None:
    """A group such as CCC/C has that of its best rating."""
    return agency_notch(re.split(r"/| to |-(?=C)", name)[0])


def _in_order(table: Table, matrix: pd.DataFrame) -> pd.DataFrame:
    """The agencies' grades have an order, which a table sorted by the alphabet has lost."""
    *ratings, default = matrix.columns
    notches = [_notch(name) for name in ratings]
    if not uses_agency_grades(ratings) or None in notches:
        return matrix
    ordered = sorted(ratings, key=lambda name: _notch(name) or 0)
    if ordered != ratings:
        table.note("ratings_reordered", f"The ratings are put in the agencies' order: {quoted(ordered)}.")
    return matrix[[*ordered, default]]


def _question_horizon(layout: Layout, matrix: pd.DataFrame) -> None:
    stated = None if ONE_YEAR.search(layout.heading) else OTHER_HORIZON.search(layout.heading)
    low_grades = [name for name in matrix.index if (_notch(name) or 0) >= (agency_notch("B") or 0)]
    stays = [matrix.loc[name, name] for name in low_grades]
    if stated:
        sign = f"Its heading says '{stated[0]}'"
    elif uses_agency_grades(list(matrix.columns)) and len(stays) > 1 and min(stays) > STAYS_IN_A_MONTH:
        sign = f"Over {STAYS_IN_A_MONTH:.0%} of its lowest ratings stay as they are, as they would in a month"
    else:
        return
    layout.table.readings.append(warning("matrix_horizon", f"{sign}, but the matrix is used as that of one year."))
