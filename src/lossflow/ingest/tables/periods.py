"""Cells to dates and periods. Day and month order is settled for a whole column."""

from __future__ import annotations

import calendar
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd

from lossflow.errors import Problem
from lossflow.ingest.formats.table import Table

# Spelt out because the calendar module follows the locale.
MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
EXCEL_EPOCH = date(1899, 12, 30)
_TIME = re.compile(r"[t ]\d{1,2}:\d\d.*$")
_GAP = r"[-/., ]*"
# What publishers put after a period that is provisional, revised, estimated or has a footnote.
_MARK = re.compile(r"(?<=\d) ?([*†‡]+|[pre]|\([pre\d]\)|\[[pre\d]\])$", re.IGNORECASE)
_SPLIT_YEAR = re.compile(r"(?:fy ?)?(\d{4})[-/–](\d\d|\d{4})", re.IGNORECASE)
DATE_ORDERS = ("day_first", "month_first")
FREQUENCIES = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
# Two digits from this one on are years of the 1900s, as in POSIX.
CENTURY_TURN = 69
# Beyond so many different texts that are no dates, one message stands for them all.
TEXTS_NAMED = 5


@dataclass(frozen=True)
class Moment:
    """A day, or the last day of a period that is `months` long."""

    day: date
    months: int | None = None

    @property
    def month_index(self) -> int:
        return self.day.year * 12 + self.day.month - 1


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= CENTURY_TURN else 2000)


def _period(year: str, month: int, months: int) -> Moment:
    return Moment(date(_year(year), month, calendar.monthrange(_year(year), month)[1]), months)


def _month(name: str) -> int:
    [number] = [number for number, full in enumerate(MONTHS, start=1) if full.startswith(name)]
    return number


def parse_moment(text: str, *, day_first: bool = True) -> Moment | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _TIME.sub("", _MARK.sub("", text.strip().lower())))
    try:
        moment = _parse(text, day_first)
    except ValueError:
        return None
    return moment if moment and 1800 <= moment.day.year <= 2200 else None


def _parse(text: str, day_first: bool) -> Moment | None:
    def match(pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern.replace("_", _GAP).replace("YEAR", r"(\d{4}|\d\d)"), text)

    if found := match(r"(?:fy ?)?(\d{4})(?:[.,]0+)?"):
        return _period(found[1], 12, 12)
    # The Federal Reserve writes a quarter as 2009:3.
    if found := match(r"YEAR[-/.: ]*q_([1-4])") or match(r"(\d{4}):([1-4])"):
        return _period(found[1], 3 * int(found[2]), 3)
    if found := match(r"(\d{4})_[hs]([12])"):
        return _period(found[1], 6 * int(found[2]), 6)
    if found := match(r"h([12])_(\d{4})"):
        return _period(found[2], 6 * int(found[1]), 6)
    if found := match(r"(?:q([1-4])|([1-4])q)_'?YEAR"):
        return _period(found[3], 3 * int(found[1] or found[2]), 3)
    if found := match(r"(\d{5})(?:\.\d+)?"):
        return Moment(EXCEL_EPOCH + timedelta(int(found[1])))
    if found := match(r"(\d{4})(?:[-/. ]?m|[-/])(\d\d?)") or match(r"(\d{4})[.:]?(\d\d)"):
        return _period(found[1], int(found[2]), 1)
    if found := match(r"(\d\d?)[-/.](\d{4})"):
        return _period(found[2], int(found[1]), 1)
    if found := match(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)") or match(r"(\d{4})(\d\d)(\d\d)"):
        return Moment(date(*map(int, found.groups())))
    if found := match(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?YEAR"):
        day, month = (found[1], found[2]) if day_first else (found[2], found[1])
        return Moment(date(_year(found[3]), int(month), int(day)))
    if found := match(r"([a-z]{3,})_'?YEAR"):
        return _period(found[2], _month(found[1]), 1)
    if found := match(r"(\d{4})_([a-z]{3,})"):
        return _period(found[1], _month(found[2]), 1)
    if found := match(r"(\d\d?)_([a-z]{3,})_YEAR"):
        return Moment(date(_year(found[3]), _month(found[2]), int(found[1])))
    if found := match(r"([a-z]{3,})_(\d\d?)[-/., ]+YEAR"):
        return Moment(date(_year(found[3]), _month(found[1]), int(found[2])))
    return None


def _parse_all(texts: Iterable[str], order: str) -> dict[str, Moment]:
    parsed = {text: parse_moment(text, day_first=order == "day_first") for text in texts}
    return {text: moment for text, moment in parsed.items() if moment}


def likeliest_orders(texts: Collection[str], *, series: bool) -> list[str]:
    """The order of day and month that fits the texts best, or both if they fit alike and give different dates.

    In a `series`, an order that puts two dates in one month is ruled out.
    """
    by_order = {order: _parse_all(texts, order) for order in DATE_ORDERS}

    def fit(order: str) -> tuple[int, int]:
        return len(by_order[order]), len({moment.month_index for moment in by_order[order].values()}) * series

    best, other = sorted(by_order, key=fit, reverse=True)
    return [best, other] if fit(best) == fit(other) and by_order[best] != by_order[other] else [best]


def read_moments(table: Table, texts: pd.Series, column: str | None, *, series: bool) -> dict[str, Moment]:
    """Each distinct text's moment."""
    distinct = [text for text in texts.unique() if text]
    stated = table.reading.date_order
    order, *rivals = [stated] if stated else likeliest_orders(distinct, series=series)
    moments = _parse_all(distinct, order)
    two_ways = (
        [] if stated else [text for text in distinct if parse_moment(text) != parse_moment(text, day_first=False)]
    )
    if rivals:
        message = f"'{two_ways[0]}' could be day-first or month-first"
        table.problems.append(Problem(message, "Decide with the setting `date_order`", column=column))
    if two_ways:
        table.note("date_order_inferred", f"Dates are {order.replace('_', '-')}.")
    _complain_of_others(table, texts[(texts != "") & ~texts.isin(list(moments))], column)
    _note_spellings(table, moments)
    return moments


def _complain_of_others(table: Table, texts: pd.Series, column: str | None) -> None:
    examples = texts.unique()
    remedy = "Write it as 2009, 2009Q3, 2009-03 or 2009-03-31"
    if len(examples) > TEXTS_NAMED:
        table.complain(texts.index, column, f"texts such as '{examples[0]}' are not dates or periods", remedy)
        return
    for text in examples:
        table.complain(texts.index[texts == text], column, f"'{text}' is not a date or period", remedy)


def _note_spellings(table: Table, moments: dict[str, Moment]) -> None:
    """Say how the spellings that leave room for doubt were taken, each by its first example."""
    examples: dict[str, str] = {}
    for text, moment in moments.items():
        if re.fullmatch(r"\d{5}(\.\d+)?", text):
            examples.setdefault("serial_dates", f"Numbers are read as Excel's dates: {text} is {moment.day}.")
        elif str(moment.day.year) not in text:
            message = f"Years have two digits, and run from 19{CENTURY_TURN}: '{text}' is in {moment.day.year}."
            examples.setdefault("two_digit_years", message)
        if _MARK.search(text):
            examples.setdefault("marked_periods", f"A period with a mark, such as '{text}', counts like any other.")
    for code, message in examples.items():
        table.note(code, message)


def read_periods(table: Table, texts: pd.Series, column: str | None) -> tuple[pd.Series, int]:
    """Each row's last month, as year × 12 + month − 1, and the periods' length in months."""
    table.complain(texts.index[texts == ""], column, "the period is blank", "Fill it in")
    if ending_years := split_years(texts):
        example, year = next(iter(ending_years.items()))
        table.note("split_years", f"A year such as '{example}' is taken as the calendar year {year}.")
        texts = texts.replace(ending_years)
    moments = read_moments(table, texts, column, series=True)
    table.refuse_if_faulty()
    if {1900 + CENTURY_TURN, 1999 + CENTURY_TURN} <= {
        moment.day.year for text, moment in moments.items() if str(moment.day.year) not in text
    }:
        message = f"years of two digits before {CENTURY_TURN} would fall in the future"
        table.problems.append(Problem(message, "Write the years with four digits", column=column))
    months = _frequency(table, moments, column)
    table.refuse_if_faulty()
    # A date stands for the calendar period that holds it, whether it is its first day or its last.
    ends = {text: moment.month_index // months * months + months - 1 for text, moment in moments.items()}
    _note_frequency(table, moments, ends, months)
    return texts.map(ends).astype("int64"), months


def split_years(texts: Iterable[str]) -> dict[str, str]:
    """The year in which each ends, if all are written as 2009/10. One alone may be October 2009."""
    ending = {}
    for text in dict.fromkeys(filter(None, texts)):
        found = _SPLIT_YEAR.fullmatch(text)
        if not found or not str(int(found[1]) + 1).endswith(found[2]):
            return {}
        ending[text] = str(int(found[1]) + 1)
    return ending if len(ending) > 1 else {}


def _frequency(table: Table, moments: dict[str, Moment], column: str | None) -> int:
    named = {moment.months for moment in moments.values()} - {None, 1}
    indices = sorted({moment.month_index for moment in moments.values()})
    spacing = math.gcd(12, *(index - indices[0] for index in indices))
    months = min(filter(None, named), default=spacing)
    if months not in FREQUENCIES or spacing % months or len(named) > 1:
        message = "the periods are not all years, all half-years, all quarters or all months"
        table.problems.append(Problem(message, "Give one frequency a file", column=column))
    return months


def _note_frequency(table: Table, moments: dict[str, Moment], ends: dict[str, int], months: int) -> None:
    """Only a date in its period's last month leaves no doubt about which period is meant."""
    for text, moment in moments.items():
        if moment.month_index != ends[text]:
            message = (
                f"Each date stands for the calendar {FREQUENCIES[months]} that holds it: "
                f"'{text}' for {period_name(ends[text], months)}."
            )
            table.note("dates_as_periods", message)
            return


def period_name(month_index: int, months: int) -> str:
    year, month = divmod(month_index, 12)
    part = {12: "", 6: f"H{month // 6 + 1}", 3: f"Q{month // 3 + 1}", 1: f"-{month + 1:02}"}[months]
    return f"{year}{part}"
