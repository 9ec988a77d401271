"""The child of `lossflow serve` that registers the deployments and executes their runs."""

from __future__ import annotations

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil

from lossflow.flows.server import STOP_SECONDS, wait_for_parent

DEPLOYMENT = "lossflow"
ARRIVED = "lossflow.snapshot.arrived"


def _stop_with_parent() -> None:
    """Ask the flow runs to stop, so that each records its interruption, and leave none behind."""
    wait_for_parent()
    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.terminate()
    psutil.wait_procs(children, STOP_SECONDS)
    for child in (*children, *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            child.kill()
    os._exit(0)


def _serve(workspace: str, config: str | None, cron: str) -> None:
    from prefect import serve
    from prefect.events import DeploymentEventTrigger
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    from lossflow.analysis.settings import load_settings
    from lossflow.flows.calibration import calibration_flow
    from lossflow.flows.inbox import inbox_flow
    from lossflow.flows.portfolio import portfolio_flow
    from lossflow.operations.schedule import has_sources

    settings = load_settings(config, workspace)
    schedule = Cron(cron, timezone=settings.service.timezone, parameters={"trigger": "schedule"})
    common: dict[str, Any] = {
        "parameters": {"workspace": workspace, "config": config},
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    deployments: list[Any] = [
        calibration_flow.to_deployment(DEPLOYMENT, schedules=[schedule] * has_sources(settings), **common),
        portfolio_flow.to_deployment(DEPLOYMENT, **common),
        inbox_flow.to_deployment(DEPLOYMENT, triggers=[DeploymentEventTrigger(expect={ARRIVED})], **common),
    ]
    serve(*deployments, limit=1, query_seconds=2, print_starting_message=False)


if __name__ == "__main__":
    # systemd sends SIGTERM to every process. Prefect's runner would then mark its runs as cancelled, as a person does,
    # and their files would not be taken up again. It listens for that signal only on the main thread.
    signal.signal(signal.SIGTERM, lambda *_: None)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runner = threading.Thread(target=_serve, args=(sys.argv[1], sys.argv[2] or None, sys.argv[3]))
    runner.start()
    runner.join()
