"""Rating spellings: S&P's and Moody's name the same notches."""

from __future__ import annotations

import re
from collections.abc import Iterable

from lossflow.models.core.names import name_key

# Moody's spelling to S&P's, both as keys. Moody's marks a notch with 1, 2 or 3, and S&P with +, nothing or −.
_GRADES = {"aa": "aa", "a": "a", "baa": "bbb", "ba": "bb", "b": "b", "caa": "ccc"}
_NOTCHES = {"": "", "1": "+", "2": "", "3": "-"}
_COMMON_SPELLING = {
    moodys_grade + moodys_notch: grade + notch
    for moodys_grade, grade in _GRADES.items()
    for moodys_notch, notch in _NOTCHES.items()
}
# Moody's Ca has no notches. Selective and restricted default count as default.
_COMMON_SPELLING |= {"ca": "cc", "sd": "d", "rd": "d", "default": "d"}

_DASHES = re.compile("[−–—‐]")
_MARKS = re.compile(
    r"""
    ^\(p\)                                          # provisional: (P)Baa1
    | /?\*[-+]?$                                    # on watch: BBB *-
    | \((?:sf|pos|neg|stable|positive|negative)\)$  # structured finance, or an outlook: AA (neg)
    """,
    re.VERBOSE,
)


def rating_key(rating: str) -> str:
    """The rating without case, spaces, typographic dashes, or marks of watch and outlook."""
    return _MARKS.sub("", _DASHES.sub("-", name_key(rating)))


def find_rating(rating: str, scale: Iterable[str]) -> str | None:
    """The scale's name for a rating: the same spelling if it has it, else the other agency's.

    None if the scale lacks the rating, or has several other spellings of it.
    """
    key = rating_key(rating)
    name_of_key = {rating_key(name): name for name in scale}
    if key in name_of_key:
        return name_of_key[key]
    alike = [name for own_key, name in name_of_key.items() if _common_spelling(own_key) == _common_spelling(key)]
    return alike[0] if len(alike) == 1 else None


def _common_spelling(key: str) -> str:
    return _COMMON_SPELLING.get(key, key)
