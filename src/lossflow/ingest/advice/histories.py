"""The settings that a strange history, matrix, scale or time series calls for."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from pathlib import PurePath

import pandas as pd

from lossflow.errors import InputError
from lossflow.ingest.advice import Advice
from lossflow.ingest.advice.kinds import Kind
from lossflow.ingest.advice.matrices import advise_correlations, advise_scale, advise_transitions
from lossflow.ingest.formats.headers import header_key, header_unit, known_headers, without_unit
from lossflow.ingest.formats.table import Table, read_table
from lossflow.ingest.sources.opening import Sources, expand_folders
from lossflow.ingest.tables.contents import SUMMARY, holds_counts, holds_numbers, numbers_in, quoted, title_unit
from lossflow.ingest.tables.history_forms import COUNTS, is_long, known_columns, likely_sectors
from lossflow.ingest.tables.numbers import parse_cell
from lossflow.ingest.tables.observations import RECOVERY_HEADERS
from lossflow.ingest.tables.periods import FREQUENCIES, likeliest_orders
from lossflow.ingest.tables.rates import HIGH_DEFAULT_RATE, has_signs, usual_dash
from lossflow.ingest.tables.records.columns import holds_records
from lossflow.ingest.tables.series import open_series
from lossflow.ingest.tables.timeline import choose_period, period_columns, read_timeline, skip_other_rows, upright
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.inputs import HistorySettings, TableFile

_ANNUALISED = re.compile(r"annuali[sz]ed|annual rate|\bp\.a\.|per annum", re.IGNORECASE)
# So many of a file's series stand in the example of an answer.
EXAMPLES = 2


def advise(location: str, kind: Kind, sources: Sources) -> list[Advice]:
    """For any table but a portfolio. The first advice names the file, as `location` does.

    A matrix of sectors' correlations gets none, for it belongs in a parameter file. Raises InputError if the file
    cannot be read as a table of this kind under any settings.
    """
    file = TableFile(path=location)
    if kind == "history":
        advice = [Advice(("history", "sources"), [location], "It holds default rates by period.", "found")]
        for part in expand_folders([location]):
            table = read_table(part, "input", HistorySettings(), sources, known_headers(HISTORY_COLUMNS))
            if not holds_records(table, HistorySettings()):
                advice += [new for new in _history(table) if new.key not in {old.key for old in advice}]
        return advice
    if kind == "records":
        reason = (
            "How does an obligor that leaves in a year count in its cohort: stay, half or leave? Unless set, it stays."
        )
        return [
            Advice(("history", "sources"), [location], "It holds the obligors' ratings and defaults.", "found"),
            Advice(("history", "records", "withdrawals"), "half", reason, "question"),
        ]
    of_matrix = {"transitions": advise_transitions, "ratings": advise_scale, "correlations": advise_correlations}
    if kind in of_matrix:
        return list(of_matrix[kind](file, sources))
    if kind not in ("cohorts", "macro", "scenario", "returns"):
        raise ValueError(f"there is no advice here on a file of the kind {kind}")
    return [_series(file, kind, sources)]


def _series(file: TableFile, kind: Kind, sources: Sources) -> Advice:
    if kind == "cohorts":
        return Advice(("history", "cohorts_file", "path"), file.path, "It looks like numbers of obligors.", "guess")
    if kind == "scenario":
        scenario = {"name": PurePath(file.path).stem, "macro_file": file.path}
        reason = "It looks like a macro scenario, which needs a calibration with calibration.macro."
        return Advice(("scenarios",), [scenario], reason, "question")
    table, period = open_series(file, kind, sources, (), None)
    names = [header for header in table.headers if header != period and holds_numbers(table.text(header))]
    if kind == "macro":
        macro = {"history_file": file.path, "drivers": dict.fromkeys(names[:EXAMPLES], "level")}
        reason = f"Which of {quoted(names)} drive defaults, each as level, change or growth?"
        return Advice(("calibration", "macro"), macro, reason, "question")
    assets = {"returns_file": file.path, "firms": dict.fromkeys(names[:EXAMPLES], "its sector")}
    reason = f"Which sector is each of {quoted(names)} in? Set calibration.route to assets as well."
    return Advice(("calibration", "assets"), assets, reason, "question")


def _history(table: Table) -> Iterator[Advice]:
    is_turned = upright(table)
    candidates = period_columns(table)
    try:
        period = choose_period(table, None)
    except InputError:
        if len(candidates) < 2:
            raise
        table.problems.clear()
        period = choose_period(table, candidates[0])
        yield Advice(("history", "columns", "period"), period, f"{quoted(candidates)} all hold periods.", "guess")
    if any(note.code == "period_column_inferred" for note in table.readings):
        yield Advice(("history", "columns", "period"), period, "Its cells are periods.", "guess")
    described = skip_other_rows(table, period)
    columns = {} if is_turned else known_columns(table, period, HistorySettings(), [])
    if not is_turned and not is_long(columns):
        guessed = _guessed_columns(table, period, columns)
        yield from (Advice(("history", "columns", name), *said, "guess") for name, said in guessed.items())
        columns |= {name: header for name, (header, _) in guessed.items()}
    yield from _date_order(table, period)
    if set(COUNTS) <= set(columns):
        return
    if is_long(columns):
        rates = [columns["default_rate"]]
    else:
        series = [header for header in table.headers if header != period and holds_numbers(table.text(header))]
        rates = [header for header in series if not _counts_beside_rates(table, header, series)]
        yield from _roles(table, series, rates)
    yield from _unit(table, rates, described)
    yield from _meaning(table, period, described)
    if usual_dash(table, rates) is None and any(parse_cell(x).dash for h in rates for x in table.text(h).unique()):
        yield Advice(("history", "dash"), "missing", "Is '-' zero or missing? The file has zeros too.", "question")


def _guessed_columns(table: Table, period: str, known: dict[str, str]) -> dict[str, tuple[str, str]]:
    """Each column of the long form that has an unknown header, with that header and the reason."""
    guessed = {}
    sector = known.get("sector")
    if not table.text(period).is_unique and sector is None and (sector := likely_sectors(table, period)):
        guessed["sector"] = sector, "It tells apart the rows of one period."
    free = [h for h in table.headers if h not in (period, sector) and holds_numbers(table.text(h))]
    whole = [header for header in free if holds_counts(table, header)]
    if sector is None and not len(free) == len(whole) == 2:
        return guessed
    numbers = {header: numbers_in(table, header) for header in whole}
    pairs = [
        dict(zip(COUNTS, (few, many), strict=True))
        for few, many in permutations(whole, 2)
        if not (numbers[few] > numbers[many]).any() and numbers[few].sum() < HIGH_DEFAULT_RATE * numbers[many].sum()
    ]
    pairs = [pair for pair in pairs if all(known.get(name, pair[name]) == pair[name] for name in COUNTS)]
    if pairs and "default_rate" not in known:
        reasons = {"defaults": "Its whole numbers are the smaller.", "obligors": "Its whole numbers are the larger."}
        return guessed | {name: (pairs[0][name], reasons[name]) for name in COUNTS if name not in known}
    rates = [header for header in free if header not in whole] or free
    if sector and rates and "default_rate" not in known:
        guessed["default_rate"] = rates[0], "It is the first column that could hold rates."
    return guessed


def _date_order(table: Table, period: str) -> Iterator[Advice]:
    orders = likeliest_orders(list(table.text(period).unique()), series=True)
    if len(orders) > 1:
        reason = f"Is '{table.text(period).iloc[0]}' day_first or month_first?"
        yield Advice(("history", "date_order"), orders[0], reason, "question")


def _counts_beside_rates(table: Table, header: str, series: list[str]) -> bool:
    is_count = holds_counts(table, header) and numbers_in(table, header).median() > 1
    return is_count and len(table.cells) > 2 and not all(holds_counts(table, other) for other in series)


def _roles(table: Table, series: list[str], rates: list[str]) -> Iterator[Advice]:
    sectors = [without_unit(header) for header in rates]
    for header in rates:
        level = numbers_in(table, header).mean()
        others = [numbers_in(table, other).mean() for other in rates if other != header]
        if header_key(header) in RECOVERY_HEADERS and others and level > max(HIGH_DEFAULT_RATE, 2 * max(others)):
            sectors.remove(without_unit(header))
            reason = "It is like recovery rates in name and level."
            yield Advice(("history", "recovery", "all"), without_unit(header), reason, "guess")
            break
    if counts := [header for header in series if header not in rates]:
        yield Advice(("history", "sectors"), sectors, f"Left out as counts: {quoted(counts)}.", "guess")
    elif len(sectors) > 1 and (summaries := [name for name in sectors if SUMMARY.search(name)]):
        kept = [name for name in sectors if name not in summaries]
        reason = f"Is {quoted(summaries)} a sector, or a summary of the others that should be left out?"
        yield Advice(("history", "sectors"), kept, reason, "question")


def _unit(table: Table, rates: list[str], described: dict[str, str]) -> Iterator[Advice]:
    bare = [header for header in rates if not header_unit(header) and not has_signs(table, header)]
    if not bare:
        return
    key = ("history", "unit")
    numbers = pd.concat([numbers_in(table, header) for header in bare])
    if any(map(header_unit, rates)):
        # The setting would overrule those headers.
        reason = f"Are {quoted(bare)} fractions? If not, end their headers with (%) or (bp), as the others do."
        yield Advice(key, None, reason, "question")
    elif stated := title_unit([*table.titles, *(described.get(header, "") for header in bare)]):
        yield Advice(key, stated, "The rows above the numbers say so.", "found" if numbers.max() > 1 else "guess")
    elif numbers.max() > 1:
        unit = "percent" if numbers.max() <= 100 else "basis_points"
        yield Advice(key, unit, f"Rates go up to {numbers.max():g}, which is no fraction.", "guess")
    else:
        reason = f"Is the highest rate, {numbers.max():g}, a fraction or in percent? Unless set, it is a fraction."
        yield Advice(key, "percent", reason, "question")


def _meaning(table: Table, period: str, described: dict[str, str]) -> Iterator[Advice]:
    order = likeliest_orders(list(table.text(period).unique()), series=True)[0]
    settled = replace(table, reading=table.reading.model_copy(update={"date_order": order}))
    months = read_timeline(settled, period).months
    if months == 12:
        return
    if said := _ANNUALISED.search(" ".join([*table.titles, *table.headers, *described.values()])):
        yield Advice(("history", "rates"), "annualised", f"The file says '{said[0]}'.", "found")
    else:
        reason = (
            f"Is each {FREQUENCIES[months]}'s rate per_period, or annualised? The history is refused until you say."
        )
        yield Advice(("history", "rates"), "annualised", reason, "question")
