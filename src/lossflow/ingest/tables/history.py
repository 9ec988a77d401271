"""Default-rate history from one or more tables, wide or long or of records, to one-year rates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.ingest.formats.headers import known_headers
from lossflow.ingest.formats.table import read_table, row_list
from lossflow.ingest.sources.limits import too_large
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.cohorts import size_notes, with_cohorts
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.observations import Fault, Found, Observed, observe, renamed
from lossflow.ingest.tables.periods import period_name
from lossflow.ingest.tables.records.as_history import ending_in, series_of, take_end_month, without_renames_made
from lossflow.ingest.tables.records.columns import Part, holds_records, part_of, record_headers
from lossflow.ingest.tables.records.counting import count_cohorts
from lossflow.ingest.tables.records.reading import history_locations, is_stored
from lossflow.ingest.tables.records.stored import stored_part
from lossflow.ingest.tables.remedies import settings_under
from lossflow.ingest.tables.series import Series, year_of
from lossflow.ingest.tables.series_roles import assign_roles
from lossflow.models.core.names import name_key
from lossflow.notes import Note, distinct, reading, warning
from lossflow.schemas.history import HISTORY_COLUMNS, History, year_end
from lossflow.schemas.inputs import HistorySettings, RecordSettings

# Two files that hold one period agree if they differ by no more than floating point does.
SAME_RATE = 1e-12


def read_history(given: Sequence[TableInput], settings: HistorySettings, sources: Sources) -> History:
    readings: list[Note] = []
    (observed, left_out), records = _read_files(given, settings, sources, readings)
    if records:
        counted = count_cohorts(records, settings, sources.limits)
        observed += series_of(counted)
        readings += counted.notes
        settings = without_renames_made(settings, counted)
    defaults, recoveries = assign_roles(_joined(observed), left_out, settings, readings)
    used = [*defaults.values(), *recoveries.values()]
    month = _year_end_month(used, settings, readings)
    _require_meaning(defaults.values(), settings)
    yearly = {name: _yearly(series, settings, month, readings) for name, series in defaults.items()}
    rates = pd.DataFrame({name: frame["rate"] for name, frame in yearly.items()})
    faults = [fault for series in used for fault in series.faults]
    years = _years_in_window(rates, faults, settings, month, readings)
    obligors = pd.DataFrame({name: frame["obligors"] for name, frame in yearly.items()}).reindex(years)
    obligors = with_cohorts(obligors, settings, sources, month, lambda name: renamed(name, settings), readings)
    recovery = pd.DataFrame({name: series.series.yearly_mean(month)["rate"] for name, series in recoveries.items()})
    for series in recoveries.values():
        readings += series.series.averaging_readings(f"'{series.name}'", month)
    rates = _without_negatives(rates.reindex(years), readings)
    # Withdrawals that count half give small cohorts that are not whole, and yet not in thousands.
    exact = [name for name, series in defaults.items() if series.end_month is not None]
    readings += [*_gap_readings(rates), *size_notes(rates, obligors, exact)]
    return History(rates, obligors, recovery.reindex(years), month, distinct(readings))


def _read_files(
    given: Sequence[TableInput], settings: HistorySettings, sources: Sources, readings: list[Note]
) -> tuple[Found, list[Part]]:
    """The series of all the files, and those that hold records, with the problems of all in one refusal."""
    if not (locations := history_locations(given, settings)):
        raise InputError("no history is given", "Name its files, or set history.sources")
    known = known_headers(HISTORY_COLUMNS, settings.columns.values())
    if settings.records != RecordSettings():
        known |= record_headers(settings.records)
    records: list[Part] = []
    observed: list[Observed] = []
    left_out: list[str] = []
    problems: list[Problem] = []
    for location in locations:
        if is_stored(location):
            records.append(stored_part(sources))
            continue
        try:
            with settings_under("history"):
                table = read_table(location, "history", settings, sources, known)
                if holds_records(table, settings):
                    records.append(part_of(table, settings.records))
                    continue
                if len(table.headers) > sources.limits.sectors + 1:
                    raise too_large(table.name, "sectors", sources.limits)
                end_month = take_end_month(table)
                found = observe(table, settings)
            observed += [ending_in(series, end_month) for series in found.series]
            left_out += found.left_out
            readings += table.named_readings
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    if len(observed) > sources.limits.sectors:
        raise too_large("history", "sectors", sources.limits)
    return Found(observed, list(dict.fromkeys(left_out))), records


def _joined(observed: list[Observed]) -> list[Observed]:
    """Join the parts of a series that several files hold. Where they overlap they must agree."""
    joined: dict[str, Observed] = {}
    for part in observed:
        earlier = joined.get(name_key(part.name))
        joined[name_key(part.name)] = part if earlier is None else _join(earlier, part)
    return list(joined.values())


def _join(earlier: Observed, part: Observed) -> Observed:
    old, new = earlier.series, part.series
    differs = f"'{part.name}' differs from {earlier.source} in"
    if old.months != new.months:
        raise InputError(f"{differs} frequency", "Give a series in one frequency", source=part.source)
    if (earlier.end_month or 12) != (part.end_month or 12):
        raise InputError(f"{differs} the month in which its years end", "Give one kind of year", source=part.source)
    gap = (old.values["rate"] - new.values["rate"]).abs()
    clashes = [int(period) for period in gap.index[gap > SAME_RATE]]
    faults = [*earlier.faults, *part.faults]
    if clashes:
        others = f" and {len(clashes) - 1:,} more periods" if len(clashes) > 1 else ""
        message = f"{differs} {period_name(clashes[0], old.months)}{others}"
        faults += [Fault(Problem(message, "Give each period once", part.source), period) for period in clashes]
    return replace(earlier, series=Series(old.values.combine_first(new.values), old.months), faults=tuple(faults))


def _year_end_month(observed: list[Observed], settings: HistorySettings, readings: list[Note]) -> int:
    own_months = {series.end_month for series in observed if series.end_month is not None}
    if own_months:
        return _own_end_month(own_months, observed, settings)
    longest = max(series.series.months for series in observed)
    if settings.year_end_month == "latest":
        latest = max((int(period) for series in observed for period in series.series.values.index), default=11)
        month = ((latest + 1) // longest * longest - 1) % 12 + 1
        readings.append(reading("year_end_latest", f"Years end in month {month}, as the latest period does."))
        return month
    if settings.year_end_month % longest:
        months = ", ".join(map(str, range(longest, 13, longest)))
        raise InputError(
            f"periods of {longest} months do not end in month {settings.year_end_month}",
            f"Set history.year_end_month to a month in which one ends: {months}",
        )
    return settings.year_end_month


def _own_end_month(own_months: set[int], observed: list[Observed], settings: HistorySettings) -> int:
    """Counted cohorts have their years, which the other series and the setting must fit."""
    month = min(own_months)
    is_contradicted = settings.year_end_month not in (month, 12, "latest")
    others = [series for series in observed if series.end_month is None]
    if len(own_months) > 1 or is_contradicted or any(month % series.series.months for series in others):
        raise InputError(
            f"the cohorts' years end in month {month}, and another series or history.year_end_month does not fit that",
            "Count the cohorts with the year's end that the rest has",
        )
    return month


def _require_meaning(observed: Collection[Observed], settings: HistorySettings) -> None:
    unclear = [series for series in observed if series.series.months < 12 and not series.counted]
    if unclear and settings.rates is None:
        raise InputError(
            f"holds {12 // unclear[0].series.months} rates a year, which could be per period or annualised",
            "Decide with the setting history.rates: per_period or annualised",
            source=unclear[0].source,
        )


def _yearly(observed: Observed, settings: HistorySettings, month: int, readings: list[Note]) -> pd.DataFrame:
    """Survival compounds: a year's rate is 1 − Π(1 − rate), with annualised rates first taken to their period."""
    series = observed.series
    periods = 12 // series.months
    yearly = series.yearly_mean(month)
    if periods == 1:
        return yearly
    kind = "annualised" if settings.rates == "annualised" and not observed.counted else "per_period"
    survival = Series(1 - series.values, series.months).by_year(month).prod()["rate"]
    complete = yearly["rate"].notna()
    compounded = reading("rates_compounded", f"{periods} {kind.replace('_', '-')} rates a year are compounded to one.")
    readings.append(compounded.prefixed(observed.source))
    if negative := [period_name(period, series.months) for period in series.values.index[series.values["rate"] < 0]]:
        message = f"'{observed.name}': a negative rate is net recoveries, and lowers its year's: {quoted(negative)}."
        readings.append(reading("negative_periods_netted", message))
    if not complete.all():
        years = ", ".join(map(str, yearly.index[~complete]))
        readings.append(
            reading("incomplete_years_skipped", f"'{observed.name}': incomplete years are left out: {years}.")
        )
    return yearly.assign(rate=(1 - survival ** (1 if kind == "per_period" else 1 / periods)).where(complete))


def _without_negatives(rates: pd.DataFrame, readings: list[Note]) -> pd.DataFrame:
    """The models' default rates cannot fall below 0. To drop such a year instead would lose the calmest ones."""
    for name in rates.columns[(rates < 0).any()]:
        years = ", ".join(f"{year} ({rate:.3%})" for year, rate in rates[name].items() if rate < 0)
        message = f"'{name}' has net recoveries in {years}. Such a year is taken as one without defaults."
        readings.append(warning("negative_year_as_zero", message))
    return rates.clip(lower=0)


def _gap_readings(rates: pd.DataFrame) -> Iterator[Note]:
    is_gap = rates.isna() & rates.ffill().notna() & rates.bfill().notna()
    if names := list(rates.columns[is_gap.any()]):
        example = f"'{names[0]}' in {rates.index[is_gap[names[0]]][0]}"
        message = f"A year without a rate is a gap, and no zero. There are {is_gap.sum().sum():,}, such as {example}."
        yield reading("years_missing", message)


def _years_in_window(
    rates: pd.DataFrame, faults: list[Fault], settings: HistorySettings, month: int, readings: list[Note]
) -> range:
    """Faults refuse the history unless they lie before its start or after its end."""

    def is_allowed(year: int) -> bool:
        return year >= (settings.start or year) and (settings.as_of is None or year_end(year, month) <= settings.as_of)

    held = [int(year) for year in sorted(rates.dropna(how="all").index)]
    years = list(filter(is_allowed, held))
    earliest = years[-1] + 1 - settings.window_years if years and settings.window_years else 0

    def is_used(fault: Fault) -> bool:
        if fault.period is None:
            return True
        year = year_of(fault.period, month)
        return year >= earliest and is_allowed(year)

    if problems := list(dict.fromkeys(fault.problem for fault in faults if is_used(fault))):
        with settings_under("history"):
            raise InputError(sorted(problems, key=lambda problem: (problem.source or "", problem.row or 0)))
    if not years:
        span = f"; it has {held[0]} to {held[-1]}" if held else ""
        remedy = "Check history.start and history.as_of" if held else "Give every period of a year"
        raise InputError(f"no complete year of history lies in the window{span}", remedy)
    _note_passed_over(faults, readings)
    first = max(years[0], earliest)
    if (first, years[-1]) != (held[0], held[-1]):
        message = f"The window keeps {first} to {years[-1]} of {held[0]} to {held[-1]}."
        readings.append(reading("history_window", message))
    return range(first, years[-1] + 1)


def _note_passed_over(faults: list[Fault], readings: list[Note]) -> None:
    for source in dict.fromkeys(fault.problem.source for fault in faults):
        rows = sorted({fault.problem.row or 0 for fault in faults if fault.problem.source == source} - {0})
        message = "Faults outside the window are passed over" + (f": {row_list(rows)}." if rows else ".")
        readings.append(reading("faults_outside_window", message).prefixed(source or "history"))
