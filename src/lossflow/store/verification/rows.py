"""The rows of each record, against its manifest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from lossflow.store.chain import fingerprint
from lossflow.store.database import Session
from lossflow.store.tables import TABLES
from lossflow.store.verification.entries import Entry, Written

ROWS_NAMED = 20
# Where one of these is a table's first column, it says whose rows they are.
_IDS = ("run_id", "calibration_id", "attempt_id", "subject_id")
_KEYS = (*_IDS, "engine", "level", "obligor_id", "loan", "name", "sector", "year")


def row_problems(session: Session, name: str, entries: Sequence[Entry], since: int) -> Iterator[str]:
    """The rows of records up to `since` are only counted."""
    counted = session.rows(f"SELECT record, count(*) AS count FROM {name} GROUP BY record ORDER BY record")
    counts = {found["record"]: found["count"] for found in counted}
    for entry in entries:
        if name not in entry.tables:
            continue
        count = counts.pop(entry.number, 0)
        if entry.number > since or count != entry.tables[name].rows:
            stored = session.arrow(f"SELECT * FROM {name} WHERE record = ? ORDER BY position", entry.number)
            for fault in islice(_faults(name, entry, stored), ROWS_NAMED):
                yield f"In {name}, record {entry.number}: {fault}."
    for number, count in counts.items():
        yield f"{count} rows of {name} belong to no sound record (they name record {number})."


def _faults(name: str, entry: Entry, stored: pa.Table) -> Iterator[str]:
    written = entry.tables[name]
    schema = TABLES[name].schema
    covered = pa.schema([schema.field(column) for column in written.columns if column in schema.names])
    yield from _changes(written, stored, stored.select(covered.names).cast(covered))
    # A column that a later format added is empty in older rows.
    for column in schema.names:
        if column not in written.columns and stored[column].null_count < stored.num_rows:
            yield f"the column {column} holds values that the record does not cover"
    owner = schema.names[0]
    if owner in _IDS and entry.kind != "signature":
        for other in stored[owner].unique().to_pylist():
            if other != entry.subject:
                yield f"it is about {entry.subject}, and has rows of {other}"


def _changes(written: Written, stored: pa.Table, covered: pa.Table) -> Iterator[str]:
    digest, checks = fingerprint(covered)
    positions = stored["position"].fill_null(-1).to_numpy()
    is_changed = checks != stored["row_check"].fill_null(0).to_numpy()
    is_complete = len(positions) == written.rows and np.array_equal(positions, np.arange(len(positions)))
    if digest == written.sha256 and is_complete and not np.any(is_changed):
        return
    counts = Counter(positions.tolist())
    removed = (f"row {position} was removed" for position in range(written.rows) if position not in counts)
    faults = list(islice(removed, ROWS_NAMED))
    is_surplus = np.array([counts[place] > 1 or not 0 <= place < written.rows for place in positions], dtype=bool)
    for index in np.flatnonzero(is_surplus | is_changed)[:ROWS_NAMED]:
        [row] = stored.slice(index, 1).to_pylist()
        keys = ", ".join(f"{key} {row[key]}" for key in _KEYS if key in row)
        faults.append(f"row {row['position']} ({keys}) was {'added or repeated' if is_surplus[index] else 'changed'}")
    yield from faults or ["a row was changed"]
