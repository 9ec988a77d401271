"""Stores for the tests of the audit trail, and ways to alter them."""

import zipfile

import duckdb
from helpers import ROOT

from lossflow.store.database import Store
from lossflow.workspace import Workspace

FIXTURES = ROOT / "tests" / "fixtures"
# What the synthetic workspace of format 1 holds.
CALIBRATION = "cal-0001-03c286"
EARLIER_RUN = "run-20261220-034503-22827a"
RUN = "run-20261220-034506-dfc007"
RUNS_ATTEMPT = "att-20261220-034504-a27400"


def unpack_format_1(workspace):
    with zipfile.ZipFile(FIXTURES / "workspace-format-1.zip") as packed:
        packed.extractall(workspace)
    return workspace


def store_at(workspace):
    return Store(Workspace.at(workspace))


def tamper(workspace, statement):
    with duckdb.connect(workspace / "lossflow.duckdb") as connection:
        connection.execute(statement)


def append(workspace, kind, subject, **tables):
    """A record with sound hashes, as anyone who can write the store can make."""
    with store_at(workspace).session(write=True) as session:
        return session.append(kind, subject, tables)


def decision(status, calibration=CALIBRATION):
    return {"calibration_id": calibration, "status": status, "decided_by": "someone", "reason": "A test."}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
