"""The inbox's rules, retries, and notifications."""

import json
from contextlib import suppress

import httpx
import pytest
from helpers import eventually, mixed_book, yearly_rates

import lossflow
from lossflow.flows.launch import orchestrated
from lossflow.pipeline import running
from lossflow.pipeline.attempts import attempting
from lossflow.workspace import Workspace

CONFIG = {
    "engines": ["vasicek"],
    "calibration": {"bootstrap": 0},
    "service": {"settle_seconds": 0.2, "retry_seconds": [0.1]},
}
pytestmark = pytest.mark.usefixtures("prefect_server")


def sweep():
    from lossflow.flows.inbox import inbox_flow

    with orchestrated(Workspace.at()):
        return {entry["file"]: entry["outcome"] for entry in inbox_flow()}


def test_each_snapshot_is_run_exactly_once(write, workspace, cli):
    write("workspace/lossflow.yaml", CONFIG)
    write("workspace/inbox/a bad one.csv", mixed_book().assign(pd=7)), write("workspace/inbox/march.csv", mixed_book())
    write("workspace/inbox/~$march.xlsx", "lock"), write("workspace/inbox/may.csv.part", mixed_book(9))
    assert sweep() == {}, "with no calibration in force, snapshots wait"
    lossflow.calibrate(yearly_rates())

    text = mixed_book(seed=1).to_csv(index=False)
    with (workspace / "inbox" / "april.csv").open("w") as stalled_copy:
        stalled_copy.write(text[: text.index("\n", 2000) + 1])
        stalled_copy.flush()
        assert sweep() == {"a bad one.csv": "refused", "march.csv": "done"}
        stalled_copy.write(text[text.index("\n", 2000) + 1 :])
    assert "7 is not between 0 and 1 in row 2" in (workspace / "inbox" / "refused" / "a bad one.csv.txt").read_text()

    (
        write("workspace/inbox/march again.csv", mixed_book()),
        write("workspace/inbox/.running/left by a crash.csv", mixed_book(seed=2)),
    )
    assert sweep() == {"april.csv": "done", "march again.csv": "duplicate", "left by a crash.csv": "done"}
    exposures = lossflow.sql("SELECT sum(ead) AS ead FROM loans GROUP BY run_id").ead
    assert sorted(exposures) == pytest.approx(sorted(mixed_book(seed=seed).ead.sum() for seed in range(3)))

    march = lossflow.sql("SELECT run_id FROM runs WHERE portfolio = 'march'").run_id[0]
    cli("runs", "withdraw", march, "--reason", "Wrong calibration")
    write("workspace/inbox/march.csv", mixed_book())
    assert sweep() == {"march.csv": "done"}


def test_passing_faults_are_retried_and_bad_data_is_not(http_server):
    statuses = {"/passing": [503, 200], "/bad": [200, 200]}
    url = http_server(
        lambda path, _: (
            statuses[path].pop(0),
            yearly_rates().assign(a=lambda x: x.a + (path == "/bad")).to_csv(index=False).encode(),
        )
    )
    config = {**CONFIG, "input_limits": {"download_retries": 0}}
    assert lossflow.calibrate(f"{url}/passing", config=config)["status"] == "approved"
    with pytest.raises(lossflow.InputError):
        lossflow.calibrate(f"{url}/bad", config=config)
    assert statuses == {"/passing": [], "/bad": [200]}


def test_events_reach_prefect_and_the_webhook(http_server, prefect_server):
    posted = []
    hook = http_server(lambda path, body: (posted.append({**json.loads(body), "path": path}) or 200, b""))
    config = {
        **CONFIG,
        "service": {"webhook": f"{hook}/secret-token"},
        "limits": [{"by": "sector", "exposure_share": 0.1}],
    }
    lossflow.calibrate(yearly_rates(6), config=config)
    with pytest.raises(lossflow.InputError):
        lossflow.run(mixed_book(), config=config)
    breaches = lossflow.run(mixed_book(), history=yearly_rates(), config=config)["limits"]["breaches"]
    shares = mixed_book().groupby("sector").ead.sum() / mixed_book().ead.sum()
    assert {breach["name"]: breach["share"] for breach in breaches} == pytest.approx(shares.to_dict())
    names = ["lossflow.calibration.held", "lossflow.run.refused", "lossflow.limit.breached"]
    assert [(post["event"], post["path"]) for post in posted] == [(name, "/secret-token") for name in names]
    assert f"{shares.idxmax()} holds {shares.max():.2%}" in posted[-1]["text"]
    assert "secret-token" not in lossflow.sql("SELECT * FROM attempts").to_json()
    assert not any(b"secret-token" in path.read_bytes() for path in Workspace.at().archive.iterdir())

    def events():
        wanted = {"filter": {"resource": {"id": [f"lossflow.attempt.{post['attempt_id']}" for post in posted]}}}
        return {event["event"] for event in httpx.post(f"{prefect_server}/events/filter", json=wanted).json()["events"]}

    eventually(lambda: events() == set(names))


@pytest.fixture
def posted(http_server, write):
    """What the webhook of a calibrated workspace gets."""
    posts = []
    hook = http_server(lambda _, body: (posts.append(json.loads(body)) or 200, b""))
    write("workspace/lossflow.yaml", {**CONFIG, "service": {**CONFIG["service"], "webhook": hook}})
    lossflow.calibrate(yearly_rates())
    return posts


def interrupt(flow, trigger, prefect_run=None, **arguments):
    """An attempt that ends before it has read anything."""
    start = {"trigger": trigger, "prefect_run": prefect_run, "arguments": arguments}
    with suppress(KeyboardInterrupt), attempting(flow, start, None, None, None):
        raise KeyboardInterrupt


def test_a_file_that_crashed_three_times_is_told_and_can_be_moved_back(posted, write, workspace):
    claimed = write("workspace/inbox/.running/huge.csv", mixed_book())
    for _ in range(3):
        interrupt("run", "inbox", portfolio=str(claimed))
    assert sweep() == {"huge.csv": "failed"}
    assert [(post["event"], post["file"]) for post in posted] == [("lossflow.run.failed", "huge.csv")]
    (workspace / "inbox" / "failed" / "huge.csv").rename(workspace / "inbox" / "huge.csv")
    assert sweep() == {"huge.csv": "done"}


def test_a_sweep_tells_once_of_a_typo_and_of_a_scheduled_calibration_that_died(posted, write, workspace):
    settings = (workspace / "lossflow.yaml").read_text()
    write("workspace/inbox/march.csv", mixed_book())
    write("workspace/lossflow.yaml", settings.replace("engines", "enginse"))
    for _ in range(2):
        with pytest.raises(lossflow.InputError):
            sweep()
    write("workspace/lossflow.yaml", settings)
    interrupt("calibration", "schedule")
    interrupt("calibration", "command line")
    assert [sweep(), sweep()] == [{"march.csv": "done"}, {}]
    assert [post["event"] for post in posted] == ["lossflow.settings.refused", "lossflow.calibration.interrupted"]
    assert "no key 'enginse'" in posted[0]["text"]


def cancel(server, flow_run):
    state = {"state": {"type": "CANCELLING"}, "force": True}
    httpx.post(f"{server}/flow_runs/{flow_run}/set_state", json=state).raise_for_status()


def test_a_cancelled_run_stores_nothing_and_does_not_come_back(posted, write, prefect_server, monkeypatch):
    gate = running.gate

    def cancelled_meanwhile(attempt, *arguments):
        monkeypatch.setattr(running, "gate", gate)
        cancel(prefect_server, lossflow.sql("SELECT prefect_run FROM attempts WHERE flow = 'run'").prefect_run[0])
        return gate(attempt, *arguments)

    monkeypatch.setattr(running, "gate", cancelled_meanwhile)
    write("workspace/inbox/a.csv", mixed_book()), write("workspace/inbox/b.csv", mixed_book(seed=1))
    assert [sweep(), sweep()] == [{"a.csv": "cancelled", "b.csv": "done"}, {}]
    assert lossflow.sql("SELECT portfolio FROM runs").portfolio.tolist() == ["b"]
    flow_run = lossflow.sql("SELECT prefect_run FROM attempts WHERE flow = 'run' ORDER BY record").prefect_run[0]
    assert httpx.get(f"{prefect_server}/flow_runs/{flow_run}").json()["state_type"] == "CANCELLED"

    # As if that run's process had been killed before it could set the file aside.
    interrupt("run", "inbox", flow_run, portfolio=str(write("workspace/inbox/.running/c.csv", mixed_book(seed=2))))
    assert sweep() == {"c.csv": "cancelled"}
    assert [post["event"] for post in posted] == ["lossflow.run.cancelled"] * 2


def test_a_snapshot_waits_for_a_required_control_file_and_takes_it_along(write, workspace, cli):
    write("workspace/lossflow.yaml", {**CONFIG, "portfolio": {"control": {"required": True}}})
    lossflow.calibrate(yearly_rates())
    write("workspace/inbox/whole.csv", mixed_book(30)), write("workspace/inbox/cut.csv", mixed_book(20))
    assert sweep() == {}
    # A crash came between the move of this snapshot and that of its control file.
    (workspace / "inbox" / ".running").mkdir()
    (workspace / "inbox" / "cut.csv").rename(workspace / "inbox" / ".running" / "cut.csv")
    write("workspace/inbox/whole.csv.control", "rows: 30"), write("workspace/inbox/cut.csv.control", "rows: 30")
    assert sweep() == {"whole.csv": "done", "cut.csv": "refused"}
    controls = {path.relative_to(workspace / "inbox").as_posix() for path in workspace.rglob("*.control")}
    assert controls == {"done/whole.csv.control", "refused/cut.csv.control"}
    assert "holds 20 loans" in (workspace / "inbox" / "refused" / "cut.csv.txt").read_text()
    assert "states 21" in cli("run", write("b.csv", mixed_book(20)), "--control-rows", 21, status=2).err
