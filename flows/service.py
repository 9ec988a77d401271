"""`lossflow serve`: Prefect's server, the monthly calibration and the inbox, on one machine."""

from __future__ import annotations

import ipaddress
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import httpx
from filelock import FileLock, Timeout

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError, LossflowError
from lossflow.flows.launch import service_address
from lossflow.flows.runner import DEPLOYMENT
from lossflow.flows.server import STOP_SECONDS, Server, start_child
from lossflow.operations import inbox, schedule
from lossflow.pipeline.loading import open_store
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace, write_whole

AUTHENTICATION = "PREFECT_SERVER_API_AUTH_STRING"
POLL_SECONDS, PAUSE_AFTER_FAILURE = 1, 60
Say = Callable[[str], None]


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _stop(child: subprocess.Popen[bytes]) -> None:
    try:
        child.communicate(timeout=2 * STOP_SECONDS)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()


def serve(config: Path | None, overrides: dict[str, Any], say: Say) -> None:
    """Run until SIGINT or SIGTERM."""
    workspace = Workspace.at()
    settings, secret = load_settings(config, workspace, {"service": overrides}), os.environ.get(AUTHENTICATION, "")
    service = settings.service
    if not _is_loopback(service.host) and not all(secret.partition(":")):
        raise InputError(
            f"listening on {service.host} would open Prefect to the network", f"Set {AUTHENTICATION} to user:password"
        )
    schedule.last_due(settings)
    workspace.inbox.mkdir(parents=True, exist_ok=True)
    home, log = workspace.scratch("prefect"), workspace.scratch("") / "serve.log"
    environment = {
        "PREFECT_HOME": str(home),
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_UI_API_URL": "/api",
    }
    environment |= {
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        **({"PREFECT_API_AUTH_STRING": secret} if secret else {}),
    }
    stopping = threading.Event()
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(workspace.scratch("") / "serve.lock", timeout=0))
        except Timeout:
            raise LossflowError(f"lossflow already serves {workspace.root}.") from None
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stopping.set()))
        server = Server.start(log, environment, service.host, service.port)
        stack.callback(_stop, server.process)
        server.wait_until_ready(stopping)
        if stopping.is_set():
            return
        user, _, password = secret.partition(":")
        api = stack.enter_context(
            httpx.Client(base_url=server.url, auth=(user, password) if secret else None, trust_env=False, timeout=60)
        )
        _forget_unfinished_runs(api)
        arguments = [str(workspace.root), str(config.resolve()) if config else "", service.cron]
        runner = start_child("lossflow.flows.runner", arguments, {**environment, "PREFECT_API_URL": server.url}, log)
        stack.callback(_stop, runner)
        if not secret:
            write_whole(service_address(workspace), server.url.encode())
            stack.callback(service_address(workspace).unlink, missing_ok=True)

        def pause(seconds: float = POLL_SECONDS) -> bool:
            if server.process.poll() is not None or runner.poll() is not None:
                raise LossflowError(f"Prefect's server or runner stopped by itself. See {log}.")
            return not stopping.wait(seconds)

        when = (
            f"Calibrating on the schedule '{service.cron}' ({service.timezone})"
            if schedule.has_sources(settings)
            else "No calibration is scheduled, since history.sources is empty"
        )
        say(f"Prefect's UI: {server.url.removesuffix('/api')}\nInbox: {workspace.inbox}\n{when}. Stop with Ctrl-C.")
        _watch(api, workspace, settings, pause, say)


def _forget_unfinished_runs(api: httpx.Client) -> None:
    """Each missed month would run again, and runs cut off would look busy for ever. The store says what is owed."""
    wanted = {"flow_runs": {"state": {"type": {"any_": ["SCHEDULED", "PENDING", "RUNNING"]}}}}
    while runs := api.post("/flow_runs/filter", json=wanted).raise_for_status().json():
        for run in runs:
            if run["state_type"] == "SCHEDULED":
                api.delete(f"/flow_runs/{run['id']}").raise_for_status()
            else:
                api.post(
                    f"/flow_runs/{run['id']}/set_state", json={"state": {"type": "CRASHED"}, "force": True}
                ).raise_for_status()


def _run_deployment(api: httpx.Client, flow: str, parameters: dict[str, str], pause: Callable[[], bool]) -> bool:
    """Start a run and wait for it. True if it completed."""
    while not (found := api.get(f"/deployments/name/{flow}/{DEPLOYMENT}")).is_success:
        if not pause():
            return False
    run = (
        api.post(f"/deployments/{found.json()['id']}/create_flow_run", json={"parameters": parameters})
        .raise_for_status()
        .json()
    )
    while pause():
        state = api.get(f"/flow_runs/{run['id']}").json().get("state_type")
        if state in (None, "COMPLETED", "FAILED", "CRASHED", "CANCELLED"):
            return bool(state == "COMPLETED")
    return False


def _watch(api: httpx.Client, workspace: Workspace, settings: Settings, pause: Callable[..., bool], say: Say) -> None:
    """The runs are started through the API, not by an event, which would be lost without a word."""
    owed, said = schedule.has_sources(settings), None
    while pause():
        message, rest = None, 0
        try:
            if owed and schedule.was_missed(open_store(workspace, settings), settings):
                done = _run_deployment(api, "lossflow-calibration", {"trigger": "catch-up"}, pause)
                message = (
                    "Caught up on the calibration."
                    if done
                    else "The catch-up calibration did not complete; see `lossflow audit list`."
                )
            elif files := inbox.ready(workspace, settings):
                if not inbox.can_run(open_store(workspace, settings), settings):
                    message, rest = "Snapshots wait for a calibration to be in force.", 5
                elif _run_deployment(api, "lossflow-inbox", {}, pause):
                    message = (
                        f"Handled {', '.join(path.name for path in files)}; see {workspace.reports / 'index.html'}."
                    )
                else:
                    message, rest = "The inbox was not finished, and will be tried again.", PAUSE_AFTER_FAILURE
            owed = False
        except httpx.HTTPError:
            # Prefect answers 503 while its own database is busy.
            message, rest = "Prefect's server is busy; trying again.", 3
        except LossflowError as error:
            message, rest = f"{error} Trying again in a minute.", PAUSE_AFTER_FAILURE
        if message not in (None, said):
            say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}")
        said = message
        pause(rest)
