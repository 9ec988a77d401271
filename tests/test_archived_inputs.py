"""Each input is fetched, archived, loaded, compared and replayed as itself, and says who read it with what code."""

import json
import os
import pwd
import shutil
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing

import duckdb
import pytest
from helpers import PARAMS, ROOT, book, yearly_rates

import lossflow
from lossflow.ingest.sources.opening import Source, Sources
from lossflow.pipeline import source_code
from lossflow.pipeline.attempts import current_user
from lossflow.schemas.inputs import Reading
from lossflow.workspace import Workspace

QUICK = {"engines": ["creditriskplus"], "report": {"model_risk_df": []}, "calibration": {"bootstrap": 20}}
BOOK = book([100.0] * 40, 0.02)
DATABASE = "sqlite:///bank.db"


def new_loan(ead, name="new"):
    return book(ead, 0.05, obligor_id=name)


def run_on_tables(deals, **tables):
    """A run on the table `loans`, with a deal for each reading."""
    with closing(sqlite3.connect("bank.db")) as connection:
        for name, frame in {"loans": BOOK, **tables}.items():
            frame.to_sql(name, connection, index=False, if_exists="replace")
    deals = [{"name": f"deal {k}", "add_file": {"path": DATABASE, **reading}} for k, reading in enumerate(deals)]
    return lossflow.run(DATABASE, params=PARAMS, config={**QUICK, "portfolio": {"table": "loans"}, "deals": deals})


def rewrite(*statements):
    with duckdb.connect(Workspace.at(None).database) as connection:
        for statement in statements:
            connection.execute(statement)


def as_release_0_1_stored_it():
    environment = json.loads(lossflow.sql("SELECT environment FROM attempts").environment[0]) | {"lossflow": "0.1.0"}
    rewrite("UPDATE inputs SET selection = NULL", f"UPDATE attempts SET environment = '{json.dumps(environment)}'")


def test_tables_and_queries_of_one_database(prefect_server):
    deals = [{"table": "large"}, {"query": "SELECT * FROM small"}]
    first = run_on_tables(deals, large=new_loan(9000), small=new_loan(7))
    assert [deal.ead_change for deal in first.sections["deals"]] == [9000, 7]
    stored = lossflow.sql(f"SELECT role, selection FROM inputs WHERE location = '{DATABASE}' ORDER BY ALL")
    assert stored.to_numpy().tolist() == [
        ["deal", "query SELECT * FROM small"],
        ["deal", "table large"],
        ["portfolio", "table loans"],
    ]
    assert lossflow.replay().identical
    as_release_0_1_stored_it()
    assert lossflow.load_run().portfolio.summary().ead == 4000
    assert lossflow.replay().identical
    second = run_on_tables(deals, large=new_loan(500), small=new_loan(500, "other"))
    capital = second.sections["change"].capital
    assert capital.before == capital.after == lossflow.calc(BOOK, PARAMS).at(0.999).capital
    assert lossflow.replay().identical

    # Two deals of one size leave no trace of which table was whose.
    as_release_0_1_stored_it()
    assert lossflow.load_run().portfolio.summary().ead == 4000
    replayed = lossflow.replay()
    assert not replayed.ok
    [difference] = replayed.differences
    assert difference.figure == "deals"
    assert "did not record which is this deal" in difference.replayed


def test_urls_that_differ_only_in_a_masked_value(prefect_server, http_server, workspace, write):
    rates = yearly_rates()
    parts = {"early-s3cret": rates[:10], "late-s3cret": rates[10:]}
    address = http_server(lambda path, _: (200, parts[path.partition("=")[2]].to_csv(index=False).encode()))
    urls = [f"{address}/rates?series_key={key}" for key in parts]
    whole = lossflow.estimate(rates, config=QUICK).parameters
    assert lossflow.estimate(urls, config=QUICK).parameters == whole
    config = write("s.yaml", {**QUICK, "history": {"sources": urls}})
    assert lossflow.calibrate(config=config).parameters == whole
    stored = lossflow.sql("SELECT location FROM inputs WHERE role = 'history' ORDER BY position").location
    assert [location.partition("=")[2] for location in stored] == ["***", "***~2"]
    assert "masked_urls_confused" not in [note.code for note in lossflow.run(BOOK, config=config).notes]
    assert lossflow.estimate([], config=lossflow.load_run().settings).parameters == whole
    parts.clear()
    assert lossflow.replay().identical
    assert not any(b"s3cret" in path.read_bytes() for path in workspace.rglob("*") if path.is_file())

    as_release_0_1_stored_it()
    rewrite("UPDATE attempts SET settings = replace(settings, '~2', '')")
    for position in (lossflow.load(BOOK), lossflow.load_run()):
        assert "masked_urls_confused" in [note.code for note in position.notes]


def test_a_location_whose_bytes_change_during_a_run(prefect_server, http_server):
    answers = [BOOK, new_loan(9000)]
    url = http_server(lambda *_: (200, answers.pop(0).to_csv(index=False).encode()))
    deals = [{"name": name, "add_file": url} for name in ("one", "another")]
    run = lossflow.run(url, params=PARAMS, config={**QUICK, "deals": deals})
    assert [deal.ead_change for deal in run.sections["deals"]] == [9000, 9000]
    assert lossflow.load_run().portfolio.summary().ead == 4000
    assert lossflow.replay().identical


def test_several_dataframes(prefect_server):
    rates = yearly_rates()
    lossflow.run(BOOK, history=[rates[:10], rates[10:]], config=QUICK)
    position = lossflow.load_run()
    assert position.parameters == lossflow.estimate(rates, config=QUICK).parameters
    assert position.portfolio.summary().ead == 4000
    assert lossflow.replay().identical


def test_one_file_as_history_and_as_macro_series(prefect_server, write):
    path = str(write("series.csv", yearly_rates()))
    macro = {"history_file": path, "drivers": {"c": "level"}}
    config = {**QUICK, "history": {"sectors": ["a", "b"]}, "calibration": {"bootstrap": 20, "macro": macro}}
    lossflow.run(BOOK, history=path, config=config)
    assert sorted(lossflow.sql(f"SELECT role FROM inputs WHERE location = '{path}'").role) == ["history", "macro"]
    # Release 0.1 kept one row for both.
    rewrite("DELETE FROM inputs WHERE role = 'history'")
    assert lossflow.replay().identical


def test_rows_of_format_1_serve_only_where_they_are_certain():
    def opened(rows, *requests):
        sources = Sources(archived=[Source(role, DATABASE, content) for role, content in rows])
        return [sources.open(DATABASE, role, Reading(table=table)).content for role, table in requests]

    rows = [("history", b"first"), ("history", b"second"), ("macro", b"macro")]
    assert opened(rows, ("history", "h"), ("history", "h"), ("macro", "m")) == [b"first", b"second", b"macro"]
    assert opened(rows[:1], ("cohorts", "c")) == [b"first"]
    for requests in ([("cohorts", "c")], [("macro", "m"), ("macro", "another")]):
        with pytest.raises(lossflow.InputError, match="did not record which"):
            opened(rows, *requests)
    with pytest.raises(lossflow.InputError, match="not in the archive"):
        opened([], ("history", "h"))


def test_the_person_is_the_systems_account(monkeypatch):
    for variable in ("LOGNAME", "USER", "LNAME", "USERNAME"):
        monkeypatch.setenv(variable, "somebody-else")
    assert current_user().startswith(f"{pwd.getpwuid(os.getuid()).pw_name}@")


def test_the_code_checksum_is_of_all_that_a_wheel_holds(tmp_path):
    layout = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    shipped = set()
    for package in layout["packages"]:
        top = max((name for name in layout["package-dir"] if f"{package}.".startswith(f"{name}.")), key=len)
        folder = ROOT.joinpath(layout["package-dir"][top], *package.removeprefix(top).split("."))
        installed = tmp_path.joinpath("site", *package.split("."))
        installed.mkdir(parents=True, exist_ok=True)
        for pattern in ("*.py", *layout["package-data"]["*"]):
            shipped |= {shutil.copyfile(path, installed / path.name) for path in folder.glob(pattern)}
    assert set(source_code.package_files()) == {path.relative_to(tmp_path / "site").as_posix() for path in shipped}

    def checksum():
        program = "from lossflow.pipeline.source_code import code_checksum; print(code_checksum())"
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path / "site", text=True).strip()

    assert checksum() == source_code.code_checksum()
    (tmp_path / "site/lossflow/reports/templates/run.html").write_text("changed")
    assert checksum() != source_code.code_checksum()
