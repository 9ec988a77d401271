"""Ids decide which loans default together. All data here is synthetic."""

import numpy as np
import pytest
from helpers import HEAD, PARAMS, book, codes, refusal
from pytest import approx

import lossflow


def with_ids(ids, column="obligor_id"):
    return book(np.full(len(ids), 100.0), 0.02, **{column: ids})


@pytest.mark.parametrize("column", ["obligor_id", "loan_id"])
@pytest.mark.parametrize(
    "ids",
    [
        ["4.71101E+11"] * 99 + ["4.71102E+11"],
        ["A7", "1,2346E+17"],
        ["A7", "########"],
        np.array([2.0**53, 2.0**54]),
        np.array([20_000_001, 20_000_002], dtype=np.float32),
        ["471100000000001000", "471100000000001000", "471100000000002000"],
    ],
    ids=["exponent", "comma", "hashes", "double", "single", "zeros"],
)
def test_rounded_ids_are_one_fault_that_no_quarantine_takes(read, ids, column):
    [message] = refusal(read, with_ids(ids, column), quarantine=0.9).splitlines()
    assert "lost digits" in message


@pytest.mark.parametrize(
    "ids", [["12345E109", "1E5"], ["4.71100000001E+11"], np.array([2**62, 2**62 + 1]), np.array([1e15 + 1, 1e15 + 2])]
)
def test_ids_that_only_look_rounded(read, ids):
    assert len(read(with_ids(ids)).book) == len(ids)


def test_long_ids_that_do_end_in_zeros(read):
    loans = with_ids(["471100000000001000", "471100000000001000", "471100000000002000"])
    assert "portfolio.ids_are_exact" in refusal(read, loans)
    assert len(read(loans, ids_are_exact=True).book) == 2


def test_a_tape_without_ids_has_an_obligor_a_row():
    named = book(np.full(200, 100.0), 0.02, lgd=0.5)
    bare = lossflow.calc(named.drop(columns="obligor_id"), PARAMS)
    assert bare.levels == lossflow.calc(named, PARAMS).levels
    assert "obligor_per_row" in codes(bare.warnings)


def test_the_setting_makes_each_row_an_obligor_and_a_filled_id_warns(read):
    text = "name,ead,lgd,pd,sector\nTerm loan,1,0.4,0.01,a\nTerm loan,2,0.4,0.01,a\n"
    assert len(read(text).book) == 1
    by_row = read(text, obligor_per_row=True)
    assert (by_row.loans.obligor_id.tolist(), by_row.warnings) == (["row 2", "row 3"], ())
    assert codes(read(text, ignore=["name"], fill={"obligor_id": "x"}).warnings) == ["obligors_merged"]


@pytest.mark.parametrize("columns", [{}, {"loan_id": ["1", "2"]}])
def test_a_deal_without_ids_joins_no_obligor_of_the_book(columns):
    loans = book([100.0, 200.0], 0.02).drop(columns="obligor_id")
    held = loans.assign(obligor_id=["1", "2"]) if columns else loans
    deal = lossflow.whatif(lossflow.load(held, PARAMS), add=loans.assign(**columns))
    four_obligors = lossflow.calc(book([100.0, 200.0] * 2, 0.02), PARAMS)
    assert deal["after"]["unexpected_loss"] == approx(four_obligors.unexpected_loss)


def test_a_comparison_of_tapes_without_ids_says_how_it_pairs_them():
    tape = lossflow.load(book([100.0, 200.0], 0.02).drop(columns="obligor_id"), PARAMS)
    assert "paired_by_row" in codes(lossflow.compare(tape, tape, engine="vasicek").notes)


def test_a_placeholder_that_joins_strangers_is_a_warning(read):
    assert codes(read(f"{HEAD}N/A,1,0.4,0.01,a\nN/A,2,0.4,0.01,a\nx,2,0.4,0.01,a\n").warnings) == ["placeholder_id"]
    assert read(with_ids(["0", "0", "1"])).warnings == ()
