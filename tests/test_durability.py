"""Nothing is lost: not to a crash, a full disk, another process, or someone's SQL client."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from helpers import MIXED, mixed_book

import lossflow
from lossflow.pipeline import running

CONFIG = {"engines": ["vasicek"], "service": {"lock_seconds": 0.5, "retry_seconds": []}}
pytestmark = pytest.mark.usefixtures("prefect_server")


@pytest.mark.parametrize(("fault", "faulty_status"), [("kill", -9), ("full disk", 3)])
def test_a_fault_at_every_write_leaves_a_whole_run_or_none(write, fault, faulty_status):
    write("book.csv", mixed_book(20)), write("params.yaml", MIXED), write("settings.yaml", CONFIG)
    lossflow.run("book.csv", params="params.yaml", config="settings.yaml")
    script, outcomes = Path(__file__).with_name("faulty_runs.py"), []
    with subprocess.Popen(
        [sys.executable, script, fault], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as runs:
        while (status := int(runs.stdout.readline())) != 0:
            assert status == faulty_status
            assert lossflow.verify()["problems"] == []
            outcomes = (
                lossflow.sql(
                    """SELECT status, (SELECT count(*) FROM contributions JOIN runs r USING (run_id)
                                   WHERE r.attempt_id = a.attempt_id) AS rows
                   FROM attempt_log a ORDER BY record"""
                )
                .to_numpy()
                .tolist()
            )
            assert set(map(tuple, outcomes)) <= {("completed", 60), ("interrupted", 0), ("interrupted", 60)}
            print(file=runs.stdin, flush=True)
    assert len(outcomes) > 20
    assert ["interrupted", 0] in outcomes
    assert ["interrupted", 60] in outcomes


def test_overlapping_runs_and_readers_all_succeed(write):
    arguments = write("b.csv", mixed_book()), "--params", write("p.yaml", MIXED), "--engine", "vasicek"
    lossflow.run(arguments[0], params=MIXED, config=CONFIG)
    others = [
        subprocess.Popen([sys.executable, "-m", "lossflow", "run", *arguments], stdout=subprocess.DEVNULL)
        for _ in range(2)
    ]
    with ThreadPoolExecutor(1) as pool:
        own = []
        while any(process.poll() is None for process in others):
            if not own or own[-1].done():
                own.append(pool.submit(lossflow.run, arguments[0], params=MIXED, config=CONFIG))
            assert lossflow.sql("SELECT count(*) % 900 AS rest FROM contributions").rest[0] == 0
    assert [process.returncode for process in others] == [0, 0]
    assert len({run.result()["run_id"] for run in own}) + 3 == len(lossflow.sql("SELECT run_id FROM runs"))
    assert set(lossflow.sql("SELECT status FROM attempt_log").status) == {"completed"}
    assert lossflow.verify()["ok"]


@contextmanager
def sql_client(workspace):
    hold = "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); sys.stdin.read()"
    with subprocess.Popen(
        [sys.executable, "-c", hold, workspace / "lossflow.duckdb"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as client:
        client.stdout.readline()
        yield


def test_a_finished_run_outlasts_a_client_that_holds_the_file(cli, workspace, monkeypatch):
    client, store_run = sql_client(workspace), running.store_run

    def opened_just_before(*arguments):
        client.__enter__()
        return store_run(*arguments)

    monkeypatch.setattr(running, "store_run", opened_just_before)
    with pytest.raises(lossflow.StoreError, match="is kept in the workspace") as caught:
        lossflow.run(mixed_book(), params=MIXED, config=CONFIG)
    with pytest.raises(lossflow.StoreError, match="Close the SQL client"):
        lossflow.run(mixed_book(), params=MIXED, config=CONFIG)
    client.__exit__(None, None, None)
    report = Path(cli("report", "--json").json["report"])
    assert report.stem in str(caught.value)
    assert lossflow.verify()["ok"]
    assert lossflow.replay()["identical"]
    assert lossflow.sql("SELECT status FROM attempt_log").status.tolist() == ["failed", "failed"]
