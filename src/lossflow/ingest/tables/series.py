"""Wide tables of time series: a period column, then a column a series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.formats.headers import find_header, known_headers, match_headers
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.periods import parse_moment, period_name, read_periods
from lossflow.notes import Notes
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.inputs import TableFile

PERIOD = {"period": HISTORY_COLUMNS["period"]}
_SUMMARY = (
    r"\W*((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|st(an)?d\.?(ard)? ?dev(iation)?)\b.*"
)


@dataclass(frozen=True, eq=False)
class Series:
    """Values indexed by each period's last month (year × 12 + month − 1); periods are `months` long.

    `readings` say how its file was understood, and open with the file's name.
    """

    values: pd.DataFrame
    months: int
    readings: Notes = ()

    def by_year(self, year_end_month: int = 12) -> pd.api.typing.DataFrameGroupBy:
        return self.values.groupby((self.values.index - year_end_month) // 12 + 1)

    def yearly_mean(self, year_end_month: int = 12) -> pd.DataFrame:
        """Means over complete years; NaN for any other."""
        years = self.by_year(year_end_month)
        return years.mean().where(years.count() == 12 // self.months)


def periods_of(table: Table, header: str) -> tuple[pd.Series, int]:
    """Read the period column, after taking out rows of totals and averages."""
    is_summary = table.text(header).str.fullmatch(_SUMMARY, case=False)
    table.skip(table.cells.index[is_summary], "summaries_skipped", "a summary")
    return read_periods(table, table.text(header), header)


def refuse_repeats(table: Table, keys: pd.DataFrame, header: str, months: int) -> None:
    for row, period in keys.iloc[:, 0][keys.duplicated(keep=False)].items():
        table.complain([row], header, f"the period {period_name(period, months)} repeats", "Give each period once")


def upright(table: Table) -> None:
    """Turn a table whose periods run across the top."""
    headers = table.headers
    if len(headers) > 2 and all(map(parse_moment, headers[1:])) and not parse_moment(table.text(headers[0]).iloc[0]):
        names = table.text(headers[0])
        if names.duplicated().any():
            raise InputError("names a series twice", "Give each once", source=table.name, column=headers[0])
        turned = table.cells[headers[1:]].set_axis(names).T.rename_axis("period").reset_index()
        table.cells = turned.set_axis(pd.RangeIndex(2, len(turned) + 2))
        table.note("table_transposed", "Periods run across the top, so rows and columns are swapped, in messages too.")


def read_series(
    file: TableFile, role: str, sources: Sources, names: Sequence[str] = (), kind: str = "number"
) -> Series:
    """The named series of a wide table, or all of them."""
    table = read_table(file.path, role, file, sources, known_headers(PERIOD, names))
    upright(table)
    period = match_headers(table.headers, PERIOD, {}, "columns", table.problems).get("period", table.headers[0])
    wanted = {name: find_header(table.headers, name, f"that names the {role} series", table.problems) for name in names}
    headers = {name: header for name, header in wanted.items() if header} or {
        h: h for h in table.headers if h != period
    }
    periods, months = periods_of(table, period)
    refuse_repeats(table, periods.to_frame(), period, months)
    numbers = Numbers(table, dict.fromkeys(headers.values(), kind))
    values = pd.DataFrame(
        {name: numbers.read(header, file.unit) for name, header in headers.items()}, periods.to_numpy()
    )
    for name, header in headers.items():
        table.complain(periods.index[np.isinf(values[name].to_numpy())], header, "is infinite", "Correct the cell")
    table.refuse_if_faulty()
    return Series(values.sort_index(), months, table.named_readings)
