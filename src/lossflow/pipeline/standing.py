"""A stored run's standing, for the commands that show the run or work from it."""

from __future__ import annotations

from lossflow.notes import Notes
from lossflow.store import queries
from lossflow.store.banners import banner as banner
from lossflow.store.banners import cautions
from lossflow.store.database import Store
from lossflow.store.standing import standing_of


def notes_of(store: Store, run: str) -> Notes:
    """For an analysis or an export of a stored run."""
    with store.session() as session:
        return cautions(standing_of(session, queries.find_run(session, run)["run_id"]))
