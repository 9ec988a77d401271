"""What-if latency, the store at 10 and at 1,000 runs, a million-loan report, and a run against an empty flow."""

import json
import os
import tempfile
import time
from importlib import resources
from pathlib import Path

from common import PARAMS, benchmark_book, header, lossflow_process, process, row, synthetic_book, timed

folder = tempfile.TemporaryDirectory()
os.environ |= {"PREFECT_HOME": f"{folder.name}/prefect", "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}
os.environ.pop("PREFECT_API_URL", None)

import lossflow
from lossflow.flows.server import Server
from lossflow.pipeline import running
from lossflow.pipeline.attempts import attempting
from lossflow.analysis.limits import limits
from lossflow.pipeline.loading import open_store
from lossflow.store import queries


def wall(work, repeats=25):
    return timed(work, repeats, time.perf_counter)[0]


header("Work", "Measured", "Against", "Ratio", "Target")
position = lossflow.load(benchmark_book(), PARAMS)
deal = synthetic_book(3).assign(obligor_id=["x", "y", "z"])
for title, given in (("three new loans", {"add": deal}), ("selling a sector", {"sell_sectors": ["S03"]})):
    row(
        f"`whatif`, {title}",
        f"{wall(lambda given=given: lossflow.whatif(position, **given)) * 1e3:.0f} ms",
        "",
        "",
        "100 ms",
    )

EMPTY_FLOW = "import lossflow.flows, prefect; prefect.flow(lambda: None)()"
data = resources.files("lossflow.data")
demo = "--config", data / "settings.yaml", "--workspace", Path(folder.name, "demo")
lossflow_process("demo", *demo[2:], repeats=1)


def against_an_empty_flow(server):
    empty, own = process(EMPTY_FLOW)[0], lossflow_process("run", data / "loans_2026-11-30.csv", *demo)[0]
    row(
        f"`run` on the demo, {server}",
        f"{own:.1f} s",
        f"an empty flow, {empty:.1f} s",
        f"{own / empty:.1f}×",
        "2× at most",
    )


against_an_empty_flow("no server running")
server = Server.start(Path(folder.name, "server.log"), {"PREFECT_UI_ENABLED": "0"})
server.wait_until_ready()
os.environ["PREFECT_API_URL"] = server.url
against_an_empty_flow("on a running server")

workspace, config = f"{folder.name}/many", {"engines": ["creditriskplus"]}
small = lossflow.load(synthetic_book(200), PARAMS, config=config)
sections = {"limits": limits(small)}


def store_runs(count):
    """The flow's own writes, without Prefect's time."""
    for _ in range(count):
        with attempting("run", {"trigger": "benchmark", "arguments": {}}, config, workspace, None) as attempt:
            running.previous_run(attempt, small)
            running.store_run(attempt, running.Basis(small.parameters), small, sections)


def list_runs():
    with open_store(workspace).session() as session:
        return queries.list_attempts(session, 10)


def start_a_run():
    with attempting("run", {"trigger": "benchmark", "arguments": {}}, config, workspace, None) as attempt:
        running.previous_run(attempt, small)


store_runs(10)
few = wall(list_runs), wall(start_a_run)
with open_store(workspace).session(write=True) as session:
    # The first run's three records again under new ids, in one session, which saves minutes of opening the file.
    records = session.rows("SELECT record, kind, manifest FROM records WHERE record BETWEEN 1 AND 3 ORDER BY record")
    parts = [
        {name: session.of_record(name, record["record"]) for name in json.loads(record["manifest"])}
        for record in records
    ]
    for number in range(990):
        for record, tables in zip(records, parts, strict=True):
            ids = {"attempt_id": f"att-{number}", "run_id": f"run-{number}"}
            session.append(record["kind"], ids["run_id"], {name: table.assign(**ids) for name, table in tables.items()})
for title, before, after in zip(("Listing", "Starting a run"), few, (wall(list_runs), wall(start_a_run)), strict=True):
    row(
        f"{title} with 1,000 runs stored",
        f"{after * 1e3:.0f} ms",
        f"with 10, {before * 1e3:.0f} ms",
        f"{after / before:.1f}×",
        "1×",
    )

seconds, run = timed(
    lambda: lossflow.run(synthetic_book(1_000_000), params=PARAMS, workspace=f"{folder.name}/large", config=config),
    1,
    time.perf_counter,
)
row(
    "Report of a million loans",
    f"{Path(run['report']).stat().st_size / 1e6:.2f} MB, after a run of {seconds:.0f} s",
    "",
    "",
    "2 MB",
)
