"""A stored run is read again from its archived file, and a later reader may take that file otherwise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lossflow.errors import InputError, Problem
from lossflow.ingest.tables.portfolio import Portfolio
from lossflow.models.core import wording
from lossflow.notes import Notes, warning

READ_OTHERWISE = "read_otherwise"
ROUNDING = 1e-9


def read_otherwise(stored: Mapping[str, Any], portfolio: Portfolio) -> Notes:
    """A warning if today's book is not the one that the run's summary describes."""
    today = portfolio.summary()
    if all(
        math.isclose(stored[key], today[key], rel_tol=ROUNDING) for key in ("loans", "obligors", "ead", "expected_loss")
    ):
        return ()
    message = f"The run's file now gives {_described(today)}. The run was stored with {_described(stored)}."
    return (warning(READ_OTHERWISE, message),)


def _described(book: Mapping[str, Any]) -> str:
    return (
        f"{book['loans']:,} loans of {book['obligors']:,} obligors, with exposure of {wording.about(book['ead'])} "
        f"and expected loss of {wording.about(book['expected_loss'])}"
    )


def refused_today(error: InputError, run_id: str, release: str) -> InputError:
    opening = Problem(
        f"lossflow {release} stored {run_id} from a file that is refused today, so it cannot be computed again",
        "Its stored figures and its report remain. To correct them, mend what follows and run the snapshot again",
    )
    return InputError([opening, *error.problems])
