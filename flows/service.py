"""`lossflow serve`: Prefect's server, the monthly calibration and the inbox, on one machine."""

from __future__ import annotations

import ipaddress
import os
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import httpx
from filelock import FileLock, Timeout

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError, LossflowError
from lossflow.flows.launch import service_address
from lossflow.flows.server import DATABASE_SETTINGS, STOP_SECONDS, Server, start_child
from lossflow.flows.watcher import ChildStoppedError, Watcher, forget_unfinished_runs
from lossflow.operations import events, heartbeat, schedule
from lossflow.operations.events import Event
from lossflow.operations.outbox import Outbox
from lossflow.pipeline.attempts import message_of
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace, write_whole

AUTHENTICATION = "PREFECT_SERVER_API_AUTH_STRING"
POLL_SECONDS = 1
Say = Callable[[str], None]


class AlreadyServedError(LossflowError):
    """Another service has the workspace, so nothing is amiss."""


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
    """Run until SIGINT or SIGTERM. Any other end goes to the webhook, since nobody watches a service's output."""
    workspace = Workspace.at()
    try:
        _serve(workspace, config, overrides, say)
    except AlreadyServedError:
        raise
    except Exception as error:
        outbox = Outbox.at(workspace, config)
        event = Event.new(events.SERVICE_FAILED, f"lossflow serve has ended. {message_of(error)}")
        if outbox.webhook and outbox.is_news(event):
            outbox.send(event)
        raise


def _serve(workspace: Workspace, config: Path | None, overrides: dict[str, Any], say: Say) -> None:
    settings = load_settings(config, workspace, {"service": overrides})
    service = settings.service
    secret = os.environ.get(AUTHENTICATION, "")
    if not _is_loopback(service.host) and not all(secret.partition(":")):
        raise InputError(
            f"listening on {service.host} would open Prefect to the network", f"Set {AUTHENTICATION} to user:password"
        )
    schedule.last_due(settings)
    workspace.make_folder(workspace.inbox)
    log = workspace.scratch("") / "serve.log"
    environment = _environment(workspace, secret)
    stopping = threading.Event()
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(workspace.scratch("") / "serve.lock", timeout=0))
        except Timeout:
            raise AlreadyServedError(f"lossflow already serves {workspace.root}.") from None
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
        forget_unfinished_runs(api, workspace)
        arguments = [str(workspace.root), str(config.resolve()) if config else "", service.cron]
        runner = start_child("lossflow.flows.runner", arguments, {**environment, "PREFECT_API_URL": server.url}, log)
        stack.callback(_stop, runner)
        if not secret:
            write_whole(service_address(workspace), server.url.encode())
            stack.callback(service_address(workspace).unlink, missing_ok=True)
        Outbox.under(workspace, service).mended(events.SERVICE_FAILED)
        stack.enter_context(heartbeat.beating(workspace, "serve", service.cron))

        def pause(seconds: float = POLL_SECONDS) -> bool:
            if stopping.wait(seconds):
                return False
            if server.process.poll() is not None or runner.poll() is not None:
                raise ChildStoppedError(f"Prefect's server or runner stopped by itself. See {log}.")
            return True

        say(_greeting(server, workspace, settings))
        Watcher(api, workspace, config, settings, pause, say).watch()


def _environment(workspace: Workspace, secret: str) -> dict[str, str]:
    home = workspace.scratch("prefect")
    return {
        "PREFECT_HOME": str(home),
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        **({"PREFECT_API_AUTH_STRING": secret} if secret else {}),
    }


def _greeting(server: Server, workspace: Workspace, settings: Settings) -> str:
    service = settings.service
    lines = [f"Prefect's UI: {server.url.removesuffix('/api')}", f"Inbox: {workspace.inbox}"]
    if any(name in os.environ for name in DATABASE_SETTINGS):
        lines.append("The Prefect database in the environment is left alone: this server has its own in the workspace.")
    if schedule.has_sources(settings):
        lines.append(f"Calibrating on the schedule '{service.cron}' ({service.timezone}). Stop with Ctrl-C.")
    else:
        reason = "history.sources is empty and history.records.from_store is off"
        lines.append(f"No calibration is scheduled, since {reason}. Stop with Ctrl-C.")
    return "\n".join(lines)
