"""The audit trail: tracing, verifying, replaying, exporting and querying."""

import hashlib
import json
import shutil
import zipfile
from pathlib import Path

import duckdb
import pytest
from helpers import ROOT, mixed_book, yearly_rates
from stored import tamper

import lossflow
from lossflow.pipeline import replay
from lossflow.reports.formats import amount
from lossflow.store import migrations
from lossflow.store.tables import TABLES

CONFIG = {
    "engines": ["creditriskplus", "gaussian"],
    "options": {"scenarios": 4000, "seed": 7},
    "calibration": {"bootstrap": 20},
    "portfolio": {"quarantine": 0.2},
    "scenarios": [{"name": "Twice", "pd_multiplier": 2}],
}


@pytest.fixture(scope="module")
def original(tmp_path_factory, prefect_server):
    """A run whose input files are gone."""
    folder = tmp_path_factory.mktemp("audit")
    mixed_book(40).assign(lgd=lambda x: x.lgd.where(x.index != 3, 7)).to_csv(folder / "book.csv", index=False)
    checksum = hashlib.sha256((folder / "book.csv").read_bytes()).hexdigest()
    run = lossflow.run(folder / "book.csv", history=yearly_rates(), config=CONFIG, workspace=folder / "workspace")
    (folder / "book.csv").unlink()
    return folder / "workspace", {**run, "checksum": checksum}


@pytest.fixture
def run(original, workspace):
    shutil.copytree(original[0], workspace)
    return original[1]


def test_where_a_number_came_from(cli, run, workspace):
    shown = cli("audit", "show", run["run_id"], "--json").json
    attempt = shown["attempt"]
    assert shown["results"] == json.loads(json.dumps(run["results"]))
    assert (attempt["trigger"], attempt["outcome"]["status"], attempt["settings"]["options"]["seed"]) == (
        "python",
        "completed",
        7,
    )
    assert run["checksum"] in [given["sha256"] for given in attempt["inputs"]]
    assert "calibration's history" in [given["role"] for given in shown["calibration_inputs"]]
    page = (workspace / shown["reports"][0]["path"]).read_bytes()
    assert hashlib.sha256(page).hexdigest() == shown["reports"][0]["sha256"]
    assert shown["hash"].encode() in page
    assert run["checksum"] in cli("audit", "show").out
    assert run["run_id"] in cli("audit", "list").out


def test_a_change_to_any_column_of_any_table_is_found(run, workspace):
    changes = {
        "VARCHAR": "coalesce({0}, '') || 'x'",
        "DOUBLE": "nextafter(coalesce({0}, 1), 1e300)",
        "BIGINT": "{0} + 1",
        "BOOLEAN": "NOT {0}",
        "BLOB": "'x'::BLOB",
    }
    assert lossflow.verify()["ok"]
    tables = {name: table for name, table in TABLES.items() if len(lossflow.sql(f"FROM {name} LIMIT 1"))}
    for index in range(max(len(table.columns) for table in tables.values())):
        shutil.copy(workspace / "lossflow.duckdb", "sound")
        touched = {
            name: list(table.columns.items())[index] for name, table in tables.items() if index < len(table.columns)
        }
        for name, (column, kind) in touched.items():
            tamper(
                workspace,
                f"""UPDATE {name} SET "{column}" = {changes[kind].format(f'"{column}"')} WHERE position = 0""",
            )
        problems = " ".join(lossflow.verify()["problems"])
        assert [name for name in touched if f"In {name}," not in problems] == []
        shutil.copy("sound", workspace / "lossflow.duckdb")


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE exact_contributions SET es = es * 2 WHERE obligor_id = 'o7'", "obligor_id o7"),
        ("DELETE FROM loans WHERE position = 5", "row 5 was removed"),
        ("INSERT INTO levels SELECT * FROM levels LIMIT 1", "added or repeated"),
        (
            "INSERT INTO decisions (calibration_id, status, record) VALUES ('cal-9', 'approved', 99)",
            "belong to no sound record",
        ),
        ("UPDATE records SET recorded_at = '2020' WHERE record = 3", "Record 3"),
        ("DELETE FROM records WHERE record = 2", "broken between records 1 and 3"),
        ("DROP TABLE sections", "sections was removed"),
        ("CREATE OR REPLACE VIEW run_figures AS SELECT * FROM runs", "view"),
    ],
)
def test_verify_names_what_was_done(cli, run, workspace, statement, named):
    tamper(workspace, statement)
    assert named.lower() in cli("audit", "verify", status=1).out.lower()


def test_files_that_were_changed_added_or_removed(run, workspace):
    first, second, *_ = sorted((workspace / "archive").iterdir())
    first.write_bytes(first.read_bytes() + b" "), second.unlink(), (workspace / "archive" / "extra").touch()
    (workspace / "reports" / f"{run['run_id']}.html").write_text("All is well")
    assert sorted(problem.split(" was ")[1].split()[0] for problem in lossflow.verify()["problems"]) == [
        "added",
        "changed.",
        "changed.",
        "removed.",
    ]
    with pytest.raises(lossflow.StoreError, match="missing or changed"):
        lossflow.replay()


def test_only_a_head_kept_elsewhere_shows_that_the_end_was_cut(cli, run, workspace):
    head = lossflow.verify()
    tamper(
        workspace,
        f"DELETE FROM outcomes WHERE record = {head['records']}; DELETE FROM records WHERE record = {head['records']}",
    )
    cli("audit", "verify")
    assert "cut or rewritten" in cli("audit", "verify", "--head", head["head"], status=1).out


def test_replay_asks_for_the_same_bits_unless_the_environment_differs(cli, run, workspace, monkeypatch):
    assert "the same bits" in cli("audit", "replay", run["run_id"]).out
    loss = run["results"][0]["unexpected_loss"]
    tamper(workspace, f"UPDATE results SET document = replace(document, '{loss}', '{loss * (1 + 1e-9)}')")
    assert "results[0].unexpected_loss" in cli("audit", "replay", status=1).out
    here = replay.environment()
    monkeypatch.setattr(replay, "environment", lambda: {**here, "numpy": "9.9"})
    assert cli("audit", "replay", "--json").json["environment_changes"] == {
        "numpy": {"then": here["numpy"], "now": "9.9"}
    }
    tamper(workspace, f"UPDATE results SET document = replace(document, '{loss * (1 + 1e-9)}', '{loss * 1.01}')")
    cli("audit", "replay", status=1)


def test_a_bundle_holds_one_run_and_stands_alone(cli, run, workspace):
    lossflow.run(mixed_book(5).assign(obligor_id=list("vwxyz")), config={"engines": ["vasicek"]})
    head = lossflow.verify()["head"]
    [bundle] = cli("audit", "export", run["run_id"], "--json").json["files"]
    shutil.rmtree(workspace)
    assert cli("audit", "verify", bundle, "--head", head, "--json").json["excerpt"]
    assert "the same bits" in cli("audit", "replay", bundle).out
    zipfile.ZipFile(bundle).extractall(workspace)
    assert lossflow.sql("SELECT run_id FROM runs").run_id.tolist() == [run["run_id"]]
    tamper(workspace, "DELETE FROM levels")
    cli("audit", "verify", status=1)


def test_sql_only_reads_and_only_the_store(cli, run, write):
    rows = cli(
        "sql", "SELECT var, now() AS at FROM run_figures WHERE engine = 'creditriskplus' ORDER BY level", "--json"
    ).json["rows"]
    assert [row["var"] for row in rows] == [risk["var"] for risk in run["results"][0]["levels"]]
    other = write("other.csv", "a\n1\n")
    for query, reason in {
        "DELETE FROM runs": "only one SELECT",
        "SELECT 1; DROP TABLE runs": "only one SELECT",
        "COPY runs TO 'out.csv'": "only one SELECT",
        f"SELECT * FROM '{other}'": "disabled by configuration",
        "SELEC": "syntax error",
    }.items():
        assert reason in cli("sql", query, status=2).err
    assert "run_figures" in cli("sql").out
    assert lossflow.verify()["ok"]


def test_a_newer_store_is_refused_untouched(cli, run, workspace):
    tamper(workspace, "UPDATE store_format SET version = 99")
    before = (workspace / "lossflow.duckdb").read_bytes()
    for command in (["audit", "list"], ["report"], ["calibration", "reject", "latest", "--reason", "x"]):
        assert "upgrade lossflow" in cli(*command, status=1).err
    assert (workspace / "lossflow.duckdb").read_bytes() == before


def test_a_migration_takes_a_backup_and_is_all_or_nothing(run, workspace, monkeypatch):
    current = migrations.FORMAT
    monkeypatch.setattr(migrations, "FORMAT", current + 1)
    monkeypatch.setitem(
        migrations.STEPS,
        current,
        lambda connection: connection.execute("CREATE TABLE notes (note VARCHAR); SELECT error('halfway')"),
    )
    with pytest.raises(lossflow.StoreError, match="halfway"):
        lossflow.sql("SELECT 1")
    monkeypatch.setitem(
        migrations.STEPS, current, lambda connection: connection.execute("CREATE TABLE notes (note VARCHAR)")
    )
    assert lossflow.verify()["ok"]
    assert lossflow.sql("SELECT version FROM store_format").version[0] == current + 1
    with duckdb.connect(workspace / "backups" / f"lossflow-format-{current}.duckdb", read_only=True) as backup:
        assert backup.execute("SELECT version, run_id FROM store_format, runs").fetchall() == [(current, run["run_id"])]


def test_the_workspace_of_format_1_opens_verifies_and_reports(cli, workspace):
    """Every release must pass this. The fixture is synthetic, and is never written again."""
    zipfile.ZipFile(ROOT / "tests" / "fixtures" / "workspace-format-1.zip").extractall(workspace)
    assert cli("audit", "verify", "--json").json["ok"]
    assert [row["status"] for row in cli("audit", "list", "--json").json["attempts"]] == [
        "refused",
        "completed",
        "completed",
        "completed",
    ]
    stored = cli("audit", "show", "--json").json
    page = Path(cli("report", "--json").json["report"]).read_text()
    assert f"{amount(stored['capital'], 3)} of capital" in page
    assert amount(abs(stored["sections"]["change"]["capital"]["change"]), 3) in page
    calibration = cli("calibration", "show", "--json").json
    page = Path(cli("report", calibration["calibration_id"], "--json").json["report"]).read_text()
    assert all(f">{sector['default_volatility']:.3f}<" in page for sector in calibration["sectors"].values())
    assert cli("audit", "replay", "--json").json["within_tolerance"]
    cli("audit", "verify")
