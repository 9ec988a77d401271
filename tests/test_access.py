"""Who can read a workspace, what a user who cannot write it can do, and that no reader holds up a writer."""

import json
import os
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock, Timeout
from stored import CALIBRATION, RUN, append, contents, decision, store_at, unpack_format_1
from unprivileged import bound_by_modes

import lossflow
from lossflow.pipeline import audit
from lossflow.store import database, locks
from lossflow.store.verification import rows as verified_rows

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")

REVIEWER = """
import json, sys
from typer.testing import CliRunner
import lossflow
from lossflow.cli import commands

outcomes = {}
for line in sys.argv[1:]:
    result = CliRunner().invoke(commands(), f"{line} --json", catch_exceptions=False)
    outcomes[line] = {"exit": result.exit_code, **json.loads(result.stdout)}
outcomes["load_run"] = lossflow.load_run().calc().to_dict()
print(json.dumps(outcomes))
"""
QUERY = "sql 'SELECT count(*) AS runs FROM runs'"
REVIEWS = (
    "audit list",
    "audit show",
    "audit verify",
    "audit replay",
    "audit export latest --out bundle.zip",
    "audit verify bundle.zip",
    "runs list",
    "calibration list",
    "calibration show",
    QUERY,
    "export --format csv --out tables",
    "report",
    "report cal-0001 --out calibration.html",
    "stress latest --pd-multiplier 2",
    "backup backup.zip",
)
REJECT = "calibration reject latest --reason no"


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("state", ["format 1, never opened", "current, with work left over"])
def test_every_review_works_on_a_workspace_that_cannot_be_written(workspace, tmp_path, state):
    unpack_format_1(workspace)
    if state.startswith("current"):
        lossflow.sql("SELECT 1")
        (workspace / ".work" / "running" / "att-that-died").touch()
    for path in (workspace, *workspace.rglob("*")):
        path.chmod(mode(path) & ~0o222)
    before = contents(workspace)
    (tmp_path / "temporary").mkdir()
    reviewed = subprocess.run(
        [*bound_by_modes(), sys.executable, "-c", REVIEWER, *REVIEWS, REJECT],
        env={**os.environ, "TMPDIR": str(tmp_path / "temporary")},
        capture_output=True,
        text=True,
    )
    assert reviewed.returncode == 0, reviewed.stderr
    outcomes = json.loads(reviewed.stdout)
    assert {line: outcomes[line] for line in REVIEWS if outcomes[line]["exit"]} == {}
    assert outcomes["audit show"]["run_id"] == outcomes["audit replay"]["run_id"] == RUN
    assert outcomes[QUERY]["rows"] == [{"runs": 2}]
    stored_loss = outcomes["audit show"]["results"][0]["expected_loss"]
    assert outcomes["load_run"]["expected_loss"] == pytest.approx(stored_loss)
    assert RUN in (tmp_path / f"{RUN}.html").read_text()
    assert CALIBRATION in (tmp_path / "calibration.html").read_text()
    assert "cannot write the workspace" in outcomes[REJECT]["error"]
    assert contents(workspace) == before
    assert list((tmp_path / "temporary").iterdir()) == []


def test_a_reader_and_a_writer_wait_for_each_other(tmp_path):
    path = tmp_path / "lock"
    assert not locks.is_held(path)
    assert not path.exists()
    with FileLock(path):
        assert locks.is_held(path)
    with locks.shared_lock(path, 0), locks.shared_lock(path, 0), pytest.raises(Timeout):
        FileLock(path).acquire(timeout=0)


def test_a_record_is_stored_while_a_verification_is_under_way(workspace, monkeypatch):
    unpack_format_1(workspace)
    fingerprint, stored = verified_rows.fingerprint, []

    def with_a_write_meanwhile(rows):
        if not stored:
            with ThreadPoolExecutor(1) as writer:
                stored.append(writer.submit(append, workspace, "decision", CALIBRATION, decisions=[decision("held")]))
        return fingerprint(rows)

    monkeypatch.setattr(database, "OWN_LOCK_SECONDS", 5)
    monkeypatch.setattr(verified_rows, "fingerprint", with_a_write_meanwhile)
    found = lossflow.verify()
    assert found.ok
    assert stored[0].result()["previous_hash"] == found.head


def test_a_record_is_stored_while_a_long_query_is_under_way(workspace, monkeypatch):
    unpack_format_1(workspace)
    frame, connections, on_the_copy = database.Session.frame, [], threading.Event()

    def watched(session, query):
        connections.append(session.connection)
        if len(connections) == 2:
            on_the_copy.set()
        return frame(session, query)

    monkeypatch.setattr(audit, "SECONDS_IN_PLACE", 0.05)
    monkeypatch.setattr(database, "OWN_LOCK_SECONDS", 5)
    monkeypatch.setattr(database.Session, "frame", watched)
    with ThreadPoolExecutor(1) as reader:
        endless = reader.submit(lossflow.sql, "SELECT sum(hash(range)) FROM range(1_000_000_000_000_000)")
        try:
            assert on_the_copy.wait(120)
            append(workspace, "decision", CALIBRATION, decisions=[decision("held")])
            assert not endless.done()
        finally:
            while not endless.done():
                connections[-1].interrupt()
                threading.Event().wait(0.05)


def test_a_query_that_moves_to_a_copy_gives_the_same_answer_and_stays_sealed(workspace, monkeypatch, write):
    unpack_format_1(workspace)
    monkeypatch.setattr(audit, "SECONDS_IN_PLACE", 0.001)
    count = 10_000_000
    assert lossflow.sql(f"SELECT sum(range) AS total FROM range({count}), runs").total[0] == count * (count - 1)
    with store_at(workspace).long_session() as session, pytest.raises(Exception, match="disabled by configuration"):
        session.rows(f"SELECT * FROM '{write('other.csv', 'a')}'")


def test_without_room_for_a_copy_the_store_itself_is_verified(workspace, monkeypatch):
    unpack_format_1(workspace)
    monkeypatch.setattr(database, "ROOM_FOR_A_COPY", 1e15)
    with store_at(workspace).long_session():
        assert locks.is_held(workspace / ".work" / "store.lock")
    assert lossflow.verify().ok


@pytest.fixture
def umask():
    before = os.umask(0o022)
    yield os.umask
    os.umask(before)


@pytest.mark.parametrize(
    ("mask", "folders", "file"), [(0o022, 0o750, 0o640), (0o002, 0o770, 0o660), (0o077, 0o700, 0o600)]
)
def test_a_new_workspace_is_closed_to_other_accounts(workspace, umask, mask, folders, file):
    umask(mask)
    append(workspace, "attempt", "att-1", attempts=[{"attempt_id": "att-1"}])
    assert {mode(path) for path in (workspace, *workspace.iterdir()) if path.is_dir()} == {folders}
    assert mode(workspace / "lossflow.duckdb") == file


def test_a_folder_made_beforehand_keeps_its_mode_and_hands_down_its_group(workspace, umask):
    workspace.mkdir()
    workspace.chmod(0o2755)
    append(workspace, "attempt", "att-1", attempts=[{"attempt_id": "att-1"}])
    assert mode(workspace) == 0o2755
    assert {mode(path) for path in workspace.iterdir()} == {0o2750, 0o640}


def test_an_existing_workspace_keeps_its_modes(workspace, umask, cli):
    unpack_format_1(workspace)
    cli("report")
    assert {mode(path) for path in (workspace, *workspace.iterdir())} == {0o755, 0o644}
