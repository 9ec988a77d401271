"""Tables and queries in SQLite and in a real PostgreSQL."""

import os
import pwd
import socket
import sqlite3
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path

import httpx
import pytest
import sqlalchemy as sa
from helpers import MIXED, eventually, mixed_book, needs, yearly_rates
from memory_cap import refusals_under_a_cap

import lossflow
from lossflow.ingest.sources import patience, remote

PASSWORD = "s3cret-Pa55word"
EXPOSURE = mixed_book().round(2)["ead"].sum()


@pytest.fixture(scope="module")
def postgresql():
    programs = needs(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None), "PostgreSQL").parent
    # PostgreSQL refuses to run as root.
    account = pwd.getpwnam("postgres") if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder, socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
        probe.close()
        Path(folder, "password").write_text(PASSWORD)
        if account:
            os.chown(folder, account.pw_uid, account.pw_gid)

        def run(program, *arguments):
            subprocess.run(
                [programs / program, "-D", f"{folder}/data", *arguments],
                check=True,
                cwd=folder,
                stdout=subprocess.DEVNULL,
                user=account and account.pw_uid,
            )

        run("initdb", "-U", "risk", "-A", "scram-sha-256", "--pwfile", "password", "--no-sync")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "start")
        yield f"postgresql+psycopg://risk:{PASSWORD}@127.0.0.1:{port}/postgres"
        run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    url = f"sqlite:///{tmp_path}/bank.db" if request.param == "sqlite" else request.getfixturevalue("postgresql")
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    mixed_book().round(2).to_sql("loans", engine, index=False, if_exists="replace", dtype={"ead": sa.Numeric(14, 2)})
    return url


def test_a_table_or_a_query(database):
    frame = mixed_book().round(2)
    for given, rows in (
        ({"table": "loans"}, frame),
        ({"query": "SELECT * FROM loans WHERE region LIKE 'n%'"}, frame[frame.region == "north"]),
    ):
        assert (
            lossflow.calc(database, MIXED, config={"portfolio": given}).to_dict()
            == lossflow.calc(rows, MIXED).to_dict()
        )


def exposure(url, limits=None, **reading):
    return (
        lossflow.load(url, MIXED, config={"portfolio": reading, "input_limits": limits or {}}).portfolio.summary().ead
    )


def execute(url, *statements):
    """The rows of the last statement."""
    with sa.create_engine(url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT").connect() as connection:
        for statement in statements:
            result = connection.execute(sa.text(statement))
        return result.all() if result.returns_rows else None


@pytest.fixture
def pauses(monkeypatch):
    """Holds one pause for each attempt, none of which is waited for."""
    taken = []
    monkeypatch.setattr(patience, "sleep", taken.append)
    return taken


@pytest.mark.parametrize(
    ("wrong", "message", "right"),
    [
        ({}, "Set just one", {"table": "loans"}),
        ({"table": "loans", "query": "SELECT 1"}, "Set just one", {"table": "loans"}),
        ({"table": "absent"}, "absent.*Check the setting `table`", {"table": "loans"}),
        ({"query": "SELEKT 1"}, "Check the setting `table` or `query`", {"query": "SELECT * FROM loans;"}),
        ({"query": "SELECT *, pd FROM loans"}, "Rename one with AS", {"query": "SELECT *, pd AS again FROM loans"}),
        ({"table": "loans", "limits": {"rows": 299}}, "input_limits.rows", {"table": "loans", "limits": {"rows": 300}}),
    ],
)
def test_the_remedy_for_a_refused_query_works(database, wrong, message, right, pauses):
    with pytest.raises(lossflow.InputError, match=message):
        exposure(database, **wrong)
    assert len(pauses) <= 1
    assert exposure(database, **right) == pytest.approx(EXPOSURE)


def test_the_remedy_for_a_refused_database_url_works(tmp_path, monkeypatch):
    url = f"sqlite:///{tmp_path}/bank.db"
    mixed_book().round(2).to_sql("loans", sa.create_engine(url, poolclass=sa.NullPool), index=False)
    for wrong in (url.replace("bank", "bnak"), url.replace("sqlite", "sqlight")):
        with pytest.raises(lossflow.InputError, match="Check the URL"):
            exposure(wrong, table="loans")
    assert not (tmp_path / "bnak.db").exists()
    monkeypatch.setattr(remote, "find_spec", lambda _: None)
    with pytest.raises(lossflow.InputError, match="`database` extra"):
        exposure(url, table="loans")
    monkeypatch.setattr(remote, "find_spec", find_spec)
    assert exposure(url, table="loans") == pytest.approx(EXPOSURE)


def test_a_large_view_or_query_is_refused_under_a_memory_cap(postgresql):
    query = "SELECT generate_series(1, 50000000) AS obligor_id, 1 AS ead, 0.5 AS lgd, 0.01 AS pd, 'a' AS sector"
    execute(postgresql, f"CREATE VIEW large AS {query}")
    refusals = refusals_under_a_cap([(postgresql, {"table": "large"}), (postgresql, {"query": query})])
    assert ["limit of 1,000 rows" in refusal for refusal in refusals] == [True, True]


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_a_lost_connection_is_retried(database, pauses):
    # A sequence is not rolled back, so the view ends its own connection twice, each time after 200 rows.
    execute(
        database,
        "CREATE SEQUENCE fetched",
        """CREATE VIEW shaky AS SELECT * FROM loans WHERE
           CASE WHEN nextval('fetched') IN (200, 400) THEN pg_terminate_backend(pg_backend_pid()) ELSE true END""",
    )
    try:
        assert exposure(database, table="shaky") == pytest.approx(EXPOSURE)
        assert len(pauses) == 3
        execute(database, "ALTER SEQUENCE fetched RESTART")
        with pytest.raises(lossflow.TransientError, match="no answer in 2 attempts"):
            exposure(database, {"download_retries": 1}, table="shaky")
    finally:
        execute(database, "DROP VIEW shaky")


def test_a_server_that_is_down_or_full_is_retried(postgresql, pauses):
    execute(postgresql, f"CREATE USER crowded PASSWORD '{PASSWORD}' CONNECTION LIMIT 0")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        down = f"{postgresql.rpartition(':')[0]}:{deaf.getsockname()[1]}/postgres"
        for url in (down, postgresql.replace("risk:", "crowded:")):
            with pytest.raises(lossflow.TransientError, match="4 attempts: no connection"):
                exposure(url, table="loans")
    assert len(pauses) == 8


def test_a_locked_sqlite_file_is_retried(tmp_path, monkeypatch):
    holder = sqlite3.connect(tmp_path / "bank.db")
    mixed_book().round(2).to_sql("loans", holder, index=False)
    holder.execute("BEGIN EXCLUSIVE")
    monkeypatch.setattr(patience, "sleep", lambda seconds: seconds and holder.close())
    assert exposure(f"sqlite:///{tmp_path}/bank.db?timeout=0", table="loans") == pytest.approx(EXPOSURE)


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
@pytest.mark.parametrize(
    ("right", "wrong"), [(PASSWORD, "wr0ng-word"), (f":{PASSWORD}", ""), ("risk:", "nobody:"), ("/postgres", "/absent")]
)
def test_a_bad_login_is_tried_once(database, right, wrong, pauses):
    with pytest.raises(lossflow.InputError, match="Check the user, the password and the database's name") as caught:
        exposure(wrong.join(database.rsplit(right, 1)), table="loans")
    assert len(pauses) == 1
    assert "wr0ng-word" not in str(caught.value)
    assert exposure(database, table="loans") == pytest.approx(EXPOSURE)


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_a_slow_query_is_cancelled_on_the_server(database, pauses):
    query = "SELECT loans.* FROM loans, pg_sleep({}) AS nap"
    with pytest.raises(lossflow.TransientError, match=r"timed out after 1 seconds.*input_limits\.query_seconds"):
        exposure(database, {"query_seconds": 1}, query=query.format(3600))
    assert len(pauses) == 1
    eventually(lambda: not execute(database, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
    assert exposure(database, {"query_seconds": 60}, query=query.format(1.1)) == pytest.approx(EXPOSURE)


def test_the_time_limit_covers_sqlite_and_a_server_that_says_nothing():
    endless = "WITH RECURSIVE n(k) AS (SELECT 1 UNION ALL SELECT k + 1 FROM n) SELECT max(k) FROM n"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for url in ("sqlite://", f"postgresql+psycopg://risk@127.0.0.1:{silent.getsockname()[1]}/postgres"):
            with pytest.raises(lossflow.TransientError, match="query_seconds"):
                exposure(url, {"query_seconds": 0.2}, query=endless)


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
@pytest.mark.parametrize(
    ("password", "variable"),
    [("p@ss/w#rd?&= +", None), ("100%abc", None), ("a%2Fb@c", None), ("größer${X}", None), ("p@ss", "p%40ss")],
)
def test_a_password_in_a_variable_may_hold_any_sign(database, password, variable, monkeypatch):
    execute(database, "DROP USER IF EXISTS reader", f"CREATE USER reader SUPERUSER PASSWORD '{password}'")
    monkeypatch.setenv("ADDRESS", database.rpartition("@")[2])
    urls = ["reader:${WORD}@${ADDRESS}", "reader@${ADDRESS}?password=${WORD}"]
    with pytest.raises(lossflow.InputError, match=r"WORD is not set\. Set it"):
        exposure(f"postgresql+psycopg://{urls[0]}", table="loans")
    monkeypatch.setenv("WORD", variable or password)
    for url in urls:
        assert exposure(f"postgresql+psycopg://{url}", table="loans") == pytest.approx(EXPOSURE)


def test_passwords_reach_no_log_store_or_report(cli, write, postgresql, prefect_server, workspace):
    engine = sa.create_engine(postgresql, poolclass=sa.NullPool)
    mixed_book().to_sql("book", engine, index=False), yearly_rates().to_sql("rates", engine, index=False)
    settings = {
        "engines": ["creditriskplus"],
        "portfolio": {"table": "book"},
        "history": {"table": "rates", "sources": [postgresql]},
        "service": {"retry_seconds": []},
    }
    config = write("s.yaml", settings)
    printed = [cli("calibrate", "--config", config), cli("run", postgresql, "--config", config, "--json")]
    printed.append(cli("run", postgresql.replace("risk:", "nobody:"), "--config", config, status=2))
    assert "no connection" in printed[-1].err
    assert lossflow.replay()["identical"]
    seen = [outcome.out + outcome.err for outcome in printed]
    for kind in ("flow_runs", "task_runs", "logs", "events"):
        seen.append(httpx.post(f"{prefect_server}/{kind}/filter").raise_for_status().text)
    seen += [lossflow.sql(f"SELECT * FROM {table}").to_json() for table in ("attempts", "inputs", "outcomes")]
    seen += [path.read_text("latin-1") for path in workspace.rglob("*") if path.is_file()]
    address = postgresql.rpartition("@")[2]
    assert any(address in text for text in seen), "the search must cover text that names the database"
    assert not any(PASSWORD in text for text in seen)
