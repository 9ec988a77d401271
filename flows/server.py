"""A Prefect server in a child process that ends when its parent does, even after `kill -9`."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import httpx

from lossflow import caches
from lossflow.errors import LossflowError

START_SECONDS = 300
STOP_SECONDS = 10
# Prefect knows its database by two names.
DATABASE_SETTINGS = ("PREFECT_SERVER_DATABASE_CONNECTION_URL", "PREFECT_API_DATABASE_CONNECTION_URL")
# Prefect's defaults. A team's settings may point each of these at a Redis that its own servers share.
IN_MEMORY = {
    "PREFECT_SERVER_DOCKET_URL": "memory://",
    "PREFECT_SERVER_EVENTS_MESSAGING_BROKER": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_EVENTS_MESSAGING_CACHE": "prefect.server.utilities.messaging.memory",
    "PREFECT_SERVER_EVENTS_CAUSAL_ORDERING": "prefect.server.events.ordering.memory",
    "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.memory",
    "PREFECT_SERVER_WORKER_CHANNEL_CLEANUP_QUEUE_STORAGE": "prefect.server.worker_communication.cleanup_queue.memory",
}


def _kept_apart(home: Path) -> dict[str, str]:
    """Settings for a server that shares nothing. They beat inherited variables, profiles, `.env` and TOML files.

    A server migrates its database, and schedules, crashes and deletes the runs in it.
    """
    return {
        "PREFECT_HOME": str(home),
        **dict.fromkeys(DATABASE_SETTINGS, f"sqlite+aiosqlite:///{home / 'prefect.db'}"),
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "true",
        **IN_MEMORY,
    }


def is_healthy(url: str) -> bool:
    try:
        return httpx.get(f"{url}/health", timeout=2, trust_env=False).is_success
    except httpx.HTTPError:
        return False


def start_child(
    module: str, arguments: list[str], environment: Mapping[str, str], log: Path
) -> subprocess.Popen[bytes]:
    """The child holds the reading end of a pipe, which closes however this process ends."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as output:
        return subprocess.Popen(
            [sys.executable, "-m", module, *arguments],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env={**os.environ, **environment},
            start_new_session=True,
        )


def wait_for_parent() -> None:
    os.read(sys.stdin.fileno(), 1)


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    url: str
    log: Path

    @classmethod
    def start(
        cls, log: Path, environment: Mapping[str, str], host: str = "127.0.0.1", port: int = 0, *, brief: bool = False
    ) -> Server:
        """Its data is in PREFECT_HOME, which `environment` may set. A `brief` one schedules nothing."""
        try:
            with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
                port = probe.getsockname()[1]
        except OSError as error:
            raise LossflowError(f"Cannot listen on {host}:{port}: {error.strerror}. Choose another port.") from None
        reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        url = f"http://{f'[{reachable}]' if ':' in reachable else reachable}:{port}/api"
        home = Path(environment.get("PREFECT_HOME") or caches.prefect_home())
        settings = {**environment, **_kept_apart(home), "PREFECT_API_URL": url}
        return cls(start_child("lossflow.flows.server", [host, str(port), str(int(brief))], settings, log), url, log)

    def wait_until_ready(self, stopping: threading.Event | None = None) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not is_healthy(self.url) and not (stopping and stopping.is_set()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise LossflowError(f"Prefect's server did not start. See {self.log}.")
            time.sleep(0.1)


def _serve(host: str, port: int, *, brief: bool) -> None:
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    server = uvicorn.Server(
        uvicorn.Config(lambda: create_app(ephemeral=brief), host, port, factory=True, log_level="error")
    )

    def stop_with_parent() -> None:
        wait_for_parent()
        server.should_exit = True
        time.sleep(STOP_SECONDS)
        os._exit(0)

    # Two servers that both create Prefect's tables would trip over each other.
    starting = FileLock(Path(caches.prefect_home(), "lossflow-start.lock"), thread_local=False)

    def release_once_started() -> None:
        while not server.started:
            time.sleep(0.1)
        starting.release()

    threading.Thread(target=stop_with_parent, daemon=True).start()
    starting.acquire()
    threading.Thread(target=release_once_started, daemon=True).start()
    server.run()


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]), brief=sys.argv[3] == "1")
