"""The errors that lossflow raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import Any

PROBLEMS_SHOWN = 50


class LossflowError(Exception):
    """A failure whose message is meant for the user."""


class NumericalError(LossflowError):
    """A computation could not prove its own accuracy, so it gives no figure."""


class StoreError(LossflowError):
    """The workspace could not be read or written."""


class TransientError(LossflowError):
    """A fault that may pass by itself, such as a server that does not answer."""


@dataclass(frozen=True)
class Problem:
    """One fault in an input. Rows count as in a spreadsheet: the file's first row is 1."""

    message: str
    remedy: str | None = None
    source: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        place = [self.source, self.row and f"row {self.row}", self.column and f"column '{self.column}'"]
        where = ", ".join(part for part in place if part)
        text = f"{where}: {self.message}" if where else self.message
        return f"{text}. {self.remedy}." if self.remedy else f"{text}."

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class InputError(LossflowError, ValueError):
    """An input or option was refused. `problems` holds every fault found."""

    def __init__(self, problems: str | Iterable[Problem], remedy: str | None = None, **place: Any) -> None:
        self.problems = (Problem(problems, remedy, **place),) if isinstance(problems, str) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        alike: dict[Problem, list[int]] = {}
        for problem in self.problems:
            alike.setdefault(replace(problem, row=None), []).append(problem.row or 0)
        lines = []
        for problem, rows in islice(alike.items(), PROBLEMS_SHOWN):
            others = ", ".join(map(str, rows[1:6])) + (f" and {len(rows) - 6:,} more" if len(rows) > 6 else "")
            lines.append(str(replace(problem, row=rows[0])) + (f" Also in rows {others}." if any(rows[1:]) else ""))
        if hidden := len(alike) - len(lines):
            lines.append(f"... and {hidden:,} more. `lossflow validate --json` lists them all.")
        return "\n".join(lines)


class ArgumentError(InputError, TypeError):
    """A function was called with an argument that is missing, unknown or of the wrong kind."""
