"""Places on a sheet as a spreadsheet writes them, such as B3:F20. Rows and columns count from 1."""

from __future__ import annotations

import re
import sys
from functools import cache
from typing import NamedTuple

from lossflow.errors import InputError

OPEN = sys.maxsize
_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d{0,9})?:([A-Z]{1,3})(?:([1-9]\d{0,9})|\+)?")


class CellRange(NamedTuple):
    """Both ends are inside. The default is the whole sheet."""

    top: int = 1
    left: int = 1
    bottom: int = OPEN
    right: int = OPEN

    def __str__(self) -> str:
        bottom = "" if self.bottom == OPEN else self.bottom
        return f"{column_letters(self.left)}{self.top}:{column_letters(self.right)}{bottom}"

    @property
    def to_next_table(self) -> str:
        """The setting for a table that starts as this range does, and ends wherever another starts under it."""
        return f"{self._replace(bottom=OPEN)}+"

    def with_next_row(self) -> CellRange:
        return self if self.bottom == OPEN else self._replace(bottom=self.bottom + 1)


@cache
def column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def column_letters(number: int) -> str:
    before, last = divmod(number - 1, 26)
    return (column_letters(before) if before else "") + chr(ord("A") + last)


def parse_range(text: str) -> CellRange | None:
    found = _RANGE.fullmatch(re.sub(r"[$\s]", "", text).upper())
    if found is None:
        return None
    left, top, right, bottom = found.groups()
    area = CellRange(int(top or 1), column_number(left), int(bottom or OPEN), column_number(right))
    return area if area.top <= area.bottom and area.left <= area.right else None


def ends_at_next_table(setting: str | None) -> bool:
    return (setting or "").rstrip().endswith("+")


def wanted_range(setting: str | None, name: str) -> CellRange:
    """What the setting `cell_range` names."""
    area = CellRange() if setting is None else parse_range(setting)
    if area is None:
        raise InputError(
            f"'{setting}' is no range of cells",
            "Write the setting `cell_range` from top left to bottom right, as B3:F20, or as B3:F for all rows from 3",
            source=name,
        )
    return area
