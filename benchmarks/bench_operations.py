"""Whole commands and the store. Name parts to run only those: whatif, demo, listing, million."""

import json
import os
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from importlib import resources
from pathlib import Path

from common import PARAMS, benchmark_book, header, lossflow_process, process, row, synthetic_book, timed

folder = tempfile.TemporaryDirectory()
os.environ |= {"PREFECT_HOME": f"{folder.name}/prefect", "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}
os.environ.pop("PREFECT_API_URL", None)

import numpy as np
import pandas as pd

import lossflow
from lossflow.analysis.limits import limits
from lossflow.flows.server import Server
from lossflow.pipeline import running
from lossflow.pipeline.attempts import attempting
from lossflow.pipeline.loading import open_store
from lossflow.store import queries

EMPTY_FLOW = "import lossflow.flows, prefect; prefect.flow(lambda: None)()"


def wall(work, repeats=25):
    return timed(work, repeats, time.perf_counter)[0]


@cache
def server():
    started = Server.start(Path(folder.name, "server.log"), {"PREFECT_UI_ENABLED": "0"})
    started.wait_until_ready()
    return started


@contextmanager
def on_a_running_server():
    os.environ["PREFECT_API_URL"] = server().url
    yield
    del os.environ["PREFECT_API_URL"]


def whatif():
    position = lossflow.load(benchmark_book(), PARAMS)
    deal = synthetic_book(3).assign(obligor_id=["x", "y", "z"])
    for title, given in (("three new loans", {"add": deal}), ("selling a sector", {"sell_sectors": ["S03"]})):
        seconds = wall(lambda given=given: lossflow.whatif(position, **given))
        row(f"`whatif`, {title}", f"{seconds * 1e3:.0f} ms", "", "", "100 ms")


def demo():
    data = resources.files("lossflow.data")
    workspace = ("--workspace", Path(folder.name, "demo"))
    lossflow_process("demo", *workspace, repeats=1)

    def against_an_empty_flow(where, target):
        empty, _ = process(EMPTY_FLOW)
        own, _ = lossflow_process("run", data / "loans_2026-11-30.csv", "--config", data / "settings.yaml", *workspace)
        row(
            f"`run` on the demo, {where}",
            f"{own:.1f} s",
            f"an empty flow, {empty:.1f} s",
            f"{own / empty:.1f}×",
            target,
        )

    against_an_empty_flow("no server running", "2× at most")
    with on_a_running_server():
        against_an_empty_flow("on a running server", "4× at most")


def listing():
    workspace = f"{folder.name}/many"
    config = {"engines": ["creditriskplus"]}
    small = lossflow.load(synthetic_book(200), PARAMS, config=config)
    sections = {"limits": limits(small)}

    def attempt_a_run():
        """The flow's own writes, without Prefect's time."""
        return attempting("run", {"trigger": "benchmark", "arguments": {}}, config, workspace, None)

    def list_runs():
        with open_store(workspace).session() as session:
            return queries.list_attempts(session, 10)

    def start_a_run():
        with attempt_a_run() as attempt:
            running.previous_run(attempt, small)

    for _ in range(10):
        with attempt_a_run() as attempt:
            running.store_run(attempt, running.Basis(small.parameters), small, sections)
    few = wall(list_runs), wall(start_a_run)
    repeat_the_first_run(workspace, 990)
    many = wall(list_runs), wall(start_a_run)
    for title, before, after in zip(("Listing", "Starting a run"), few, many, strict=True):
        against = f"with 10, {before * 1e3:.0f} ms"
        row(f"{title} with 1,000 runs stored", f"{after * 1e3:.0f} ms", against, f"{after / before:.1f}×", "1×")


def repeat_the_first_run(workspace, count):
    """Its three records again under new ids, in one session, which saves minutes of opening the file."""
    with open_store(workspace).session(write=True) as session:
        records = session.rows("SELECT record, kind, manifest FROM records WHERE record <= 3 ORDER BY record")
        parts = [
            {name: session.of_record(name, record["record"]) for name in json.loads(record["manifest"])}
            for record in records
        ]
        for number in range(count):
            for record, tables in zip(records, parts, strict=True):
                ids = {"attempt_id": f"att-{number}", "run_id": f"run-{number}"}
                session.append(record["kind"], ids["run_id"], {name: x.assign(**ids) for name, x in tables.items()})


def snapshots(count):
    """Two month ends as CSV files, with a PD for each obligor. Every cause but the calibration moves between them."""
    rng = np.random.default_rng(1)
    first = synthetic_book(count)
    first["pd"] = (first["pd"] * rng.lognormal(0, 0.3, count)).round(8)
    newcomers = first.sample(frac=0.03, random_state=1).assign(obligor_id=lambda loans: loans["obligor_id"] + count)
    second = pd.concat([first.sample(frac=0.97, random_state=2).sort_index(), newcomers], ignore_index=True)
    second["ead"] = (second["ead"] * rng.lognormal(0, 0.05, count)).round(2)
    second["pd"] = (second["pd"] * rng.lognormal(0, 0.05, count)).round(8)
    second.loc[rng.random(count) < 0.02, "lgd"] = 0.5
    second.loc[rng.random(count) < 0.005, "sector"] = "S03"
    paths = [Path(folder.name, f"book{count}_{day}.csv") for day in ("2026-10-31", "2026-11-30")]
    for path, loans in zip(paths, (first, second), strict=True):
        loans.to_csv(path, index=False)
    return paths


def megabytes(workspace):
    return sum(path.stat().st_size for path in workspace.rglob("*") if path.is_file()) / 1e6


def million():
    params = Path(folder.name, "params.json")
    params.write_text(json.dumps(PARAMS))
    lean = Path(folder.name, "lean.yaml")
    lean.write_text("store: {contributions: headline}")
    workspace = Path(folder.name, "books")

    def run(snapshot, *more):
        """Its seconds, its peak in GB, and the MB that it adds."""
        before = megabytes(workspace)
        cost = lossflow_process("run", snapshot, "--params", params, "--workspace", workspace, *more, repeats=1)
        return *cost, megabytes(workspace) - before

    small, large = snapshots(1000), snapshots(1_000_000)
    with on_a_running_server():
        # This fills numba's cache.
        run(small[0])
        shutil.rmtree(workspace)
        few = [run(snapshot) for snapshot in small]
        many = [run(snapshot) for snapshot in large]
        report = max(path.stat().st_size for path in (workspace / "reports").iterdir())
        shutil.rmtree(workspace)
        *_, lean_growth = run(large[0], "--config", lean)
    titles = ("Default `run`, a million obligors", "The same, with what moved since a month before")
    for title, (least, *_), (seconds, peak, _) in zip(titles, few, many, strict=True):
        against = f"1,000 obligors, {least:.1f} s"
        row(title, f"{seconds:.1f} s, {peak:.2f} GB", against, f"{seconds / least:.1f}×", "3× at most, 2 GB")
    row("Workspace growth for that run", f"{max(growth for *_, growth in many):.0f} MB", "", "", "200 MB")
    row("The same, with the headline's contributions alone", f"{lean_growth:.0f} MB", "", "", "60 MB")
    row("Report of a million loans", f"{report / 1e6:.2f} MB", "", "", "2 MB")


PARTS = {part.__name__: part for part in (whatif, demo, listing, million)}
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose from {', '.join(PARTS)}.")
header("Work", "Measured", "Against", "Ratio", "Target")
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
