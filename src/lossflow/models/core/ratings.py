"""Rating spellings and the agencies' order: S&P, Moody's and DBRS name the same notches."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping

from lossflow.models.core.names import name_key

# Moody's spelling to S&P's, both as keys. Moody's marks a notch with 1, 2 or 3, and S&P with +, nothing or −.
_GRADES = {"aa": "aa", "a": "a", "baa": "bbb", "ba": "bb", "b": "b", "caa": "ccc"}
_NOTCHES = {"": "", "1": "+", "2": "", "3": "-"}
_COMMON_SPELLING = {
    moodys_grade + moodys_notch: grade + notch
    for moodys_grade, grade in _GRADES.items()
    for moodys_notch, notch in _NOTCHES.items()
}
# DBRS writes (high) and (low) for + and −.
_COMMON_SPELLING |= {
    f"{grade}({word})": grade + notch for grade in _GRADES.values() for word, notch in (("high", "+"), ("low", "-"))
}
# Moody's Ca has no notches. Selective and restricted default count as default.
_COMMON_SPELLING |= {"ca": "cc", "sd": "d", "rd": "d", "default": "d"}

# The performing notches from the best to the worst, as keys in S&P's spelling.
_AGENCY_ORDER = ("aaa", *(grade + notch for grade in _GRADES.values() for notch in ("+", "", "-")), "cc", "c")
# Internal scales use these too, in an order of their own: A, B2, C.
_PLAIN_LETTER = re.compile(r"[abc]\d?")
_LETTERS_WITH_SIGN = re.compile(r"(a+|b+|c+|d+)[-+]")
_UNRATED = {"", "-", "nr", "n.r.", "n/r", "wr", "wd", "na", "n.a.", "n/a", "none", "unrated", "notrated", "withdrawn"}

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
    names = list(scale)
    if rating in names:
        # Case alone tells Moody's Aaa from S&P's AAA, and a scale may give both.
        return rating
    key = rating_key(rating)
    name_of_key = {rating_key(name): name for name in names}
    if key in name_of_key:
        return name_of_key[key]
    alike = [name for own_key, name in name_of_key.items() if _common_spelling(own_key) == _common_spelling(key)]
    return alike[0] if len(alike) == 1 else None


def mapped_rating(rating: str, rating_map: Mapping[str, str], scale: Iterable[str]) -> str:
    """The rating after `rating_map`, in the scale's spelling if the scale has it."""
    mapped = rating_map.get(find_rating(rating, rating_map) or "", rating)
    return find_rating(mapped, scale) or mapped


def is_unrated(rating: str) -> bool:
    """Whether it is blank, or says that there is no rating, as NR and WR do."""
    return rating_key(rating) in _UNRATED


def is_default(rating: str) -> bool:
    """Whether it is an agency's name for default."""
    return _common_spelling(rating_key(rating)) == "d"


def is_moodys(rating: str) -> bool:
    """Whether it is spelt as only Moody's does."""
    key = rating_key(rating)
    return rating in ("Aaa", "Aa") or (key.isalnum() and _common_spelling(key) != key)


def agency_notch(rating: str) -> int | None:
    """The notches below AAA, or None if it is no performing grade of the agencies'."""
    key = _common_spelling(rating_key(rating))
    return _AGENCY_ORDER.index(key) if key in _AGENCY_ORDER else None


def uses_agency_grades(scale: Collection[str]) -> bool:
    """Whether a scale has a grade such as BBB, Baa1 or B+, which marks it as the agencies'.

    One with a notch that the agencies lack, such as C+, is an internal scale that borrows their letters.
    """
    if any(agency_notch(name) is None and _LETTERS_WITH_SIGN.fullmatch(rating_key(name)) for name in scale):
        return False
    return any(agency_notch(name) is not None and not _PLAIN_LETTER.fullmatch(rating_key(name)) for name in scale)


def _common_spelling(key: str) -> str:
    return _COMMON_SPELLING.get(key, key)
