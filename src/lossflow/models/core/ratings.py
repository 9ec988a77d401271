"""Rating spellings: S&P's and Moody's name the same notches."""

from __future__ import annotations

import re
from collections.abc import Iterable

from lossflow.models.core.names import name_key

_LETTERS = {"aa": "aa", "a": "a", "baa": "bbb", "ba": "bb", "b": "b", "caa": "ccc"}
_MOODYS = {
    **{
        moodys + digit: letters + sign
        for moodys, letters in _LETTERS.items()
        for digit, sign in zip("123", ("+", "", "-"), strict=True)
    },
    **_LETTERS,
    "ca": "cc",
    "sd": "d",
    "rd": "d",
    "default": "d",
}
_WATCH = re.compile(r"^\(p\)|/?\*[-+]?$|\((?:sf|pos|neg|stable|positive|negative)\)$")


def rating_key(rating: str) -> str:
    """The rating without case, spaces, typographic dashes, or marks of watch and outlook."""
    return _WATCH.sub("", re.sub("[−–—‐]", "-", name_key(rating)))


def find_rating(rating: str, scale: Iterable[str]) -> str | None:
    """The scale's name for a rating: the same spelling if it has it, else the other agency's."""
    key, names = rating_key(rating), {rating_key(name): name for name in scale}
    if key in names:
        return names[key]
    alike = [name for own, name in names.items() if _MOODYS.get(own, own) == _MOODYS.get(key, key)]
    return alike[0] if len(alike) == 1 else None
