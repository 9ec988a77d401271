"""The settings that a strange matrix or rating scale calls for."""

from __future__ import annotations

from collections.abc import Iterator

from lossflow.ingest.advice import Advice
from lossflow.ingest.formats.headers import header_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.contents import holds_numbers, is_word, numbers_in, quoted, title_unit
from lossflow.ingest.tables.matrices import open_matrix, read_correlations
from lossflow.ingest.tables.matrix_layout import header_cells
from lossflow.ingest.tables.rates import has_signs
from lossflow.ingest.tables.scales import SCALE_HEADERS, is_matrix, scale_headers
from lossflow.schemas.inputs import TableFile

SCALE = ("portfolio", "ratings_file")
# Only an example of an answer: the agencies' usual eight columns.
WHOLE_GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]


def advise_transitions(file: TableFile, sources: Sources) -> Iterator[Advice]:
    """A matrix gives the PDs by itself. Migration also needs what only the user knows."""
    table = open_matrix(file, "transitions", sources)
    labels = _labels_to_ask(table)
    reason = "A transition matrix: its default column gives the PD of a loan that has only a rating."
    yield Advice((*SCALE, "path"), file.path, reason, "guess")
    if labels:
        reason = f"What are its {len(labels)} columns, in their order, with default and NR? It does not name them."
        yield Advice((*SCALE, "labels"), labels, reason, "question")
    migration = {
        "transitions_file": {"path": file.path, "labels": labels} if labels else file.path,
        "spreads": {"each rating": 0.01},
        "duration": 4,
    }
    reason = "For the migration engines: what is each rating's credit spread, as a fraction, and the loans' duration?"
    yield Advice(("migration",), migration, reason, "question")


def _labels_to_ask(table: Table) -> list[str]:
    """An example of labels, for a matrix that has no names on either side."""
    columns = [header for header in table.headers if holds_numbers(table.text(header))]
    has_row_labels = len(columns) < len(table.headers)
    if any(map(is_word, header_cells(table))) or (has_row_labels and len(columns) == len(table.cells)):
        return []
    if len(columns) == len(WHOLE_GRADES):
        return WHOLE_GRADES
    return [f"column {position}" for position in range(1, len(columns) + 1)]


def advise_scale(file: TableFile, sources: Sources) -> Iterator[Advice]:
    table = open_matrix(file, "ratings", sources, None, SCALE_HEADERS)
    if is_matrix(table, file):
        yield from advise_transitions(file, sources)
        return
    yield Advice((*SCALE, "path"), file.path, "It gives each rating's PD.", "found")
    headers = scale_headers(table, file, [])
    rating = headers.get("rating", table.headers[0])
    of_numbers = [header for header in table.headers if header != rating and holds_numbers(table.text(header))]
    rate = headers.get("pd")
    if rate is None and of_numbers:
        rate = of_numbers[0]
        if len(of_numbers) > 1 and len(table.cells) > 1:
            reason = f"Which of {quoted(of_numbers)} is the one-year PD?"
            yield Advice((*SCALE, "columns", "pd"), rate, reason, "question")
        elif len(table.headers) > 2 and len(of_numbers) == 1:
            yield Advice((*SCALE, "columns", "pd"), rate, "It is the only column of numbers.", "guess")
    if rate is None or header_unit(rate) or has_signs(table, rate):
        return
    highest = max(numbers_in(table, header).max() for header in ([rate] if "pd" in headers else of_numbers))
    if stated := title_unit(table.titles):
        yield Advice((*SCALE, "unit"), stated, "The title says so.", "found" if highest > 1 else "guess")
    elif highest > 1:
        unit = "percent" if highest <= 100 else "basis_points"
        yield Advice((*SCALE, "unit"), unit, f"PDs go up to {highest:g}, which is no fraction.", "guess")
    elif highest < 1:
        reason = f"Is the highest PD, {highest:g}, a fraction or in percent? Unless set, it is a fraction."
        yield Advice((*SCALE, "unit"), "percent", reason, "question")


def advise_correlations(file: TableFile, sources: Sources) -> Iterator[Advice]:
    """Only a matrix of asset correlations, whose diagonal is below 1, has a place in the settings."""
    matrix = read_correlations(file, sources)
    if any(row.get(name, 1) < 1 for name, row in matrix.items()):
        reason = "Its diagonal is below 1, as that of the asset correlations within and between sectors is."
        yield Advice(("calibration", "assets", "correlations_file", "path"), file.path, reason, "guess")
        yield Advice(("calibration", "route"), "assets", "Should the calibration rest on this matrix?", "question")
