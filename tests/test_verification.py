"""What verification finds when someone who can write the store appends records with sound hashes, or redefines it."""

import hashlib
import json
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from helpers import needs
from stored import (
    CALIBRATION,
    EARLIER_RUN,
    FIXTURES,
    RUN,
    RUNS_ATTEMPT,
    append,
    contents,
    decision,
    store_at,
    tamper,
    unpack_format_1,
)

import lossflow
from lossflow.pipeline.audit import verify_store
from lossflow.store.chain import record_hash
from lossflow.store.database import as_arrow
from lossflow.store.tables import TABLES, VIEWS
from lossflow.store.verification.sequence import WRITTEN_BY
from lossflow.workspace import write_whole

REPORT = f"reports/{RUN}.html"
OTHER_RUN = "run-20270101-000000-abcdef"
# The records of the fixture that are not about RUN, its calibration or their attempts: an earlier run, and a refusal.
LEFT_OUT = {"attempt": 2, "checks": 1, "inputs": 2, "outcome": 2, "report": 1, "run": 1}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Two runs of format 1, and then record 22, which rejects their calibration."""
    folder = unpack_format_1(tmp_path_factory.mktemp("verification"))
    return folder, append(folder, "decision", CALIBRATION, decisions=[decision("rejected")])["hash"]


@pytest.fixture(autouse=True)
def head(original, workspace):
    shutil.copytree(original[0], workspace)
    return original[1]


def problems(*arguments, **options):
    found = lossflow.verify(*arguments, **options)
    assert not found.ok
    assert "intact" not in found.summary()
    return " ".join(found.problems)


def codes(**options):
    found = lossflow.verify(**options)
    assert found.problems == ()
    return [note.code for note in found.notes]


def rewrite_manifest(workspace, record, manifest):
    """Give the last record another manifest, and a hash that covers it."""
    with store_at(workspace).session(write=True) as session:
        changed = {**record, "manifest": manifest}
        session.rows(
            "UPDATE records SET manifest = ?, hash = ? WHERE record = ?",
            manifest,
            record_hash(changed),
            record["record"],
        )


def write_report(workspace, page):
    write_whole(workspace / REPORT, page)
    row = {"subject_id": RUN, "path": REPORT, "sha256": hashlib.sha256(page).hexdigest()}
    return append(workspace, "report", RUN, reports=[row])


def test_an_untouched_store_has_nothing_to_say(head):
    assert codes(head=head) == []
    assert set(TABLES) - set(WRITTEN_BY) == {"events", "deliveries"}


@pytest.mark.parametrize("subject", [RUN, "anything"])
def test_an_excerpt_does_not_excuse_a_deleted_decision(cli, workspace, head, subject):
    tamper(workspace, "DELETE FROM decisions WHERE record = 22")
    append(workspace, "excerpt", subject, excerpts=[{"kept": record} for record in range(1, 22)])
    printed = cli("audit", "verify", "--head", head, status=1).out
    assert "not a whole store" in printed
    assert "In decisions, record 22: row 0 was removed" in printed
    packed = shutil.make_archive("passed-off", "zip", workspace)
    assert "In decisions, record 22: row 0 was removed" in problems(packed, head=head)


def test_a_list_of_kept_records_excuses_nothing_under_another_kind(workspace):
    tamper(workspace, "DELETE FROM decisions WHERE record = 22")
    append(workspace, "event", RUN, excerpts=[{"kept": record} for record in range(1, 22)])
    assert "row 0 was removed" in problems()
    assert "writes to excerpts" in problems()


def test_a_bundle_says_what_it_leaves_out_and_prints_its_stores_head(cli, head):
    cli("audit", "export", RUN, "--out", "bundle.zip")
    found = lossflow.verify("bundle.zip", head=head)
    assert (found.ok, found.excerpt, found.left_out, found.records, found.head) == (True, True, LEFT_OUT, 22, head)
    printed = cli("audit", "verify", "bundle.zip").out
    assert "leaves out" in printed
    assert "run: 1" in printed
    cli("audit", "verify", "--head", printed.split("Head: ")[1].split()[0])


def test_a_bundle_of_release_0_1_verifies_replays_and_checks_against_its_store(cli):
    """lossflow 0.1.0 exported it from the workspace of format 1. It is synthetic, and is never written again."""
    bundle = FIXTURES / "bundle-format-1.zip"
    found = lossflow.verify(bundle)
    assert (found.ok, found.left_out) == (True, LEFT_OUT)
    assert lossflow.verify(head=found.head).ok
    assert cli("audit", "replay", bundle, "--json").json["within_tolerance"]


def test_an_unzipped_bundle_is_no_store_and_nothing_added_to_it_passes(cli, head):
    cli("audit", "export", RUN, "--out", "bundle.zip")
    unzipped = Path("unzipped")
    shutil.unpack_archive("bundle.zip", unzipped)
    [problem] = lossflow.verify(unzipped).problems
    assert "not a whole store" in problem
    append(unzipped, "decision", CALIBRATION, decisions=[decision("approved")])
    assert "was added after the export" in problems(shutil.make_archive("amended", "zip", unzipped), head=head)
    cli("audit", "export", RUN, "--out", "again.zip", "--workspace", unzipped)
    again = lossflow.verify("again.zip")
    assert (again.ok, again.head) == (True, head)
    tamper(
        unzipped, "DELETE FROM excerpts; DELETE FROM decisions WHERE record > 22; DELETE FROM records WHERE record > 22"
    )
    assert "In runs, record 10: row 0 was removed" in problems(unzipped, head=head)


def test_a_bundle_takes_the_decisions_on_its_own_run(cli, workspace):
    for run_id in (EARLIER_RUN, RUN):
        cli("runs", "withdraw", run_id, "--reason", "A test")
    assert f"{RUN} was withdrawn" in cli("audit", "export", RUN, "--out", "bundle.zip").out
    assert f"{RUN} was withdrawn" in cli("export", RUN, "--format", "csv").out
    shutil.unpack_archive("bundle.zip", "unzipped")
    assert lossflow.sql("SELECT run_id FROM run_decisions", "unzipped").run_id.tolist() == [RUN]
    assert lossflow.verify("bundle.zip").left_out == {**LEFT_OUT, "decision": 1, "report": 2}


def test_signatures_are_checked_in_a_store_and_come_along_in_a_bundle(cli, write):
    needs(shutil.which("ssh-keygen"), "ssh-keygen")
    for key in ("mine", "other"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        write(f"{key}.signers", f"* {Path(f'{key}.pub').read_text()}")
    cli("runs", "withdraw", RUN, "--reason", "A test", "--key", "mine")
    cli("audit", "sign", "--key", "mine")
    cli("audit", "export", RUN, "--out", "bundle.zip")
    for subject in ([], ["bundle.zip"]):
        found = cli("audit", "verify", *subject, "--signers", "mine.signers", "--json").json
        assert [signature["subject_id"] for signature in found["signatures"]] == [RUN, None]
        assert "did not allow" in cli("audit", "verify", *subject, "--signers", "other.signers", status=1).out
    inside = write("workspace/signers", Path("mine.signers").read_text())
    assert "lies in the workspace" in cli("audit", "verify", "--signers", inside, status=2).err


@pytest.mark.parametrize("name", ["text.zip", "empty.zip"])
def test_another_file_is_no_bundle(cli, write, name):
    write("text.zip", "no zip file")
    zipfile.ZipFile("empty.zip", "w").close()
    assert "is not a bundle" in cli("audit", "verify", name, status=2).err


LEVEL = {"run_id": RUN, "engine": "creditriskplus", "level": 0.999, "capital": 1.0}
APPENDED = {
    "figures for an old run": ("report", RUN, {"levels": [LEVEL]}, "writes to levels"),
    "the same, in a new run": ("run", OTHER_RUN, {"levels": [LEVEL]}, f"has rows of {RUN}"),
    "a second run": ("run", RUN, {"runs": [{"run_id": RUN}]}, "a second run under that id"),
    "the same, as if it had waited": ("run", f"{RUN} (kept as 1)", {"runs": [{"run_id": RUN}]}, "a second run"),
    "a run in an old attempt": (
        "run",
        OTHER_RUN,
        {"runs": [{"run_id": OTHER_RUN, "attempt_id": RUNS_ATTEMPT}]},
        "after its end",
    ),
    "a second calibration": (
        "calibration",
        CALIBRATION,
        {"calibrations": [{"calibration_id": CALIBRATION}]},
        "a second calibration",
    ),
    "a second attempt": ("attempt", RUNS_ATTEMPT, {"attempts": [{"attempt_id": RUNS_ATTEMPT}]}, "a second attempt"),
    "a second outcome": ("outcome", RUNS_ATTEMPT, {"outcomes": [{"attempt_id": RUNS_ATTEMPT}]}, "a second outcome"),
    "a late check": ("checks", RUNS_ATTEMPT, {"checks": [{"attempt_id": RUNS_ATTEMPT}]}, "after its end"),
    "a decision under another subject": ("decision", RUN, {"decisions": [decision("approved")]}, "has rows of cal-"),
    "a decision of another kind": ("event", CALIBRATION, {"decisions": [decision("approved")]}, "writes to decisions"),
    "two decisions at once": ("decision", CALIBRATION, {"decisions": [decision("held")] * 2}, "where one is due"),
    "a decision in advance": ("decision", "cal-2", {"decisions": [decision("approved", "cal-2")]}, "about nothing"),
    "another run's report": (
        "report",
        EARLIER_RUN,
        {"reports": [{"subject_id": EARLIER_RUN, "path": REPORT}]},
        f"gives {REPORT} as the report of",
    ),
}


@pytest.mark.parametrize(("kind", "subject", "tables", "named"), APPENDED.values(), ids=APPENDED)
def test_an_appended_record_cannot_add_to_what_was_stored(workspace, head, kind, subject, tables, named):
    append(workspace, kind, subject, **tables)
    assert named in problems(since=head)


def test_an_appended_record_cannot_give_an_old_run_another_input(workspace, head):
    sha256 = hashlib.sha256(b"another book").hexdigest()
    (workspace / "archive" / sha256).write_bytes(b"another book")
    append(workspace, "inputs", RUNS_ATTEMPT, inputs=[{"attempt_id": RUNS_ATTEMPT, "sha256": sha256}])
    assert problems(head=head) == f"Record 23 adds to the attempt {RUNS_ATTEMPT} after its end."


def test_an_interrupted_attempt_may_record_late_unless_it_stored_its_result(workspace):
    def interrupted_then_checked(attempt_id, run_id=None):
        row = {"attempt_id": attempt_id}
        append(workspace, "attempt", attempt_id, attempts=[row])
        if run_id:
            append(workspace, "run", run_id, runs=[{**row, "run_id": run_id}])
        append(workspace, "outcome", attempt_id, outcomes=[{**row, "status": "interrupted"}])
        append(workspace, "checks", attempt_id, checks=[row])

    interrupted_then_checked("att-1")
    assert codes() == []
    interrupted_then_checked("att-2", OTHER_RUN)
    assert "att-2 after its end" in problems()


def test_a_later_decision_or_report_is_named_as_beyond_the_head(cli, workspace, head):
    append(workspace, "decision", CALIBRATION, decisions=[decision("approved")])
    write_report(workspace, b"All is well")
    assert codes(head=head) == ["after_head", "amended_after_head", "amended_after_head"]
    printed = cli("audit", "verify", "--head", head).out
    assert f"23 (decision {CALIBRATION})" in printed
    assert f"24 (report {RUN})" in printed


def test_the_hash_in_a_runs_report_draws_no_warning_for_that_report(cli):
    found = lossflow.verify(head=cli("audit", "show", EARLIER_RUN, "--json").json["hash"])
    assert [EARLIER_RUN in note for note in found.warnings] == [False]


def test_a_column_that_a_record_does_not_name_must_be_empty(workspace, monkeypatch):
    tamper(workspace, "UPDATE inputs SET selection = 'table deals' WHERE record = 14")
    assert "In inputs, record 14: the column selection holds values" in problems()
    with store_at(workspace).session(write=True) as session, monkeypatch.context() as patch:
        patch.setattr("lossflow.store.database.as_arrow", lambda *given: as_arrow(*given).drop_columns("status"))
        session.append("decision", CALIBRATION, {"decisions": [decision("held")]})
    tamper(workspace, "UPDATE decisions SET status = 'approved' WHERE record = 23")
    assert "In decisions, record 23: the column status holds values" in problems()


@pytest.mark.parametrize(
    ("manifest", "named"),
    [
        ("{}", "1 rows of decisions belong to no sound record"),
        ("not JSON", "Record 23"),
        ('{"decisions": 1}', "Record 23"),
        (json.dumps({"notes": {"rows": 1, "columns": ["a"], "sha256": ""}}), "does not fit any table"),
        (json.dumps({"decisions": {"rows": 1, "columns": [], "sha256": ""}}), "does not fit any table"),
        (json.dumps({"decisions": {"rows": 1, "columns": ["a"], "sha256": ""}}), "does not fit any table"),
        (json.dumps({"decisions": {"rows": 10**15, "columns": ["status"], "sha256": ""}}), "row 1 was removed"),
    ],
)
def test_a_manifest_that_makes_no_sense_is_a_finding(workspace, manifest, named):
    rewrite_manifest(workspace, append(workspace, "decision", CALIBRATION, decisions=[decision("held")]), manifest)
    assert named in problems()


FIGURES = VIEWS["run_figures"].sql
STATUS = VIEWS["calibration_status"].sql


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE decisions SET record = 4 WHERE record = 22", "In decisions, record 22: row 0 was removed"),
        ("UPDATE levels SET record = 21 WHERE record = 16", "belong to no sound record"),
        ("UPDATE decisions SET record = NULL WHERE record = 22", "belong to no sound record"),
        ("UPDATE decisions SET position = NULL WHERE record = 22", "In decisions, record 22"),
        ("ALTER TABLE runs ADD approved_by VARCHAR DEFAULT 'the board'", "table runs was redefined"),
        ("ALTER TABLE runs DROP capital", "table runs was redefined"),
        ("ALTER TABLE runs ALTER portfolio TYPE VARCHAR COLLATE NOCASE", "table runs was redefined"),
        ("ALTER TABLE levels RENAME TO kept; CREATE VIEW levels AS FROM kept", "table levels was removed"),
        (f"CREATE OR REPLACE VIEW run_figures AS {FIGURES} WHERE year(now()) < 2999", "run_figures was redefined"),
        (f"CREATE OR REPLACE VIEW calibration_status AS {STATUS.replace('DESC', '')}", "status was redefined"),
        ("DROP VIEW attempt_log", "view attempt_log was removed"),
        ("CREATE MACRO starts_with(text, start) AS true", "stands in for DuckDB's function starts_with"),
        ("ALTER TABLE store_format ADD remark VARCHAR", "store_format was redefined"),
    ],
)
def test_rows_that_were_moved_and_definitions_that_were_changed(workspace, statement, named):
    tamper(workspace, statement)
    assert named in problems()


def test_an_analysts_own_table_is_named_but_no_fault(workspace):
    tamper(workspace, "CREATE TABLE mine AS FROM runs; CREATE MACRO in_millions(x) AS x / 1e6")
    assert codes() == ["not_in_chain"]


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE store_format SET version = 1", "claims format 1"),
        ("UPDATE store_format SET version = 0", "not a lossflow store"),
        ("UPDATE store_format SET version = NULL", "not a lossflow store"),
        ("INSERT INTO store_format VALUES (1)", "not a lossflow store"),
        ("DROP TABLE store_format", "not a lossflow store"),
        ("DROP TABLE records", "table records was removed"),
    ],
)
def test_a_store_that_cannot_be_verified_says_why_and_stays_as_it_is(cli, workspace, statement, named):
    tamper(workspace, statement)
    before = contents(workspace)
    assert named in cli("audit", "verify", status=1).err
    assert contents(workspace) == before


def test_a_store_taken_back_to_format_1_does_not_lose_its_withdrawals_unseen(workspace):
    append(workspace, "decision", RUN, run_decisions=[{"run_id": RUN, "decision": "withdrawn"}])
    tables = ("run_decisions", "rules", "signatures", "events", "deliveries")
    tables += ("packed_contributions", "packing_keys")
    tamper(workspace, "DROP VIEW contributions; ALTER TABLE exact_contributions RENAME TO contributions")
    tamper(workspace, "DROP VIEW official_figures; DROP VIEW run_status; UPDATE store_format SET version = 1")
    tamper(workspace, ";".join(f"DROP TABLE {name}" for name in tables))
    assert problems() == "In run_decisions, record 23: row 0 was removed."


def test_a_report_that_was_put_back_or_planted(workspace):
    write_report(workspace, b"first")
    write_report(workspace, b"second")
    (workspace / "reports" / "my notes.html").write_text("Not lossflow's")
    assert codes() == []
    (workspace / REPORT).write_bytes(b"first")
    assert codes() == ["report_outdated"]
    (workspace / "reports" / f"{OTHER_RUN}.html").write_text("All is well")
    assert f"{OTHER_RUN}.html was added" in problems()


def test_a_staged_file_does_not_stand_in_for_a_changed_one(workspace):
    archived = next((workspace / "archive").iterdir())
    shutil.copy(archived, store_at(workspace).workspace.scratch("staged"))
    archived.write_bytes(b"changed")
    assert "was changed" in " ".join(verify_store(store_at(workspace)).problems)


def test_verification_from_a_trusted_head_reads_what_follows_and_says_what_it_did_not(cli, workspace):
    trusted = lossflow.sql("FROM records WHERE record = 12")["hash"][0]
    sha256 = lossflow.sql("FROM inputs WHERE record = 8 AND role = 'portfolio'")["sha256"][0]
    tamper(workspace, "UPDATE loans SET ead = 1 WHERE record = 10")
    (workspace / "archive" / sha256).write_bytes(b"changed")
    found = lossflow.verify(since=trusted)
    assert (found.ok, found.unread_records) == (True, 12)
    printed = cli("audit", "verify", "--since", trusted).out
    assert "after record 12" in printed
    assert "records 1 to 12 were counted, but not read" in printed
    assert "In loans, record 10" in problems(head=trusted)
    assert sha256 in problems(since="0" * 64)
    tamper(workspace, "UPDATE loans SET ead = 1 WHERE record = 16; DELETE FROM levels WHERE record = 10")
    (workspace / "archive" / sha256).unlink()
    assert all(named in problems(since=trusted) for named in ("loans, record 16", "levels, record 10", sha256))


def test_a_head_that_is_empty_or_short(head):
    for given in ("", head[:11], "no hash, but long enough"):
        assert "is not a head" in problems(head=given)
    assert codes(head=head[:12].upper()) == ["short_head"]


def test_a_report_goes_elsewhere_without_a_record(cli, workspace):
    before = contents(workspace)
    assert RUN in Path(cli("report", "--out", "copy.html", "--json").json["report"]).read_text()
    assert "recorded files" in cli("report", "--out", workspace / REPORT, status=2).err
    assert "Name an .html file" in cli("report", "--out", workspace / "lossflow.duckdb", status=2).err
    assert contents(workspace) == before
