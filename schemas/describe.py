"""The settings, listed from their own model: for the commented template and for the manual."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from lossflow.schemas.inputs import Reading, TableFile
from lossflow.schemas.settings import Settings

# What `init` writes in place of a default. The default itself keeps the figures of settings that already exist.
RECOMMENDED = {("calibration", "lgd_follows_defaults"): True}


class Setting(NamedTuple):
    """`default` is YAML, and None for a heading."""

    path: tuple[str, ...]
    default: str | None
    meaning: str
    choices: tuple[str, ...] = ()


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _within(argument)


def describe(model: type[BaseModel] = Settings, path: tuple[str, ...] = (), *, deep: bool = False) -> Iterator[Setting]:
    """Each key in order. `deep` also opens sections that are lists, or are unset by default."""
    for name, field in model.model_fields.items():
        parts = list(_within(field.annotation))
        inner = next(
            (x for x in parts if isinstance(x, type) and issubclass(x, BaseModel) and x is not TableFile), None
        )
        if inner and (deep or inner is field.annotation):
            yield Setting((*path, name), None, field.description or "")
            yield from describe(inner, (*path, name), deep=deep)
        else:
            default = (
                ""
                if field.is_required()
                else json.dumps(to_jsonable_python(field.get_default(call_default_factory=True)))
            )
            yield Setting(
                (*path, name), default, field.description or "", tuple(x for x in parts if isinstance(x, str))
            )


def commented_template() -> str:
    lines = ["# lossflow's settings. A line that opens with `# ` gives the default: remove that to change it."]
    for path, default, meaning, choices in describe():
        indent, note = "  " * (len(path) - 1), ". ".join(filter(None, (meaning, ", ".join(choices))))
        line = f"{indent}{path[-1]}:" if default is None else f"{indent}# {path[-1]}: {default}"
        if path in RECOMMENDED:
            line = f"{indent}{path[-1]}: {json.dumps(RECOMMENDED[path])}"
        lines += [""] * (len(path) == 1) + [f"{line:<44}  # {note}" if note else line]
    return "\n".join(lines) + "\n"


def markdown_tables() -> str:
    """A table for each top-level section."""
    tables: dict[str, list[str]] = {"Top level": []}
    shared = set(Reading.model_fields)
    for path, default, meaning, choices in (*describe(deep=True), *describe(Reading, ("Reading a table",))):
        if default is None or (path[0] in ("portfolio", "history") and path[-1] in shared):
            continue
        note = ". ".join(filter(None, (meaning, ", ".join(f"`{choice}`" for choice in choices))))
        shown = {"": "required", "null": "unset"}.get(default, f"`{default}`")
        tables.setdefault(path[0] if path[1:] else "Top level", []).append(
            f"| `{'.'.join(path[1:] or path)}` | {shown} | {note} |"
        )
    head = "| Key | Default | Meaning |\n| --- | --- | --- |\n"
    return "\n".join(f"## {title}\n\n{head}" + "\n".join(rows) + "\n" for title, rows in tables.items())


if __name__ == "__main__":
    print(markdown_tables(), end="")
