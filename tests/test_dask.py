"""Simulation on a real Dask scheduler and two worker processes on loopback."""

import logging
import os
import signal

import pytest
from distributed import Client, LocalCluster
from helpers import MIXED, mixed_book

import lossflow


@pytest.fixture
def cluster(prefect_server):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    ) as local:
        yield local


def test_the_same_bits_as_a_local_run_though_a_worker_is_killed(cluster, caplog):
    config = {"engines": ["student-t"], "options": {"scenarios": 24_000}}
    with Client(cluster, set_as_default=False) as client:
        workers = list(client.run(os.getpid).values())

        class KillMidway(logging.Handler):
            def emit(self, record):
                if "33%" in record.getMessage():
                    os.kill(workers.pop(), signal.SIGKILL)

        progress, killer = logging.getLogger("lossflow.progress"), KillMidway()
        caplog.set_level(logging.INFO, progress.name)
        progress.addHandler(killer)
        try:
            run = lossflow.run(
                mixed_book(), params=MIXED, config={**config, "service": {"dask_scheduler": cluster.scheduler_address}}
            )
        finally:
            progress.removeHandler(killer)
        assert len(workers) == 1
        assert cluster.scheduler.n_tasks >= 24
    local = lossflow.calc(mixed_book(), MIXED, config=config)
    # A run stores its settings as a file, and knows the portfolio's earlier runs, and says so.
    [stored] = run["results"]
    assert [note["code"] for note in stored["notes"]] == ["settings_file", "new_portfolio", "no_snapshot_date"]
    assert stored | {"readings": [], "warnings": [], "notes": []} == local.to_dict()
    assert (
        lossflow.sql("SELECT es FROM contributions ORDER BY position").es.tolist() == local.contributions().es.tolist()
    )
