"""Commands that review what is stored, and that back it up."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import lossflow
from lossflow.cli import show
from lossflow.cli.app import app, command

if TYPE_CHECKING:
    from lossflow import Replay, Verification
    from lossflow.operations.backup import Backup
    from lossflow.records import Document
    from lossflow.store.database import Store

audit_app = typer.Typer(
    help="Trace, verify, replay and export stored figures.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(audit_app, name="audit")

Run = Annotated[str, typer.Argument(help="A run's id, the start or end of it, or `latest`")]
Head = Annotated[str | None, typer.Option(metavar="HASH", help="A head of the chain that was kept elsewhere")]


def store_of(config: Path | None) -> "Store":
    from lossflow.analysis.settings import load_settings
    from lossflow.pipeline.loading import open_store

    return open_store(None, load_settings(config))


def _exported(store: "Store", run: str, write: Callable[[str], list[Path]]) -> "Document":
    """The files, and why their figures may not be those to quote. `latest` is looked up once, since it can move."""
    from lossflow.notes import notes_document
    from lossflow.pipeline.standing import notes_of
    from lossflow.store import queries

    with store.session() as session:
        run_id = queries.find_run(session, run)["run_id"]
    return {"files": [str(path) for path in write(run_id)], **notes_document(notes_of(store, run_id))}


@command(show.attempts, audit_app, "list")
def list_attempts(
    config: Path | None, limit: Annotated[int, typer.Option(min=1, help="How many of the latest")] = 50
) -> "Document":
    """The latest attempts, refused and interrupted ones too."""
    from lossflow.store import queries

    with store_of(config).session() as session:
        return {"attempts": queries.list_attempts(session, limit)}


@command(show.attempt, audit_app, "show")
def show_record(
    config: Path | None, identifier: Annotated[str, typer.Argument(help="A run, calibration or attempt")] = "latest"
) -> "Document":
    """Where a figure came from: who ran what, on which inputs, settings and versions."""
    from lossflow.store import queries

    with store_of(config).session() as session:
        return queries.trace(session, identifier)


@command(group=audit_app)
def verify(
    bundle: Annotated[Path | None, typer.Argument(exists=True, help="A bundle [default: the workspace]")] = None,
    head: Head = None,
    since: Annotated[
        str | None, typer.Option(metavar="HASH", help="Trust the contents up to this head, and read only what follows")
    ] = None,
    signers: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A list of allowed signers, in OpenSSH's format, kept outside the workspace"),
    ] = None,
) -> "Verification":
    """Find any changed, added or removed row or archived file."""
    return lossflow.verify(bundle, head=head, since=since, signers=signers)


@command(group=audit_app)
def replay(
    run: Annotated[str, typer.Argument(metavar="RUN|BUNDLE", help="A run, or a bundle's file")] = "latest",
) -> "Replay":
    """Recompute a run from the archive alone, and compare."""
    return lossflow.replay(workspace=run) if Path(run).is_file() else lossflow.replay(run)


@command(show.files, audit_app, "export")
def export_bundle(
    config: Path | None,
    run: Run,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: RUN.zip]")] = None,
) -> "Document":
    """Write one bundle that verifies and replays anywhere."""
    from lossflow.store.bundle import write_bundle

    store = store_of(config)
    return _exported(store, run, lambda run_id: [write_bundle(store, run_id, out)])


@command(lambda document: [f"Report: {document['report']}"])
def report(
    config: Path | None,
    run: Annotated[str, typer.Argument(help="A run, a calibration, or `latest`")] = "latest",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write it here, and leave the workspace as it is [default if that is read-only]"
        ),
    ] = None,
) -> "Document":
    """Rebuild a report, and the index page, from the store."""
    from lossflow.pipeline.rebuilding import rebuild_report

    return {"report": str(rebuild_report(store_of(config), run, out))}


@command(show.files)
def export(
    config: Path | None,
    run: Run = "latest",
    kind: Annotated[
        Literal["xlsx", "csv", "parquet"], typer.Option("--format", help="One workbook, or a folder of files")
    ] = "xlsx",
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="[default: named after the run]")] = None,
) -> "Document":
    """Write a run's tables as Excel, CSV or Parquet."""
    from lossflow.pipeline import reporting

    store = store_of(config)
    return _exported(store, run, lambda run_id: reporting.export_run(store, run_id, kind, out))


@command(show.rows)
def sql(
    query: Annotated[str | None, typer.Argument(help="One SELECT [default: list the views and tables]")] = None,
) -> "Document":
    """Query the store, read-only."""
    from lossflow.analysis.answers import rows_of
    from lossflow.store.tables import TABLES, VIEWS

    if query is None:
        meanings = {name: view.meaning for name, view in VIEWS.items()} | {
            name: table.meaning for name, table in TABLES.items()
        }
        return {
            "columns": ["name", "meaning"],
            "rows": [{"name": name, "meaning": meaning} for name, meaning in meanings.items()],
        }
    frame = lossflow.sql(query)
    text = json.dumps(rows_of(frame), default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    return {"columns": list(frame.columns), "rows": json.loads(text, parse_constant=str)}


@command()
def backup(
    config: Path | None,
    target: Annotated[
        Path | None, typer.Argument(metavar="[FILE|DIR]", help="A new file, or a folder [default: the current one]")
    ] = None,
) -> "Backup":
    """Write the whole workspace to one verified file. The service may go on running."""
    from lossflow.operations.backup import back_up
    from lossflow.workspace import Workspace

    return back_up(Workspace.at(), target, config)


@command()
def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A backup")],
    head: Head = None,
    check: Annotated[bool, typer.Option("--check", help="Only verify the backup")] = False,
    despite_problems: Annotated[
        bool, typer.Option("--despite-problems", help="Restore even a workspace that fails verification")
    ] = False,
) -> "Backup":
    """Verify a backup, and make a workspace from it in a new or empty folder."""
    from lossflow.operations import backup as backups
    from lossflow.workspace import Workspace

    if check:
        return backups.check(file, head)
    return backups.restore(file, Workspace.at(), head, despite_problems=despite_problems)
