"""The loop of `lossflow serve`: it starts the runs that are owed, and delivers the events that wait."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import httpx

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError, LossflowError
from lossflow.flows.runner import DEPLOYMENT
from lossflow.operations import events, inbox, schedule
from lossflow.operations.events import Event
from lossflow.operations.outbox import Outbox
from lossflow.pipeline.loading import open_store
from lossflow.records import Document
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace

CALIBRATION_FLOW = "lossflow-calibration"
INBOX_FLOW = "lossflow-inbox"
PORTFOLIO_FLOW = "lossflow-portfolio"
CATCH_UP = "catch-up"
# Seconds of rest after each kind of trouble.
REST_FOR_PREFECT = 3
REST_FOR_CALIBRATION = 5
REST_AFTER_FAILURE = 60
SECONDS_BETWEEN_DELIVERIES = 15


class ChildStoppedError(LossflowError):
    """Prefect's server or runner has ended, and the service cannot go on."""


def forget_unfinished_runs(api: httpx.Client, workspace: Workspace) -> None:
    """Each missed month would run again, and runs cut off would look busy for ever. The store says what is owed.

    Others may use this server too, so it touches only lossflow's runs on this workspace, and of the scheduled ones
    only the calibrations that its own catching up replaces.
    """
    wanted = {
        "flows": {"name": {"any_": [CALIBRATION_FLOW, INBOX_FLOW, PORTFOLIO_FLOW]}},
        "flow_runs": {"state": {"type": {"any_": ["SCHEDULED", "PENDING", "RUNNING"]}}},
    }
    runs: list[Document] = []
    while page := api.post("/flow_runs/filter", json={**wanted, "offset": len(runs)}).raise_for_status().json():
        runs += page
    for run in runs:
        if run["parameters"].get("workspace") != str(workspace.root):
            continue
        if run["state_type"] != "SCHEDULED":
            crashed = {"state": {"type": "CRASHED"}, "force": True}
            api.post(f"/flow_runs/{run['id']}/set_state", json=crashed).raise_for_status()
        elif run["parameters"].get("trigger") in ("schedule", CATCH_UP):
            api.delete(f"/flow_runs/{run['id']}").raise_for_status()


@dataclass
class Watcher:
    """`pause` rests for some seconds, and says whether to go on. `settings` are those of the service's start."""

    api: httpx.Client
    workspace: Workspace
    config: Path | None
    settings: Settings
    pause: Callable[..., bool]
    say: Callable[[str], None]
    said: str | None = None
    next_delivery: float = 0

    def watch(self) -> None:
        owes_catch_up = schedule.has_sources(self.settings)
        while self.pause():
            self._deliver()
            try:
                if owes_catch_up and schedule.was_missed(open_store(self.workspace, self.settings), self.settings):
                    message, rest = self._catch_up()
                else:
                    message, rest = self._sweep()
                owes_catch_up = False
            except httpx.HTTPError:
                # Prefect answers 503 while its own database is busy.
                message, rest = "Prefect's server is busy; trying again.", REST_FOR_PREFECT
            except ChildStoppedError:
                raise
            except LossflowError as error:
                self._tell(Outbox.at(self.workspace, self.config), events.SWEEP_FAILED, str(error))
                message, rest = f"{error} Trying again in a minute.", REST_AFTER_FAILURE
            if message not in (None, self.said):
                self._say(str(message))
            self.said = message
            self.pause(rest)

    def _say(self, message: str) -> None:
        self.say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}")

    def _catch_up(self) -> tuple[str | None, float]:
        if self._run(CALIBRATION_FLOW, {"trigger": CATCH_UP}) == "COMPLETED":
            return "Caught up on the calibration.", 0
        return "The catch-up calibration did not complete; see `lossflow audit list`.", 0

    def _sweep(self) -> tuple[str | None, float]:
        if not (files := inbox.ready(self.workspace, self.settings)):
            return None, 0
        if not inbox.can_run(open_store(self.workspace, self.settings), self.settings):
            return "Snapshots wait for a calibration to be in force.", REST_FOR_CALIBRATION
        state = self._run(INBOX_FLOW, {})
        if state == "COMPLETED":
            return f"Handled {', '.join(path.name for path in files)}; see {self.workspace.reports / 'index.html'}.", 0
        if state == "CANCELLED":
            return "The sweep was cancelled. The file that it was running goes to cancelled/.", REST_FOR_PREFECT
        if state == "CRASHED":
            self._tell(Outbox.at(self.workspace, self.config), events.SWEEP_FAILED, "The process of a sweep died.")
        return "The inbox was not finished, and will be tried again.", REST_AFTER_FAILURE

    def _run(self, flow: str, parameters: dict[str, str]) -> str | None:
        """Start a run, and return the state that it ends in. An event would be lost without a word; a call is not."""
        while not (found := self.api.get(f"/deployments/name/{flow}/{DEPLOYMENT}")).is_success:
            if not self.pause():
                return None
        started = self.api.post(f"/deployments/{found.json()['id']}/create_flow_run", json={"parameters": parameters})
        run = started.raise_for_status().json()
        while self.pause():
            state: str | None = self.api.get(f"/flow_runs/{run['id']}").json().get("state_type")
            if state in (None, "COMPLETED", "FAILED", "CRASHED", "CANCELLED"):
                return state
        return None

    def _tell(self, outbox: Outbox, name: str, message: str) -> None:
        if outbox.is_news(event := Event.new(name, message)):
            outbox.send(event)
            self._say(message)

    def _deliver(self) -> None:
        """Also tells of what no flow could: settings that were spoilt since the start, and a process that died."""
        if time.monotonic() < self.next_delivery:
            return
        try:
            outbox = Outbox.under(self.workspace, load_settings(self.config, self.workspace).service)
            outbox.mended(events.SETTINGS_REFUSED)
        except InputError as error:
            outbox = Outbox.under(self.workspace, self.settings.service)
            self._tell(outbox, events.SETTINGS_REFUSED, str(error))
        outbox.keep_interruptions()
        outbox.deliver(rested_only=True)
        self.next_delivery = time.monotonic() + SECONDS_BETWEEN_DELIVERIES
