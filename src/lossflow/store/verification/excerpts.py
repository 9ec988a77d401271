"""What a bundle must hold, and what it leaves out.

A bundle ends with a record of the kind `excerpt`, which lists the records whose rows it holds. Anyone can write such
a list, so it excuses nothing that the chain shows to belong to the run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from lossflow.store.database import Session
from lossflow.store.verification.entries import Entry


@dataclass(frozen=True)
class Excerpt:
    """`of_the_store` are the records that came from the store. `held` are all whose rows must be there."""

    run_id: str
    of_the_store: tuple[Entry, ...]
    held: tuple[Entry, ...]
    left_out: tuple[Entry, ...]
    problems: tuple[str, ...]


def subjects_of_run(session: Session, run_id: str) -> set[str]:
    """The ids of the run, of its calibration and of their attempts; none if the run is not stored."""
    rows = session.rows(
        """SELECT r.run_id, r.attempt_id, r.calibration_id, c.attempt_id AS calibrated_in
           FROM runs r LEFT JOIN calibrations c USING (calibration_id) WHERE r.run_id = ?""",
        run_id,
    )
    return {subject for row in rows for subject in row.values() if subject}


def read_excerpt(session: Session, entries: Sequence[Entry]) -> Excerpt | None:
    of_the_store = tuple(takewhile(lambda entry: entry.kind != "excerpt", entries))
    if not (added := entries[len(of_the_store) :]):
        return None
    problems = [f"Record {entry} was added after the export." for entry in added if entry.kind != "excerpt"]
    run_id = added[0].subject
    subjects = subjects_of_run(session, run_id)
    if not subjects:
        problems.append(f"Record {added[0]} is the excerpt of no run that is stored here.")
    kept = {row["kept"] for row in session.rows("SELECT kept FROM excerpts")}
    left_out = tuple(e for e in of_the_store if subjects and e.subject not in subjects and e.number not in kept)
    excused = {entry.number for entry in left_out}
    held = tuple(entry for entry in entries if entry.number not in excused)
    return Excerpt(run_id, of_the_store, held, left_out, tuple(problems))
