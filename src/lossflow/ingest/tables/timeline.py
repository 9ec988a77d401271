"""Finds where a table keeps its periods, and which of its rows hold data."""

from __future__ import annotations

import re
from dataclasses import dataclass

import pandas as pd

from lossflow.errors import InputError, Problem
from lossflow.frames import TEXT
from lossflow.ingest.formats.headers import find_header, header_key, known_headers
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import SUMMARY, holds_numbers, numbers_rows, quoted, rough_numbers
from lossflow.ingest.tables.periods import parse_moment, period_name, read_periods, split_years
from lossflow.ingest.tables.unit_columns import find_unit_column, names_with_units
from lossflow.schemas.history import HISTORY_COLUMNS

PERIOD = {"period": HISTORY_COLUMNS["period"]}
_PERIOD_HEADERS = known_headers(PERIOD)
# Rows that central banks put between the header and the first period.
_DESCRIPTION = re.compile(
    r"(units?|einheit|multiplier|dimension|decimals|dezimalstellen|currency|last update|stand vom|source|comment"
    r"|unique identifier|series id|no\.? obs)\b",
    re.IGNORECASE,
)
# So many different cells tell whether a column holds periods.
SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's period as its last month (year × 12 + month − 1). Periods are `months` long."""

    header: str
    periods: pd.Series
    months: int

    def repeats(self, keys: pd.Series | None = None) -> pd.Series:
        """Whether each row has the period, and the key, of another."""
        return pd.DataFrame({"period": self.periods, "key": "" if keys is None else keys}).duplicated(keep=False)

    def repeat_problem(self, table: Table, rows: pd.Index, remedy: str) -> Problem:
        """One problem for all the rows that repeat."""
        periods = self.periods[rows]
        first = periods.index[periods == periods.iloc[0]]
        others = f", and so do {periods.nunique() - 1:,} more" if periods.nunique() > 1 else ""
        message = f"the period {period_name(periods.iloc[0], self.months)} repeats in row {first[1]}{others}"
        return Problem(message, remedy, table.name, int(first[0]), self.header)


def is_period(text: str) -> bool:
    return bool(parse_moment(text) or parse_moment(text, day_first=False))


def holds_periods(texts: pd.Series) -> bool:
    """Whether at least half of its texts with a digit are periods. The others may be notes and summaries."""
    sample = [text for text in texts.unique()[:SAMPLE] if re.search(r"\d", text)]
    return bool(split_years(sample)) or 2 * sum(map(is_period, sample)) >= max(len(sample), 1)


def period_columns(table: Table) -> list[str]:
    """Those named as periods that hold some; else the first that holds periods, unless numbers come before it."""
    named = [header for header in table.headers if header_key(header) in _PERIOD_HEADERS]
    if found := [header for header in named if holds_periods(table.text(header))]:
        return found
    for header in table.headers:
        texts = table.text(header)
        if holds_periods(texts):
            return [header]
        if holds_numbers(texts) and not numbers_rows(texts):
            break
    return []


def periods_across_the_top(table: Table) -> list[str]:
    """The headers that are periods, if the table is laid out that way."""
    first, *others = table.headers
    periods = [header for header in others if is_period(header) or re.fullmatch(r"\d{4}/\d\d", header)]
    rest = [header for header in others if header not in periods and not SUMMARY.search(header)]
    # Sectors may be named by codes that look like years, and then the periods are in a column.
    if len(periods) < 2 or is_period(table.text(first).iloc[0]):
        return []
    if rest and (period_columns(table) or sum(holds_numbers(table.text(header)) for header in rest) >= len(periods)):
        return []
    return periods


def upright(table: Table, names_header: str | None = None, *, with_units: bool = False) -> bool:
    """Turn a table whose periods run across the top, and return whether it was one.

    `with_units`, what a column of units says of each series goes into its header.
    """
    if not (periods := periods_across_the_top(table)):
        return False
    labels = table.headers[: table.headers.index(periods[0])]
    stated = names_header and find_header(labels, names_header, "`columns.sector`", [])
    names_header = stated or next((header for header in labels if table.text(header).is_unique), labels[0])
    # A subheading, or a row of units, has no series of its own.
    is_blank = pd.concat([table.text(header) == "" for header in periods], axis=1).all(axis=1)
    is_subheading = is_blank & (table.text(names_header).duplicated(keep=False) | (table.text(names_header) == ""))
    table.skip(table.cells.index[is_subheading], "subheadings_skipped", "a subheading")
    names = table.text(names_header)
    if names.duplicated().any():
        message = f"names the series '{names[names.duplicated()].iloc[0]}' twice"
        remedy = "Give each once, or choose one block with the setting `cell_range`"
        raise InputError(message, remedy, source=table.name, column=names_header)
    others = [header for header in table.headers if header not in (names_header, *periods)]
    if with_units and (column := find_unit_column(table, others, names)):
        names = names_with_units(table, names, column)
        others.remove(column.header)
    if others:
        table.note("columns_not_used", f"Series are named by '{names_header}'. Not used: {quoted(others)}.")
    turned = table.cells[periods].set_axis(names.replace("", "unnamed")).T.rename_axis("period").reset_index()
    table.cells = turned.set_axis(pd.RangeIndex(2, len(turned) + 2))
    table.note("table_transposed", "Periods run across the top, so rows and columns are swapped, in messages too.")
    return True


def choose_period(table: Table, stated: str | None) -> str:
    """The header of the periods. Further columns that only date or number the rows are taken out of the table."""
    if stated is not None:
        header = find_header(table.headers, stated, "`columns.period`", table.problems)
        if header is None:
            raise table.refusal()
    else:
        header = _inferred_period(table)
    _join_year_and_part(table, header)
    spare = [
        other
        for other in table.headers
        if other != header and header_key(other) in _PERIOD_HEADERS and holds_periods(table.text(other))
    ]
    first = table.headers[0]
    if first != header and re.fullmatch(r"column 1|unnamed.*|index|no\.?|#", first, re.IGNORECASE):
        spare += [first] if numbers_rows(table.text(first)) else []
    if spare:
        table.cells = table.cells.drop(columns=spare)
        table.note("columns_not_used", f"Periods are read from '{header}'. Not used: {quoted(spare)}.")
    return header


def _inferred_period(table: Table) -> str:
    first, *others = table.headers
    if is_period(first) and table.reading.header_row is None and holds_numbers(pd.Series(others, dtype=TEXT)):
        raise table.refusal_for("has no header: its first row holds data", "Add a row that names the columns")
    candidates = period_columns(table)
    if not candidates:
        raise table.refusal_for(
            f"has no column of periods among {quoted(table.headers)}",
            "Write periods as 2009, 2009Q3, 2009-03 or 2009-03-31, and name their column with `columns.period`",
        )
    # The finest of them, such as the quarter beside the year.
    header = max(candidates, key=lambda candidate: table.text(candidate).nunique())
    if any(_years_differ(table.text(header), table.text(other)) for other in candidates if other != header):
        message = f"{quoted(candidates)} could each be the period, and differ"
        raise table.refusal_for(message, "Choose with the setting `columns.period`")
    if header_key(header) not in _PERIOD_HEADERS:
        table.note("period_column_inferred", f"The column '{header}' is read as the periods.")
    return header


def _years_differ(first: pd.Series, second: pd.Series) -> bool:
    pairs = ((parse_moment(one), parse_moment(other)) for one, other in set(zip(first, second, strict=True)))
    return any(one and other and one.day.year != other.day.year for one, other in pairs)


def _join_year_and_part(table: Table, header: str) -> None:
    """Join a year, which may stand in its first row only, to its quarter or month in another column."""
    forms = {"quarter": (r"[Qq]?([1-4])", r" Q\1"), "month": (r"(\d\d?)", r"-\1")}
    for other in table.headers:
        if other == header or header_key(other) not in forms:
            continue
        pattern, form = forms[header_key(other)]
        parts = table.text(other)
        years = table.text(header).where(table.text(header) != "").ffill().fillna("")
        is_part = parts.str.fullmatch(pattern) | parts.str.fullmatch(r"[A-Za-z]{3,9}")
        if is_part.any() and is_part[parts != ""].all() and years[is_part].str.fullmatch(r"\d{4}").all():
            joined = (years + parts.str.replace(f"^{pattern}$", form, regex=True)).where(is_part, table.text(header))
            # A history of years may have a column that only says in which month they end.
            if parts[is_part].nunique() > 1:
                table.cells = table.cells.assign(**{header: joined}).drop(columns=other)
                table.note("periods_joined", f"Each period is made of '{header}' and '{other}'.")
                return


def skip_other_rows(table: Table, header: str) -> dict[str, str]:
    """Take out summaries, subheadings and rows that describe the series. Return what the last say, by column."""
    table.complain_of_unreadable(header, gaps_allowed=False)
    table.refuse_if_faulty()
    texts = table.text(header)
    others = texts[texts.isin([text for text in texts.unique() if not is_period(text)])]
    if split_years(others[others.str.match(r"\d")]):
        others = others[~others.str.match(r"\d")]
    table.skip(others.index[others.map(SUMMARY.search).notna()], "summaries_skipped", "a summary")
    others = others[others.index.isin(table.cells.index)]
    beside = {name: table.text(name)[others.index] for name in table.headers if name != header}
    has_numbers = pd.DataFrame({name: rough_numbers(cells).notna() for name, cells in beside.items()}, others.index)
    is_text = ~has_numbers.any(axis=1) | others.map(_DESCRIPTION.match).notna()
    rows = others.index[is_text]
    table.skip(rows, "subheadings_skipped", "a subheading or description")
    if table.cells.empty:
        raise table.refusal_for("holds no row of a period", "Write periods as 2009, 2009Q3, 2009-03 or 2009-03-31")
    above = rows[rows < table.cells.index[0]]
    return {name: " ".join(cells[above]) for name, cells in beside.items()}


def read_timeline(table: Table, header: str) -> Timeline:
    return Timeline(header, *read_periods(table, table.text(header), header))
