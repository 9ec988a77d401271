"""Commands that set lossflow up, and check an installation."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lossflow.cli import show
from lossflow.cli.app import command
from lossflow.errors import InputError

if TYPE_CHECKING:
    from lossflow.records import Document


def _written(document: "Document") -> Iterator[str]:
    yield from (f"{verb} {path}" for verb in ("Wrote", "Kept") for path in document[verb.lower()])
    if "files" not in document:
        return
    for file in document["files"]:
        name = Path(file["location"]).name
        yield (
            f"{name} is taken as {file['kind']}: {file['reason']}."
            if file["kind"]
            else f"{name} is not used: {file['reason']}."
        )
        yield from (f"  Still refused: {line}" for line in file["problems"])
    standings = [item["standing"] for item in document["advice"]]
    yield (
        f"In {document['settings']}, check what is marked GUESS ({standings.count('guess')}), "
        f"and answer what is marked QUESTION ({standings.count('question')})."
    )
    if not document["in_force"]:
        yield "These are not the workspace's settings: pass the file with --config, or copy from it."


@command(_written)
def init(
    from_: Annotated[
        list[str] | None, typer.Option("--from", metavar="FILE...", help="Draft the settings from your own files")
    ] = None,
    more_files: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write that draft [default: the workspace's settings]")
    ] = None,
) -> "Document":
    """Write a commented settings file, input templates and Prefect's deployments into the workspace."""
    from lossflow.operations.initialise import initialise
    from lossflow.workspace import Workspace

    if (more_files or out) and not from_:
        raise InputError("no files to draft the settings from are given", "Name them after --from")
    workspace = Workspace.at()
    drafted: Document = {}
    files: dict[Path, bool] = {}
    if from_:
        from lossflow.operations.drafting import write_draft
        from lossflow.records import plain

        path, draft = write_draft([*from_, *(more_files or [])], workspace, out)
        files[path] = True
        in_force = path.resolve() == workspace.settings.resolve()
        drafted = {
            "settings": str(path),
            "in_force": in_force,
            "files": plain(draft.files),
            "advice": plain(draft.advice),
        }
    if out is None:
        files = initialise(workspace) | files
    listed = {key: [str(path) for path, new in files.items() if new == (key == "wrote")] for key in ("wrote", "kept")}
    return listed | drafted


@command(show.selftest)
def selftest() -> "Document":
    """Recompute the papers' published figures on this installation."""
    from lossflow.operations import selftest as published

    return published.selftest()
