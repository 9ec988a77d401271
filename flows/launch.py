"""Starts the flows from Python or the command line, on whichever Prefect server is at hand."""

from __future__ import annotations

import json
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from lossflow import caches
from lossflow.analysis.arguments import public
from lossflow.analysis.estimation import Histories, as_list
from lossflow.analysis.positions import Params, read_settled_parameters
from lossflow.analysis.settings import Config, load_settings
from lossflow.errors import InputError, LossflowError, TransientError
from lossflow.flows.server import Server, is_healthy
from lossflow.ingest.documents import anchored
from lossflow.ingest.sources.opening import Location, Sources, TableInput, absolute
from lossflow.ingest.sources.remote import parquet_bytes
from lossflow.models.simulation.execution import available_cores
from lossflow.notes import notes_document
from lossflow.schemas.expectations import checking_in_a_child, great_expectations
from lossflow.schemas.settings import Settings
from lossflow.workspace import Workspace

if TYPE_CHECKING:
    from lossflow.pipeline.results import Calibration, Run

progress = logging.getLogger("lossflow.progress")
TEMPORARY = {
    "PREFECT_UI_ENABLED": "0",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_LOGGING_LEVEL": "CRITICAL",
}
_temporary: list[Server] = []


def service_address(workspace: Workspace) -> Path:
    """Holds the API's URL while `lossflow serve` runs."""
    return workspace.work / "server-url"


def _configured_url() -> str | None:
    """Prefect's own settings decide, but are slow to import, so ask only where a file could set the URL."""
    if "PREFECT_API_URL" in os.environ:
        return os.environ["PREFECT_API_URL"] or None
    home = Path(caches.prefect_home())
    files = [
        Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")),
        *map(Path, ("prefect.toml", "pyproject.toml", ".env")),
    ]
    if not any(os.access(file, os.R_OK) for file in files):
        return None
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


@contextmanager
def orchestrated(workspace: Workspace) -> Iterator[None]:
    """Use the configured server, else the workspace's running one, else one that lasts as long as this process."""
    progress.info("Starting Prefect")
    is_first_launch = "prefect" not in sys.modules and "great_expectations" not in sys.modules
    url = _configured_url()
    served = service_address(workspace)
    if url is None and served.exists() and is_healthy(served.read_text()):
        url = served.read_text()
    if url is None and not (_temporary and _temporary[-1].process.poll() is None):
        _temporary.append(Server.start(workspace.scratch("") / "prefect.log", TEMPORARY, brief=True))
    # The slow imports load while the server starts. If there is one already, a second core takes the slowest.
    shares_imports = is_first_launch and url is not None and available_cores() > 1
    with checking_in_a_child() if shares_imports else nullcontext():
        from prefect import get_client
        from prefect.settings import PREFECT_API_URL, temporary_settings

        import lossflow.flows.portfolio  # noqa: F401

        if not shares_imports:
            great_expectations()
        if url is None:
            _temporary[-1].wait_until_ready()
        with temporary_settings({PREFECT_API_URL: url or _temporary[-1].url}), _without_prefects_log():
            if fault := get_client(sync_client=True).api_healthcheck():
                raise TransientError(
                    f"Prefect's server at {url} does not answer ({fault}). Start it, or unset PREFECT_API_URL."
                )
            yield


@contextmanager
def _without_prefects_log() -> Iterator[None]:
    """Keep Prefect's log out of a notebook or a script's output, unless its level was set. It still goes to the UI."""
    logger = logging.getLogger("prefect")
    silence = logging.NullHandler()
    propagated = logger.propagate
    logger.propagate = propagated and "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL" in os.environ
    logger.addHandler(silence)
    try:
        yield
    finally:
        logger.removeHandler(silence)
        logger.propagate = propagated


class _Arguments:
    """Flows take paths, since Prefect copies and stores their arguments. Objects become files for the run."""

    def __init__(self, folder: str) -> None:
        self.folder, self.count = Path(folder), 0

    def table(self, given: TableInput, name: str) -> str:
        return (
            absolute(given)
            if isinstance(given, str | os.PathLike)
            else self._file(f"{name}.parquet", parquet_bytes(given))
        )

    def histories(self, given: Histories) -> list[str]:
        return [self.table(part, "history") for part in as_list(given)]

    def config(self, given: Config, workspace: Workspace) -> str | None:
        if given is None or isinstance(given, str | os.PathLike):
            return None if given is None else self.table(given, "")
        return self._file("settings.json", load_settings(given, workspace).model_dump_json(exclude_unset=True).encode())

    def params(self, given: Params | None) -> str | None:
        if given is None or isinstance(given, str | os.PathLike):
            return None if given is None else self.table(given, "")
        parameters, notes = read_settled_parameters(given, Settings(), Sources())
        document = parameters.model_dump(mode="json") | (notes_document(notes) if notes else {})
        return self._file("parameters.json", json.dumps(document).encode())

    def _file(self, name: str, content: bytes) -> str:
        self.count += 1
        path = self.folder / str(self.count) / name
        path.parent.mkdir()
        path.write_bytes(content)
        return str(path)


@contextmanager
def _launching(flow: str, workspace: Workspace, config: Config) -> Iterator[tuple[_Arguments, str | None]]:
    """Prefect, a place for the arguments, and the settings' file. A failure here has no flow to tell the webhook."""
    with ExitStack() as stack:
        try:
            stack.enter_context(orchestrated(workspace))
            given = _Arguments(stack.enter_context(TemporaryDirectory()))
            settings_file = given.config(config, workspace)
        except LossflowError as error:
            from lossflow.operations.events import Event
            from lossflow.operations.outbox import Outbox
            from lossflow.pipeline.attempts import status_of

            if (outbox := Outbox.at(workspace, config)).webhook:
                outbox.send(Event.new(f"lossflow.{flow}.{status_of(error)}", str(error)))
            raise
        yield given, settings_file


@public()
def calibrate(
    history: Histories = (),
    *,
    config: Config = None,
    workspace: Location | None = None,
    overrides: Mapping[str, Any] | None = None,
    trigger: str = "python",
) -> Calibration:
    """Estimate, check and store a calibration, through Prefect.

    Parameters
    ----------
    history : DataFrame, path or URL, or a list of them
        Default rates by period and sector, as fractions unless a header or the settings say otherwise; or counts of
        defaults and obligors; or rating and default records, or snapshots. A folder stands for its files. The
        settings' `history.sources` if empty.
    config : path, dict or Settings, optional
        The settings; the workspace's lossflow.yaml if unset.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.
    overrides : dict, optional
        Settings that go on top of `config`.
    trigger : str
        Recorded as what started it.

    Returns
    -------
    Calibration
    """
    place = Workspace.at(workspace)
    with _launching("calibration", place, config) as (given, settings_file):
        from lossflow.flows.calibration import calibration_flow

        on_top = anchored(overrides or {}, Path.cwd())
        return calibration_flow(given.histories(history), settings_file, str(place.root), on_top, trigger)


@public()
def run(
    portfolio: TableInput,
    *,
    history: Histories = (),
    calibration: str | None = None,
    params: Params | None = None,
    config: Config = None,
    workspace: Location | None = None,
    overrides: Mapping[str, Any] | None = None,
    trigger: str = "python",
) -> Run:
    """Validate a snapshot, run the engines, store the results and write a report, through Prefect.

    Give one of `history`, `calibration` and `params`, or none for the calibration in force.

    Parameters
    ----------
    portfolio : DataFrame, path or URL
        A row a loan: `obligor_id`, `ead` (an amount), `lgd` and one-year `pd` (fractions), and `sector`.
    history : DataFrame, path or URL, or a list of them
        Calibrate on this first.
    calibration : str, optional
        A stored calibration's id, or the start or end of it.
    params : Estimate, Parameters, dict or path, optional
        The sectors' volatilities and correlations, as fractions.
    config : path, dict or Settings, optional
        The settings; the workspace's lossflow.yaml if unset.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.
    overrides : dict, optional
        Settings that go on top of `config`.
    trigger : str
        Recorded as what started it.

    Returns
    -------
    Run
    """
    no_history = isinstance(history, list | tuple) and not history
    if (not no_history) + (calibration is not None) + (params is not None) > 1:
        raise InputError(
            "more than one source of parameters is given", "Give one of --history, --calibration and --params"
        )
    place = Workspace.at(workspace)
    with _launching("run", place, config) as (given, settings_file):
        from lossflow.flows.portfolio import portfolio_flow

        stored: Run = portfolio_flow(
            given.table(portfolio, "portfolio"),
            given.histories(history),
            calibration,
            given.params(params),
            settings_file,
            str(place.root),
            anchored(overrides or {}, Path.cwd()),
            trigger,
        )
        return stored
