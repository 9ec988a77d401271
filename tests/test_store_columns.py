"""The declared columns are those that DuckDB finds in a store."""

import json
import re
import zipfile

import duckdb
import pytest
from helpers import ROOT

from lossflow.errors import StoreError
from lossflow.store.columns import BOOKKEEPING, UNIT_MEANINGS, Unit
from lossflow.store.database import Store
from lossflow.store.tables import SYSTEM_TABLES, TABLES, VIEWS
from lossflow.workspace import Workspace

DECLARED = {
    **{name: (*table.fields, *BOOKKEEPING) for name, table in TABLES.items()},
    **{name: entry.fields for name, entry in (SYSTEM_TABLES | VIEWS).items()},
}


@pytest.fixture
def new_store(workspace):
    return Store(Workspace.at(workspace))


def unpacked(version, workspace):
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / f"workspace-format-{version}.zip") as packed:
        packed.extractall(workspace)
    return Store(Workspace.at(workspace))


@pytest.fixture
def released_store(workspace):
    """Written by lossflow 0.1, from synthetic data."""
    return unpacked(1, workspace)


@pytest.fixture
def store_of_format_2(workspace):
    return unpacked(2, workspace)


@pytest.mark.parametrize("store", ["new_store", "released_store", "store_of_format_2"])
def test_the_declaration_is_a_stores_information_schema(request, store):
    with request.getfixturevalue(store).session(write=True) as session:
        rows = session.rows("SELECT * FROM information_schema.columns ORDER BY ordinal_position")
    found = {}
    for row in rows:
        found.setdefault(row["table_name"], []).append((row["column_name"], row["data_type"]))
    assert found == {name: [(column.name, column.type) for column in columns] for name, columns in DECLARED.items()}


def unit_of(text):
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return Unit.DATE
    if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}\+00:00", text):
        return Unit.TIME
    if re.fullmatch(r"[0-9a-f]{64}", text):
        return Unit.SHA256
    if text.startswith(("{", "[")) and isinstance(json.loads(text), dict | list):
        return Unit.JSON
    return None


@pytest.mark.parametrize("version", [1, 2])
def test_stored_values_are_in_their_declared_units(version, workspace):
    seen = set()
    with unpacked(version, workspace).session() as session:
        for name, columns in DECLARED.items():
            rows = session.rows(f"SELECT * FROM {name}")
            for column in columns:
                values = {row[column.name] for row in rows} - {None}
                if values and column.type == "VARCHAR":
                    assert set(map(unit_of, values)) == {column.unit}, (name, column.name)
                    seen.add(column.unit)
                elif values and column.unit is Unit.FRACTION:
                    assert 0 <= min(values) <= max(values) <= 1, (name, column.name)
                    seen.add(column.unit)
    assert seen == {None, Unit.DATE, Unit.TIME, Unit.SHA256, Unit.JSON, Unit.FRACTION}


def test_the_manual_explains_every_unit_in_use():
    assert {column.unit for columns in DECLARED.values() for column in columns} - {None} == set(UNIT_MEANINGS)


def claim_format(store, version):
    with duckdb.connect(store.workspace.database) as connection:
        connection.execute("UPDATE store_format SET version = ?", [version])


@pytest.mark.parametrize("version", [None, 0])
def test_a_format_that_never_was_is_refused(released_store, version):
    claim_format(released_store, version)
    with pytest.raises(StoreError, match="not a lossflow store"), released_store.session():
        pass


def test_a_second_migration_leaves_the_first_backup_alone(released_store):
    with released_store.session():
        [backup] = released_store.workspace.backups.iterdir()
    original = backup.read_bytes()
    claim_format(released_store, 1)
    with pytest.raises(StoreError, match="claims format 1"), released_store.session():
        pass
    assert backup.read_bytes() == original
