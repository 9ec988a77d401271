"""Readings and warnings, which travel with a figure from where they arise to where it is shown."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

Weight = Literal["reading", "warning"]
# The code of a note that came as plain text: from a caller, or from a record that stored no codes.
UNCODED = "uncoded"


class Note(str):
    """A sentence for the reader, with a code for programs.

    Attributes
    ----------
    code : str
        Names the kind of note. It stays the same from release to release, while the wording may not.
    weight : {"reading", "warning"}
        A reading says how an input was understood. A warning says why a figure may mislead.
    part : str or None
        The part of a result that it is about, such as the stressed book. None stands for the whole.
    """

    code: str
    weight: Weight
    part: str | None

    def __new__(cls, message: str, code: str = UNCODED, weight: Weight = "warning", part: str | None = None) -> Self:
        note = super().__new__(cls, message)
        note.code = code
        note.weight = weight
        note.part = part
        return note

    @property
    def message(self) -> str:
        return str(self)

    def about(self, part: str) -> Note:
        """The same note, as one about a part of a larger result."""
        return Note(self, self.code, self.weight, f"{part}, {self.part}" if self.part else part)

    def prefixed(self, source: str) -> Note:
        """The same note, opening with the name of its file."""
        return Note(f"{source}: {self}", self.code, self.weight, self.part)

    def to_dict(self) -> dict[str, str | None]:
        return {"code": self.code, "weight": self.weight, "message": self.message, "part": self.part}


Notes = tuple[Note, ...]


def reading(code: str, message: str) -> Note:
    return Note(message, code, "reading")


def warning(code: str, message: str) -> Note:
    return Note(message, code, "warning")


def as_notes(texts: Iterable[str], weight: Weight) -> Notes:
    return tuple(text if isinstance(text, Note) else Note(text, UNCODED, weight) for text in texts)


def of_weight(notes: Iterable[Note], weight: Weight) -> Notes:
    return tuple(note for note in notes if note.weight == weight)


def distinct(*groups: Iterable[Note]) -> Notes:
    """All the notes in order, each sentence once."""
    return tuple(dict.fromkeys(note for group in groups for note in group))


def gathered(parts: Mapping[str, Iterable[Note]]) -> Notes:
    """The notes of a result's parts. One that only some of the parts have is marked with their names."""
    holders: dict[Note, list[str]] = {}
    for part, notes in parts.items():
        for note in distinct(notes):
            holders.setdefault(note, []).append(part)
    return tuple(
        note if len(names) == len(parts) else note.about(" and ".join(names)) for note, names in holders.items()
    )


def new_kinds(notes: Iterable[Note], known: Iterable[Note], part: str) -> Notes:
    """The first note of each code that is not yet known: for the many books that a search or a split evaluates."""
    known_codes = {note.code for note in known}
    first_of_code: dict[str, Note] = {}
    for note in notes:
        if note.code not in known_codes:
            first_of_code.setdefault(note.code, note.about(part))
    return tuple(first_of_code.values())


def notes_document(notes: Notes) -> dict[str, list[Any]]:
    """The three keys under which every JSON document gives its notes."""
    return {
        "warnings": [note.message for note in of_weight(notes, "warning")],
        "readings": [note.message for note in of_weight(notes, "reading")],
        "notes": [note.to_dict() for note in notes],
    }


def notes_from(document: Mapping[str, Any]) -> Notes:
    """The notes of a document. One that lossflow 0.1 stored has only their texts."""
    if "notes" in document:
        return tuple(Note(**note) for note in document["notes"])
    return (*as_notes(document.get("readings", ()), "reading"), *as_notes(document.get("warnings", ()), "warning"))
