import json
import os
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from hypothesis import settings
from typer.testing import CliRunner

# Before Prefect is imported: the tests must touch neither the user's profile nor their server.
_home = tempfile.TemporaryDirectory(prefix="lossflow-tests-")
os.environ |= {
    "PREFECT_HOME": _home.name,
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "OPENBLAS_NUM_THREADS": "1",
}
os.environ.pop("PREFECT_API_URL", None)

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Each test runs in a folder of its own, with an empty workspace."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOSSFLOW_WORKSPACE", str(tmp_path / "workspace"))
    return tmp_path / "workspace"


@pytest.fixture(scope="session")
def prefect_server():
    """One real server for the whole suite."""
    from lossflow.flows.server import Server

    server = Server.start(Path(_home.name, "server.log"), {"PREFECT_UI_ENABLED": "0"})
    server.wait_until_ready()
    os.environ["PREFECT_API_URL"] = server.url
    yield server.url
    del os.environ["PREFECT_API_URL"]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(scope="session")
def cli():
    from lossflow.cli import commands

    def invoke(*arguments, status=0):
        result = CliRunner().invoke(commands(), [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return invoke


@pytest.fixture
def write(tmp_path):
    """Write a frame as CSV, a dict as YAML, or text or bytes as they are."""

    def to_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if hasattr(content, "to_csv"):
            content = content.to_csv(index=False)
        elif isinstance(content, dict):
            content = yaml.safe_dump(content, sort_keys=False)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to_file


@pytest.fixture
def read(write):
    """Read a portfolio from a frame, or from text or bytes saved as `name`, under these portfolio settings."""
    import lossflow

    def portfolio(content, name="book.csv", params=None, limits=None, **given):
        source = write(name, content) if isinstance(content, str | bytes) else content
        return lossflow.load(source, params or {}, config={"portfolio": given, "input_limits": limits}).portfolio

    return portfolio


@pytest.fixture
def http_server():
    """Serve `answer(path, body) -> (status, content)` on loopback, and return the address."""
    servers = []

    def serve(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, content = answer(self.path, self.rfile.read(int(self.headers.get("Content-Length", 0))))
                with suppress(ConnectionError):
                    self.send_response(status)
                    self.end_headers()
                    self.wfile.write(content)

            do_POST = do_GET

        servers.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=servers[-1].serve_forever, daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()
