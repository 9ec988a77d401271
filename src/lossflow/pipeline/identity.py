"""Whether a snapshot's name and date place it among the stored runs."""

from __future__ import annotations

from collections.abc import Iterator
from difflib import get_close_matches

from lossflow.ingest.tables.portfolio import Portfolio
from lossflow.notes import Note, reading, warning
from lossflow.store.database import Session

NEW_PORTFOLIO = "new_portfolio"
# Enough to show the name that was meant, in a workspace of many portfolios.
NAMES_SHOWN = 5


def identity_notes(session: Session, portfolio: Portfolio) -> Iterator[Note]:
    """A new name escapes the change checks, and a missing date both those of the right month and the official list."""
    rows = session.rows("SELECT DISTINCT portfolio FROM run_status WHERE status <> 'withdrawn' ORDER BY portfolio")
    known = [row["portfolio"] for row in rows]
    if portfolio.name not in known:
        first = f"This is the first run of a portfolio named '{portfolio.name}', so the change checks were not made."
        if known:
            nearest = ", ".join(f"'{name}'" for name in get_close_matches(portfolio.name, known, NAMES_SHOWN, cutoff=0))
            advice = f"If it continues a stored one ({nearest}), withdraw this run and set portfolio.name."
            yield warning(NEW_PORTFOLIO, f"{first} {advice}")
        else:
            yield reading(NEW_PORTFOLIO, first)
    if portfolio.as_of is None:
        yield warning(
            "no_snapshot_date",
            "The snapshot has no date, so this run cannot be an official figure, and is compared with whichever run "
            "is the latest. Give --as-of, or a column as_of.",
        )
