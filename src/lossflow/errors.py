"""The errors that lossflow raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

PROBLEMS_SHOWN = 50
ROWS_SHOWN = 5
# Up to this many wordings of one cause are each printed, since each names a value to look for.
MESSAGES_OF_A_CAUSE = 3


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
        lines = by_cause(self.problems)
        if (hidden := len(lines) - PROBLEMS_SHOWN) > 0:
            lines[PROBLEMS_SHOWN:] = [f"... and {hidden:,} more. `lossflow validate --json` lists them all."]
        return "\n".join(lines)


def by_cause(problems: Iterable[Problem]) -> list[str]:
    """A line for each cause: a fault that many rows share, or many faults of a column that need one remedy."""
    causes: dict[tuple[str | None, ...], dict[str, list[Problem]]] = {}
    for problem in problems:
        is_of_a_cell = problem.row is not None and problem.remedy is not None
        cause = (problem.source, problem.column, problem.remedy, None if is_of_a_cell else problem.message)
        causes.setdefault(cause, {}).setdefault(problem.message, []).append(problem)
    lines = []
    for by_message in causes.values():
        groups = list(by_message.values())
        if len(groups) > MESSAGES_OF_A_CAUSE:
            lines.append(_line([problem for group in groups for problem in group], "Likewise in"))
        else:
            lines += [_line(group, "Also in") for group in groups]
    return lines


def _line(alike: list[Problem], joining: str) -> str:
    others = sorted({problem.row for problem in alike if problem.row} - {alike[0].row})
    if not others:
        return str(alike[0])
    more = f" and {len(others) - ROWS_SHOWN:,} more" if len(others) > ROWS_SHOWN else ""
    return f"{alike[0]} {joining} row{'s' * (len(others) > 1)} {', '.join(map(str, others[:ROWS_SHOWN]))}{more}."


class ArgumentError(InputError, TypeError):
    """A function was called with an argument that is missing, unknown or of the wrong kind."""
