"""One table of a history, wide or long, to its series and their faults."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import header_key, known_headers, without_unit
from lossflow.ingest.formats.money import amount_unit
from lossflow.ingest.formats.table import Table, row_list
from lossflow.ingest.tables.contents import numbers_in, quoted, rough_numbers, without_remarks
from lossflow.ingest.tables.history_forms import COUNTS, is_long, known_columns, unknown_long_form
from lossflow.ingest.tables.rates import Observations, warn_of_unit
from lossflow.ingest.tables.series import ONE_BLOCK, Series
from lossflow.ingest.tables.timeline import Timeline, choose_period, read_timeline, skip_other_rows, upright
from lossflow.ingest.tables.unit_columns import find_unit_column
from lossflow.models.core.names import name_key
from lossflow.notes import warning
from lossflow.schemas.inputs import HistorySettings
from lossflow.schemas.loans import LOAN_COLUMNS

RECOVERY_HEADERS = known_headers({"recovery": LOAN_COLUMNS["recovery"]})
# A published rate is rounded, often to a tenth of a percent, and may allow for withdrawals.
RATE_ROUNDING = 5e-4
RATE_SHARE = 0.02


@dataclass(frozen=True)
class Fault:
    """A problem that refuses the history only if its period is used. One without a period concerns them all."""

    problem: Problem
    period: int | None


@dataclass(frozen=True, eq=False)
class Observed:
    """One series: columns `rate` and `obligors` by month index. `counted` rates come from counts.

    `end_month` is set where the series itself says in which month its years end.
    """

    name: str
    source: str
    series: Series
    counted: bool = False
    faults: tuple[Fault, ...] = ()
    end_month: int | None = None


class Found(NamedTuple):
    """The series that the settings want, and the names of the others."""

    series: list[Observed]
    left_out: list[str]


def renamed(name: str, settings: HistorySettings) -> str:
    return next((new for old, new in settings.sector_map.items() if name_key(old) == name_key(name)), name)


def is_listed(name: str, settings: HistorySettings) -> bool:
    """Whether `sectors` names the series, by its own name or its new one."""
    return not set(map(name_key, settings.sectors)).isdisjoint(map(name_key, (name, renamed(name, settings))))


def _is_wanted(name: str, settings: HistorySettings) -> bool:
    return not settings.sectors or is_listed(name, settings) or _may_be_recoveries(name, settings)


def _may_be_recoveries(name: str, settings: HistorySettings) -> bool:
    if not settings.recovery:
        return header_key(name) in RECOVERY_HEADERS
    return not set(map(name_key, settings.recovery.values())).isdisjoint(map(name_key, (name, renamed(name, settings))))


def observe(table: Table, settings: HistorySettings) -> Found:
    """What is wrong with the table as a whole is raised."""
    is_turned = upright(table, settings.columns.get("sector"), with_units=settings.unit is None)
    period = choose_period(table, None if is_turned else settings.columns.get("period"))
    described = skip_other_rows(table, period)
    unmatched: list[Problem] = []
    columns = {} if is_turned else known_columns(table, period, settings, unmatched)
    unknown_form = None if is_long(columns) else unknown_long_form(table, period, columns)
    if is_long(columns) or unknown_form:
        table.problems += unmatched or filter(None, [unknown_form])
        table.refuse_if_faulty()
        return _long(table, settings, period, columns, described)
    counts = [columns[name] for name in COUNTS if name in columns]
    return _wide(table, settings, period, counts, described)


def _placed(table: Table, problem: Problem, timeline: Timeline) -> Fault:
    period = timeline.periods.get(problem.row)
    return Fault(replace(problem, source=table.name), None if period is None else int(period))


def _repeat_faults(table: Table, timeline: Timeline, keys: pd.Series | None, remedy: str) -> list[Fault]:
    """The same problem for each period that repeats, so that it is told once."""
    repeats = timeline.repeats(keys)
    if not repeats.any():
        return []
    problem = timeline.repeat_problem(table, repeats.index[repeats], remedy)
    return [Fault(problem, int(period)) for period in timeline.periods[repeats].unique()]


def _read(observations: Observations, rows: pd.Index, left_out: list[pd.Series], are_recoveries: bool) -> pd.DataFrame:
    """`left_out` are the cells of series that are not wanted, which may still tell of the unit."""
    table = observations.table
    cells = observations.read(rows, are_recoveries=are_recoveries)
    if observations.unit_problems:
        table.problems = list(observations.unit_problems)
        raise table.refusal()
    if observations.unitless and any(_could_be_percent(rough_numbers(texts)) for texts in left_out):
        warn_of_unit(table, "Series that history.sectors leaves out have values above 1")
    return cells


def _could_be_percent(numbers: pd.Series) -> bool:
    return bool(((numbers > 1) & (numbers % 1 > 0)).sum() > 1 and numbers.max() <= 100)


def _wide(table: Table, settings: HistorySettings, period: str, counts: list[str], described: dict[str, str]) -> Found:
    timeline = read_timeline(table, period)
    if counts:
        table.note("count_column_skipped", f"Skipped as counts, which give no rate by themselves: {quoted(counts)}.")
    series = [header for header in table.headers if header not in (period, *counts)]
    left_out = [header for header in series if not _is_wanted(without_unit(header), settings)]
    headers = without_remarks(table, (header for header in series if header not in left_out))
    for name in dict.fromkeys(header.removesuffix(" (2)") for header in series if header.endswith(" (2)")):
        if name in headers:
            table.problems.append(Problem("two columns have this name", "Rename one, or remove it", column=name))
    table.refuse_if_faulty()
    unused = [header for header in series if header not in headers]
    unit_column = find_unit_column(table, unused, pd.Series(0, table.cells.index))
    observations = Observations(table, dict.fromkeys(headers, "default_rate"), settings.unit, described, unit_column)
    sectors = [header for header in headers if not _may_be_recoveries(header, settings)]
    rates = _read(observations, table.cells.index, [table.text(header) for header in left_out], not sectors)
    observations.question_bare_series(rates[sectors])
    repeats = _repeat_faults(table, timeline, None, ONE_BLOCK)
    faults = [_placed(table, problem, timeline) for problem in table.problems]
    observed = [
        Observed(
            without_unit(header),
            table.name,
            _series(pd.DataFrame({"rate": rates[header], "obligors": np.nan}), timeline),
            faults=(*repeats, *(fault for fault in faults if fault.problem.column == header)),
        )
        for header in headers
    ]
    return Found(observed, left_out)


def _series(frame: pd.DataFrame, timeline: Timeline) -> Series:
    frame = frame.set_axis(timeline.periods[frame.index].to_numpy())
    return Series(frame[~frame.index.duplicated()].dropna(subset="rate").sort_index(), timeline.months)


def _long(
    table: Table, settings: HistorySettings, period: str, columns: dict[str, str], described: dict[str, str]
) -> Found:
    names = _sector_names(table, columns)
    is_wanted = names.map({name: name == "" or _is_wanted(name, settings) for name in names.unique()}).astype(bool)
    left_out = list(names[~is_wanted].unique())
    if not is_wanted.any():
        return Found([], left_out)
    names = names[is_wanted]
    timeline = read_timeline(replace(table, cells=table.cells[is_wanted]), period)
    counted = _is_counted(table, settings, columns, timeline)
    used = COUNTS if counted else [name for name in ("default_rate", "obligors") if name in columns]
    others = [header for header in table.headers if header not in (period, *columns.values())]
    unit_column = None if counted or settings.unit else find_unit_column(table, others, names)
    if unused := [header for header in others if unit_column is None or header != unit_column.header]:
        table.note("columns_not_used", f"The table is in the long form. Not used: {quoted(unused)}.")
    observations = Observations(table, {columns[name]: name for name in used}, settings.unit, described, unit_column)
    unwanted = [] if counted else [table.text(columns["default_rate"])[~is_wanted]]
    are_recoveries = all(_may_be_recoveries(name, settings) for name in names.unique())
    cells = _read(observations, names.index, unwanted, are_recoveries)
    frame = _rates_and_sizes(table, cells, columns, counted)
    table.complain(names.index[names == ""], columns.get("sector"), "the sector is blank", "Fill it in")
    faults = [_placed(table, problem, timeline) for problem in table.problems]
    remedy = f"{ONE_BLOCK}. If another column tells the series apart, name it with history.columns.sector"
    observed = []
    keys = names.map(name_key)
    repeats = _repeat_faults(table, timeline, keys, remedy)
    for _, part in frame.groupby(keys, sort=False):
        own = [fault for fault in faults if fault.problem.row is None or fault.problem.row in part.index]
        series = _series(part, timeline)
        observed.append(Observed(names[part.index[0]], table.name, series, counted, (*repeats, *own)))
    return Found(observed, left_out)


def _sector_names(table: Table, columns: dict[str, str]) -> pd.Series:
    if "sector" in columns:
        table.complain_of_unreadable(columns["sector"], gaps_allowed=False)
        return table.text(columns["sector"])
    name = PurePath(table.name).name.split(".")[0]
    table.note("sector_from_file_name", f"No column names a sector, so the one series is called '{name}'.")
    return pd.Series(name, table.cells.index)


def _is_counted(table: Table, settings: HistorySettings, columns: dict[str, str], timeline: Timeline) -> bool:
    """Counts give a rate unrounded. They yield to a column of rates that the settings name, where the two differ."""
    if not set(COUNTS) <= set(columns):
        if "defaults" in columns:
            table.note(
                "count_column_skipped", f"Skipped as counts, which lack their obligors: '{columns['defaults']}'."
            )
        return False
    if "default_rate" not in columns:
        return True
    header = columns["default_rate"]
    differing = _rows_that_differ(table, columns, timeline)
    if len(differing) and "default_rate" in settings.columns and "defaults" not in settings.columns:
        table.note("rates_before_counts", f"Rates are those of '{header}', which differ from what the counts give.")
        return False
    table.note("rates_from_counts", f"Rates are defaults over obligors, and '{header}' is not used.")
    if len(differing):
        message = (
            f"'{header}' is not what the counts give in {row_list(differing)}. "
            "To use it, name it, and not the defaults, in history.columns."
        )
        table.readings.append(warning("rates_differ_from_counts", message))
    return True


def _rows_that_differ(table: Table, columns: dict[str, str], timeline: Timeline) -> pd.Index:
    """In the unit that fits best, per period or annualised. A rate without counts differs too."""
    rows = timeline.periods.index
    rate, defaults, obligors = (numbers_in(table, columns[name])[rows] for name in ("default_rate", *COUNTS))
    scale = amount_unit(columns["defaults"]).size / amount_unit(columns["obligors"]).size
    counted = scale * defaults / obligors.where(obligors > 0)
    misfits = [
        rate.notna() & ~np.isclose(rate / divisor, counted * periods, RATE_SHARE, RATE_ROUNDING) & (obligors != 0)
        for divisor in (1, 100, 1e3, 1e4)
        for periods in {1, 12 // timeline.months}
    ]
    return rows[min(misfits, key=np.sum)]


def _rates_and_sizes(table: Table, cells: pd.DataFrame, columns: dict[str, str], counted: bool) -> pd.DataFrame:
    obligors = cells[columns["obligors"]] if "obligors" in columns else pd.Series(np.nan, cells.index)
    if counted:
        defaults = cells[columns["defaults"]]
        is_faulty = cells.index.isin([problem.row for problem in table.problems])
        is_blank = defaults.notna() & obligors.isna() & ~is_faulty
        exceeds = defaults > obligors
        remedy = "Correct the counts, or their names in history.columns"
        if table.text(columns["obligors"])[cells.index[exceeds]].str.contains(".", regex=False).any():
            remedy = (
                "If points in the obligors mark thousands, set history.decimal to ','. "
                "If they are in thousands, end their header with (thousands)"
            )
        table.complain(cells.index[exceeds], columns["defaults"], "exceeds the obligors", remedy)
        table.complain(cells.index[is_blank], columns["obligors"], "is blank", "Fill it in")
        rate = defaults.where(~exceeds) / obligors.where(obligors > 0)
    else:
        rate = cells[columns["default_rate"]]
    if "obligors" in columns and amount_unit(columns["obligors"]).currency:
        table.note(
            "amounts_for_counts", f"'{columns['obligors']}' holds amounts of money, so it gives no cohort sizes."
        )
        obligors = pd.Series(np.nan, cells.index)
    return pd.DataFrame({"rate": rate, "obligors": obligors.where(obligors > 0)})
