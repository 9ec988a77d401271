"""Finds the columns of a table of records, and tells such a table from one of default rates."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.headers import find_header, header_key, header_unit, known_headers, match_headers
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import SUMMARY, holds_numbers, quoted, rough_numbers
from lossflow.ingest.tables.history_forms import COUNTS, is_long, known_columns
from lossflow.ingest.tables.periods import parse_moment
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.unread import question_unread
from lossflow.ingest.tables.timeline import period_columns, periods_across_the_top
from lossflow.models.core.names import name_key
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.inputs import HistorySettings, RecordSettings
from lossflow.schemas.loans import Column
from lossflow.schemas.records import RECORD_COLUMNS, SNAPSHOT_HEADERS

STATE_COLUMNS = ("rating", "default", "pd", "default_date")
# So many first rows tell whether a table has the shape of a history of rates.
SAMPLE_ROWS = 2500
# A table's totals stand within so many rows of its end.
LAST_ROWS = 5
_PERIOD_KEYS = known_headers({"period": HISTORY_COLUMNS["period"]})
_SNAPSHOT_KEYS = {header_key(header) for header in SNAPSHOT_HEADERS.split(", ")}
# In a snapshot this is a loan's own date, so it dates the record only in a list of loans with their default dates.
_ENTRY = {"date": Column("text", "", aliases=("start date, entry date, origination date",))}
# What stands between a year and the number of its month or quarter.
_WITHIN_YEAR = {"month": "-", "quarter": "Q"}
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)(?:[-_ .]?(q[1-4]|\d\d)(?:[-_ .]?(\d\d))?)?(?!\d)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Part:
    """One table of records, with the header of each column that it has. `day` dates one that has no dates."""

    table: Table
    headers: dict[str, str]
    day: str | None = None

    @property
    def is_called_snapshot(self) -> bool:
        return self.day is not None or header_key(self.headers.get("date", "")) in _SNAPSHOT_KEYS


def record_headers(settings: RecordSettings) -> set[str]:
    """The keys of the headers that mark the header row of records."""
    return known_headers(RECORD_COLUMNS, settings.columns.values())


def match_columns(table: Table, settings: RecordSettings, problems: list[Problem]) -> Part:
    """A header that the settings name need not be in every table, since a list of defaults has fewer columns."""
    ignored = {find_header(table.headers, wanted, "", []) for wanted in settings.ignore}
    free = [header for header in table.headers if header not in ignored]
    stated = {str(name): header for name, header in settings.columns.items() if find_header(free, header, "", [])}
    headers = match_headers(free, RECORD_COLUMNS, stated, f"{SETTING}.columns", problems)
    if "default" in headers and headers["default"] == headers.get("rating"):
        del headers["default"]
    day = None if "date" in headers else date_in_name(table.name)
    if "date" not in headers and day is None and "default_date" in headers:
        headers |= match_headers(free, _ENTRY, {}, f"{SETTING}.columns", problems)
    if "date" not in headers and {*STATE_COLUMNS} & {*headers} == {"default_date"}:
        day = None
    return Part(table, headers, day)


def date_in_name(name: str) -> str | None:
    """The one date in a file's name, as in loans_2026-11-30.csv or book_2026Q3.xlsx."""
    texts = ["-".join(filter(None, parts)) for parts in _DATE_IN_NAME.findall(name)]
    return texts[0] if len(texts) == 1 and parse_moment(texts[0]) else None


def lacking_columns(part: Part) -> list[str]:
    """A list of defaults needs only ids and their dates."""
    headers = part.headers
    needs = {
        "obligor_id": "obligor_id" in headers or "loan_id" in headers,
        "date": "date" in headers or part.day is not None or {*STATE_COLUMNS} & {*headers} == {"default_date"},
        "rating": any(name in headers for name in STATE_COLUMNS),
    }
    return [name for name, is_met in needs.items() if not is_met]


def holds_records(table: Table, settings: HistorySettings) -> bool:
    """Headers alone do not decide: a wide history may have series called ID, Customer, State or Default."""
    part = match_columns(table, settings.records, [])
    if lacking_columns(part) and not (settings.records.columns or settings.records.form):
        return False
    sample = replace(table, cells=table.cells.head(SAMPLE_ROWS), problems=[], readings=[])
    ids = [part.headers[name] for name in ("obligor_id", "loan_id") if name in part.headers]
    if any(_holds_fractions(sample, header) for header in ids):
        return False
    return not _has_shape_of_rates(sample, ids, settings)


def _holds_fractions(table: Table, header: str) -> bool:
    texts = table.text(header)
    return holds_numbers(texts) and bool((rough_numbers(texts) % 1 > 0).any() or texts.str.endswith("%").any())


def _has_shape_of_rates(table: Table, ids: list[str], settings: HistorySettings) -> bool:
    """Rates or counts by period and sector, or else one row a period with series beside it."""
    if periods_across_the_top(table):
        return True
    stated = find_header(table.headers, settings.columns.get("period", ""), "", [])
    # An id of four or five digits reads as a year or as Excel's date.
    beside_ids = replace(table, cells=table.cells.drop(columns=ids))
    if not (periods := [stated] if stated else period_columns(beside_ids)):
        return False
    periods += [header for header in table.headers if header_key(header) in _PERIOD_KEYS and header not in periods]
    columns = known_columns(table, periods[0], settings, [])
    if set(COUNTS) <= set(columns) or header_key(columns.get("default_rate", "")) == header_key("default_rate"):
        return True
    keys = [*periods, columns["sector"]] if is_long(columns) and "sector" in columns else periods
    if pd.DataFrame({header: table.text(header) for header in keys}).duplicated().any():
        return False
    series = [header for header in table.headers if header not in keys and holds_numbers(table.text(header))]
    has_unit = settings.unit is not None or any(map(header_unit, series))
    has_rates = any(_holds_fractions(table, header) or not rough_numbers(table.text(header)).any() for header in series)
    return bool(series) and (has_unit or has_rates)


def part_of(table: Table, settings: RecordSettings) -> Part:
    """The table with its columns found and said, or its refusal."""
    part = match_columns(table, settings, table.problems)
    if lacking := lacking_columns(part):
        wanted = {"rating": "rating, default, pd or default_date", "date": "date (nor a date in its name)"}
        missing = ", nor ".join(wanted.get(name, name) for name in lacking)
        raise table.refusal_for(
            f"has no column {missing} among {quoted(table.headers, 12)}",
            f"Give your header as {', '.join(f'{SETTING}.columns.{name}' for name in lacking)}",
        )
    headers = dict(part.headers)
    _skip_totals(table, headers)
    for header in headers.values():
        table.complain_of_unreadable(header, gaps_allowed=False)
    table.refuse_if_faulty()
    year = _join_year(table, headers)
    for name, header in headers.items():
        if name not in settings.columns and name_key(header) != name_key(name):
            table.note("column_alias", f"'{header}' is read as {name}.")
    if unused := [header for header in table.headers if header not in (*headers.values(), year)]:
        table.note("columns_not_used", f"Not used: {quoted(unused, 12)}.")
        question_unread(table, unused, headers, settings)
    table.cells = table.cells[list(dict.fromkeys(headers.values()))]
    return Part(table, headers, part.day)


def _join_year(table: Table, headers: dict[str, str]) -> str | None:
    """Puts a column of years into that of the months or quarters beside it, and gives its header."""
    year = next((header for header in table.headers if header_key(header) == "year"), None)
    within = headers.get("date", "")
    if year is None or header_key(within) not in _WITHIN_YEAR:
        return None
    texts = table.text(within)
    if not texts.head(SAMPLE_ROWS).str.fullmatch(r"[Qq]?\d\d?|[A-Za-z]+").all():
        return None
    years = table.text(year)
    joined = years + _WITHIN_YEAR[header_key(within)] + texts.str.lstrip("Qq")
    table.cells = table.cells.assign(**{within: joined.where(texts.str.contains(r"\d"), texts + " " + years)})
    table.note("year_joined", f"'{year}' and '{within}' together give the date.")
    return year


def _skip_totals(table: Table, headers: dict[str, str]) -> None:
    """Closing rows that have no date, rating or sector, and either no id or one such as Total."""
    last = replace(table, cells=table.cells.tail(LAST_ROWS))
    ids = last.text(headers.get("obligor_id") or headers["loan_id"])
    is_total = (ids == "") | ids.map(SUMMARY.search).notna()
    for name in ("date", "rating", "sector", "default_date"):
        if name in headers:
            is_total &= last.text(headers[name]) == ""
    table.skip(ids.index[is_total], "summaries_skipped", "a summary")
