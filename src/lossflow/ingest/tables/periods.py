"""Cells to dates and periods. Day and month order is settled for a whole column."""

from __future__ import annotations

import calendar
import math
import re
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


@dataclass(frozen=True)
class Moment:
    """A day, or the last day of a period that is `months` long."""

    day: date
    months: int | None = None

    @property
    def month_index(self) -> int:
        return self.day.year * 12 + self.day.month - 1


def _year(digits: str) -> int:
    """Two digits are read as POSIX does: 69 is 1969, and 68 is 2068."""
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)


def _period(year: str, month: int, months: int) -> Moment:
    return Moment(date(_year(year), month, calendar.monthrange(_year(year), month)[1]), months)


def _month(name: str) -> int:
    [number] = [number for number, full in enumerate(MONTHS, start=1) if full.startswith(name)]
    return number


def parse_moment(text: str, *, day_first: bool = True) -> Moment | None:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _TIME.sub("", text.strip().lower()))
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
    if found := match(r"YEAR[-/.: ]*q_([1-4])"):
        return _period(found[1], 3 * int(found[2]), 3)
    if found := match(r"(?:q([1-4])|([1-4])q)_'?YEAR"):
        return _period(found[3], 3 * int(found[1] or found[2]), 3)
    if found := match(r"(\d{5})(?:\.\d+)?"):
        return Moment(EXCEL_EPOCH + timedelta(int(found[1])))
    if found := match(r"(\d{4})(?:[-/. ]?m|[-/])(\d\d?)") or match(r"(\d{4})\.?(\d\d)"):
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


def read_moments(table: Table, texts: pd.Series, column: str | None, *, series: bool) -> dict[str, Moment]:
    """Each distinct text's moment. In a `series`, an order that puts two dates in one month is ruled out."""
    distinct = [text for text in texts.unique() if text]
    by_order = {}
    for order in [table.reading.date_order] if table.reading.date_order else ["day_first", "month_first"]:
        parsed = {text: parse_moment(text, day_first=order == "day_first") for text in distinct}
        by_order[order] = {text: moment for text, moment in parsed.items() if moment}

    def fit(order: str) -> tuple[int, int]:
        return len(by_order[order]), len({moment.month_index for moment in by_order[order].values()}) * series

    order, *others = sorted(by_order, key=fit, reverse=True)
    moments = by_order[order]
    if others and moments != by_order[others[0]]:
        if fit(order) == fit(others[0]):
            example = next(text for text in distinct if moments.get(text) != by_order[others[0]].get(text))
            table.problems.append(
                Problem(
                    f"'{example}' could be day-first or month-first",
                    "Decide with the setting `date_order`",
                    column=column,
                )
            )
        table.note("date_order_inferred", f"Dates are {order.replace('_', '-')}.")
    for text in set(distinct) - set(moments):
        remedy = "Write it as 2009, 2009Q3, 2009-03 or 2009-03-31"
        table.complain(texts.index[texts == text], column, f"'{text}' is not a date or period", remedy)
    return moments


def read_periods(table: Table, texts: pd.Series, column: str | None) -> tuple[pd.Series, int]:
    """Each row's last month, as year × 12 + month − 1, and the periods' length in months."""
    table.complain(texts.index[texts == ""], column, "the period is blank", "Fill it in")
    moments = read_moments(table, texts, column, series=True)
    table.refuse_if_faulty()
    named = {moment.months for moment in moments.values()} - {None, 1}
    indices = sorted({moment.month_index for moment in moments.values()})
    spacing = math.gcd(12, *(index - indices[0] for index in indices))
    months = min(filter(None, named), default=spacing)
    if months not in (1, 3, 12) or spacing % months or len(named) > 1:
        table.problems.append(
            Problem(
                "the periods are not all years, all quarters or all months", "Give one frequency a file", column=column
            )
        )
    table.refuse_if_faulty()
    # A date stands for the calendar period that holds it, whether it is its first day or its last.
    ends = {text: moment.month_index // months * months + months - 1 for text, moment in moments.items()}
    return texts.map(ends).astype("int64"), months


def period_name(month_index: int, months: int) -> str:
    year, month = divmod(month_index, 12)
    return {12: f"{year}", 3: f"{year}Q{month // 3 + 1}", 1: f"{year}-{month + 1:02}"}[months]
