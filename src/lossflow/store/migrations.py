"""The store's format version, and the steps from each older one.

A step may add tables, columns and views. It must leave stored values alone: the chain covers them, and
each record names the columns that it covers.
"""

from __future__ import annotations

from collections.abc import Callable

import duckdb

from lossflow.errors import StoreError
from lossflow.store.tables import create_table, create_view
from lossflow.workspace import Workspace, write_whole


def _to_format_2(connection: duckdb.DuckDBPyConnection) -> None:
    # ALTER TABLE would put the new column `selection` after the bookkeeping, unlike in a new store.
    connection.execute("ALTER TABLE inputs RENAME TO earlier_inputs")
    connection.execute(create_table("inputs"))
    connection.execute("INSERT INTO inputs BY NAME SELECT * FROM earlier_inputs; DROP TABLE earlier_inputs")
    for table in ("run_decisions", "rules", "signatures", "events", "deliveries"):
        connection.execute(create_table(table))
    for view in ("run_status", "official_figures"):
        connection.execute(create_view(view))


FORMAT = 2
# From this version to the next.
STEPS: dict[int, Callable[[duckdb.DuckDBPyConnection], object]] = {1: _to_format_2}


def stored_format(connection: duckdb.DuckDBPyConnection, workspace: Workspace) -> int:
    try:
        [(version,)] = connection.execute("SELECT version FROM store_format").fetchall()
    except (duckdb.CatalogException, ValueError):
        raise StoreError(f"{workspace.database} is not a lossflow store.") from None
    if version > FORMAT:
        raise StoreError(
            f"{workspace.database} has format {version}, and this lossflow knows formats up to {FORMAT}. "
            "It is untouched; upgrade lossflow to open it."
        )
    return int(version)


def migrate(workspace: Workspace, version: int, connect: Callable[[], duckdb.DuckDBPyConnection]) -> None:
    """Back up, then take all steps in one transaction."""
    with connect() as connection:
        connection.execute("CHECKPOINT")
    write_whole(workspace.root / "backups" / f"lossflow-format-{version}.duckdb", workspace.database.read_bytes())
    with connect() as connection:
        connection.begin()
        for step in range(version, FORMAT):
            STEPS[step](connection)
        connection.execute("UPDATE store_format SET version = ?", [FORMAT])
        connection.commit()
