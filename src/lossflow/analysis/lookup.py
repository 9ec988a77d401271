"""Finds the sectors, obligors and loans that a scenario or a deal names."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from lossflow.errors import InputError
from lossflow.models.core.arrays import Ints
from lossflow.models.core.names import name_key, suggestion

# Among more names than this, the search for the nearest would hold up the refusal.
MOST_NAMES_SEARCHED = 20_000


def nearest_name(name: str, known: pd.Index) -> str:
    return suggestion(name, known) if len(known) < MOST_NAMES_SEARCHED else ""


def indices_of(wanted: Iterable[str], known: Iterable[str], kind: str) -> Ints:
    """Where each wanted name stands among the known ones: exactly, or else in any case and spacing."""
    names = pd.Index(known)
    found = []
    for name in wanted:
        hits = np.flatnonzero(names == name)
        if not len(hits):
            hits = np.flatnonzero(names.map(name_key) == name_key(name))
        if len(hits) != 1:
            hint = nearest_name(name, names)
            raise InputError(f"the portfolio has no single {kind} '{name}'{hint}", "Correct the name")
        found.append(hits[0])
    return np.array(found, dtype=np.int64)
