"""What a column's cells look like, before their decimal mark and unit are settled."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from lossflow.ingest.formats.cells import Unreadable
from lossflow.ingest.formats.headers import header_unit
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.numbers import parse_cell
from lossflow.models.core.wording import first_few
from lossflow.schemas.inputs import Unit

SUMMARY = re.compile(
    r"\b((sub)?totals?|sum(me)?|gesamt|mean|averages?|avg|mittelwert|durchschnitt|moyenne|median|min(imum)?|max(imum)?"
    r"|st(an)?d\.?(ard)? ?dev(iation)?)\b",
    re.IGNORECASE,
)
_SPELT_UNIT = r"[-+]?\d[\d.,]* ?(per ?cent|pct|basis points)"


def rough_number(text: str) -> float:
    """A cell's number without its unit, or NaN. A point that could be a decimal one is."""
    cell = parse_cell(text)
    return cell.comma if math.isnan(cell.point) else cell.point


def rough_numbers(texts: pd.Series, usual_mark: str = ".") -> pd.Series:
    """With the decimal mark that a cell such as `0.5` or `1,25` shows, or else with the usual one."""
    if usual_mark == ".":
        # The fast path, for bare numbers and blanks.
        with suppress(ValueError):
            return pd.Series(np.array([text or "nan" for text in texts.tolist()], np.float64), texts.index)
    cells = {text: parse_cell(text) for text in texts.unique()}
    has_point = any(math.isnan(cell.comma) and not math.isnan(cell.point) for cell in cells.values())
    has_comma = any(math.isnan(cell.point) and not math.isnan(cell.comma) for cell in cells.values())
    is_comma = has_comma if has_point != has_comma else usual_mark == ","
    values = {
        text: cell.comma if is_comma and not math.isnan(cell.comma) else rough_number(text)
        for text, cell in cells.items()
    }
    return texts.map(values).astype(np.float64)


def numbers_in(table: Table, header: str) -> pd.Series:
    """A column's rough numbers. Semicolons usually go with decimal commas."""
    return rough_numbers(table.text(header), table.reading.decimal or ("," if table.separator == ";" else "."))


def is_empty(text: str) -> bool:
    """Blank, a dash, or a sign for a missing value."""
    cell = parse_cell(text)
    return cell.blank or cell.dash


def is_word(text: str) -> bool:
    return math.isnan(rough_number(text)) and not is_empty(text)


def holds_numbers(texts: pd.Series) -> bool:
    """Whether it has more numbers than words."""
    is_number = rough_numbers(texts).notna()
    others = texts[~is_number].value_counts()
    return bool(is_number.sum() > sum(count for text, count in others.items() if is_word(text)))


def holds_counts(table: Table, header: str) -> bool:
    """Whether its numbers are all whole and bare."""
    texts = table.text(header)
    numbers = numbers_in(table, header).dropna()
    return len(numbers) > 0 and bool((numbers % 1 == 0).all()) and not texts.str.contains(r"%|bp", case=False).any()


def numbers_rows(texts: pd.Series) -> bool:
    """Whether it counts the rows from 0 or 1, as the exports of R and pandas do."""
    return any(list(texts) == [str(first + row) for row in range(len(texts))] for first in (0, 1))


def without_remarks(table: Table, headers: Iterable[str]) -> list[str]:
    """Leave out, and say so, the columns of remarks or flags. One of numbers in an unknown form stays to be refused."""
    kept = []
    for header in headers:
        texts = table.text(header)
        has_numbers = rough_numbers(texts).notna().any() or texts.str.fullmatch(_SPELT_UNIT, case=False).any()
        if has_numbers or _is_unreadable(table.cells[header]):
            kept.append(header)
        elif not texts.str.contains(r"\d").any() and any(map(is_word, texts.unique())):
            table.note("text_column_skipped", f"Skipped the column '{header}', which holds no numbers.")
        else:
            kept += table.skip_remarks([header])
    return kept


def _is_unreadable(cells: pd.Series) -> bool:
    """Whether it has formulas without values or errors, and no words that would make it a column of remarks."""
    has_words = any(isinstance(cell, str) and is_word(cell) for cell in cells)
    return not has_words and any(isinstance(cell, Unreadable) for cell in cells)


def quoted(names: Iterable[str], most: int = 6) -> str:
    """Names for a message."""
    return first_few(names, most)


def title_unit(titles: Iterable[str]) -> Unit | None:
    """The unit of rates that titles name. The sign in `99% level` is none."""
    return header_unit(re.sub(r"\d ?(%|bps?\b)", "", " ".join(titles)))
