"""The times of the records: dates, whose order of day and month is settled for all files at once, or numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.frames import TEXT
from lossflow.ingest.formats.frames import YEARS
from lossflow.ingest.formats.headers import header_key
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import quoted, rough_numbers
from lossflow.ingest.tables.periods import FREQUENCIES, read_moments
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.stack import Coded, Stack
from lossflow.schemas.inputs import HistorySettings
from lossflow.schemas.records import DAYS_A_YEAR, Clock, Codes

TIME_COLUMNS = ("date", "default_date", "exit_date")
NEVER = -1
UNITS_A_YEAR = {"years": 1.0, "quarters": 4.0, "months": 12.0, "days": DAYS_A_YEAR}
# A count of days from 1960 or 1970 reads as a date sixty or seventy years too early.
EARLIEST_END_OF_SERIALS = 1985
# What databases write where a default or an exit has not happened.
_NO_DATE = re.compile(r"|-|n/?a|nat|nan|null|none|0000-00-00|.*\b9999\b.*|9999\d{4}|1900-01-01|1899-12-3[01]", re.I)
_TIME_OF_DAY = r"[Tt ]\d{1,2}:\d\d.*$"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Times(NamedTuple):
    """For each of the columns that there are, each row's place in the clock's times, or `NEVER`."""

    clock: Clock
    places: dict[str, Codes]


def read_times(stack: Stack, settings: HistorySettings) -> Times:
    columns = {name: _without_hours(stack.coded(name)) for name in TIME_COLUMNS if name == "date" or stack.has(name)}
    blanks = {
        name: {""} if name == "date" else {*filter(_NO_DATE.fullmatch, x.texts.tolist())} for name, x in columns.items()
    }
    texts = list(
        dict.fromkeys(text for name, x in columns.items() for text in x.texts.tolist() if text not in blanks[name])
    )
    unit = _elapsed_unit(stack, texts, settings)
    time_of = _days(stack, texts, settings) if unit is None else _numbers(texts, settings)
    times = np.unique(np.array(list(time_of.values()), dtype=np.float64))
    places = {}
    for name, column in columns.items():
        own = column.texts.tolist()
        if unread := [text for text in own if text not in time_of and text not in blanks[name]]:
            kind = "date" if unit is None else "number"
            remedy = "Write it as 2009-03-31" if unit is None else f"Correct it, or unset {SETTING}.time_unit"
            stack.complain(column.among(unread), name, f"holds what is no {kind}: {quoted(unread, 3)}", remedy)
        values = np.array([math.nan if text in blanks[name] else time_of.get(text, math.nan) for text in own])
        places[name] = column.each(np.where(np.isnan(values), NEVER, np.searchsorted(times, values)), np.int32)
    if (columns["date"].texts == "").any():
        is_blank = columns["date"].among([""]) & stack.rows_with("date")
        stack.complain(is_blank, "date", "the date is blank", "Fill it in")
    if named := [part for part in stack.parts if part.day is not None]:
        example = f"{named[0].table.name} is of {named[0].day}"
        stack.note("dates_from_names", f"A table without dates has that of its name: {example}.")
    return Times(Clock(times) if unit is None else Clock(times, UNITS_A_YEAR[unit], has_dates=False), places)


def _without_hours(column: Coded) -> Coded:
    if not column.texts.str.contains(":", regex=False).any():
        return column
    codes, days = pd.factorize(column.texts.str.replace(_TIME_OF_DAY, "", regex=True))
    return Coded(column.each(codes, np.int32), pd.Series(days, dtype=TEXT))


def _elapsed_unit(stack: Stack, texts: Collection[str], settings: HistorySettings) -> str | None:
    """The unit, if times are numbers from 0. A column of months beside one of years holds no such numbers."""
    if settings.records.time_unit is not None:
        return settings.records.time_unit
    if not texts or not all(re.fullmatch(r"\d{1,4}([.,]\d+)?(e-\d+)?", text) for text in texts):
        return None
    if max(_numbers(texts, settings).values()) >= YEARS.start:
        return None
    header = next(part.headers[name] for name in TIME_COLUMNS for part in stack.parts if name in part.headers)
    unit = f"{header_key(header).removesuffix('s')}s"
    if unit in UNITS_A_YEAR:
        stack.note("elapsed_times", f"'{header}' is read as the {unit} since time 0.")
        return unit
    message = (
        f"'{header}' holds numbers, which are taken as years since time 0. If they are not, set {SETTING}.time_unit."
    )
    stack.warn("time_unit_assumed", message)
    return "years"


def _numbers(texts: Collection[str], settings: HistorySettings) -> dict[str, float]:
    numbers = rough_numbers(pd.Series(list(texts), dtype=TEXT), settings.decimal or ".")
    return {text: number for text, number in zip(texts, numbers, strict=True) if math.isfinite(number)}


def _days(stack: Stack, texts: Collection[str], settings: HistorySettings) -> dict[str, float]:
    """ISO dates are taken first, since there may be thousands and they leave no doubt."""
    days: dict[str, float] = {}
    for text in filter(_ISO_DATE.fullmatch, texts):
        with suppress(ValueError):
            if (day := date.fromisoformat(text)).year in YEARS:
                days[text] = day.toordinal()
    others = pd.Series([text for text in texts if text not in days], dtype=TEXT)
    scratch = Table(stack.name, pd.DataFrame(), settings)
    moments = read_moments(scratch, others, None, series=False)
    stack.notes += scratch.named_readings
    for problem in scratch.problems:
        if problem.row is None:
            stack.fault(problem.message, "Decide with the setting history.date_order")
    serials = [moment.day for text, moment in moments.items() if re.fullmatch(r"\d{5}(\.\d+)?", text)]
    if serials and max(serials).year < EARLIEST_END_OF_SERIALS:
        message = f"Read as Excel's, the numbered dates end in {max(serials).year}. SAS, Stata and R count days from"
        stack.warn("serial_dates_old", f"{message} 1960 or 1970: if these do, write them as 2009-03-31.")
    if period := next((text for text, moment in moments.items() if moment.months), None):
        moment = moments[period]
        message = f"A {FREQUENCIES[moment.months or 1]} stands for its last day: '{period}' for {moment.day}."
        stack.note("periods_as_dates", message)
    return days | {text: moment.day.toordinal() for text, moment in moments.items()}
