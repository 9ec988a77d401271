"""The figures that a release corrected. A replay of an older run names those that could move it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from lossflow.analysis.calculation import Position


@dataclass(frozen=True)
class Correction:
    """One corrected kind of figure.

    `moves` are the parts of a run that it can reach, as a replay names them, and `applies` says whether a run's
    book and settings have what it needs.
    """

    name: str
    release: str
    description: str
    moves: tuple[str, ...]
    applies: Callable[[Position], bool]


CORRECTIONS: list[Correction] = []


def corrections_since(release: str, position: Position, moved: Iterable[str]) -> list[Correction]:
    """Those made after a run's release that apply to it, and can reach one of the parts that `moved`."""
    parts = set(moved)
    return [
        correction
        for correction in CORRECTIONS
        if _numbers(correction.release) > _numbers(release)
        and parts.intersection(correction.moves)
        and correction.applies(position)
    ]


def _numbers(release: str) -> tuple[int, ...]:
    return tuple(int(part) for part in release.split(".") if part.isdigit())


def markdown_table() -> str:
    rows = [f"| {item.release} | `{item.name}` | {item.description} |" for item in CORRECTIONS]
    return "\n".join(["| Release | Correction | What moves |", "| --- | --- | --- |", *rows]) + "\n"


if __name__ == "__main__":
    print(markdown_table(), end="")
