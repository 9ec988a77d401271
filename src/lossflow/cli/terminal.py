"""Plain text for the terminal. It has no markup for a user's text to break into."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import typer

from lossflow.reports.formats import NOTHING, printable, significant, words

_NUMERIC = re.compile(rf"[-+−±]?[\d.,]+( ?[a-z%×]{{0,2}}| to .*| ± .*)|{NOTHING}|")


def say(*lines: str) -> None:
    for line in lines:
        # A console that lacks the typographic minus must not drop the sign.
        typer.echo(printable(line).replace("−", "-").replace("–", "-"))


def cell(value: Any) -> str:
    if isinstance(value, float):
        return significant(value, 4)
    return NOTHING if value is None else " ".join(str(value).split())


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[cell(value) for value in row] for row in rows]
    columns = []
    for header, *values in zip(headers, *cells, strict=True):
        width, numeric = max(map(len, (header, *values))), all(map(_NUMERIC.fullmatch, values))
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in (header, "-" * width, *values)])
    say(*("  ".join(line).rstrip() for line in zip(*columns, strict=True)), "")


def listing(rows: Sequence[Mapping[str, Any]], keys: Sequence[str] = ()) -> None:
    if rows:
        keys = keys or list(rows[0])
        table([words(key) for key in keys], ([row.get(key) for key in keys] for row in rows))


def warnings(messages: Iterable[str]) -> None:
    say(*(f"Warning: {message}" for message in dict.fromkeys(messages)))
