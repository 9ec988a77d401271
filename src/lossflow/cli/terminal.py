"""Plain text for the terminal. It has no markup for a user's text to break into."""

from __future__ import annotations

import typer

from lossflow.reports.formats import printable


def say(*lines: str) -> None:
    for line in lines:
        # A console that lacks the typographic minus must not drop the sign.
        typer.echo(printable(line).replace("−", "-").replace("–", "-"))
