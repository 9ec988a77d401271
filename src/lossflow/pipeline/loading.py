"""Positions from files, from stored calibrations, and from stored runs."""

from __future__ import annotations

from dataclasses import replace
from datetime import date
from typing import Any

from lossflow.analysis.calculation import Params, Position, make_position, read_settled_parameters
from lossflow.analysis.changes import compare
from lossflow.analysis.settings import Config, load_settings, option_overrides
from lossflow.errors import InputError, LossflowError
from lossflow.ingest.sources.opening import Location, Sources, TableInput
from lossflow.ingest.tables.portfolio import read_snapshot, snapshot_date, validate_snapshot
from lossflow.models.core.parameters import Parameters
from lossflow.schemas.settings import Settings
from lossflow.store import queries
from lossflow.store.archive import archived_inputs
from lossflow.store.database import Store
from lossflow.store.queries import Document
from lossflow.store.recovery import recover
from lossflow.workspace import Workspace


def open_store(workspace: Location | None, settings: Settings | None = None) -> Store:
    """The workspace's store, with whatever a crash or a lock left over put in order."""
    store = Store(Workspace.at(workspace), (settings or Settings()).service.lock_seconds)
    recover(store)
    return store


def choose_calibration(
    store: Store, wanted: str | None, as_of: date | None, settings: Settings
) -> tuple[Document, list[str]]:
    """The named calibration, or the one in force at the snapshot's date, with what a reader must know of it."""
    name, found = settings.calibration.name, None
    if store.exists or wanted:
        with store.session() as session:
            found = (
                queries.find_calibration(session, wanted)
                if wanted
                else queries.calibration_in_force(session, name, as_of)
            )
            checks = queries.attempt_document(session, found["attempt_id"])["checks"] if found else []
    if found is None:
        raise InputError(
            f"no calibration named '{name}' is in force" + (f" with data that ends by {as_of}" if as_of else ""),
            "Run `lossflow calibrate`, approve a held one, or give --history or --params",
        )
    identifier, warnings = found["calibration_id"], []
    if found["status"] == "rejected" or (found["status"] == "held" and not all(check["passed"] for check in checks)):
        decision = found["decisions"][-1]
        raise InputError(
            f"calibration {identifier} is {found['status']}: {decision['reason'].removesuffix('.')}",
            f"Correct the history, or run `lossflow calibration approve {identifier} --reason ...`",
        )
    if found["status"] == "held":
        warnings.append(
            f"Calibration {identifier} is not approved: it moved beyond the drift limits and waits for a decision."
        )
    if found["data_end"]:
        months = ((as_of or date.today()) - date.fromisoformat(found["data_end"])).days / 30.4375
        if months > settings.calibration.stale_months:
            warnings.append(
                f"The calibration is stale: its data ends on {found['data_end']}, {months:.0f} months before this "
                f"{'snapshot' if as_of else 'run'}."
            )
        elif as_of and months < 0:
            warnings.append(
                f"The calibration looks ahead: its data ends on {found['data_end']}, after this "
                f"{'snapshot' if as_of else 'run'}."
            )
    return found, warnings


def load(
    portfolio: TableInput,
    params: Params | None = None,
    *,
    calibration: str | None = None,
    config: Config = None,
    workspace: Location | None = None,
    **options: Any,
) -> Position:
    """Read a portfolio for analysis, with `params`, a stored `calibration`, or else the one in force."""
    settings = load_settings(config, workspace, option_overrides(options))
    if params is not None and calibration is not None:
        raise InputError("both parameters and a calibration are given", "Give one")
    if params is not None:
        return make_position(portfolio, params, settings)
    sources = Sources(settings.input_limits)
    table = read_snapshot(portfolio, settings.portfolio, sources)
    found, warnings = choose_calibration(
        open_store(workspace, settings), calibration, snapshot_date(table, settings.portfolio), settings
    )
    parameters, readings = read_settled_parameters(found["parameters"], settings, sources)
    try:
        snapshot = validate_snapshot(table, settings.portfolio, sources, parameters)
    except InputError as error:
        used = f"calibration {found['calibration_id']} ('{found['name']}')"
        raise InputError(
            replace(p, message=p.message.replace("the calibration", used)) for p in error.problems
        ) from None
    return Position(snapshot, parameters, settings, (*warnings, *readings))


def stored_position(store: Store, run: str) -> tuple[Document, Position]:
    """A run, and its position read again from the archive alone."""
    with store.session() as session:
        found = queries.find_run(session, run)
        attempt = queries.attempt_document(session, found["attempt_id"])
        archived = archived_inputs(session, found["attempt_id"])
    settings = Settings.model_validate(attempt["settings"])
    sources = Sources(settings.input_limits, archived)
    parameters = Parameters.model_validate(found["parameters"])
    table = read_snapshot(attempt["arguments"]["portfolio"], settings.portfolio, sources)
    return found, Position(validate_snapshot(table, settings.portfolio, sources, parameters), parameters, settings)


def load_run(
    run: str = queries.LATEST, *, config: Config = None, workspace: Location | None = None, **options: Any
) -> Position:
    """A stored run's portfolio, parameters and settings. `config` replaces the settings for what follows."""
    position = stored_position(open_store(workspace), run)[1]
    if config is None and not option_overrides(options):
        return position
    settings = load_settings(position.settings if config is None else config, workspace, option_overrides(options))
    return replace(position, settings=settings)


def since_run(store: Store, run_id: str, position: Position) -> dict[str, Any]:
    """For a run's report. An earlier run that cannot be compared must not stop this one."""
    try:
        return {"previous_run": run_id, **compare(stored_position(store, run_id)[1], position)}
    except LossflowError as error:
        return {"previous_run": run_id, "not_possible": str(error)}
