"""Downloads from a loopback server, and tables in SQLite and in a real PostgreSQL."""

import os
import pwd
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import httpx
import pytest
import sqlalchemy as sa
from helpers import MIXED, mixed_book, needs, yearly_rates

import lossflow

PASSWORD = "s3cret-Pa55word"


def test_a_download_is_retried_bounded_and_keeps_its_key_secret(http_server):
    answers = {"/flaky": [503, 200], "/gone": [404], "/down": [500] * 2, "/slow": [None] * 2, "/large": [200]}

    def answer(path, _body):
        status = answers[path.partition("?")[0]].pop(0)
        time.sleep(0 if status else 1)
        return status or 200, yearly_rates().to_csv(index=False).encode()

    url, limits = http_server(answer), {"download_retries": 1, "download_seconds": 0.3}
    assert lossflow.estimate(f"{url}/flaky?id=X").parameters == lossflow.estimate(yearly_rates()).parameters
    for path, error, message in (
        ("gone", lossflow.InputError, "404"),
        ("down", lossflow.TransientError, "500"),
        ("slow", lossflow.TransientError, "timed out"),
    ):
        with pytest.raises(error, match=message) as caught:
            lossflow.estimate(f"{url}/{path}?api_key={PASSWORD}", config={"input_limits": limits})
        assert PASSWORD not in str(caught.value)
    with pytest.raises(lossflow.InputError, match="download_mb"):
        lossflow.estimate(f"{url}/large", config={"input_limits": {"download_mb": 1e-4}})
    assert not any(answers.values())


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
    for given, message in (({}, "`table` and `query`"), ({"table": "absent"}, "absent")):
        with pytest.raises(lossflow.InputError, match=message):
            lossflow.calc(database, MIXED, config={"portfolio": given})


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
    printed.append(cli("run", postgresql.replace("risk:", "nobody:"), "--config", config, status=1))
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
