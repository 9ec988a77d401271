"""What a cell can hold besides plain text, numbers and dates, and how any cell reads as text."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from lossflow.frames import TEXT
from lossflow.ingest.formats.money import CURRENCY
from lossflow.schemas.inputs import Unit

# The letters that a number or a period may hold: a currency, basis points, an exponent, a quarter.
_LETTERS_OF_FIGURES = re.compile(rf"{CURRENCY}|bps?|(?<=\d)e(?=[-+]?\d)|q(?=[1-4])", re.IGNORECASE)


class Shown(float):
    """A workbook's number, with what its format or a merge adds to it.

    Attributes
    ----------
    unit : str or None
        The unit of the stored number. A percent format shows 0.015 as 1.5%, so that is a fraction. A percent sign
        that is only text in the format shows 1.5 as 1.5%, so that is in percent.
    currency : str or None
        The currency that the format names: a code, or a sign that several currencies share.
    merged : bool
        The number stands in a row above, in a cell that is merged over this one. A rate holds for each of the rows,
        but an amount would be counted twice.
    """

    __slots__ = ("currency", "merged", "unit")
    unit: Unit | None
    currency: str | None
    merged: bool

    def __new__(cls, value: float, unit: Unit | None = None, currency: str | None = None, merged: bool = False) -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        number.currency = currency
        number.merged = merged
        return number


class MergedText(str):
    """Text from a row above, in a cell that is merged over this one. It may spell an amount."""

    merged = True


@dataclass(frozen=True)
class Unreadable:
    """A cell that is not blank and yet has no value: an error, or a formula that was never calculated.

    It is refused only where its column is used. `#N/A` alone `means_missing`, for it is how spreadsheets mark a gap.
    """

    text: str
    message: str
    remedy: str
    means_missing: bool = False

    def __str__(self) -> str:
        return self.text


def uncalculated(formula: str = "") -> Unreadable:
    return Unreadable(
        f"={formula.removeprefix('=') or '?'}",
        "holds a formula without a stored value",
        "Open the workbook in a spreadsheet program, recalculate it and save it",
    )


def error_value(text: str) -> Unreadable:
    return Unreadable(text, f"holds the error {text}", "Correct the formula, or type the value", text == "#N/A")


def is_merged(cell: Any) -> bool:
    return isinstance(cell, Shown | MergedText) and cell.merged


def is_figure(cell: Any) -> bool:
    """Whether a cell looks like a number or a date, in any country's spelling. This only helps to find a table."""
    if not isinstance(cell, str):
        return cell is not None
    rest = _LETTERS_OF_FIGURES.sub("", cell)
    return any(map(str.isdigit, rest)) and not any(map(str.isalpha, rest))


def as_text(column: pd.Series) -> pd.Series:
    """Cells as a person sees them: the number 7.0 is '7', and a blank is ''."""
    if column.dtype == TEXT:
        return column
    if pd.api.types.is_integer_dtype(column.dtype):
        return column.astype(TEXT).fillna("")
    codes, values = pd.factorize(column)
    return pd.Series(pd.array([*map(cell_text, values), ""], dtype=TEXT).take(codes), column.index)


def all_bytes(text: pd.Series) -> bytes:
    """A text column's UTF-8 in one piece, to rule things out for all its cells at once. A slice has its whole's."""
    return b"".join(pieces_of_bytes(text))


def pieces_of_bytes(text: pd.Series) -> Iterator[bytes]:
    """The same in Arrow's chunks, of which each fits the cache and none parts a cell."""
    array = pa.array(text)
    chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
    return (bytes(chunk.buffers()[-1] or b"") for chunk in chunks)


def cell_text(value: Any) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return value.isoformat() if isinstance(value, date) else str(value).strip()
