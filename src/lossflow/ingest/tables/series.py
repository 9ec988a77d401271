"""Wide tables of time series: a period column, then a column a series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from lossflow.ingest.formats.headers import find_header, known_headers
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.contents import quoted, without_remarks
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.periods import FREQUENCIES
from lossflow.ingest.tables.remedies import settings_under
from lossflow.ingest.tables.timeline import PERIOD, choose_period, read_timeline, skip_other_rows, upright
from lossflow.notes import Note, Notes, reading, warning
from lossflow.schemas.inputs import TableFile

Months = TypeVar("Months", int, pd.Index)
ONE_BLOCK = "Give each period once, or choose one block of the table with the setting `cell_range`"


@dataclass(frozen=True, eq=False)
class Series:
    """Values indexed by each period's last month (year × 12 + month − 1); periods are `months` long.

    `readings` say how its file was understood, and open with the file's name. `titles` stood above its table.
    """

    values: pd.DataFrame
    months: int
    readings: Notes = ()
    titles: str = ""

    def by_year(self, year_end_month: int = 12) -> pd.api.typing.DataFrameGroupBy:
        return self.values.groupby(year_of(self.values.index, year_end_month))

    def yearly_mean(self, year_end_month: int = 12) -> pd.DataFrame:
        """Means over complete years; NaN for any other."""
        years = self.by_year(year_end_month)
        return years.mean().where(years.count() == 12 // self.months)

    def averaging_readings(self, subject: str, year_end_month: int = 12) -> list[Note]:
        """What `yearly_mean` does to it, if anything."""
        if self.months == 12:
            return []
        counts = self.by_year(year_end_month).count()
        incomplete = counts.index[((counts > 0) & (counts < 12 // self.months)).any(axis=1)]
        left_out = f" Incomplete years are left out: {', '.join(map(str, incomplete))}." if len(incomplete) else ""
        message = f"A year of {subject} is the mean of its {FREQUENCIES[self.months]}s.{left_out}"
        return [reading("periods_averaged", message)]


def year_of(month_index: Months, year_end_month: int) -> Months:
    """A year is named after the calendar year in which it ends."""
    return (month_index - year_end_month) // 12 + 1


def read_series(
    file: TableFile,
    role: str,
    sources: Sources,
    names: Sequence[str] = (),
    kind: str = "number",
    *,
    setting: str | None = None,
    given: TableInput | None = None,
) -> Series:
    """The named series of a wide table, or all of them.

    `setting` is where the settings hold `file`, for remedies. `given` is read in place of its path.
    """
    with settings_under(setting):
        table, period = open_series(file, role, sources, names, given)
        timeline = read_timeline(table, period)
        if (repeats := timeline.repeats()).any():
            table.problems.append(timeline.repeat_problem(table, repeats.index[repeats], ONE_BLOCK))
        headers = series_headers(table, period, names, f"that names the {role} series")
        values = read_values(table, headers, kind).set_axis(timeline.periods.to_numpy())
    if file.unit not in (None, "fraction"):
        message = "The setting `unit` is not used: these values are no rates, and are taken as they stand."
        table.readings.append(warning("unit_not_used", message))
    return Series(values.sort_index(), timeline.months, table.named_readings, " ".join(table.titles))


def open_series(
    file: TableFile, role: str, sources: Sources, names: Sequence[str], given: TableInput | None
) -> tuple[Table, str]:
    """The table with only its rows of data, and the header of its periods."""
    known = known_headers(PERIOD, [*names, *file.columns.values()])
    table = read_table(file.path if given is None else given, role, file, sources, known)
    period = choose_period(table, None if upright(table) else file.columns.get("period"))
    skip_other_rows(table, period)
    return table, period


def series_headers(table: Table, period: str, names: Sequence[str], setting: str) -> dict[str, str]:
    """Each named series' header, or without names, each header of numbers."""
    if names:
        headers = {name: find_header(table.headers, name, setting, table.problems) or "" for name in names}
    else:
        kept = without_remarks(table, (header for header in table.headers if header != period))
        headers = {header: header for header in kept}
    if not headers:
        raise table.refusal_for("holds no column of numbers", "Give a period column, then a column a series")
    table.refuse_if_faulty()
    return headers


def read_values(table: Table, headers: dict[str, str], kind: str) -> pd.DataFrame:
    """A column for each name, by row number."""
    numbers = Numbers(table, dict.fromkeys(headers.values(), kind))
    values = pd.DataFrame({name: numbers.read(header) for name, header in headers.items()}, table.cells.index)
    in_percent = []
    for name, header in headers.items():
        table.complain(values.index[np.isinf(values[name])], header, "is infinite", "Correct the cell")
        column = numbers.columns[header]
        if any(cell.unit for cell in column.cells):
            in_percent.append(header)
            bare = (values[name].abs() > 0) & pd.isna(column.each("unit", object))
            message = "some cells carry % or bp and this one does not"
            table.complain(values.index[bare], header, message, "Write the column in one way")
    table.refuse_if_faulty()
    if in_percent:
        table.note("percent_as_fractions", f"Cells in percent become fractions, 5% as 0.05: {quoted(in_percent)}.")
    return values
