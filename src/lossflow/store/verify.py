"""Checks every stored row and archived file against the chain."""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from lossflow.records import Document
from lossflow.store.archive import archived_path
from lossflow.store.chain import GENESIS, fingerprint, record_hash
from lossflow.store.database import Session
from lossflow.store.tables import TABLES, VIEWS

ROWS_NAMED = 20
_KEYS = (
    "run_id",
    "calibration_id",
    "attempt_id",
    "subject_id",
    "engine",
    "level",
    "obligor_id",
    "name",
    "sector",
    "year",
)


@dataclass(frozen=True)
class Findings:
    """`head` is the latest record's hash. `excerpt` says that this is a bundle, which holds only some rows."""

    problems: tuple[str, ...]
    records: int
    head: str
    excerpt: bool = False


def verify(session: Session, head: str | None = None) -> Findings:
    """`head` is a hash kept elsewhere, which must be among the records'."""
    records = session.rows("SELECT * FROM records ORDER BY record")
    problems, sound = [], {}
    previous: Document = {"record": 0, "hash": GENESIS}
    for record in records:
        if record_hash(record) != record["hash"]:
            problems.append(f"Record {record['record']} ({record['kind']} {record['subject']}) was changed.")
        else:
            sound[record["record"]] = json.loads(record["manifest"])
        if record["record"] != (previous["record"] or 0) + 1 or record["previous_hash"] != previous["hash"]:
            problems.append(f"The chain is broken between records {previous['record']} and {record['record']}.")
        previous = record
    if head and (len(head) < 12 or not any(str(record["hash"]).startswith(head.lower()) for record in records)):
        problems.append(f"No record has the hash {head}: the chain was cut or rewritten, or it is another store's.")
    excerpt = max((number for number, manifest in sound.items() if "excerpts" in manifest), default=0)
    if excerpt:
        kept = {row["kept"] for row in session.rows("SELECT kept FROM excerpts")}
        sound = {number: manifest for number, manifest in sound.items() if number in kept or number >= excerpt}
    for name in TABLES:
        try:
            problems += _table_problems(
                session, name, {n: manifest[name] for n, manifest in sound.items() if name in manifest}
            )
        except (duckdb.CatalogException, duckdb.BinderException, pa.ArrowException) as error:
            problems.append(f"The table {name} was removed or altered: {str(error).splitlines()[0]}")
    try:
        problems += [*_view_problems(session), *_file_problems(session)]
    except (duckdb.CatalogException, duckdb.BinderException) as error:
        problems.append(f"Views and files could not be checked: {str(error).splitlines()[0]}")
    return Findings(tuple(problems), len(records), str(previous["hash"]), bool(excerpt))


def _table_problems(session: Session, name: str, expected: dict[int, Document]) -> Iterator[str]:
    for found in session.rows(f"SELECT record, count(*) AS count FROM {name} GROUP BY record ORDER BY record"):
        if found["record"] not in expected:
            yield f"{found['count']} rows of {name} belong to no sound record (they name record {found['record']})."
    for number, entry in expected.items():
        stored = session.arrow(f"SELECT * FROM {name} WHERE record = ? ORDER BY position", number)
        schema = pa.schema([TABLES[name].schema.field(column) for column in entry["columns"]])
        if not set(schema.names) <= set(stored.column_names):
            yield f"The table {name} lost a column."
            return
        digest, checks = fingerprint(stored.select(schema.names).cast(schema))
        positions, stored_checks = (stored[column].fill_null(0).to_numpy() for column in ("position", "row_check"))
        if (
            digest == entry["sha256"]
            and np.array_equal(positions, np.arange(entry["rows"]))
            and np.array_equal(checks, stored_checks)
        ):
            continue
        counts = Counter(positions.tolist())
        faults = [f"row {position} was removed" for position in range(entry["rows"]) if position not in counts]
        surplus = np.array(
            [counts[position] > 1 or not 0 <= position < entry["rows"] for position in positions], dtype=bool
        )
        for index in np.flatnonzero(surplus | (checks != stored_checks))[:ROWS_NAMED]:
            [row] = stored.slice(index, 1).to_pylist()
            keys = ", ".join(f"{key} {row[key]}" for key in _KEYS if key in row)
            faults.append(f"row {row['position']} ({keys}) was {'added or repeated' if surplus[index] else 'changed'}")
        for fault in faults[:ROWS_NAMED] or ["a row was changed"]:
            yield f"In {name}, record {number}: {fault}."


def _view_problems(session: Session) -> Iterator[str]:
    """A redefined view would show other figures over untouched rows."""
    for name, view in VIEWS.items():
        shown, true = f"(SELECT * FROM {name})", f"({view.sql})"
        if session.first(f"SELECT 1 FROM (({shown} EXCEPT ALL {true}) UNION ALL ({true} EXCEPT ALL {shown}))"):
            yield f"The view {name} was redefined."


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _file_problems(session: Session) -> Iterator[str]:
    workspace = session.workspace
    inputs = {str(row["sha256"]): row["location"] for row in session.rows("SELECT sha256, location FROM inputs")}
    for sha256, location in inputs.items():
        path = archived_path(workspace, sha256)
        if not path.is_file() or _checksum(path) != sha256:
            yield f"The archived file {sha256} ({location}) was {'changed' if path.is_file() else 'removed'}."
    for path in sorted(workspace.archive.glob("*")):
        if path.name not in inputs:
            yield f"The file {path.name} was added to the archive."
    # A missing report is no fault: it can be rebuilt.
    for report in session.rows("SELECT path, list(sha256) AS written FROM reports GROUP BY path ORDER BY path"):
        path = workspace.root / str(report["path"])
        if path.is_file() and _checksum(path) not in report["written"]:
            yield f"The report {report['path']} was changed."
