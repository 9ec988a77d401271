"""What keeps a record from being lost: waiting records, and attempts that died."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa
from filelock import FileLock, Timeout

from lossflow.store import archive
from lossflow.store.calibrations import append_calibration
from lossflow.store.database import Rows, Session, Store, StoreBusyError, as_arrow, now
from lossflow.store.rules import rules_row
from lossflow.store.tables import RENAMED
from lossflow.workspace import write_whole


def running_lock(store: Store, attempt_id: str) -> FileLock:
    """Held for the life of an attempt. The system frees it however the process ends."""
    return FileLock(store.workspace.scratch("running") / attempt_id, timeout=0, thread_local=False)


def append_or_keep(
    store: Store, kind: str, subject: str, tables: Mapping[str, Rows], files: Mapping[str, bytes] | None = None
) -> bool:
    """Append a record. If another program holds the store, keep it on disk for the next session, and return False."""
    with store.locked():
        try:
            with store.session(write=True) as session:
                _append_waiting(session)
                _append(session, kind, subject, tables, files or {})
        except StoreBusyError:
            parts = {f"table:{name}": _serialised(as_arrow(name, rows)) for name, rows in tables.items()}
            parts |= {f"file:{name}": content for name, content in (files or {}).items()}
            parts["about"] = json.dumps([kind, subject]).encode()
            packed = pa.table({"name": list(parts), "content": pa.array(parts.values(), pa.large_binary())})
            write_whole(store.workspace.scratch("waiting") / f"{time.time_ns():020}.arrow", _serialised(packed))
            return False
    return True


def _append(
    session: Session,
    kind: str,
    subject: str,
    tables: Mapping[str, Rows],
    files: Mapping[str, bytes],
    *,
    waited: bool = False,
) -> None:
    archive.stage(session.workspace, files)
    if kind == "calibration":
        append_calibration(session, subject, tables, waited=waited)
    elif kind == "run" and "rules" in tables:
        run_id = subject.partition(" ")[0]
        session.append(kind, subject, {**tables, "rules": [rules_row(session, run_id, tables["rules"])]})
    else:
        session.append(kind, subject, tables)
    archive.settle(session)


def _serialised(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def waiting_records(store: Store | Session) -> list[Path]:
    return sorted(store.workspace.scratch("waiting").glob("*.arrow"))


def _append_waiting(session: Session) -> None:
    for path in waiting_records(session):
        parts: dict[str, bytes] = dict(
            zip(*pa.ipc.open_stream(path.read_bytes()).read_all().to_pydict().values(), strict=True)
        )
        kind, subject = json.loads(parts.pop("about"))
        tables = {name[6:]: pa.ipc.open_stream(x).read_all() for name, x in parts.items() if name.startswith("table:")}
        tables = {RENAMED.get(name, name): rows for name, rows in tables.items()}
        files = {name[5:]: content for name, content in parts.items() if name.startswith("file:")}
        # The file's name goes into the record, so a crash before the unlink cannot append it twice.
        subject = f"{subject} (kept as {path.stem})"
        if not session.first("SELECT 1 FROM records WHERE subject = ?", subject):
            _append(session, kind, subject, tables, files, waited=True)
        path.unlink()


def _abandoned(store: Store) -> list[Path]:
    found = []
    for path in store.workspace.scratch("running").iterdir():
        try:
            with running_lock(store, path.name):
                found.append(path)
        except Timeout:
            continue
    return found


def recover(store: Store) -> None:
    """Store what waited, and record as interrupted each attempt whose process is gone.

    A user who cannot write the workspace leaves that to the next one who can.
    """
    if not store.exists or not store.workspace.is_writable:
        return
    with store.locked():
        abandoned = _abandoned(store)
        if not abandoned and not waiting_records(store) and not any(store.workspace.scratch("staged").iterdir()):
            return
        with store.session(write=True) as session:
            _append_waiting(session)
            archive.settle(session)
            for path in abandoned:
                if session.first("SELECT 1 FROM attempt_log WHERE attempt_id = ? AND status = 'running'", path.name):
                    run = session.first("SELECT run_id FROM runs WHERE attempt_id = ?", path.name) or {}
                    outcome = {
                        "attempt_id": path.name,
                        "status": "interrupted",
                        "subject_id": run.get("run_id"),
                        "message": "The process ended, or could not write, before it recorded an outcome.",
                        "ended_at": now(),
                    }
                    session.append("outcome", path.name, {"outcomes": [outcome]})
                path.unlink(missing_ok=True)
