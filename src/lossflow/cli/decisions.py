"""Commands that decide on what is stored."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lossflow.cli import show
from lossflow.cli.app import app, command
from lossflow.cli.review import store_of

if TYPE_CHECKING:
    from lossflow.records import Document

calibration_app = typer.Typer(
    help="List, show, approve and reject calibrations.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(calibration_app, name="calibration")

CalibrationId = Annotated[str, typer.Argument(help="A calibration's id, the start or end of it, or `latest`")]
Reason = Annotated[str, typer.Option(help="Why; it is recorded")]
By = Annotated[str | None, typer.Option(metavar="NAME", help="Recorded beside the account that runs this")]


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
    return {**found.pop("parameters"), **found, **notes_document(calibration_notes(found))}


def _decide(
    config: Path | None, calibration: str, status: Literal["approved", "rejected"], reason: str, by: str | None
) -> "Document":
    from lossflow.pipeline import calibrating, reporting

    store = store_of(config)
    decision = calibrating.decide(store, calibration, status, reason, by)
    reporting.write_calibration_report(store, decision["calibration_id"])
    return decision


@command(show.decision, calibration_app)
def approve(config: Path | None, calibration: CalibrationId, reason: Reason, by: By = None) -> "Document":
    """Let a held calibration take effect."""
    return _decide(config, calibration, "approved", reason, by)


@command(show.decision, calibration_app)
def reject(config: Path | None, calibration: CalibrationId, reason: Reason, by: By = None) -> "Document":
    """Refuse a held calibration, or withdraw an approved one."""
    return _decide(config, calibration, "rejected", reason, by)
