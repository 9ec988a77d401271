"""Advice as a commented settings file."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import yaml

from lossflow.ingest.advice import Advice

WIDTH = 118
MARKS = {"found": "", "guess": "GUESS: ", "question": "QUESTION: "}
LEGEND = (
    "A GUESS is in force: check it. A QUESTION is what only you can know: remove the `# ` before its setting, and put "
    "your answer in. The manual's Settings lists all the keys."
)


def as_settings(advice: Sequence[Advice], opening: Sequence[str]) -> str:
    """`opening` are the paragraphs of the comment at the top."""
    lines = [line for paragraph in (*opening, LEGEND) for line in _comment(paragraph, "")]
    return "\n".join([*lines, *_section(advice, 0)]) + "\n"


def _section(advice: Sequence[Advice], depth: int) -> Iterator[str]:
    indent = "  " * depth
    by_key: dict[str, list[Advice]] = {}
    for item in advice:
        by_key.setdefault(item.key[depth], []).append(item)
    for key, items in by_key.items():
        if not depth:
            yield ""
        if len(items[0].key) > depth + 1:
            yield f"{indent}{_flow(key)}:"
            yield from _section([item for item in items if len(item.key) > depth + 1], depth + 1)
            continue
        item = items[0]
        if item.reason:
            yield from _comment(MARKS[item.standing] + item.reason, indent)
        yield f"{indent}{'# ' * (item.standing == 'question')}{_flow(key)}: {_flow(item.value)}"


def _comment(text: str, indent: str) -> list[str]:
    """Wrapping also takes out any line break that a file's own text brought along."""
    words = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.wrap(
        words,
        WIDTH,
        initial_indent=f"{indent}# ",
        subsequent_indent=f"{indent}#   ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def _flow(value: Any) -> str:
    """A value on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_flow, value))}]"
    # Text that might be read as a number, or that spans lines, goes in quotes.
    needs_quotes = isinstance(value, str) and not (value[:1].isalpha() and value.isprintable())
    listed = yaml.safe_dump(
        [value], default_flow_style=True, default_style='"' if needs_quotes else None, allow_unicode=True, width=10**9
    )
    return listed.strip()[1:-1]
