"""Correlation matrices, transition matrices and rating scales."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.headers import header_key, known_headers, match_headers, without_unit
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.numbers import Numbers
from lossflow.models.core.names import name_key
from lossflow.notes import Note
from lossflow.schemas.inputs import TableFile
from lossflow.schemas.loans import LOAN_COLUMNS

# Twenty entries rounded to 0.01 points each can miss 100% by this much.
ROW_SUM_ROUNDING = 1e-3 + 1e-9
WITHDRAWN = {"nr", "wr", "withdrawn", "notrated"}


def _matrix(table: Table, file: TableFile) -> pd.DataFrame:
    """Numbers under their row and column labels. Without row labels, rows follow the columns."""
    headers = [table.headers[0], *table.skip_remarks(table.headers[1:])]
    first = table.text(headers[0])
    labelled = len(headers) > len(first) or set(map(name_key, first)) <= set(map(name_key, headers))
    columns = headers[1:] if labelled else headers
    numbers = Numbers(table, dict.fromkeys(columns, "rate"))
    values = np.column_stack([numbers.read(header, file.unit, dash="zero") for header in columns])
    names = list(file.labels) or [without_unit(header) for header in columns]
    rows = list(first) if labelled and not file.labels else names[: len(values)]
    if len(names) != len(columns) or len(rows) != len(values) or len(set(map(name_key, rows))) < len(rows):
        raise InputError(
            "its rows and columns do not match their labels", "Label each once, or set `labels`", source=table.name
        )
    table.refuse_if_faulty()
    return pd.DataFrame(values, rows, names)


def read_correlations(
    file: TableFile, sources: Sources, readings: list[Note] | None = None
) -> dict[str, dict[str, float]]:
    """A nested map; one triangle may be blank. How the file was understood is added to `readings`."""
    table = read_table(file.path, "correlations", file, sources)
    matrix = _matrix(table, file)
    for position, column in np.argwhere(matrix.abs().to_numpy() > 1):
        message = f"{matrix.iat[position, column]:g} is not between -1 and 1"
        table.complain([table.cells.index[position]], matrix.columns[column], message, "For percent, set `unit`")
    table.refuse_if_faulty()
    if readings is not None:
        readings += table.named_readings
    return {name: row.dropna().to_dict() for name, row in matrix.iterrows()}


def read_transitions(file: TableFile, sources: Sources, readings: list[Note]) -> pd.DataFrame:
    """Rows that sum to 1, from the best rating to default, which is the last column."""
    return _transitions(read_table(file.path, "transitions", file, sources), file, readings)


def _transitions(table: Table, file: TableFile, readings: list[Note]) -> pd.DataFrame:
    matrix = _matrix(table, file).fillna(0)
    if file.unit is None and (matrix.sum(axis=1) > 50).all():
        matrix /= 100
        table.note("percent_by_row_sums", "Rows sum to 100, so they are in percent.")
    sums = matrix.sum(axis=1)
    for row, (total, lowest) in zip(table.cells.index, zip(sums, matrix.min(axis=1), strict=True), strict=True):
        if abs(total - 1) > ROW_SUM_ROUNDING or lowest < 0:
            table.complain([row], None, f"sums to {total:.4%} or has a negative entry", "Each row must sum to 100%")
    table.refuse_if_faulty()
    if withdrawn := [name for name in matrix if header_key(name) in WITHDRAWN]:
        matrix = matrix.drop(columns=withdrawn)
        matrix = matrix.div(matrix.sum(axis=1), axis=0)
        table.note("withdrawn_ratings_spread", "Withdrawn ratings are spread over the others in proportion.")
    columns = {name_key(name): name for name in matrix}
    if unknown := [name for name in matrix.index if name_key(name) not in columns]:
        raise InputError(f"has no column for the row '{unknown[0]}'", "Label rows and columns alike", source=table.name)
    matrix = matrix.rename(index=lambda name: columns[name_key(name)])
    default = matrix.columns[-1]
    if default in matrix.index and matrix.loc[default, default] < 1 - ROW_SUM_ROUNDING:
        raise table.refusal_for(
            f"its last column, '{default}', is not default", "Order ratings from the best to default"
        )
    if (gap := 1 - matrix.sum(axis=1)).abs().max() > 1e-12:
        # The diagonal takes it, so that the published PDs stay as they are.
        for name in matrix.index:
            matrix.loc[name, name] += gap[name]
        message = f"Rounding of up to {gap.abs().max():.2%} in the row sums is put on the diagonal."
        table.note("row_sums_rounded", message)
    readings += table.named_readings
    return matrix


def read_rating_scale(file: TableFile, sources: Sources, readings: list[Note]) -> dict[str, float]:
    """The PD of each rating, from columns `rating` and `pd` or from a transition matrix."""
    columns = {name: LOAN_COLUMNS[name] for name in ("rating", "pd")}
    table = read_table(file.path, "ratings", file, sources, known_headers(columns))
    headers = match_headers(table.headers, columns, {}, "columns", table.problems)
    if "pd" not in headers and len(table.headers) > 2:
        matrix = _transitions(table, file, readings)
        return {matrix.columns[-1]: 1.0, **matrix.iloc[:, -1].to_dict()}
    rating, rate = headers.get("rating", table.headers[0]), headers.get("pd", table.headers[-1])
    names, pds = table.text(rating), Numbers(table, {rate: "rate"}).read(rate, file.unit)
    if not table.problems:
        table.complain(
            names.index[~((pds >= 0) & (pds <= 1))], rate, "is not a PD between 0 and 1", "For percent, set `unit`"
        )
    table.complain(
        names.index[names.map(name_key).duplicated(keep=False)], rating, "repeats a rating", "List each once"
    )
    table.refuse_if_faulty()
    readings += table.named_readings
    return dict(zip(names, pds.tolist(), strict=True))
