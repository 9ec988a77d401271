"""A refusal prints each cause once, and keeps every row for programs."""

import pytest
from helpers import PARAMS, book

import lossflow
from lossflow.errors import InputError, Problem


def test_many_faults_of_a_column_with_one_remedy_are_one_line():
    problems = [Problem(f"{row} is too large", "Correct the cell", "a.csv", row, "pd") for row in range(2, 2002)]
    error = InputError([*problems, Problem("is blank", "Fill it in", "a.csv", 9, "lgd")])
    assert str(error).splitlines() == [
        "a.csv, row 2, column 'pd': 2 is too large. Correct the cell. Likewise in rows 3, 4, 5, 6, 7 and 1,994 more.",
        "a.csv, row 9, column 'lgd': is blank. Fill it in.",
    ]
    assert len(error.problems) == 2001


def test_a_few_faults_and_those_of_no_row_are_each_named():
    cells = [Problem(f"'{text}' is no number", "Correct it", "a.csv", row, "pd") for row, text in enumerate("xyx", 2)]
    keys = [Problem(f"there is no key '{key}'", "Remove it") for key in "abcde"]
    lines = str(InputError([*cells, *keys])).splitlines()
    assert lines[0] == "a.csv, row 2, column 'pd': 'x' is no number. Correct it. Also in row 4."
    assert len(lines) == 2 + len(keys)


def test_a_misspelt_key_is_offered_one_of_its_own_section():
    with pytest.raises(InputError, match="did you mean 'engines'"):
        lossflow.load(book(1, 0.01), PARAMS, config={"enginse": ["vasicek"]})
