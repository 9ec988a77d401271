"""Connections and appends.

DuckDB lets one process hold the file, so every use is a short session under a lock, readers' too.
Whatever takes long reads a private copy.
"""

from __future__ import annotations

import json
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from filelock import FileLock, Timeout

from lossflow.errors import InputError, StoreError
from lossflow.records import Document
from lossflow.store import migrations
from lossflow.store.chain import GENESIS, fingerprint, record_hash
from lossflow.store.locks import POLL_SECONDS, shared_lock
from lossflow.store.tables import TABLES, create_statements
from lossflow.workspace import Workspace, close_to_others

Rows: TypeAlias = Sequence[Mapping[str, Any]] | pd.DataFrame | pa.Table
CONFIG: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    # Analysts' own SQL clients are often older than ours.
    "storage_compatibility_version": "v1.2.0",
}
SEALED: dict[str, Any] = {"enable_external_access": False, "lock_configuration": True}
# A copy needs room for itself, for a migration's backup of it, and for what a large query spills to disk.
ROOM_FOR_A_COPY = 3
# Another lossflow process always lets go in the end; the longest write is that of ten million loans.
OWN_LOCK_SECONDS = 1800


class StoreBusyError(StoreError):
    """Another program holds the database file."""

    @classmethod
    def held(cls, store: Store) -> StoreBusyError:
        return cls(
            f"Another program has held {store.workspace.database} for {store.wait_seconds:g} seconds. "
            "Close the SQL client or notebook that has it open."
        )


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def to_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def as_arrow(name: str, rows: Rows) -> pa.Table:
    """The table's columns in order. Absent ones and NaN are null; maps and lists become JSON."""
    schema = TABLES[name].schema
    if isinstance(rows, pa.Table):
        return rows.select(schema.names).cast(schema)
    if isinstance(rows, pd.DataFrame):
        columns = [
            pa.array(rows[f.name], from_pandas=True).cast(f.type) if f.name in rows else pa.nulls(len(rows), f.type)
            for f in schema
        ]
        return pa.table(columns, schema=schema)
    flat = [{key: to_json(x) if isinstance(x, dict | list | tuple) else x for key, x in row.items()} for row in rows]
    return pa.Table.from_pylist(flat, schema)


@dataclass(frozen=True)
class Session:
    connection: duckdb.DuckDBPyConnection
    workspace: Workspace

    def rows(self, sql: str, *values: Any) -> list[Document]:
        cursor = self.connection.execute(sql, values)
        names = [column[0] for column in cursor.description]
        return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]

    def first(self, sql: str, *values: Any) -> Document | None:
        return next(iter(self.rows(f"{sql} LIMIT 1", *values)), None)

    def frame(self, sql: str, *values: Any) -> pd.DataFrame:
        return self.connection.execute(sql, values).df()

    def arrow(self, sql: str, *values: Any) -> Any:
        return self.connection.sql(sql, params=values).to_arrow_table()

    def of_record(self, table: str, record: int) -> pd.DataFrame:
        """Rows are stored in order of record, so this reads only its own part of the table."""
        return self.frame(
            f"SELECT * EXCLUDE (record, position, row_check) FROM {table} WHERE record = ? ORDER BY position", record
        )

    def head(self) -> Document | None:
        """The latest record's number and hash. In a bundle, that of the store which it was taken from."""
        return self.first(
            """SELECT record, hash FROM records
               WHERE record < ALL (SELECT record FROM records WHERE kind = 'excerpt') ORDER BY record DESC"""
        )

    def append(self, kind: str, subject: str, tables: Mapping[str, Rows]) -> Document:
        """Add one record and its rows to the chain: all of it or none."""
        head = self.first("SELECT record, hash FROM records ORDER BY record DESC") or {"record": 0, "hash": GENESIS}
        record = {"record": head["record"] + 1, "kind": kind, "subject": subject, "recorded_at": now()}
        manifest = {}
        self.connection.begin()
        for name, given in tables.items():
            rows = as_arrow(name, given)
            if rows.num_rows:
                digest, checks = fingerprint(rows)
                # Arrow would keep what the hashing freed, beside all that DuckDB is about to take.
                pa.default_memory_pool().release_unused()
                manifest[name] = {"rows": rows.num_rows, "columns": rows.column_names, "sha256": digest}
                extra = {
                    "record": np.full(len(checks), record["record"]),
                    "position": np.arange(len(checks)),
                    "row_check": checks,
                }
                self.insert(name, pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **extra}))
        record |= {"manifest": to_json(manifest), "previous_hash": head["hash"]}
        record["hash"] = record_hash(record)
        self.insert("records", pa.Table.from_pylist([record]))
        self.connection.commit()
        return record

    def insert(self, table: str, rows: pa.Table) -> None:
        self.connection.register("incoming", rows)
        self.connection.execute(f"INSERT INTO {table} BY NAME SELECT * FROM incoming")
        self.connection.unregister("incoming")


@dataclass(frozen=True)
class Store:
    workspace: Workspace
    wait_seconds: float = 60

    @property
    def exists(self) -> bool:
        return self.workspace.database.exists()

    def without_waiting(self) -> Store:
        return Store(self.workspace, 0)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """For writing. Reentrant within a thread. Faults of the disk or the database come out as `StoreError`."""
        if not self.workspace.is_writable:
            raise StoreError(f"This account cannot write the workspace {self.workspace.root}, and may only review it.")
        with self._explaining_faults():
            self.workspace.scratch("")
            lock = FileLock(self.workspace.lock, OWN_LOCK_SECONDS, is_singleton=True)
            with lock.acquire(poll_interval=POLL_SECONDS):
                yield

    @contextmanager
    def _explaining_faults(self) -> Iterator[None]:
        try:
            yield
        except Timeout:
            raise StoreBusyError(
                f"Another lossflow process has held {self.workspace.database} for half an hour."
            ) from None
        except (OSError, duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
            raise StoreError(f"The workspace {self.workspace.root} cannot be used: {error}") from error

    @contextmanager
    def unchanging(self, *, sealed: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
        """Keep every writer out, and read the store in whichever format it has. This needs no right to write."""
        with self._explaining_faults():
            if not self.exists:
                raise InputError(
                    f"nothing is stored in {self.workspace.root}", "Run `lossflow calibrate`, or give --workspace"
                )
            lock = self.locked() if self.workspace.is_writable else shared_lock(self.workspace.lock, OWN_LOCK_SECONDS)
            with lock, self._connect(read_only=True, **(SEALED if sealed else {})) as connection:
                yield connection

    def session(self, *, write: bool = False, sealed: bool = False) -> AbstractContextManager[Session]:
        """A `sealed` session reaches no other file, for SQL that a user typed."""
        return self._writing() if write else self._reading(sealed)

    @contextmanager
    def _writing(self) -> Iterator[Session]:
        with self.locked():
            if not self.exists:
                self._create()
            self._migrate()
            with self._connect(read_only=False) as connection:
                yield Session(connection, self.workspace)

    @contextmanager
    def _reading(self, sealed: bool) -> Iterator[Session]:
        with self.unchanging(sealed=sealed) as connection:
            if migrations.stored_format(connection, self.workspace) == migrations.FORMAT:
                yield Session(connection, self.workspace)
                return
        current = self if self.workspace.is_writable else self._copy_to_migrate
        current._migrate()
        with current.unchanging(sealed=sealed) as connection:
            yield Session(connection, self.workspace)

    def _migrate(self) -> None:
        with self.locked():
            # The format is read without write access, so that a newer store stays untouched.
            with self._connect(read_only=True) as connection:
                version = migrations.stored_format(connection, self.workspace)
            if version == migrations.FORMAT:
                return
            self.workspace.make_folder(self.workspace.backups)
            try:
                migrations.migrate(self.workspace, version, lambda: self._connect(read_only=False))
            except (duckdb.ProgrammingError, duckdb.DataError) as error:
                raise StoreError(
                    f"The store claims format {version}, but is not laid out so, and cannot be migrated: "
                    f"{str(error).splitlines()[0]}"
                ) from error

    @cached_property
    def _copy_to_migrate(self) -> Store:
        """Stands in for an older store that this user cannot migrate. One serves all the sessions of a command."""
        folder = tempfile.mkdtemp(prefix="lossflow-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self.unchanging():
            return self.copy_database(Path(folder))

    def copy_database(self, folder: Path) -> Store:
        """Call this while the store is `unchanging`, and last: to close the file gives up DuckDB's lock on it."""
        for path in self.workspace.database_files:
            shutil.copyfile(path, folder / path.name)
        return Store(Workspace.at(folder))

    @contextmanager
    def long_session(self) -> Iterator[Session]:
        """A sealed session on a private copy, so that it holds up nobody, and migrates nothing but the copy.

        Where the temporary folder has no room for a copy, it reads the store itself, and writers wait.
        """
        with tempfile.TemporaryDirectory(prefix="lossflow-") as folder:
            with self.unchanging() as connection:
                # A store that is newer, or none at all, is refused under its own name and not its copy's.
                migrations.stored_format(connection, self.workspace)
                has_room = shutil.disk_usage(folder).free > ROOM_FOR_A_COPY * self.workspace.database.stat().st_size
                store = self.copy_database(Path(folder)) if has_room else self
            with store.session(sealed=True) as session:
                yield Session(session.connection, self.workspace)

    def _connect(self, *, read_only: bool, **config: Any) -> duckdb.DuckDBPyConnection:
        deadline = time.monotonic() + self.wait_seconds
        while True:
            try:
                return duckdb.connect(self.workspace.database, read_only, CONFIG | config)
            except (duckdb.IOException, duckdb.ConnectionException) as error:
                if not any(sign in str(error) for sign in ("set lock", "another process", "different configuration")):
                    raise
                if time.monotonic() > deadline:
                    raise StoreBusyError.held(self) from error
                time.sleep(0.2)

    def _create(self) -> None:
        """Built aside and moved in, so that a crash leaves no half-made store."""
        draft = self.workspace.scratch("") / "new.duckdb"
        for leftover in draft.parent.glob("new.duckdb*"):
            leftover.unlink()
        # Small blocks keep a store of few runs small.
        with duckdb.connect(draft, config={**CONFIG, "default_block_size": "65536"}) as connection:
            connection.execute(
                ";".join(
                    ["BEGIN", *create_statements(), f"INSERT INTO store_format VALUES ({migrations.FORMAT})", "COMMIT"]
                )
            )
        for folder in (self.workspace.inbox, self.workspace.archive, self.workspace.reports):
            self.workspace.make_folder(folder)
        close_to_others(draft)
        draft.replace(self.workspace.database)
