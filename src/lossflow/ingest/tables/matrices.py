"""Correlation matrices, transition matrices and rating scales.

Each reader adds to `readings` how its file was understood. `setting` is where the settings or parameters hold
`file`, for remedies, and `given` is read in place of its path.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from lossflow.frames import TEXT
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.matrix_layout import Layout, find_layout, has_no_header, header_cells
from lossflow.ingest.tables.numbers import Numbers, parse_cell
from lossflow.ingest.tables.remedies import settings_under
from lossflow.ingest.tables.scales import SCALE_HEADERS, is_matrix, rating_scale, scale_has_no_header
from lossflow.ingest.tables.transitions import transition_matrix
from lossflow.notes import Note
from lossflow.schemas.inputs import TableFile, Unit


def open_matrix(
    file: TableFile, role: str, sources: Sources, given: TableInput | None = None, known: Collection[str] = ()
) -> Table:
    """The table with all its rows of numbers, whether or not it has a header."""
    location = file.path if given is None else given
    # With `labels` it is a matrix, whose first row need be no header.
    table = read_table(location, role, file, sources, () if file.labels else known)
    is_scale = bool(known) and not is_matrix(table, file)
    if scale_has_no_header(table, file) if is_scale else has_no_header(table, file.labels):
        table = read_table(location, role, file, sources, known, has_header=False)
    if not any(header_cells(table)):
        table.note("no_header", "The first row holds numbers, so it is read as data and not as a header.")
    table.readings += table.controls.check_matrix(table.name, len(table.cells))
    return table


def read_correlations(
    file: TableFile,
    sources: Sources,
    readings: list[Note] | None = None,
    *,
    setting: str | None = None,
    given: TableInput | None = None,
) -> dict[str, dict[str, float]]:
    """A nested map; one triangle may be blank."""
    with settings_under(setting):
        table = open_matrix(file, "correlations", sources, given)
        matrix = _correlations(find_layout(table, file.labels, square=True), file.unit)
    if readings is not None:
        readings += table.named_readings
    return {name: row.dropna().to_dict() for name, row in matrix.iterrows()}


def _correlations(layout: Layout, unit: Unit | None) -> pd.DataFrame:
    table = layout.table
    _clear_placeholders(layout)
    numbers = Numbers(table, dict.fromkeys(layout.columns, "rate"))
    columns = {name: numbers.read(header, unit, dash="zero") for header, name in layout.columns.items()}
    table.refuse_if_faulty()
    matrix = pd.DataFrame(columns, list(layout.rows))
    diagonal = [matrix.loc[name, name] for name in matrix.index if name in matrix]
    if unit is None and diagonal and all(value == 100 for value in diagonal):
        table.note("percent_by_diagonal", "The diagonal is 100, so the correlations are in percent.")
        matrix /= 100
    beyond = np.argwhere(matrix.abs().to_numpy() > 1)
    if len(beyond):
        row, column = beyond[0]
        more = f", nor are {len(beyond) - 1:,} more" if len(beyond) > 1 else ""
        # With ones on its diagonal, the matrix is not in percent.
        may_be_percent = unit is None and 1 not in diagonal and matrix.abs().max().max() <= 100
        remedy = "If all are in percent, set `unit` to percent" if may_be_percent else "Correct the cell"
        message = f"{matrix.iat[row, column]:g} is not between -1 and 1{more}"
        table.complain([table.cells.index[row]], list(layout.columns)[column], message, remedy)
    table.refuse_if_faulty()
    return matrix


def _clear_placeholders(layout: Layout) -> None:
    """Dashes or zeros that fill a whole triangle, or dashes on the whole diagonal, are no correlations."""
    table = layout.table
    headers = list(layout.columns)
    place = {name: position for position, name in enumerate(layout.columns.values())}
    if set(layout.rows) != set(place):
        return
    above = np.arange(len(place)) - layout.rows.map(place).to_numpy()[:, None]
    texts = pd.DataFrame({header: table.text(header) for header in headers})
    dashes = [text for text in pd.unique(texts.to_numpy().ravel()) if len(text) < 3 and parse_cell(text).dash]
    is_dash = texts.isin(dashes).to_numpy()
    is_nil = is_dash | texts.apply(lambda column: column.str.fullmatch(r"0([.,]0*)? ?%?")).to_numpy(bool)
    cleared = is_dash & (above == 0) if is_dash[above == 0].all() else np.zeros_like(is_dash)
    for triangle, mirror in ((above > 0, above < 0), (above < 0, above > 0)):
        if is_nil[triangle].all() and (~is_nil & (texts != "").to_numpy())[mirror].any():
            cleared |= triangle
    if cleared.any():
        for position, header in enumerate(headers):
            column = table.cells[header]
            table.cells[header] = column.mask(cleared[:, position], "" if column.dtype == TEXT else None)
        table.note("placeholders_as_blank", "Dashes or zeros that fill a triangle or the diagonal are read as blanks.")


def read_transitions(
    file: TableFile,
    sources: Sources,
    readings: list[Note],
    *,
    setting: str = "migration.transitions_file",
    given: TableInput | None = None,
) -> pd.DataFrame:
    """Rows that sum to 1, from the best rating to default, which is the last column."""
    with settings_under(setting):
        table = open_matrix(file, "transitions", sources, given)
        matrix = transition_matrix(find_layout(table, file.labels, square=False), file.unit)
    readings += table.named_readings
    return matrix


def read_rating_scale(
    file: TableFile, sources: Sources, readings: list[Note], *, given: TableInput | None = None
) -> dict[str, float]:
    """The PD of each rating, from a column of ratings and one of PDs, or from a transition matrix."""
    with settings_under("portfolio.ratings_file"):
        table = open_matrix(file, "ratings", sources, given, {*SCALE_HEADERS, *map(header_key, file.columns.values())})
        if is_matrix(table, file):
            matrix = transition_matrix(find_layout(table, file.labels, square=False), file.unit)
            scale = {matrix.columns[-1]: 1.0, **matrix.iloc[:, -1].to_dict()}
        else:
            scale = rating_scale(table, file)
    readings += table.named_readings
    return scale
