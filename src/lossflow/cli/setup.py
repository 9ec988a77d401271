"""Commands that set lossflow up, and check an installation."""

from typing import TYPE_CHECKING

from lossflow.cli import show
from lossflow.cli.app import command

if TYPE_CHECKING:
    from lossflow.records import Document


@command(lambda document: [f"{verb} {path}" for verb in ("Wrote", "Kept") for path in document[verb.lower()]])
def init() -> "Document":
    """Write a commented settings file and input templates into the workspace."""
    from lossflow.operations.initialise import initialise
    from lossflow.workspace import Workspace

    files = initialise(Workspace.at())
    return {key: [str(path) for path, new in files.items() if new == (key == "wrote")] for key in ("wrote", "kept")}


@command(show.selftest)
def selftest() -> "Document":
    """Recompute the papers' published figures on this installation."""
    from lossflow.operations import selftest as published

    return published.selftest()
