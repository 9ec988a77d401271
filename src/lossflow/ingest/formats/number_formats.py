"""What a spreadsheet's number format says about a number: a date, a unit, a currency, a scale or leading zeros.

The codes are those of ECMA-376, part 1, section 18.8.31.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from lossflow.ingest.formats.cells import Shown, error_value
from lossflow.ingest.formats.headers import header_unit
from lossflow.ingest.formats.money import amount_unit
from lossflow.schemas.inputs import Unit

# A spreadsheet keeps 15 digits. A longer number stays a float, which shows that it may have lost some.
EXACT_BELOW = 1e15
# Formats that a file gives by their number alone. The others add nothing: their currency is the viewer's own.
BUILT_IN = {9: "0%", 10: "0.00%", **dict.fromkeys([*range(14, 23), *range(27, 37), 45, 46, 47, *range(50, 59)], "yyyy")}
_TOKEN = re.compile(r'"(?P<quoted>[^"]*)"?|\\(?P<escaped>.)|[_*].|\[(?P<bracket>[^\]]*)\]|(?P<plain>.)', re.DOTALL)
_CONDITION = re.compile(r"(<=|>=|<>|<|>|=)\s*(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", re.IGNORECASE)
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class Scaled(Shown):
    """A number that is shown divided by `divisor`, or with a word such as `k`, which stands for `word`.

    A format `abbreviates` if it scales some sizes and not others, as in 900 and 1.2k.
    """

    __slots__ = ("abbreviates", "divisor", "word")
    divisor: float
    word: float | None
    abbreviates: bool


@dataclass(frozen=True)
class Section:
    """One of a format's parts between semicolons."""

    is_date: bool = False
    unit: Unit | None = None
    currency: str | None = None
    divisor: float = 1
    word: float | None = None
    zeros: int = 0
    condition: Callable[[float], bool] | None = None
    shows_amounts: bool = True


@dataclass(frozen=True)
class NumberFormat:
    sections: tuple[Section, ...]
    abbreviates: bool = False

    def cell(self, number: float, from_1904: bool = False) -> Any:
        """The cell that holds this number. `from_1904` is the calendar of old Macintosh workbooks."""
        section = self.sections[0] if len(self.sections) == 1 else self._section_for(number)
        if section.is_date:
            return serial_date(number, from_1904)
        if section.divisor != 1 or section.word:
            scaled = Scaled(number, section.unit, section.currency)
            scaled.divisor = section.divisor
            scaled.word = section.word
            scaled.abbreviates = self.abbreviates
            return scaled
        if section.unit or section.currency:
            return Shown(number, section.unit, section.currency)
        if not number.is_integer() or abs(number) >= EXACT_BELOW:
            return number
        return str(int(number)).zfill(section.zeros) if section.zeros else int(number)

    def _section_for(self, number: float) -> Section:
        return next((s for s in self.sections if s.condition is None or s.condition(number)), Section())


def serial_date(number: float, from_1904: bool) -> Any:
    from xlrd import xldate_as_datetime

    try:
        return xldate_as_datetime(number, int(from_1904))
    except (OverflowError, ValueError):
        return error_value("#VALUE!")


@lru_cache(maxsize=1024)
def number_format(code: str) -> NumberFormat:
    parts: list[list[re.Match[str]]] = [[]]
    for token in _TOKEN.finditer(code):
        if token["plain"] == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    sections = [_section(tokens) for tokens in parts]
    if sections[0].condition is None:
        # The further sections only dress negative numbers, zeros and text.
        return NumberFormat((sections[0],))
    # Sizes that a lone condition leaves over are shown plainly.
    shown = [section for section in sections if section.shows_amounts] + [Section()] * (len(sections) == 1)
    has_one_scale = len({(section.divisor, section.word) for section in shown}) < 2
    return NumberFormat((*sections, Section()), not has_one_scale and not all(section.word for section in shown))


def _section(tokens: list[re.Match[str]]) -> Section:
    # `pattern` holds the characters that act on the number, and `literal` those that are only printed beside it.
    pattern = ""
    literal = ""
    condition = None
    is_for_zero = False
    for token in tokens:
        bracket = token["bracket"] or ""
        if found := _CONDITION.fullmatch(bracket):
            condition = _condition(found[1], float(found[2]))
            is_for_zero = found[1] == "=" and float(found[2]) == 0
        elif bracket.startswith("$"):
            literal += f" {bracket[1:].partition('-')[0]} "
        elif re.fullmatch("h+|m+|s+", bracket, re.IGNORECASE):
            pattern += bracket
        elif token["plain"]:
            pattern += token["plain"]
            literal += " " if token["plain"] in "0#?.,%" else token["plain"]
        else:
            literal += token["quoted"] or token["escaped"] or ""
    if re.search("[dmyhs]", pattern, re.IGNORECASE) and not re.search(r"#|0.*[dmyhs]", pattern, re.IGNORECASE):
        return Section(is_date=True, condition=condition)
    money = amount_unit(literal)
    # A comma with no digit after it, or one just before the decimal point, divides by a thousand.
    commas = re.search(r"[0#?](,+)(?![,0#?])", pattern)
    return Section(
        unit="fraction" if "%" in pattern else header_unit(literal),
        currency=money.currency or None,
        divisor=1000.0 ** len(commas[1]) if commas else 1,
        word=money.size if money.scale else None,
        zeros=len(pattern) if re.fullmatch("00+", pattern) and not literal.strip() else 0,
        condition=condition,
        shows_amounts=not is_for_zero and bool(re.search("[0#?]|general", pattern, re.IGNORECASE)),
    )


def _condition(sign: str, threshold: float) -> Callable[[float], bool]:
    return lambda number: bool(_COMPARISONS[sign](number, threshold))
