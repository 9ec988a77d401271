"""`lossflow status`, as a monitor uses it."""

import json
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from helpers import yearly_rates
from unprivileged import bound_by_modes

import lossflow
from lossflow.operations import heartbeat
from lossflow.workspace import Workspace

QUICK = {"calibration": {"bootstrap": 0}}


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory, prefect_server):
    folder = tmp_path_factory.mktemp("calibrated")
    return folder, lossflow.calibrate(yearly_rates(), config=QUICK, workspace=folder).calibration_id


@pytest.fixture
def in_force(calibrated, workspace):
    shutil.copytree(calibrated[0], workspace)
    return calibrated[1]


@pytest.fixture
def failing(cli):
    """Asserts that exactly these checks fail, with the exit status to match. Returns all checks."""

    def expect(*names):
        document = cli("status", "--json", status=1 if names else 0).json
        assert {name for name, check in document["checks"].items() if not check["ok"]} == set(names)
        return document["checks"]

    return expect


def test_a_missing_workspace_is_refused_and_not_made(cli, workspace):
    assert "no workspace" in cli("status", status=2).err
    assert not workspace.exists()


def test_a_workspace_in_order(in_force, failing, cli, workspace, write):
    checks = failing()
    assert checks["calibration"]["facts"]["in_force"] == in_force
    assert checks["disk"]["facts"]["free_megabytes"] == pytest.approx(shutil.disk_usage(workspace).free / 1e6, rel=0.1)
    assert in_force in cli("status").out
    assert "To check 'default'" in cli("status", "--config", write("s.yaml", {"calibration": {"name": "other"}})).out


@pytest.mark.parametrize("also_lost", ["archive", "reports"])
def test_a_lost_store_is_not_taken_for_a_new_one(in_force, failing, workspace, also_lost):
    (workspace / "lossflow.duckdb").unlink()
    shutil.rmtree(workspace / also_lost)
    assert "lossflow.duckdb is missing" in failing("store", "calibration", "events")["store"]["message"]


def test_a_service_that_is_stopped_killed_or_silent(in_force, failing, workspace):
    with heartbeat.beating(Workspace.at(), "serve"):
        assert failing()["service"]["facts"]["alive"]
    failing("service")
    file = workspace / ".work" / "heartbeat.json"
    beat = json.loads(file.read_text()) | {"ended": False}
    with subprocess.Popen([sys.executable, "-c", ""]) as gone:
        pass

    def ago(minutes):
        return (datetime.now(UTC) - timedelta(minutes=minutes)).isoformat()

    for changes, alive in [
        ({"process": gone.pid}, False),
        ({"process": gone.pid, "host": "elsewhere"}, True),
        ({"at": ago(5)}, False),
        ({"kind": "worker", "ended": True, "at": ago(20)}, True),
        ({"kind": "worker", "ended": True, "at": ago(70)}, False),
    ]:
        file.write_text(json.dumps(beat | changes))
        failing(*([] if alive else ["service"]))


def test_files_that_wait_or_failed(in_force, failing, write, cli):
    write("workspace/inbox/new.csv", "x")
    assert failing("service")["inbox"]["facts"]["waiting"] == ["new.csv"]
    cli("status", "--ignore", "service")
    assert "no check 'servce'" in cli("status", "--ignore", "servce", status=2).err
    write("workspace/lossflow.yaml", {"service": {"overdue_minutes": 1e-9}})
    failing("service", "inbox")
    write("workspace/lossflow.yaml", "")
    for name in ("failed/a.csv", "failed/a.csv.txt", "failed/moved back.csv.txt", "failed/b.txt", "failed/b.txt.txt"):
        write(f"workspace/inbox/{name}", "x")
    assert failing("service", "inbox")["inbox"]["facts"]["failed"] == ["a.csv", "b.txt"]


def test_a_calibration_that_is_held_refused_or_overdue(in_force, failing, write, cli, monkeypatch):
    held = lossflow.calibrate(yearly_rates(6), config=QUICK).calibration_id
    assert failing("calibration")["calibration"]["facts"]["held"] == held
    cli("calibration", "reject", held, "--reason", "Too short")
    failing()
    write("workspace/lossflow.yaml", {"history": {"sources": ["h.csv"]}, "service": {"cron": "0 6 * * *"}})
    failing("service")

    class InTwoDays(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days=2)

    with monkeypatch.context() as later:
        later.setattr("lossflow.operations.status.datetime", InTwoDays)
        assert failing("service", "calibration")["calibration"]["facts"]["overdue"]
    cli("calibrate", status=2)
    assert failing("service", "calibration")["calibration"]["facts"]["last_attempt"]["status"] == "refused"


def test_faulty_settings_a_full_disk_and_a_broken_store(in_force, failing, write):
    write("workspace/lossflow.yaml", "enginse: []")
    assert "no key 'enginse'" in failing("settings")["settings"]["message"]
    write("workspace/lossflow.yaml", {"service": {"least_free_megabytes": 1e12}})
    failing("disk")
    write("workspace/lossflow.duckdb", "not a database")
    failing("disk", "store", "calibration", "events")


def test_it_needs_no_right_to_write_and_no_heavy_import(in_force, workspace):
    for path in (workspace, *workspace.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    command = [*bound_by_modes(), sys.executable, "-X", "importtime", "-m", "lossflow", "status"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"{in_force} is in force" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "duckdb" in imported
    assert not imported & {"prefect", "great_expectations", "numba", "matplotlib"}
