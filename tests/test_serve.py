"""Both ways of deploying, on a real Prefect server with a real runner or worker."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest
import yaml
from helpers import ROOT, eventually, mixed_book, yearly_rates

import lossflow
from lossflow.flows.watcher import forget_unfinished_runs
from lossflow.operations.deployments import prefect_yaml
from lossflow.workspace import Workspace

SETTINGS = {
    "engines": ["vasicek"],
    "history": {"sources": ["../history.csv"]},
    "calibration": {"bootstrap": 0},
    "service": {"settle_seconds": 0.5},
}


@pytest.fixture
def bank(write):
    write("history.csv", yearly_rates()), write("workspace/lossflow.yaml", SETTINGS)


def completed(workspace, trigger):
    stored = (workspace / "lossflow.duckdb").exists()
    return stored and len(
        lossflow.sql(f"SELECT 1 FROM attempt_log WHERE status = 'completed' AND trigger = '{trigger}'")
    )


@contextmanager
def started(*arguments, **environment):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], env=os.environ | environment) as process:
        try:
            yield process
        finally:
            with suppress(psutil.Error):
                for own in (*psutil.Process(process.pid).children(recursive=True), process):
                    own.kill()


def new_run(server, flow, state, **parameters):
    flow_id = httpx.post(f"{server}/flows/", json={"name": flow}).json()["id"]
    when = {"scheduled_time": "2099-01-01T00:00:00Z"}
    run = {"flow_id": flow_id, "parameters": parameters, "state": {"type": state, "state_details": when}}
    return httpx.post(f"{server}/flow_runs/", json=run).raise_for_status().json()["id"]


def state_of(server, run):
    return httpx.get(f"{server}/flow_runs/{run}").json().get("state_type")


def test_a_restart_clears_only_the_services_own_runs(prefect_server, workspace):
    own = {"workspace": str(workspace)}
    expected = {
        new_run(prefect_server, "lossflow-calibration", "SCHEDULED", **own, trigger="schedule"): None,
        new_run(prefect_server, "lossflow-inbox", "RUNNING", **own): "CRASHED",
        new_run(prefect_server, "lossflow-portfolio", "SCHEDULED", **own, portfolio="by hand.csv"): "SCHEDULED",
        new_run(prefect_server, "lossflow-inbox", "RUNNING", workspace="/another"): "RUNNING",
        new_run(prefect_server, "payroll", "SCHEDULED", **own, trigger="schedule"): "SCHEDULED",
    }
    with httpx.Client(base_url=prefect_server) as api:
        forget_unfinished_runs(api, Workspace.at())
    assert {run: state_of(prefect_server, run) for run in expected} == expected


def test_serve_from_its_start_to_its_stop(bank, write, workspace, cli, http_server, tmp_path):
    """It catches up, keeps its schedule, runs a dropped file, and leaves a team's database alone."""
    write("workspace/inbox/arrived while down.csv", mixed_book())
    posted = []
    hook = http_server(lambda _, body: (posted.append(json.loads(body)["event"]) or 200, b""))
    write("workspace/lossflow.yaml", {**SETTINGS, "service": {**SETTINGS["service"], "webhook": hook}})
    teams = f"sqlite+aiosqlite:///{tmp_path / 'team.db'}"
    inherited = {"PREFECT_API_DATABASE_CONNECTION_URL": teams}
    write(".env", f"PREFECT_SERVER_DATABASE_CONNECTION_URL={teams}")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with started("lossflow", "serve", "--port", port, "--cron", "* * * * *", **inherited) as service:
        eventually((workspace / "inbox" / "done" / "arrived while down.csv").exists, 300)
        write("workspace/inbox/dropped.csv", mixed_book(seed=1))
        eventually((workspace / "inbox" / "done" / "dropped.csv").exists, 200)
        eventually(lambda: completed(workspace, "schedule"), 200)
        assert (completed(workspace, "catch-up"), len(list((workspace / "reports").glob("run-*.html")))) == (1, 2)
        assert "<html" in httpx.get(f"http://127.0.0.1:{port}/", follow_redirects=True).text
        assert "already serves" in cli("serve", status=1).err
        assert cli("status", "--json").json["checks"]["service"]["facts"]["alive"]
        write("workspace/lossflow.yaml", "spoilt: [")
        eventually(lambda: "lossflow.settings.refused" in posted)
        family = psutil.Process(service.pid).children(recursive=True)
        listening = [c for member in family[:2] for c in member.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 0
        assert [member for member in family if member.is_running() and member.status() != psutil.STATUS_ZOMBIE] == []
    assert not cli("status", "--json", status=1).json["checks"]["service"]["ok"]
    assert not (tmp_path / "team.db").exists()
    write("workspace/lossflow.yaml", SETTINGS)
    assert lossflow.verify()["ok"]


def test_another_address_needs_authentication_and_a_schedule_must_be_valid(cli, monkeypatch):
    monkeypatch.delenv("PREFECT_SERVER_API_AUTH_STRING", raising=False)
    assert "PREFECT_SERVER_API_AUTH_STRING" in cli("serve", "--host", "0.0.0.0", "--cron", "never", status=2).err
    assert "service.cron" in cli("serve", "--cron", "never", status=2).err


def test_the_repositorys_prefect_yaml_is_the_one_that_the_package_writes(write, workspace, cli):
    assert (ROOT / "prefect.yaml").read_text() == prefect_yaml(None)
    write("workspace/lossflow.yaml", {"service": {"cron": "0 7 2 * *", "timezone": "Europe/Zurich"}})
    cli("init")
    deployments = yaml.safe_load((workspace / "prefect.yaml").read_text())["deployments"]
    assert [deployment["parameters"] for deployment in deployments] == [{"workspace": str(workspace)}] * 3
    assert deployments[0]["schedules"][0].items() >= {"cron": "0 7 2 * *", "timezone": "Europe/Zurich"}.items()


def prefect(*arguments):
    subprocess.run([sys.executable, "-m", "prefect", *arguments], check=True, capture_output=True, timeout=200)


def test_prefect_yaml_on_a_teams_server_and_worker(bank, write, workspace, prefect_server, cli):
    never = "0 0 29 2 *"
    write("prefect.yaml", prefect_yaml(None).replace("0 6 1 * *", never).replace("*/15 * * * *", never))
    worker = "worker", "start", "--type", "process", "--pool", "lossflow", "--limit", "1"
    prefect(*worker, "--run-once")
    prefect("--no-prompt", "deploy", "--all")

    def deployment(flow):
        return httpx.get(f"{prefect_server}/deployments/name/lossflow-{flow}/lossflow").json()

    def queue(flow, **parameters):
        url = f"{prefect_server}/deployments/{deployment(flow)['id']}/create_flow_run"
        return httpx.post(url, json={"parameters": parameters}).raise_for_status().json()["id"]

    def ends(*runs):
        states = sorted(state_of(prefect_server, run) for run in runs)
        return set(states) <= {"COMPLETED", "FAILED", "CANCELLED", "CRASHED"} and states

    assert deployment("inbox")["global_concurrency_limit"]["limit"] == 1
    sweeps = [queue("inbox") for _ in range(6)]
    homeless = queue("calibration", workspace=None, history=[str(workspace.parent / "history.csv")])
    with started("prefect", *worker, PREFECT_WORKER_QUERY_SECONDS="2", LOSSFLOW_WORKSPACE=""):
        assert eventually(lambda: ends(*sweeps), 300) == ["CANCELLED"] * 5 + ["COMPLETED"]
        assert eventually(lambda: ends(homeless), 200) == ["FAILED"]
        assert "has no workspace" in httpx.get(f"{prefect_server}/flow_runs/{homeless}").json()["state"]["message"]
        monthly = deployment("calibration")
        schedule = f"{prefect_server}/deployments/{monthly['id']}/schedules/{monthly['schedules'][0]['id']}"
        httpx.patch(schedule, json={"schedule": {"cron": "* * * * *"}}).raise_for_status()
        eventually(lambda: completed(workspace, "schedule"), 200)
        write("workspace/inbox/dropped.csv", mixed_book())
        prefect("event", "emit", "lossflow.snapshot.arrived", "--resource-id", "warehouse")
        eventually((workspace / "inbox" / "done" / "dropped.csv").exists, 200)
    assert len(list((workspace / "reports").glob("run-*.html"))) == 1
    assert cli("status", "--json").json["checks"]["service"]["facts"]["kind"] == "worker"
