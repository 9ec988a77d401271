"""Both ways of deploying, on a real Prefect server with a real runner or worker."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest
from helpers import ROOT, eventually, mixed_book, yearly_rates

import lossflow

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


def test_serve_catches_up_fires_its_schedule_runs_a_dropped_file_and_stops_cleanly(bank, write, workspace, cli):
    write("workspace/inbox/arrived while down.csv", mixed_book())
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with started("lossflow", "serve", "--port", port, "--cron", "* * * * *") as service:
        eventually((workspace / "inbox" / "done" / "arrived while down.csv").exists, 300)
        write("workspace/inbox/dropped.csv", mixed_book(seed=1))
        eventually((workspace / "inbox" / "done" / "dropped.csv").exists, 200)
        eventually(lambda: completed(workspace, "schedule"), 200)
        assert (completed(workspace, "catch-up"), len(list((workspace / "reports").glob("run-*.html")))) == (1, 2)
        assert "<html" in httpx.get(f"http://127.0.0.1:{port}/", follow_redirects=True).text
        assert "already serves" in cli("serve", status=1).err
        family = psutil.Process(service.pid).children(recursive=True)
        listening = [c for member in family[:2] for c in member.net_connections() if c.status == "LISTEN"]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 0
        assert [member for member in family if member.is_running() and member.status() != psutil.STATUS_ZOMBIE] == []
    assert lossflow.verify()["ok"]


def test_another_address_needs_authentication_and_a_schedule_must_be_valid(cli, monkeypatch):
    monkeypatch.delenv("PREFECT_SERVER_API_AUTH_STRING", raising=False)
    assert "PREFECT_SERVER_API_AUTH_STRING" in cli("serve", "--host", "0.0.0.0", "--cron", "never", status=2).err
    assert "service.cron" in cli("serve", "--cron", "never", status=2).err


def test_prefect_yaml_on_a_teams_server_and_worker(bank, write, workspace, prefect_server):
    write(
        "prefect.yaml",
        (ROOT / "prefect.yaml").read_text().replace("0 6 1 * *", "* * * * *").replace("*/15 * * * *", "0 0 29 2 *"),
    )
    with started(
        "prefect",
        "worker",
        "start",
        "--type",
        "process",
        "--pool",
        "lossflow",
        "--limit",
        1,
        PREFECT_WORKER_QUERY_SECONDS="2",
    ):
        eventually(lambda: httpx.get(f"{prefect_server}/work_pools/lossflow").is_success)
        subprocess.run(
            [sys.executable, "-m", "prefect", "--no-prompt", "deploy", "--all"],
            check=True,
            capture_output=True,
            timeout=200,
        )
        eventually(lambda: completed(workspace, "schedule"), 200)
        write("workspace/inbox/dropped.csv", mixed_book())
        subprocess.run(
            [
                sys.executable,
                "-m",
                "prefect",
                "event",
                "emit",
                "lossflow.snapshot.arrived",
                "--resource-id",
                "warehouse",
            ],
            check=True,
            timeout=100,
        )
        eventually((workspace / "inbox" / "done" / "dropped.csv").exists, 200)
    assert len(list((workspace / "reports").glob("run-*.html"))) == 1
