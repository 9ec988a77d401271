"""The one way in: any supported input becomes a table of cells that remember their rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import pandas as pd

from lossflow import notes
from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.bounds import Bounds
from lossflow.ingest.formats.cells import Unreadable, as_text, is_merged
from lossflow.ingest.formats.frames import frame_cells
from lossflow.ingest.formats.grid import Doubt, row_list
from lossflow.ingest.formats.kinds import read_content
from lossflow.ingest.formats.layout import find_body
from lossflow.ingest.formats.scaling import settle_scale
from lossflow.ingest.sources.controls import Controls, find_controls
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.notes import Note, Notes
from lossflow.schemas.inputs import Reading

__all__ = ["Table", "as_text", "read_table", "row_list"]


@dataclass(eq=False)
class Table:
    """Cells under their headers, indexed by row number. Text is trimmed; a blank is '' or null.

    `readings` lists what was inferred, and `problems` what is wrong, as the table is interpreted.
    `titles` holds the text of the rows above the header, where publishers often state a unit. `doubts` and
    `slipped_rows`, which have too many cells, let a refusal give one cause in place of all that follows from it.
    """

    name: str
    cells: pd.DataFrame
    reading: Reading
    separator: str | None = None
    readings: list[Note] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    slipped_rows: Collection[int | None] = ()
    controls: Controls = field(default_factory=Controls)

    @property
    def headers(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def named_readings(self) -> Notes:
        """The readings, each opening with the table's name: for a result that is made from several files."""
        return tuple(note.prefixed(self.name) for note in self.readings)

    def note(self, code: str, message: str) -> None:
        """Record how something was understood."""
        self.readings.append(notes.reading(code, message))

    def text(self, header: str) -> pd.Series:
        return as_text(self.cells[header])

    def rescale(self, header: str, unit: str, setting: str) -> None:
        """Call where a setting gives a column's unit in place of its header, for that decides on a scaling format."""
        by_header = settle_scale(self.cells[header], header, header, "its header")
        by_setting = settle_scale(self.cells[header], header, unit, setting)
        if by_header is not None and by_setting is not None:
            self.cells = self.cells.assign(**{header: by_setting.cells})
            self.readings[:] = [*(note for note in self.readings if note != by_header.note), by_setting.note]

    def complain(self, rows: Iterable[int], column: str | None, message: str, remedy: str | None) -> None:
        self.problems += [Problem(message, remedy, self.name, int(row), column) for row in rows]

    def complain_of_unreadable(self, header: str, *, gaps_allowed: bool = True) -> None:
        """Call for each column that is used: its errors and its formulas without values are then problems."""
        if self.cells[header].dtype == object:
            for row, cell in self.cells[header].items():
                if isinstance(cell, Unreadable) and not (gaps_allowed and cell.means_missing):
                    self.complain([row], header, cell.message, cell.remedy)

    def complain_of_merged_amounts(self, header: str) -> None:
        """Call for a column that is added up. Nothing says how the rows under one merged amount share it."""
        if self.cells[header].dtype == object:
            rows = [row for row, cell in self.cells[header].items() if is_merged(cell)]
            remedy = "Unmerge the cell, and give each row its own share"
            self.complain(rows, header, "has no amount of its own, for the one above is merged over it", remedy)

    def refusal(self) -> InputError:
        # A row that has slipped puts its cells in the wrong columns, and so makes whole columns look wrong too.
        misled = {None, *self.slipped_rows} if self.slipped_rows else set()
        problems = [problem for problem in self.problems if problem.column is None or problem.row not in misled]
        for rows, cause in self.doubts:
            refused = {problem.row for problem in problems}.intersection(rows)
            if 2 * len(refused) > len(rows):
                problems = [*(problem for problem in problems if problem.row not in refused), cause]
            elif not len(rows) and any(problem.row is None and problem.column is None for problem in self.problems):
                problems = [*problems, cause]
        placed = [replace(problem, source=problem.source or self.name) for problem in problems]
        return InputError(sorted(placed, key=lambda problem: problem.row or 0))

    def refusal_for(self, message: str, remedy: str) -> InputError:
        self.problems.append(Problem(message, remedy))
        return self.refusal()

    def refuse_if_faulty(self) -> None:
        if self.problems:
            raise self.refusal()

    def skip_remarks(self, headers: Iterable[str]) -> list[str]:
        """Among columns that should hold numbers, leave out those of words alone, and return the others."""
        kept = []
        for header in headers:
            text = self.text(header)
            has_words = text.str.contains(r"[A-Za-z]{4}").any()
            has_numbers = text.str.match(r"\W*\d[^A-Za-z]*(bps?)?$").any()
            if has_words and not has_numbers and not any(isinstance(cell, Unreadable) for cell in self.cells[header]):
                self.note("text_column_skipped", f"Skipped the column '{header}', which holds no numbers.")
            else:
                kept.append(header)
        return kept

    def skip(self, rows: Collection[int], code: str, kind: str) -> None:
        """Take rows out, and say as what."""
        if len(rows):
            self.cells = self.cells.drop(index=list(rows))
            self.note(code, f"Skipped as {kind}: {row_list(rows)}.")


def read_table(
    given: TableInput,
    role: str,
    reading: Reading,
    sources: Sources,
    known: Collection[str] = (),
    *,
    has_header: bool = True,
) -> Table:
    """`known` holds the keys of headers that mark the header row, and the right sheet.

    Without `has_header`, the row that would be a text file's or a sheet's header is the first of the cells, and the
    headers are `column 1`, `column 2` and so on. The setting `header_row` overrules that.
    """
    readings: list[Note] = []
    if isinstance(given, pd.DataFrame):
        source = None
        name = role
        found = given
    else:
        source = sources.open(given, role, reading)
        name = source.name
        bounds = Bounds(name, sources.limits, reading.header_row)
        found = read_content(source.content, reading, bounds, known, readings)
    if isinstance(found, pd.DataFrame):
        if len(found) > Bounds(name, sources.limits).rows:
            raise too_large(name, "rows", sources.limits)
        table = Table(name, frame_cells(found), reading, readings=readings)
        if reading.cell_range is not None:
            table.note("cell_range_unused", "It has no sheet, so the setting `cell_range` does not apply to it.")
    else:
        cells, titles, problems = find_body(found, reading, known, has_header)
        table = Table(name, cells, reading, found.separator, readings + found.readings, problems, titles, found.doubts)
        table.slipped_rows = {problem.row for problem in problems}
    if len(table.cells) > sources.limits.rows:
        raise too_large(table.name, "rows", sources.limits)
    if table.cells.empty:
        remedy = "Check the export" if reading.cell_range is None else "Check the setting `cell_range`"
        raise InputError("holds no rows of data", remedy, source=table.name)
    table.controls = find_controls(source, role, reading, sources)
    table.readings += table.controls.check_rows(table.name, len(table.cells))
    return table
