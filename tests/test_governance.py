"""Which calibration is in force, and who decided it."""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import mixed_book, yearly_rates

import lossflow
from lossflow.operations.events import Event
from lossflow.pipeline import calibrating

CONFIG = {"engines": ["vasicek"], "calibration": {"bootstrap": 0}}
pytestmark = pytest.mark.usefixtures("prefect_server")


def calibrate(history):
    return lossflow.calibrate(history, config=CONFIG)


def volatility_in_force(as_of):
    return lossflow.load(mixed_book().assign(as_of=as_of)).parameters.sectors["a"].default_volatility


def test_a_calibrations_life(cli, write):
    years = yearly_rates(22)
    first = calibrate(years[:20])
    again = calibrate(write("resaved.csv", years[:20][::-1].to_csv(index=False, sep=";", decimal=",")))
    assert (first["status"], again["calibration_id"], again["unchanged"]) == ("approved", first["calibration_id"], True)

    second = calibrate(years[:21])
    crisis_rates = years.a.where(years.year < 2026, 0.2)
    crisis = calibrate(years.assign(a=crisis_rates))
    assert (second["status"], crisis["status"]) == ("approved", "held")
    sigmas = [found["sectors"]["a"]["default_volatility"] for found in (first, second, crisis)]
    assert sigmas == pytest.approx([rates.std() / rates.mean() for rates in (years.a[:20], years.a[:21], crisis_rates)])
    assert f"default_volatility of a went from {sigmas[1]:.3g} to {sigmas[2]:.3g}" in crisis["warnings"][0]
    assert [volatility_in_force(day) for day in ("2025-12-30", "2025-12-31", "2027-01-31")] == [
        sigmas[0],
        sigmas[1],
        sigmas[1],
    ]
    with pytest.raises(lossflow.InputError, match="data that ends by 2020-01-31"):
        volatility_in_force("2020-01-31")
    assert "not approved" in lossflow.load(mixed_book(), calibration=crisis["calibration_id"]).warnings[0]

    cli("calibration", "approve", "latest", status=2)
    cli("calibration", "approve", "latest", "--reason", "The crisis is real", "--by", "Model risk")
    assert volatility_in_force("2027-01-31") == sigmas[2]
    assert "The crisis is real" in Path(crisis["report"]).read_text()
    said = lossflow.load(mixed_book().assign(as_of="2029-01-31")).warnings
    [stale] = [note for note in said if note not in crisis["warnings"]]
    assert "stale: its data ends on 2026-12-31, 25 months" in stale

    cli("calibration", "reject", crisis["calibration_id"], "--reason", "A typing error after all")
    assert volatility_in_force("2027-01-31") == sigmas[1]
    decisions = cli("calibration", "show", "--json").json["decisions"]
    assert [decision["status"] for decision in decisions] == ["held", "approved", "rejected"]
    assert decisions[1]["decided_by"].startswith("Model risk (")
    assert [row["in_force"] for row in cli("calibration", "list", "--json").json["calibrations"]] == [
        False,
        True,
        False,
    ]
    assert "A typing error" in cli("calibration", "show").out
    assert lossflow.verify()["ok"]


def test_a_failed_gate_holds_the_calibration_and_refuses_the_run():
    percent_as_fractions = yearly_rates().assign(
        a=0.4 + yearly_rates().a, b=0.5 + yearly_rates().b, c=0.3 + yearly_rates().c
    )
    with pytest.raises(lossflow.InputError, match=r"is held: .* Mean default rate"):
        lossflow.run(mixed_book(), history=percent_as_fractions, config=CONFIG)
    assert lossflow.sql("SELECT status FROM calibration_status").status.tolist() == ["held"]


def test_a_revised_past_is_caught_by_the_gates():
    calibrate(yearly_rates())
    revised = calibrate(yearly_rates().assign(b=lambda x: x.b * 2))
    assert [(check["name"], check["failing"]) for check in revised["checks"] if not check["passed"]] == [
        ("history_revision", "b")
    ]
    assert revised["status"] == "held"


def test_finished_calibrations_outlast_a_client_that_holds_the_file(cli, workspace, monkeypatch):
    first = calibrate(yearly_rates())
    hold = "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", hold, workspace / "lossflow.duckdb"]
    store_calibration = calibrating.store_calibration
    crisis = yearly_rates(21).assign(a=lambda x: x.a.where(x.year < 2025, 0.2))
    with ExitStack() as clients, monkeypatch.context() as patched:

        def opened_just_before(*arguments):
            client = clients.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            client.stdout.readline()
            return store_calibration(*arguments)

        patched.setattr(calibrating, "store_calibration", opened_just_before)
        with pytest.raises(lossflow.StoreError, match="finished calibration is kept"):
            lossflow.calibrate(crisis, config={**CONFIG, "service": {"lock_seconds": 0.2}})
    # As after a crash between appending a waiting record and deleting its file, each is there twice.
    waiting = {path: path.read_bytes() for path in (workspace / ".work" / "waiting").iterdir()}
    cli("calibration", "list")
    for path, content in waiting.items():
        path.write_bytes(content)

    kept = cli("calibration", "show", "--json").json
    assert (kept["version"], kept["status"], kept["compared_with"]) == (2, "held", first.calibration_id)
    assert kept["sectors"]["a"]["default_volatility"] == pytest.approx(crisis.a.std() / crisis.a.mean())
    assert len(kept["history"]) == 3 * 21
    [told] = map(
        json.loads, lossflow.sql("SELECT payload FROM events WHERE name = 'lossflow.calibration.held'").payload
    )
    usual = Event.new(
        "lossflow.calibration.held",
        f"This calibration is held. {kept['decisions'][0]['reason']}",
        attempt_id=kept["attempt_id"],
        subject_id=kept["calibration_id"],
    )
    assert told == {**usual.payload, "event_id": told["event_id"], "occurred_at": told["occurred_at"]}
    assert "Beyond the drift limits" in Path(cli("report", kept["calibration_id"], "--json").json["report"]).read_text()
    assert lossflow.verify().ok
