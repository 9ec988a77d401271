"""Commands that go through Prefect and are recorded, and the one that watches over them."""

import logging
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import lossflow
from lossflow.cli import terminal
from lossflow.cli.app import EngineOptions, command

if TYPE_CHECKING:
    from lossflow import Calibration, Run
    from lossflow.operations.status import Status
    from lossflow.records import Document

TRIGGER = "command line"
History = Annotated[
    list[str] | None, typer.Argument(metavar="HISTORY...", help="Files, folders or URLs [default: history.sources]")
]


FromStore = Annotated[
    bool, typer.Option("--from-store", help="Read the official runs' snapshots, with any files that are named")
]
Portfolios = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Read this portfolio's stored snapshots; repeatable")
]


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        typer.echo(f"Warning: {record.getMessage()}", err=True)


# The command line silences Prefect's log, and with it every other. A webhook's failure must still be seen.
logging.getLogger("lossflow.webhook").addHandler(_Warnings(logging.WARNING))


def _given(**settings: object) -> "Document":
    return {name: value for name, value in settings.items() if value}


def store_overrides(files: list[str] | None, from_store: bool, portfolios: list[str] | None) -> "Document":
    """The settings under which the stored snapshots and these files are the history; none if they are not asked for."""
    if not from_store and not portfolios:
        return {}
    return {"history": {"sources": files or [], "records": _given(from_store=True, portfolios=portfolios)}}


@command()
def demo() -> "Run":
    """Calibrate and run on a synthetic bank: two monthly snapshots and 25 years of history."""
    with resources.as_file(resources.files("lossflow.data") / "settings.yaml") as settings:
        lossflow.calibrate(settings.with_name("history.csv"), config=settings, trigger="demo")
        return [
            lossflow.run(snapshot, config=settings, trigger="demo")
            for snapshot in sorted(settings.parent.glob("loans_*.csv"))
        ][-1]


@command()
def calibrate(
    config: Path | None, history: History = None, from_store: FromStore = False, portfolio: Portfolios = None
) -> "Calibration":
    """History, records or snapshots to a stored, versioned calibration."""
    overrides = store_overrides(history, from_store, portfolio)
    return lossflow.calibrate([] if overrides else history or [], config=config, overrides=overrides, trigger=TRIGGER)


@command()
def run(
    config: Path | None,
    options: EngineOptions,
    portfolio: Annotated[str, typer.Argument(help="A file, or a database URL")],
    more_history: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    history: Annotated[list[str] | None, typer.Option(metavar="FILE...", help="Calibrate on this first")] = None,
    calibration: Annotated[
        str | None, typer.Option(metavar="ID", help="A stored calibration [default: the one in force]")
    ] = None,
    params: Annotated[Path | None, typer.Option(metavar="FILE", help="A parameter file")] = None,
    engine: Annotated[
        list[str] | None, typer.Option(help="Repeatable [default: creditriskplus gaussian student-t]")
    ] = None,
    as_of: Annotated[str | None, typer.Option(metavar="YYYY-MM-DD", help="Date of the snapshot")] = None,
    control_rows: Annotated[int | None, typer.Option(metavar="N", help="Loans that the snapshot must hold")] = None,
    control_exposure: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="Their EAD, as the file states it")
    ] = None,
    control_sha256: Annotated[str | None, typer.Option(metavar="HEX", help="The file's checksum")] = None,
) -> "Run":
    """Validate a snapshot, run the engines, store the results and write a report."""
    from lossflow.analysis.settings import option_overrides

    if more_history and not history:
        raise lossflow.InputError("more than one portfolio is given", "Run one snapshot at a time")
    totals = {"rows": control_rows, "exposure": control_exposure, "sha256": control_sha256}
    control = {name: total for name, total in totals.items() if total is not None}
    overrides = option_overrides(options) | _given(engines=engine, portfolio=_given(as_of=as_of, control=control))
    histories = [*(history or []), *(more_history or [])]
    return lossflow.run(
        portfolio,
        history=histories,
        calibration=calibration,
        params=params,
        config=config,
        overrides=overrides,
        trigger=TRIGGER,
    )


@command(lambda _: ["Stopped."])
def serve(
    config: Path | None,
    host: Annotated[
        str | None, typer.Option(help="Any but loopback needs PREFECT_SERVER_API_AUTH_STRING [default: 127.0.0.1]")
    ] = None,
    port: Annotated[int | None, typer.Option(help="[default: 4200]")] = None,
    cron: Annotated[str | None, typer.Option(help="When to calibrate [default: 0 6 1 * *]")] = None,
) -> "Document":
    """Run Prefect's server and UI, the monthly calibration, and a watcher on the inbox."""
    from lossflow.flows import service

    given = {"host": host, "port": port, "cron": cron}
    service.serve(config, {key: value for key, value in given.items() if value is not None}, terminal.say)
    return {"stopped": True}


@command()
def status(
    config: Path | None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="CHECK", help="A check that shall not count; repeatable")
    ] = None,
) -> "Status":
    """Check the service, calibration, inbox, events and disk. Exits with 1 if any needs attention."""
    from lossflow.operations import status as monitoring
    from lossflow.workspace import Workspace

    return monitoring.status(Workspace.at(), config, ignore or ())
