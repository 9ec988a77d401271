"""Commands that decide on what is stored."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lossflow.cli import show
from lossflow.cli.app import app, command
from lossflow.cli.review import Run, audit_app, store_of

if TYPE_CHECKING:
    from lossflow.pipeline.decisions import Decision, SignedHead
    from lossflow.records import Document

calibration_app = typer.Typer(
    help="List, show, approve and reject calibrations.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(calibration_app, name="calibration")
runs_app = typer.Typer(help="List, sign off and withdraw runs.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(runs_app, name="runs")

CalibrationId = Annotated[str, typer.Argument(help="A calibration's id, the start or end of it, or `latest`")]
Reason = Annotated[str, typer.Option(help="Why; it is recorded")]
By = Annotated[str | None, typer.Option(metavar="NAME", help="Recorded beside the account that runs this")]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An SSH key to sign with [default: $LOSSFLOW_SIGNING_KEY]")
]


@command(show.calibrations, calibration_app, "list")
def list_calibrations(config: Path | None) -> "Document":
    """Every calibration and its status."""
    from lossflow.store import queries

    with store_of(config).session() as session:
        return {"calibrations": queries.list_calibrations(session)}


@command(show.calibration, calibration_app, "show")
def show_calibration(config: Path | None, calibration: CalibrationId = "latest") -> "Document":
    """One calibration: its estimates, what drifted, and the decisions on it."""
    from lossflow.notes import notes_document
    from lossflow.pipeline.loading import calibration_notes
    from lossflow.store import queries

    with store_of(config).session() as session:
        found = queries.calibration_document(session, calibration)
    notes = notes_document(calibration_notes(found))
    return {**found.pop("parameters"), **found, **notes}


@command(group=calibration_app)
def approve(
    config: Path | None, calibration: CalibrationId, reason: Reason, by: By = None, key: Key = None
) -> "Decision":
    """Let a held calibration take effect."""
    from lossflow.pipeline import governance

    return governance.approve(calibration, reason, by=by, key=key, config=config)


@command(group=calibration_app)
def reject(
    config: Path | None, calibration: CalibrationId, reason: Reason, by: By = None, key: Key = None
) -> "Decision":
    """Refuse a held calibration, or withdraw an approved one."""
    from lossflow.pipeline import governance

    return governance.reject(calibration, reason, by=by, key=key, config=config)


@command(show.runs, runs_app, "list")
def list_runs(
    config: Path | None,
    official: Annotated[
        bool, typer.Option("--official", help="Only the official run of each portfolio and date")
    ] = False,
) -> "Document":
    """Every run, and whether it is official."""
    from lossflow.records import plain
    from lossflow.store import standing

    with store_of(config).session() as session:
        runs = standing.list_runs(session)
    return {"runs": [plain(run) for run in reversed(runs) if run.status == "official" or not official]}


@command(group=runs_app)
def sign_off(config: Path | None, run: Run, reason: Reason, by: By = None, key: Key = None) -> "Decision":
    """Make a run the official figure of its portfolio and date."""
    from lossflow.pipeline import governance

    return governance.sign_off(run, reason, by=by, key=key, config=config)


@command(group=runs_app)
def withdraw(config: Path | None, run: Run, reason: Reason, by: By = None, key: Key = None) -> "Decision":
    """Take a run out of the official figures and of later comparisons."""
    from lossflow.pipeline import governance

    return governance.withdraw(run, reason, by=by, key=key, config=config)


@command(group=audit_app)
def sign(key: Key = None) -> "SignedHead":
    """Sign the head of the chain with your SSH key."""
    from lossflow.pipeline import governance

    return governance.sign_head(key)
