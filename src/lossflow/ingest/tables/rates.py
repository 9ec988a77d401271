"""A history's columns of rates and counts: their unit, and whether they can be what they are taken for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import header_unit
from lossflow.ingest.formats.money import SIZES, amount_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.cohorts import SCALE_WORDS
from lossflow.ingest.tables.contents import holds_counts, numbers_in, quoted, title_unit
from lossflow.ingest.tables.numbers import DIVISOR, Numbers
from lossflow.ingest.tables.unit_columns import UnitColumn
from lossflow.notes import warning
from lossflow.schemas.history import LOWEST_RATE, OBSERVATION_COLUMNS
from lossflow.schemas.inputs import Unit
from lossflow.schemas.loans import breaches

# Hardly any sector defaults at this rate on average, while recoveries seldom lie below it.
HIGH_DEFAULT_RATE = 0.15


class Observations:
    """Reads columns, given as header → `default_rate`, `defaults` or `obligors`.

    A faulty cell becomes NaN, with a problem on the table, which counts only if its year is used. A doubt about the
    unit concerns every year, and goes to `unit_problems`.
    """

    def __init__(
        self,
        table: Table,
        roles: Mapping[str, str],
        unit: Unit | None,
        described: Mapping[str, str],
        unit_column: UnitColumn | None = None,
    ) -> None:
        self.table = table
        self.roles = roles
        self.rate_headers = [header for header, role in roles.items() if role == "default_rate"]
        self.unit_problems: list[Problem] = []
        self.units = dict.fromkeys(roles, unit) if unit else self._units_beside(described, unit_column)
        self.unitless = [header for header in self.rate_headers if not self._has_unit(header)]

    def read(self, rows: pd.Index, *, are_recoveries: bool) -> pd.DataFrame:
        """The given rows, as fractions and as numbers of obligors. In recoveries, high rates are no surprise."""
        table = self.table
        numbers = Numbers(table, {header: OBSERVATION_COLUMNS[role].kind for header, role in self.roles.items()})
        dash = usual_dash(table, self.roles)
        columns = {header: numbers.read(header, self.units.get(header), "history.unit", dash) for header in self.roles}
        cells = pd.DataFrame(columns, table.cells.index).loc[rows]
        for header in self.roles:
            if header not in self.rate_headers and (scale := amount_unit(header).scale):
                cells[header] *= SIZES[scale]
                table.note("counts_scaled", f"In {SCALE_WORDS[scale]}, by the header: '{header}'.")
        if not self.unit_problems:
            self._question_unit(cells, are_recoveries)
        for breach in breaches(cells, {header: OBSERVATION_COLUMNS[role] for header, role in self.roles.items()}):
            table.complain([breach.row], breach.column, *self._fault(breach.column, breach.value))
            cells.loc[breach.row, breach.column] = np.nan
        return cells

    def question_bare_series(self, rates: pd.DataFrame) -> None:
        """Beside series that state a unit, one without may lack it by a slip. `rates` are without recoveries."""
        bare = [header for header in self.unitless if header in rates]
        if not bare or len(self.unitless) == len(self.rate_headers):
            return
        message = f"Read as fractions, though other series state a unit: {quoted(bare)}."
        self.table.note("fractions_beside_units", message)
        for header in bare:
            if (mean := rates[header].mean()) > HIGH_DEFAULT_RATE:
                message = f"'{header}' names no unit, unlike other series, and as fractions it averages {mean:.0%}."
                remedy = "If it is in percent, end its header with (%)."
                self.table.readings.append(warning("unit_in_doubt", f"{message} {remedy}"))

    def _has_unit(self, header: str) -> bool:
        if self.units.get(header) or header_unit(header):
            return True
        return has_signs(self.table, header)

    def _units_beside(self, described: Mapping[str, str], column: UnitColumn | None) -> dict[str, Unit | None]:
        """From a column or a row of units, or from a title. A title may be about more than the bare numbers."""
        table = self.table
        bare = [header for header in self.rate_headers if not header_unit(header) and not has_signs(table, header)]
        in_title = title_unit(table.titles)
        is_certain = in_title is not None and (
            any(re.match(r"(?i)\W*units?\b", title) and title_unit([title]) for title in table.titles)
            or any(numbers_in(table, header).max() > 1 for header in bare)
        )
        units = self._units_by_column(column, bare) if column and self.rate_headers else {}
        for place, unit_of in (
            ("row of units", {header: title_unit([described.get(header, "")]) for header in bare}),
            ("title", dict.fromkeys(bare if is_certain else (), in_title)),
        ):
            for unit in dict.fromkeys(filter(None, unit_of.values())):
                if headers := [header for header in unit_of if unit_of[header] == unit and header not in units]:
                    units |= dict.fromkeys(headers, unit)
                    table.note(f"{unit}_by_title", f"In {unit.replace('_', ' ')}, by the {place}: {quoted(headers)}.")
        if in_title and set(bare) - set(units):
            warn_of_unit(table, f"The title speaks of {in_title.replace('_', ' ')}, but no rate is above 1")
        return units

    def _units_by_column(self, column: UnitColumn, bare: list[str]) -> dict[str, Unit | None]:
        table = self.table
        in_headers = set(map(header_unit, self.rate_headers)) - {None}
        if not bare:
            if in_headers and column.units - {None, *in_headers}:
                message = f"The {column}, but the rates are read as their header says. Decide with history.unit."
                table.readings.append(warning("unit_in_doubt", message))
            return {}
        if len(column.units) > 1:
            remedy = "Keep the series of one unit with history.sectors, or write % or bp after each rate"
            self.unit_problems.append(Problem(f"its rates are not in one unit, for the {column}", remedy))
            return {}
        [unit] = column.units
        if unit is None:
            message = f"The {column}, which is no known unit of rates. Set history.unit to say what they are."
            table.readings.append(warning("unit_in_doubt", message))
            return {}
        table.note("unit_by_column", f"The {column}, and that is the unit of {quoted(bare)}.")
        return dict.fromkeys(bare, unit)

    def _question_unit(self, cells: pd.DataFrame, are_recoveries: bool) -> None:
        """Find what is wrong with whole columns, so that their cells are not blamed one by one."""
        # A cell that is too large for any unit is a fault of its own.
        rates = cells[self.rate_headers].where(lambda values: values <= DIVISOR["basis_points"])
        whole = [header for header in rates if holds_counts(self.table, header) and cells[header].count() > 2]
        too_high = [header for header in self.unitless if rates[header].max() > 1]
        counts = [header for header in whole if cells[header].median() > 1]
        if counts:
            others_are_scaled = len(whole) == len(self.rate_headers) or bool(set(too_high) - set(whole))
            may_be_scaled = set(counts) <= set(self.unitless) and others_are_scaled
            self.unit_problems.append(self._counts_problem(counts, may_be_scaled))
        elif too_high:
            self.unit_problems.append(self._percent_problem(rates[too_high]))
        elif falling := [header for header in rates if (rates[header] < 0).sum() > max(1, rates[header].count() / 2)]:
            message = f"{quoted(falling)} cannot hold default rates, being negative more often than not"
            self.unit_problems.append(Problem(message, "List the series of default rates in history.sectors"))
        elif len(self.unitless) == len(self.rate_headers) > 0 and rates.mean().min() > HIGH_DEFAULT_RATE:
            if not are_recoveries:
                warn_of_unit(self.table, f"Every series averages over {HIGH_DEFAULT_RATE:.0%}")
        elif len(whole) < len(self.rate_headers) and (odd := [name for name in whole if rates[name].max() > 0.01]):
            message = (
                f"Whole numbers beside decimals are read as rates in {quoted(odd)}. "
                "If they are counts, list the other series in history.sectors."
            )
            self.table.readings.append(warning("counts_as_rates", message))

    def _counts_problem(self, headers: Sequence[str], may_be_scaled: bool) -> Problem:
        remedy = "Name counts in history.columns, as defaults and obligors, or list only the rates in history.sectors"
        if may_be_scaled:
            remedy += ". If they are rates in percent or basis points, say so with history.unit"
        return Problem(f"there are whole numbers, not rates from 0 to 1, in {quoted(headers)}", remedy)

    def _percent_problem(self, rates: pd.DataFrame) -> Problem:
        header = rates.columns[0]
        row = int(rates.index[rates[header] > 1][0])
        count = int((rates > 1).sum().sum())
        message = "a rate is above 1" + (f", and so are {count - 1:,} more" if count > 1 else "")
        unit = "percent" if rates.max().max() <= 100 else "basis_points"
        # The setting would overrule the headers of the other columns.
        other_units = {header_unit(other) for other in self.rate_headers} - {None, unit}
        for_all = "" if other_units else f"If all rates are in {unit.replace('_', ' ')}, set history.unit to {unit}. "
        sign = "(%)" if unit == "percent" else "(bp)"
        remedy = (
            f"{for_all}If only some columns are in {unit.replace('_', ' ')}, end their headers with {sign}. "
            "If they are fractions, correct the cell"
        )
        return Problem(message, remedy, row=row, column=header)

    def _fault(self, header: str, value: float) -> tuple[str, str]:
        if header not in self.rate_headers:
            return f"{value:g} is no count", "Correct the cell"
        if value > 1:
            return "a rate is above 100%", "Correct the cell"
        message = f"a rate is below {LOWEST_RATE:.0%}, which is too low for net recoveries"
        for_percent = ". If rates are in percent, set history.unit to percent" if header in self.unitless else ""
        return message, f"Correct the cell, or leave it blank if it stands for a missing value{for_percent}"


def has_signs(table: Table, header: str) -> bool:
    """Whether its cells carry their unit, in a sign or in a workbook's format."""
    column = Numbers(table, {header: "rate"}).columns[header]
    return any(cell.unit for cell in column.cells)


def usual_dash(table: Table, headers: Iterable[str]) -> str | None:
    """A dash is nil, unless the table also writes zeros: then it may well mean unknown."""
    return None if any(table.text(header).str.fullmatch(r"0([.,]0*)? ?%?").any() for header in headers) else "zero"


def warn_of_unit(table: Table, sign: str) -> None:
    message = f"{sign}. The rates are read as fractions, 0.5 as 50%. Set history.unit to say what they are."
    table.readings.append(warning("unit_in_doubt", message))
