"""One official figure for a portfolio and date: restatements, sign-offs and withdrawals, on a synthetic book."""

import hashlib
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from helpers import MIXED, ROOT, mixed_book
from pytest import approx
from stored import CALIBRATION, EARLIER_RUN, RUN, append, unpack_format_1

import lossflow
from lossflow.pipeline import reporting
from lossflow.workspace import write_whole

CONFIG = {"engines": ["vasicek"]}
pytestmark = pytest.mark.usefixtures("prefect_server")


def run_file(path, as_of, scale=1.0, workspace=None):
    """Vasicek's capital is proportional to exposure, so `scale` scales both."""
    book = mixed_book(40)
    book.assign(ead=book.ead * scale, **({"as_of": as_of} if as_of else {})).to_csv(path, index=False)
    return lossflow.run(path, params=MIXED, config=CONFIG, workspace=workspace)


@pytest.fixture(scope="module")
def original(tmp_path_factory, prefect_server):
    folder = tmp_path_factory.mktemp("official")
    snapshots = [
        ("loans_2026-10-31.csv", "2026-10-31", 1),
        ("loans_2026-11-30.csv", "2026-11-30", 1.1),
        ("loans_2026-11-30_v2.csv", "2026-11-30", 2.2),
    ]
    return folder / "workspace", [run_file(folder / name, *rest, folder / "workspace") for name, *rest in snapshots]


@pytest.fixture
def runs(original, workspace):
    """The ids of October, November and its restatement."""
    shutil.copytree(original[0], workspace)
    return [run.run_id for run in original[1]]


def statuses():
    return lossflow.sql("SELECT status FROM run_status ORDER BY record").status.tolist()


def page(workspace, name):
    return (workspace / "reports" / f"{name}.html").read_text()


def codes(result):
    return {note.code for note in result.warnings if note.part is None}


def test_a_restatement_is_checked_against_the_month_before_and_says_what_it_supersedes(original):
    october, november, restated = original[1]
    assert restated.portfolio.name == "loans"
    assert restated.change.previous_run == october.run_id
    assert codes(restated) >= {"check_failed", "supersedes_run"}
    [said] = [note for note in restated.warnings if note.code == "supersedes_run"]
    assert november.run_id in said
    assert "(+100.0%)" in said
    assert not {note.code for note in november.notes} & {
        "check_failed",
        "supersedes_run",
        "new_portfolio",
        "no_snapshot_date",
    }


def test_a_superseded_run_says_so_wherever_it_is_shown_or_used(cli, runs, workspace):
    october, november, restated = runs
    assert statuses() == ["official", "superseded", "official"]
    figures = lossflow.sql("SELECT * FROM official_figures ORDER BY as_of")
    assert figures.run_id.tolist() == [october, restated]
    assert figures.capital[1] == approx(2.2 * figures.capital[0])
    said = f"{november} is superseded by {restated}"
    assert said in page(workspace, november)
    assert f"supersedes {november}" in page(workspace, restated)
    assert page(workspace, "index").count(">Superseded<") == 1
    assert said in cli("audit", "show", november).out
    [line] = [line for line in cli("audit", "list").out.splitlines() if november in line]
    assert line.endswith("superseded")
    assert [run["run_id"] for run in cli("runs", "list", "--official", "--json").json["runs"]] == [restated, october]
    assert said in cli("limits", november).out
    assert said in cli("export", november, "--format", "csv", "--out", "tables").out
    exported = pd.read_csv("tables/figures.csv")
    assert set(exported.status) == {"superseded"}
    assert said in exported.caution[0]
    assert lossflow.verify().ok


def test_a_signed_off_run_stands_until_another_is_signed_off(cli, runs, workspace):
    _, november, restated = runs
    cli("runs", "sign-off", restated, "--reason", "Agrees with the ledger", "--by", "Finance")
    trial = run_file(Path("loans_2026-11-30_final.csv"), "2026-11-30", 1.2)
    assert statuses() == ["official", "superseded", "official", "unofficial"]
    assert "run_unofficial" in codes(trial)
    assert f"{trial.run_id}, is not signed off" in page(workspace, restated)
    december = run_file(Path("loans_2026-12-31.csv"), "2026-12-31", 2.2)
    assert december.change.previous_run == restated
    assert "check_failed" not in codes(december)

    assert restated in lossflow.sign_off(trial.run_id, "The final file").readings[0]
    assert statuses() == ["official", "superseded", "superseded", "official", "official"]
    assert f"{restated}, which is now superseded" in page(workspace, december.run_id)
    assert f"superseded by {trial.run_id}" in page(workspace, november)
    assert lossflow.withdraw(trial.run_id, "It was not final").official_run == restated
    assert "which is now" not in page(workspace, december.run_id)
    signed_off_by = lossflow.sql("SELECT signed_off_by FROM official_figures WHERE as_of = '2026-11-30'")
    assert signed_off_by.iloc[0, 0].startswith("Finance (")


def test_a_withdrawn_run_gives_way_and_is_never_compared_with(cli, runs, workspace):
    october, november, restated = runs
    assert november in cli("runs", "withdraw", "latest", "--reason", "Amounts were <doubled>").out
    assert statuses() == ["official", "official", "withdrawn"]
    assert "Amounts were &lt;doubled&gt;" in page(workspace, restated)
    assert "run_withdrawn" in codes(lossflow.load_run().calc())
    assert "superseded" not in page(workspace, november)
    assert lossflow.withdraw(november, "So were these").official_run is None
    assert run_file(Path("loans_2026-12-31.csv"), "2026-12-31").change.previous_run == october

    lossflow.sign_off(november, "They were right after all")
    standing = lossflow.run_status(november)
    assert standing.official.run_id == november
    assert [decision.decision for decision in standing.decisions] == ["withdrawn", "signed off"]
    assert lossflow.verify().ok


def test_decisions_that_make_no_sense_are_refused(cli, runs):
    october, november, _ = runs
    lossflow.sign_off(october, "Checked")
    lossflow.withdraw(november, "Wrong")
    for *command, cause in [
        ("sign-off", october, "--reason", "Again", "already signed off"),
        ("withdraw", november, "--reason", "Again", "already withdrawn"),
        ("withdraw", october, "--reason", " ", "needs a reason"),
        ("sign-off", "run-", "--reason", "Which", "more than one run"),
    ]:
        assert cause in cli("runs", *command, status=2).err
    assert len(lossflow.sql("SELECT * FROM run_decisions")) == 2


def test_a_new_name_and_a_missing_date_warn(cli, runs):
    stray = run_file(Path("laons.csv"), None)
    said = {note.code: note for note in stray.warnings}
    assert "'loans'" in said["new_portfolio"]
    assert "--as-of" in said["no_snapshot_date"]
    assert statuses()[-1] == "undated"
    assert "has no date" in cli("runs", "sign-off", "latest", "--reason", "Checked", status=2).err


def test_a_bundle_does_not_pass_a_superseded_run_for_official(cli, runs, workspace):
    [bundle] = cli("audit", "export", runs[1], "--json").json["files"]
    shutil.rmtree(workspace)
    zipfile.ZipFile(bundle).extractall(workspace)
    assert statuses() == ["unknown"]
    assert "is superseded by" in page(workspace, runs[1])
    assert "bundle" in cli("runs", "sign-off", "latest", "--reason", "Checked", status=2).err


def bundled(cli, run_id):
    """Its status, and whether it holds the run's report."""
    cli("audit", "export", run_id, "--out", "bundle.zip")
    assert lossflow.verify("bundle.zip").ok
    with zipfile.ZipFile("bundle.zip") as bundle:
        return bundle.read("status.txt").decode(), f"reports/{run_id}.html" in bundle.namelist()


def test_a_report_that_a_restatement_left_behind_is_not_bundled_and_is_written_again(cli, runs, workspace, monkeypatch):
    with monkeypatch.context() as patched:
        # As when the run waits for the store, and a later command appends it.
        patched.setattr(reporting, "write_run_report", lambda *_: Path("unwritten"))
        restated = run_file(Path("loans_2026-11-30_v3.csv"), "2026-11-30", 3).run_id
    status, has_report = bundled(cli, runs[2])
    assert f"is superseded by {restated}" in status
    assert not has_report
    lossflow.run(mixed_book(20), params=MIXED, config=CONFIG)
    assert f"is superseded by {restated}" in page(workspace, runs[2])
    assert bundled(cli, runs[2])[1]


def test_a_page_of_the_first_release_misleads_only_if_there_is_something_to_warn_of(cli, workspace):
    unpack_format_1(workspace)
    # The fixture comes without its pages.
    untouched = "<p>A page without a status</p>"
    for run_id in (EARLIER_RUN, RUN):
        report = {"path": f"reports/{run_id}.html", "sha256": hashlib.sha256(untouched.encode()).hexdigest()}
        append(workspace, "report", run_id, reports=[{"subject_id": run_id, **report}])
        write_whole(workspace / report["path"], untouched.encode())
    assert bundled(cli, EARLIER_RUN)[1]
    withdrawal = {"run_id": RUN, "decision": "withdrawn", "decided_by": "ann@desk", "reason": "Wrong"}
    append(workspace, "decision", RUN, run_decisions=[{**withdrawal, "decided_at": "2026-12-21T00:00:00"}])
    status, has_report = bundled(cli, RUN)
    assert "was withdrawn by ann@desk" in status
    assert not has_report
    cli("report", CALIBRATION)
    assert "was withdrawn by ann@desk" in page(workspace, RUN)
    assert page(workspace, EARLIER_RUN) == untouched


def test_a_run_that_the_first_release_stored_can_be_signed_off(workspace):
    zipfile.ZipFile(ROOT / "tests" / "fixtures" / "workspace-format-1.zip").extractall(workspace)
    decision = lossflow.sign_off("latest", "Checked")
    assert "Official, signed off" in page(workspace, decision.run_id)
    assert lossflow.verify().ok
