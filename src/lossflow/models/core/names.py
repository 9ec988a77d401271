"""Matching the names that people type."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable


def name_key(name: object) -> str:
    """Fold case, spaces and underscores, so that `Real Estate` matches `real_estate`."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ` (did you mean 'x'?)` for the nearest known name, or nothing."""
    by_key = {name_key(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=0.5)
    return f" (did you mean '{by_key[nearest[0]]}'?)" if nearest else ""
