"""Matching the names that people type."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

# On difflib's scale from 0 to 1. A lower value suggests a name for worse misspellings, and more often a wrong one.
LEAST_SIMILARITY = 0.5


def name_key(name: object) -> str:
    """Fold case, spaces and underscores, so that `Real Estate` matches `real_estate`."""
    # NFKC gives one form to characters that look alike, such as full-width letters and composed accents.
    text = unicodedata.normalize("NFKC", str(name))
    return re.sub(r"[\s_]+", "", text).casefold()


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ` (did you mean 'x'?)` for the nearest known name, or nothing."""
    by_key = {name_key(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(name_key(name), by_key, n=1, cutoff=LEAST_SIMILARITY)
    return f" (did you mean '{by_key[nearest[0]]}'?)" if nearest else ""
