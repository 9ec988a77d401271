"""A history's column that says what its rates are in, as the downloads of statistical offices have."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from lossflow.ingest.formats.headers import header_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.contents import holds_numbers, quoted, title_unit
from lossflow.notes import warning
from lossflow.schemas.inputs import Unit

_HEADER = re.compile(r"(?i)units?([ _]?(of[ _])?measure(ment)?)?|uom|einheit|unité")
# PC and PT are the codes for percent at Eurostat and the OECD.
_WORDS: dict[str, Unit] = {
    **dict.fromkeys(("pc", "pt"), "percent"),
    **dict.fromkeys(("fraction", "decimal", "ratio", "proportion"), "fraction"),
}
_SUFFIXES: dict[Unit | None, str] = {"percent": " (%)", "basis_points": " (bp)", "per_mille": " (‰)"}


class UnitColumn(NamedTuple):
    """`texts` are its cells in the rows that are read. A blank has the text above it in its series."""

    header: str
    texts: list[str]

    @property
    def units(self) -> set[Unit | None]:
        return set(map(_unit, self.texts))

    def __str__(self) -> str:
        return f"column '{self.header}' says {quoted(self.texts)}"


def _unit(text: str) -> Unit | None:
    return _WORDS.get(text.lower()) or title_unit([text])


def find_unit_column(table: Table, unused: Iterable[str], series: pd.Series) -> UnitColumn | None:
    """It is headed as one, or holds nothing but units. `series` names the series of each row that is read."""
    for header in unused:
        texts = table.text(header)[series.index]
        stated = texts[texts != ""]
        if len(stated) and not holds_numbers(stated) and (_HEADER.fullmatch(header) or all(map(_unit, stated))):
            return UnitColumn(header, list(texts.where(texts != "").groupby(series).ffill().fillna("").unique()))
    return None


def names_with_units(table: Table, names: pd.Series, column: UnitColumn) -> pd.Series:
    """Where each row is a series, its name takes its unit, as a header would have it."""
    table.note("unit_by_column", f"The {column}, and gives the unit of each series.")
    texts = table.text(column.header)
    if unknown := [text for text in texts.unique() if text and not _unit(text)]:
        message = f"{quoted(unknown)} is no known unit of rates. Set history.unit to say what they are."
        table.readings.append(warning("unit_in_doubt", message))
    named = [
        name if header_unit(name) else name + _SUFFIXES.get(_unit(text), "")
        for name, text in zip(names, texts, strict=True)
    ]
    return pd.Series(named, names.index, names.dtype)
