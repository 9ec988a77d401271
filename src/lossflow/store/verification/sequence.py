"""What a record may add, given those before it.

Anyone who can write the store can append a record with sound hashes. These rules keep such a record from adding to
a stored run, calibration or attempt, or from standing in for one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from lossflow.store.database import Session
from lossflow.store.tables import TABLES
from lossflow.store.verification.entries import Entry

# The kinds of record that write to each table. Events and their deliveries bear on no figure, and may come with any.
WRITTEN_BY = {
    "attempts": {"attempt"},
    "inputs": {"inputs"},
    "checks": {"checks"},
    "outcomes": {"outcome"},
    "calibrations": {"calibration"},
    "history": {"calibration"},
    "decisions": {"calibration", "decision"},
    "runs": {"run"},
    "results": {"run"},
    "levels": {"run"},
    "loans": {"run"},
    "exact_contributions": {"run"},
    "packed_contributions": {"run"},
    "packing_keys": {"run"},
    "group_contributions": {"run"},
    "rejected_rows": {"run"},
    "sections": {"run"},
    "run_decisions": {"decision"},
    "rules": {"calibration", "run", "decision"},
    "signatures": {"decision", "signature"},
    "reports": {"report"},
    "excerpts": {"excerpt"},
}
ONE_ROW_A_RECORD = {"attempts", "outcomes", "calibrations", "decisions", "runs", "run_decisions", "rules", "reports"}
ONCE_A_SUBJECT = {"attempt", "outcome", "calibration", "run"}
# The kinds of record of which one must have brought in the subject before.
FOLLOWS = {
    "inputs": {"attempt"},
    "checks": {"attempt"},
    "outcome": {"attempt"},
    "decision": {"calibration", "run"},
    "report": {"calibration", "run"},
}

# The threads of an interrupted attempt may still record something, unless it had got as far as its result.
_AFTER_THE_END = """
    WITH stored AS (SELECT attempt_id, record FROM runs UNION SELECT attempt_id, record FROM calibrations),
    parts AS (FROM stored UNION SELECT attempt_id, record FROM inputs UNION SELECT attempt_id, record FROM checks)
    SELECT DISTINCT p.record, p.attempt_id FROM parts p JOIN outcomes o USING (attempt_id)
    WHERE p.record > o.record AND (o.status IS DISTINCT FROM 'interrupted'
        OR EXISTS (FROM stored s WHERE s.attempt_id = p.attempt_id AND s.record < o.record))
    ORDER BY p.record"""


def sequence_problems(session: Session, entries: Iterable[Entry]) -> Iterator[str]:
    seen: set[tuple[str, str]] = set()
    for entry in entries:
        yield from _table_problems(entry)
        if entry.kind in ONCE_A_SUBJECT and (entry.kind, entry.subject) in seen:
            yield f"Record {entry} is a second {entry.kind} under that id."
        if entry.kind in FOLLOWS and not any((kind, entry.subject) in seen for kind in FOLLOWS[entry.kind]):
            yield f"Record {entry} is about nothing that was stored before it."
        seen.add((entry.kind, entry.subject))
    for late in session.rows(_AFTER_THE_END):
        yield f"Record {late['record']} adds to the attempt {late['attempt_id']} after its end."


def _table_problems(entry: Entry) -> Iterator[str]:
    for name, written in entry.tables.items():
        if name not in TABLES or not written.columns or not set(written.columns) <= set(TABLES[name].columns):
            yield f"Record {entry} does not fit any table of the store, where it names {name}."
        elif name in WRITTEN_BY and entry.kind not in WRITTEN_BY[name]:
            yield f"Record {entry} writes to {name}, which a record of its kind never does."
        elif name in ONE_ROW_A_RECORD and written.rows != 1:
            yield f"Record {entry} writes {written.rows} rows of {name}, where one is due."
