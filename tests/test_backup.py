"""Backing a workspace up while it is in use, and getting all of it back."""

import json
import os
import shutil
import stat
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pytest
from stored import CALIBRATION, FIXTURES, RUN, append, contents, decision, store_at, tamper, unpack_format_1

import lossflow
from lossflow.operations.backup import CONTENTS
from lossflow.pipeline.rebuilding import rebuild_report
from lossflow.store import database, mirror
from lossflow.store.recovery import append_or_keep, running_lock

posix = pytest.mark.skipif(sys.platform != "linux", reason="it needs modes, links and names of any bytes")


@pytest.fixture(autouse=True)
def in_use(workspace, write):
    unpack_format_1(workspace)
    write("workspace/lossflow.yaml", {"service": {"settle_seconds": 0.05, "lock_seconds": 0.1}})
    for name in ("waits.csv", ".running/claimed.csv", "done/ran.csv", "done/ran.csv.txt", "failed/broke.csv"):
        write(f"workspace/inbox/{name}", name)
    write("workspace/templates/mine.csv", "a file of the user's own")


def lasting(folder):
    return {name: content for name, content in contents(folder).items() if not name.endswith((".lock", ".log"))}


def round_trip(cli):
    written = cli("backup", "backup.zip", "--json").json
    restored = cli("restore", "backup.zip", "--workspace", "restored", "--head", written["head"], "--json").json
    assert (written["ok"], restored["ok"], restored["head"]) == (True, True, written["head"])
    return restored


def test_a_restored_workspace_is_the_same_to_the_byte_and_replays(cli, workspace, write):
    write("workspace/.work/serve.log", "of no use later")
    before = lasting(workspace)
    assert round_trip(cli)["files"] == len(before)
    assert lasting(Path("restored")) == lasting(workspace) == before
    assert not Path("restored/.work/serve.log").exists()
    assert lossflow.replay(RUN, "restored").within_tolerance


def test_reports_waiting_records_and_running_attempts_come_along(cli, workspace):
    report = Path(cli("report", "--json").json["report"])
    append(workspace, "attempt", "att-1", attempts=[{"attempt_id": "att-1"}])
    store = store_at(workspace).without_waiting()
    with running_lock(store, "att-1"):
        with duckdb.connect(workspace / "lossflow.duckdb", read_only=True):
            kept = {"runs": [{"run_id": "run-1", "attempt_id": "att-1", "capital": 5.0}]}
            assert not append_or_keep(store, "run", "run-1", kept)
        assert "records_waiting" in [note["code"] for note in round_trip(cli)["notes"]]
    assert Path("restored/reports", report.name).read_bytes() == report.read_bytes()
    found = lossflow.sql("SELECT status, capital FROM attempt_log JOIN runs USING (attempt_id) ORDER BY 1", "restored")
    assert found.to_numpy().tolist()[-1] == ["interrupted", 5.0]
    assert lossflow.verify("restored").ok


def test_a_record_that_a_crash_left_in_the_log_comes_along(cli, workspace):
    crash = f"""
import os
from lossflow.store.database import Store
from lossflow.workspace import Workspace
with Store(Workspace.at()).session(write=True) as session:
    session.append("decision", {CALIBRATION!r}, {{"decisions": [{decision("rejected")}]}})
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", crash], check=True)
    assert (workspace / "lossflow.duckdb.wal").exists()
    assert round_trip(cli)["records"] == 22


def test_what_changes_while_the_files_are_copied_is_caught_up(cli, workspace, monkeypatch):
    inbox = workspace / "inbox"
    copyfile = shutil.copyfile

    def service_writes():
        with ThreadPoolExecutor(1) as other_thread:
            other_thread.submit(rebuild_report, store_at(workspace), RUN, None).result()
        (inbox / ".running" / "claimed.csv").rename(inbox / "done" / "claimed.csv")

    def service_claims():
        # The report is copied with the store held, which does not keep files from moving.
        (inbox / "waits.csv").rename(inbox / ".running" / "waits.csv")

    meanwhile = {"mine.csv": service_writes, f"{RUN}.html": service_claims}

    def copy_and_go_on(source, target, **options):
        copyfile(source, target, **options)
        meanwhile.pop(source.name, lambda: None)()

    monkeypatch.setattr(database, "OWN_LOCK_SECONDS", 5)
    monkeypatch.setattr(mirror.shutil, "copyfile", copy_and_go_on)
    round_trip(cli)
    assert meanwhile == {}
    assert lasting(Path("restored")) == lasting(workspace)


def test_half_a_snapshot_is_kept_but_never_run(cli, workspace):
    with (workspace / "inbox" / "arriving.csv").open("w") as stalled:
        print("obligor_id,ead", file=stalled, flush=True)
        unfinished, moved = round_trip(cli)["warnings"]
    assert "arriving.csv was still being written" in unfinished
    assert f"was at {workspace}" in moved
    assert sorted(path.name for path in Path("restored/inbox").glob("*.csv*")) == ["arriving.csv.partial", "waits.csv"]


@posix
def test_links_odd_names_modes_and_faulty_settings(cli, workspace, tmp_path):
    (workspace / "archive").rename(tmp_path / "other disk")
    (workspace / "archive").symlink_to(tmp_path / "other disk")
    (workspace / "up").symlink_to(tmp_path)
    (workspace / "inbox" / "waits.csv").rename(workspace / "inbox" / "done" / os.fsdecode(b"pr\xeat.csv"))
    (workspace / "lossflow.yaml").write_text("enginez: []")
    (workspace / "lossflow.yaml").chmod(0o600)
    round_trip(cli)
    restored = Path("restored")
    assert contents(restored / "archive") == contents(tmp_path / "other disk")
    assert contents(restored / "inbox") == contents(workspace / "inbox")
    assert stat.S_IMODE((restored / "lossflow.yaml").stat().st_mode) == 0o600
    made = [Path("backup.zip"), restored, *restored.iterdir()]
    assert [path for path in made if path.stat().st_mode & stat.S_IRWXO] == []


def test_nothing_is_overwritten(cli, workspace, tmp_path):
    file = Path(cli("backup", "--json").json["file"])
    before = contents(tmp_path)
    assert "replaces nothing" in cli("backup", file, status=2).err
    assert "would be lost with it" in cli("backup", workspace / "backup.zip", status=2).err
    for taken in (workspace, workspace / "templates", file):
        assert "overwrites nothing" in cli("restore", file, "--workspace", taken, status=2).err
    assert "It is verified" in cli("restore", file, "--check").out
    assert "nothing is stored" in cli("backup", "none.zip", "--workspace", "nowhere", status=2).err
    assert contents(tmp_path) == before
    Path("empty").mkdir()
    cli("restore", file, "--workspace", "empty")


def repacked(name, change):
    with zipfile.ZipFile("backup.zip") as sound, zipfile.ZipFile(name, "w") as changed:
        members = {member: sound.read(member) for member in sound.namelist()}
        change(members)
        for member, content in members.items():
            changed.writestr(member, content)
    return name


def test_a_damaged_backup_restores_nothing(cli, write):
    cli("backup", "backup.zip")
    listed = json.loads(zipfile.ZipFile("backup.zip").read(CONTENTS))

    def with_list(name, **changes):
        return repacked(name, lambda members: members.update({CONTENTS: json.dumps(listed | changes)}))

    cases = {
        write("cut.zip", Path("backup.zip").read_bytes()[:-100]): "is damaged",
        repacked(
            "changed.zip", lambda members: members.update({"workspace/lossflow.yaml": b""})
        ): "lossflow.yaml differs",
        repacked("short.zip", lambda members: members.pop("workspace/inbox/waits.csv")): "waits.csv",
        with_list("astray.zip", items=[{"name": "../../astray", "mode": 0}]): "outside the workspace",
        with_list("newer.zip", format=2): "Upgrade lossflow",
        FIXTURES / "bundle-format-1.zip": "is not a backup",
    }
    for file, named in cases.items():
        assert named in cli("restore", file, "--workspace", "restored", status=2).err
        assert not Path("restored").exists()
    assert (
        "cut or rewritten" in cli("restore", "backup.zip", "--workspace", "restored", "--head", "0" * 64, status=1).err
    )
    assert not Path("restored").exists()


def test_a_workspace_that_fails_verification_is_backed_up_and_said_to(cli, workspace):
    tamper(workspace, "UPDATE runs SET capital = 1 WHERE record = 16")
    assert "In runs, record 16" in cli("backup", "backup.zip", status=1).out
    assert "In runs, record 16" in cli("restore", "backup.zip", "--workspace", "restored", status=1).err
    assert not Path("restored").exists()
    cli("restore", "backup.zip", "--workspace", "restored", "--despite-problems", status=1)
    assert lasting(Path("restored")) == lasting(workspace)
