"""Typed results, their documents, and the notes that they carry."""

import copy
import json
import pickle
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest

from lossflow.notes import gathered, new_kinds, reading, warning
from lossflow.records import NotedRecord


@dataclass(frozen=True)
class Line:
    amount: float
    remark: str | None = None


@dataclass(frozen=True, eq=False)
class Statement(NotedRecord):
    lines: tuple[Line, ...]
    total: float | None


STATEMENT = Statement((Line(np.float64(2)),), None, notes=(reading("unit", "In percent."), warning("thin", "Thin.")))


def test_a_record_is_its_document():
    assert json.loads(json.dumps(STATEMENT)) == {
        "lines": [{"amount": 2.0}],
        "total": None,
        "warnings": ["Thin."],
        "readings": ["In percent."],
        "notes": [
            {"code": "unit", "weight": "reading", "message": "In percent.", "part": None},
            {"code": "thin", "weight": "warning", "message": "Thin.", "part": None},
        ],
    }
    with pytest.raises(FrozenInstanceError):
        STATEMENT.total = 3


@pytest.mark.parametrize(
    "again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: Statement.from_dict(x.to_dict())]
)
def test_a_record_comes_back_whole(again):
    other = again(STATEMENT)
    assert (other, other.lines, other.warnings[0].code) == (STATEMENT, (Line(2),), "thin")


def test_a_document_without_codes_keeps_its_warnings():
    [note] = Statement.from_dict({"lines": [], "total": 1, "warnings": ["Thin."]}).notes
    assert (note, note.code, note.weight) == ("Thin.", "uncoded", "warning")


def test_notes_say_which_part_they_are_about():
    shared, own = warning("thin", "Thin."), warning("coarse", "Coarse.")
    notes = gathered({"base": [shared], "stressed": [shared, own]})
    assert [(note, note.part) for note in notes] == [("Thin.", None), ("Coarse.", "stressed")]
    others = [warning("thin", "Thinner."), warning("rare", "Rare."), warning("rare", "Rarer.")]
    assert new_kinds(others, notes, "between") == ("Rare.",)
