"""The store's format version, and the steps from each older one.

A step may add tables, columns and views. It must leave stored values alone: the chain covers them, and
each record names the columns that it covers.
"""

from __future__ import annotations

import filecmp
import os
import shutil
from collections.abc import Callable
from itertools import count

import duckdb

from lossflow.errors import StoreError
from lossflow.store.format_2 import TO_FORMAT_2
from lossflow.store.tables import create_table, create_view
from lossflow.workspace import Workspace


def _to_format_2(connection: duckdb.DuckDBPyConnection) -> None:
    connection.execute(TO_FORMAT_2)


def _to_format_3(connection: duckdb.DuckDBPyConnection) -> None:
    connection.execute("ALTER TABLE contributions RENAME TO exact_contributions")
    for table in ("packed_contributions", "packing_keys"):
        connection.execute(create_table(table))
    connection.execute(create_view("contributions"))


FORMAT = 3
# From this version to the next.
STEPS: dict[int, Callable[[duckdb.DuckDBPyConnection], object]] = {1: _to_format_2, 2: _to_format_3}


def stored_format(connection: duckdb.DuckDBPyConnection, workspace: Workspace) -> int:
    try:
        [(version,)] = connection.execute("SELECT version FROM store_format").fetchall()
    except (duckdb.CatalogException, duckdb.BinderException, ValueError):
        version = None
    if not isinstance(version, int) or version < 1:
        raise StoreError(f"{workspace.database} is not a lossflow store.")
    if version > FORMAT:
        raise StoreError(
            f"{workspace.database} has format {version}, and this lossflow knows formats up to {FORMAT}. "
            "It is untouched; upgrade lossflow to open it."
        )
    return version


def migrate(workspace: Workspace, version: int, connect: Callable[[], duckdb.DuckDBPyConnection]) -> None:
    """Back up, then take all steps in one transaction."""
    with connect() as connection:
        connection.execute("CHECKPOINT")
    _back_up(workspace, version)
    with connect() as connection:
        connection.begin()
        for step in range(version, FORMAT):
            STEPS[step](connection)
        connection.execute("UPDATE store_format SET version = ?", [FORMAT])
        connection.commit()


def _back_up(workspace: Workspace, version: int) -> None:
    """An earlier backup is never replaced, since it may be the only true copy of its format."""
    target = workspace.backups / f"lossflow-format-{version}.duckdb"
    numbers = count(2)
    while target.exists():
        if filecmp.cmp(target, workspace.database, shallow=False):
            return
        target = target.with_name(f"lossflow-format-{version}-{next(numbers)}.duckdb")
    partial = target.with_name(f".{target.name}.partial")
    try:
        shutil.copy(workspace.database, partial)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
