"""Default-rate history from one or more tables, wide or long, to one-year rates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.headers import header_key, known_headers, match_headers, without_unit
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput, expand_folders
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.periods import period_name
from lossflow.ingest.tables.series import PERIOD, Series, periods_of, read_series, refuse_repeats, upright
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import ALL_COLLATERAL
from lossflow.notes import Note, distinct, reading
from lossflow.schemas.history import HISTORY_COLUMNS, OBSERVATION_COLUMNS, History, year_end
from lossflow.schemas.inputs import HistorySettings
from lossflow.schemas.loans import LOAN_COLUMNS, breaches

RECOVERY_HEADERS = known_headers({"recovery": LOAN_COLUMNS["recovery"]})


@dataclass(frozen=True, eq=False)
class _Observed:
    """One series: columns `rate` and `obligors` by month index. `counted` rates come from counts."""

    name: str
    source: str
    series: Series
    counted: bool = False


def read_history(given: Sequence[TableInput], settings: HistorySettings, sources: Sources) -> History:
    if not (locations := expand_folders(given or settings.sources)):
        raise InputError("no history is given", "Name its files, or set history.sources")
    observed: list[_Observed] = []
    readings: list[Note] = []
    problems: list[Problem] = []
    for location in locations:
        try:
            table = read_table(
                location, "history", settings, sources, known_headers(HISTORY_COLUMNS, settings.columns.values())
            )
            if len(table.headers) > sources.limits.sectors + 1:
                raise too_large(table.name, "sectors", sources.limits)
            observed += _observations(table, settings)
            readings += table.named_readings
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    if len(observed) > sources.limits.sectors:
        raise too_large("history", "sectors", sources.limits)
    defaults, recoveries = _sort_series(_joined(observed), settings, readings)
    month = _year_end_month([*defaults.values(), *recoveries.values()], settings)
    yearly = {name: _yearly(series, settings, month, readings) for name, series in defaults.items()}
    rates, obligors = (
        pd.DataFrame({name: frame[part] for name, frame in yearly.items()}) for part in ("rate", "obligors")
    )
    obligors = _with_cohorts(obligors, settings, sources, month, readings)
    recovery = pd.DataFrame({name: series.series.yearly_mean(month)["rate"] for name, series in recoveries.items()})
    years = _years_in_window(rates, settings, month, readings)
    return History(rates.reindex(years), obligors.reindex(years), recovery.reindex(years), month, distinct(readings))


def _observations(table: Table, settings: HistorySettings) -> list[_Observed]:
    upright(table)
    given: dict[str, str] = {str(name): header for name, header in settings.columns.items()}
    headers = match_headers(table.headers, HISTORY_COLUMNS, given, "history.columns", [])
    long = "sector" in headers and ("default_rate" in headers or {"defaults", "obligors"} <= set(headers))
    if not long:
        if {"defaults", "obligors"} & set(headers):
            raise table.refusal_for(
                "the long form needs a sector, and default_rate or both defaults and obligors", "See history.columns"
            )
        given = {name: header for name, header in given.items() if name == "period"}
    headers = match_headers(
        table.headers, HISTORY_COLUMNS if long else PERIOD, given, "history.columns", table.problems
    )
    period = headers.pop("period", table.headers[0])
    periods, months = periods_of(table, period)
    observed = (
        _long(table, settings, headers, periods, period, months)
        if long
        else _wide(table, settings, periods, period, months)
    )
    table.refuse_if_faulty()
    return observed


def _check_range(table: Table, frame: pd.DataFrame, kinds: dict[str, str]) -> None:
    for breach in breaches(frame, {header: OBSERVATION_COLUMNS[kind] for header, kind in kinds.items()}):
        if kinds[breach.column] == "default_rate" and breach.value > 1:
            fault = "a rate is above 1", "If rates are in percent, set history.unit to percent"
        else:
            fault = f"{breach.value:g} is out of range", "Correct the cell"
        table.complain([breach.row], breach.column, *fault)


def _usual_dash(table: Table, headers: Sequence[str]) -> str | None:
    """A dash is nil, unless the table also writes zeros: then it may well mean unknown."""
    return None if any(table.text(header).str.fullmatch(r"0([.,]0*)? ?%?").any() for header in headers) else "zero"


def _wide(table: Table, settings: HistorySettings, periods: pd.Series, period: str, months: int) -> list[_Observed]:
    refuse_repeats(table, periods.to_frame(), period, months)
    headers = [header for header in table.headers if header != period and _is_wanted(without_unit(header), settings)]
    headers = table.skip_remarks(headers)
    for header in headers:
        if header.removesuffix(" (2)") in set(headers) - {header}:
            table.problems.append(Problem("two columns have this name", "Keep one", column=header.removesuffix(" (2)")))
    numbers, dash = Numbers(table, dict.fromkeys(headers, "rate")), _usual_dash(table, headers)
    rates = pd.DataFrame({h: numbers.read(h, settings.unit, "history.unit", dash) for h in headers}, periods.index)
    _check_range(table, rates, dict.fromkeys(headers, "default_rate"))
    rates = rates.set_axis(periods.to_numpy())
    frames = {header: pd.DataFrame({"rate": rates[header], "obligors": np.nan}) for header in headers}
    return [_Observed(without_unit(header), table.name, Series(frame, months)) for header, frame in frames.items()]


def _long(
    table: Table, settings: HistorySettings, headers: dict[str, str], periods: pd.Series, period: str, months: int
) -> list[_Observed]:
    sector_header = headers.pop("sector")
    names = table.text(sector_header)
    keys = names.map(name_key)
    table.complain(names.index[names == ""], sector_header, "the sector is blank", "Fill it in")
    refuse_repeats(table, pd.concat([periods, keys], axis=1), period, months)
    counted = {"defaults", "obligors"} <= set(headers)
    headers.pop("default_rate" if counted else "defaults", None)
    numbers = Numbers(table, {header: OBSERVATION_COLUMNS[name].kind for name, header in headers.items()})
    dash = _usual_dash(table, list(headers.values()))
    cells = pd.DataFrame(
        {h: numbers.read(h, settings.unit, "history.unit", dash) for h in headers.values()}, periods.index
    )
    _check_range(table, cells, {header: name for name, header in headers.items()})
    obligors = cells[headers["obligors"]] if "obligors" in headers else pd.Series(np.nan, cells.index)
    if counted:
        defaults = cells[headers["defaults"]]
        table.complain(
            cells.index[defaults > obligors], headers["defaults"], "exceeds the obligors", "Correct the counts"
        )
        table.complain(cells.index[defaults.notna() & obligors.isna()], headers["obligors"], "is blank", "Fill it in")
        rate = defaults / obligors.where(obligors > 0)
    else:
        rate = cells[headers["default_rate"]]
    frame = pd.DataFrame({"rate": rate, "obligors": obligors.where(obligors > 0)})
    return [
        _Observed(
            names[part.index[0]], table.name, Series(part.set_axis(periods[part.index].to_numpy()), months), counted
        )
        for _, part in frame.groupby(keys, sort=False)
        if _is_wanted(names[part.index[0]], settings)
    ]


def _renamed(name: str, settings: HistorySettings) -> str:
    return next((new for old, new in settings.sector_map.items() if name_key(old) == name_key(name)), name)


def _is_wanted(name: str, settings: HistorySettings) -> bool:
    wanted = set(map(name_key, [*settings.sectors, *settings.recovery.values()]))
    is_recovery = header_key(name) in RECOVERY_HEADERS and not settings.recovery
    return not settings.sectors or is_recovery or not wanted.isdisjoint(map(name_key, (name, _renamed(name, settings))))


def _joined(observed: list[_Observed]) -> list[_Observed]:
    """Join the parts of a series that several files hold. Where they overlap they must agree."""
    joined: dict[str, _Observed] = {}
    for part in observed:
        part = replace(part, series=Series(part.series.values.dropna(subset="rate").sort_index(), part.series.months))
        if (earlier := joined.get(name_key(part.name))) is not None:
            old, new = earlier.series, part.series
            clash = ((old.values["rate"] - new.values["rate"]).abs() > 1e-12).to_numpy()
            if old.months != new.months or clash.any():
                where = (
                    "frequency"
                    if old.months != new.months
                    else period_name(old.values.index.union(new.values.index)[clash][0], old.months)
                )
                raise InputError(
                    f"'{part.name}' differs from {earlier.source} in {where}",
                    "Give each period once",
                    source=part.source,
                )
            part = replace(earlier, series=Series(old.values.combine_first(new.values), old.months))
        joined[name_key(part.name)] = part
    return list(joined.values())


def _sort_series(
    observed: list[_Observed], settings: HistorySettings, readings: list[Note]
) -> tuple[dict[str, _Observed], dict[str, _Observed]]:
    """Default rates by sector, and recovery rates by collateral type."""
    by_key = {name_key(name): series for series in observed for name in (_renamed(series.name, settings), series.name)}
    names = [series.name for series in observed]
    if missing := [name for name in (*settings.sectors, *settings.recovery.values()) if name_key(name) not in by_key]:
        remedy = "Correct history.sectors or history.recovery"
        raise InputError(
            Problem(f"the history has no series '{name}'{suggestion(name, names)}", remedy) for name in missing
        )
    recovery = dict(settings.recovery)
    if not recovery and (found := [name for name in names if header_key(name) in RECOVERY_HEADERS]):
        recovery = {ALL_COLLATERAL: found[0]}
        readings.append(reading("recovery_series_inferred", f"'{found[0]}' is read as the recovery rate of all loans."))
    recoveries = {kind: by_key[name_key(name)] for kind, name in recovery.items()}
    defaults = {}
    for series in observed:
        if series.series.values.empty:
            readings.append(reading("blank_series_skipped", f"'{series.name}' is blank throughout, and left out."))
        elif series not in recoveries.values():
            name = _renamed(series.name, settings)
            if name in defaults:
                raise InputError(
                    f"history.sector_map gives two series the name '{name}'", "Rates cannot be merged; keep one"
                )
            defaults[name] = series
    if not defaults:
        raise InputError("the history holds no default rates", "Give a period column, then a column a sector")
    return defaults, recoveries


def _year_end_month(observed: list[_Observed], settings: HistorySettings) -> int:
    longest = max(series.series.months for series in observed)
    if settings.year_end_month == "latest":
        latest = max(int(series.series.values.index.max()) for series in observed)
        return ((latest + 1) // longest * longest - 1) % 12 + 1
    if settings.year_end_month % longest:
        raise InputError(
            f"periods of {longest} months do not end in month {settings.year_end_month}",
            "Correct history.year_end_month",
        )
    return settings.year_end_month


def _yearly(observed: _Observed, settings: HistorySettings, month: int, readings: list[Note]) -> pd.DataFrame:
    """Survival compounds: a year's rate is 1 − Π(1 − rate), with annualised rates first taken to their period."""
    series, periods = observed.series, 12 // observed.series.months
    yearly = series.yearly_mean(month)
    if periods == 1:
        return yearly
    kind = "per_period" if observed.counted else settings.rates
    if kind is None:
        raise InputError(
            f"holds {periods} rates a year, which could be per period or annualised",
            "Decide with the setting history.rates: per_period or annualised",
            source=observed.source,
        )
    survival = Series(1 - series.values, series.months).by_year(month).prod()["rate"]
    complete = yearly["rate"].notna()
    compounded = reading("rates_compounded", f"{periods} {kind.replace('_', '-')} rates a year are compounded to one.")
    readings.append(compounded.prefixed(observed.source))
    if not complete.all():
        years = ", ".join(map(str, yearly.index[~complete]))
        readings.append(
            reading("incomplete_years_skipped", f"'{observed.name}': incomplete years are left out: {years}.")
        )
    return yearly.assign(rate=(1 - survival ** (1 if kind == "per_period" else 1 / periods)).where(complete))


def _with_cohorts(
    obligors: pd.DataFrame, settings: HistorySettings, sources: Sources, month: int, readings: list[Note]
) -> pd.DataFrame:
    sizes = pd.DataFrame(settings.cohorts, obligors.index)
    if settings.cohorts_file is not None:
        cohorts = read_series(settings.cohorts_file, "cohorts", sources, kind="amount")
        readings += cohorts.readings
        yearly = cohorts.yearly_mean(month)
        sizes = sizes.combine_first(yearly.where(yearly > 0))
    sectors = {name_key(name): name for name in obligors}
    for name in sizes:
        if (sector := sectors.get(name_key(_renamed(name, settings)))) is not None:
            obligors[sector] = obligors[sector].fillna(sizes[name])
        elif not settings.sectors:
            raise InputError(
                f"cohort sizes are given for '{name}', which has no rates{suggestion(name, obligors)}",
                "Correct the name",
            )
    return obligors


def _years_in_window(rates: pd.DataFrame, settings: HistorySettings, month: int, readings: list[Note]) -> range:
    held = [int(year) for year in sorted(rates.dropna(how="all").index)]
    years = [
        year
        for year in held
        if year >= (settings.start or year) and (settings.as_of is None or year_end(year, month) <= settings.as_of)
    ]
    if not years:
        raise InputError("no complete year of history lies in the window", "Check history.start and history.as_of")
    first = max(years[0], years[-1] + 1 - (settings.window_years or 10_000))
    if (first, years[-1]) != (held[0], held[-1]):
        message = f"The window keeps {first} to {years[-1]} of {held[0]} to {held[-1]}."
        readings.append(reading("history_window", message))
    return range(first, years[-1] + 1)
