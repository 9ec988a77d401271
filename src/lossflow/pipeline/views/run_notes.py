"""Where on a run's page each note stands. Every result carries the notes of its parts, and the page says each once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lossflow.ingest.documents import CALIBRATION
from lossflow.models.core.results import Result
from lossflow.notes import UNCODED, Note, Notes, as_notes, distinct, notes_from, of_weight
from lossflow.pipeline.loading import NOTES_SECTION
from lossflow.records import Document


@dataclass(frozen=True)
class EngineNote:
    note: Note
    engines: tuple[str, ...]


@dataclass(frozen=True)
class RunNotes:
    """The notes of a run's position and engines.

    Attributes
    ----------
    attention
        The run's own warnings, then its calibration's, then those of the headline engine.
    readings
        How the settings, the parameters and the portfolio were read.
    of_engines
        What the engines add to those.
    """

    attention: Notes
    readings: Notes
    of_engines: tuple[EngineNote, ...]
    engine_codes: frozenset[str]

    def added(self, notes: Iterable[Note]) -> Notes:
        """Those of a section's notes that the page has nowhere else."""
        said = {*self.attention, *self.readings, *(entry.note for entry in self.of_engines)}
        return tuple(note for note in distinct(notes) if note not in said)

    def by_novelty(self, notes: Iterable[Note]) -> tuple[Notes, Notes]:
        """Those that a section adds: first of new kinds, then of kinds that an engine gives on the book itself."""
        added = self.added(notes)
        familiar = tuple(note for note in added if note.code in self.engine_codes)
        return tuple(note for note in added if note not in familiar), familiar


def read_run_notes(run: Document, headline: Result, results: Sequence[Result]) -> RunNotes:
    # lossflow 0.1 stored no such section.
    position_notes = distinct(notes_from(run["sections"].get(NOTES_SECTION, {})), notes_from(run["summary"]))
    # The column `warnings` has only the texts. The position's notes know which of them are the calibration's.
    calibrations = [note for note in of_weight(position_notes, "warning") if _is_calibrations(note)]
    own = [note for note in as_notes(run["warnings"], "warning") if note not in calibrations]
    attention = distinct(own, calibrations, headline.warnings)
    readings = of_weight(position_notes, "reading")
    codes = frozenset(note.code for result in results for note in result.notes) - {UNCODED}
    return RunNotes(attention, readings, _engine_notes(results, said={*attention, *readings}), codes)


def _is_calibrations(note: Note) -> bool:
    return note.part is not None and note.part.startswith(CALIBRATION)


def _engine_notes(results: Sequence[Result], said: set[Note]) -> tuple[EngineNote, ...]:
    engines: dict[Note, list[str]] = {}
    for result in results:
        for note in result.notes:
            if note not in said:
                engines.setdefault(note, []).append(result.engine)
    return tuple(EngineNote(note, tuple(names)) for note, names in engines.items())
