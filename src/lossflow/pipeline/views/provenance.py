"""Where a run or a calibration came from."""

from __future__ import annotations

from dataclasses import dataclass

from lossflow.records import Document, typed
from lossflow.schemas.gates import Outcome


def file_name(path: str) -> str:
    """The last part of a path, which may have been stored on another operating system."""
    return path.replace("\\", "/").split("/")[-1]


@dataclass(frozen=True)
class InputFile:
    role: str
    location: str
    sha256: str
    selection: str | None

    @property
    def name(self) -> str:
        """A URL in full, and a file without its folder. A database's table or query follows."""
        place = self.location if "://" in self.location else file_name(self.location)
        return f"{place}, {self.selection}" if self.selection else place


@dataclass(frozen=True)
class AttemptView:
    """The start of a flow. `settings` stays as it was stored, since the page prints it in full."""

    started_by: str
    started_at: str
    trigger: str
    prefect_run: str | None
    environment: dict[str, str | None]
    settings: Document
    checks: tuple[Outcome, ...]

    @property
    def report_note(self) -> str | None:
        """What the settings ask to have printed under the page's title."""
        note: str | None = self.settings["report"]["note"]
        return note


@dataclass(frozen=True)
class Lineage:
    """The attempt, the files that it rests on, and the record of the audit chain that stored its result."""

    attempt: AttemptView
    inputs: tuple[InputFile, ...]
    record: int
    hash: str


def read_lineage(stored: Document) -> Lineage:
    """Of a stored run or calibration. A run's inputs are followed by those of its calibration."""
    inputs = [*stored["attempt"]["inputs"], *stored.get("calibration_inputs", ())]
    return Lineage(
        attempt=typed(AttemptView, stored["attempt"]),
        inputs=tuple(typed(InputFile, given) for given in inputs),
        record=stored["record"],
        hash=stored["hash"],
    )
