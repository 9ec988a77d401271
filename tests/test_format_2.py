"""Every release must pass these. The fixture is synthetic, and is never written again."""

import shutil
import zipfile
from pathlib import Path

import pytest
from helpers import needs
from stored import FIXTURES

import lossflow
from lossflow.reports.formats import amount


@pytest.fixture(autouse=True)
def format_2(workspace):
    """Under four eyes: a calibration, January, February and its signed-off restatement, and a refused file."""
    with zipfile.ZipFile(FIXTURES / "workspace-format-2.zip") as packed:
        packed.extractall(workspace)


def test_the_workspace_of_format_2_opens_verifies_reports_and_replays(cli):
    assert cli("audit", "verify", "--json").json["ok"]
    attempts = cli("audit", "list", "--json").json["attempts"]
    assert [(row["status"], row["run_status"]) for row in attempts] == [
        ("refused", None),
        ("completed", "official"),
        ("completed", "superseded"),
        ("completed", "official"),
        ("completed", None),
    ]
    stored = cli("audit", "show", "--json").json
    page = Path(cli("report", "--json").json["report"]).read_text()
    assert f"{amount(stored['capital'], 3)} of capital" in page
    assert amount(abs(stored["sections"]["change"]["capital"]["change"]), 3) in page
    assert "signed off by Finance (bob@bank)" in page
    calibration = cli("calibration", "show", "--json").json
    page = Path(cli("report", calibration["calibration_id"], "--json").json["report"]).read_text()
    assert all(f">{sector['default_volatility']:.3f}<" in page for sector in calibration["sectors"].values())
    assert cli("audit", "replay", "--json").json["within_tolerance"]
    cli("audit", "verify")


def test_its_signatures_hold(cli):
    needs(shutil.which("ssh-keygen"), "ssh-keygen")
    found = cli("audit", "verify", "--signers", FIXTURES / "signers-format-2.txt", "--json").json
    assert [signature["signer"] for signature in found["signatures"]] == ["bob@bank.example"] * 3


def test_its_rules_and_events_are_kept(cli):
    assert "needs a signature" in cli("runs", "withdraw", "latest", "--reason", "A test", status=2).err
    delivered = lossflow.sql("SELECT name FROM events JOIN deliveries USING (event_id) WHERE delivered ORDER BY name")
    assert delivered["name"].tolist() == ["lossflow.calibration.held", "lossflow.run.refused"]
