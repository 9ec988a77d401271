"""Rating maps, the order of a scale, and obligors whose loans differ."""

import numpy as np
import pandas as pd
import pytest
from books import SCALE, case
from helpers import MIXED, book, one_sector
from pytest import approx

import lossflow

NOTCHED = {"BBB": 0.002, "BBB-": 0.0035, "BB+": 0.005, "BB": 0.008}


def rated(ratings, scale, **settings):
    frame = book(np.full(len(ratings), 100.0), 0, rating=ratings).drop(columns="pd")
    return lossflow.load(frame, one_sector(0.5, 0.2), config={"portfolio": {"ratings": scale, **settings}})


def codes(result):
    return {note.code for note in result.notes}


def test_a_map_changes_neither_a_pd_nor_where_a_downgrade_starts():
    position = rated(["BBB-", "Baa3", "seven"], NOTCHED, rating_map={"BBB-": "BBB", "seven": "BB+"})
    assert position.book.pd.tolist() == [0.0035, 0.0035, 0.005]
    assert position.portfolio.loans.rating.tolist() == ["BBB", "BBB", "BB+"]
    assert "rating_map_keeps_pd" in codes(position)
    assert lossflow.stress(position, downgrade=1).stressed.expected_loss == approx(0.5 + 0.5 + 0.8)


@pytest.mark.parametrize(
    ("scale", "start", "notches", "grade", "pd_after"),
    [
        ({"A": 0.0005, "BBB": 0.002, "NR": 0.003, "WR": 0.004, "BB": 0.01}, "BBB", 1, "BB", 0.01),
        ({"BBB": 0.002, "Baa2": 0.0021, "BB": 0.01, "Ba2": 0.011}, "BBB", 1, "BB", 0.01),
        ({"BBB": 0.002, "Baa2": 0.0021, "BB": 0.01, "Ba2": 0.011}, "Baa2", 1, "Ba2", 0.011),
        ({"AAA": 0.0001, "Aaa": 0.0002, "AA": 0.0003, "Aa2": 0.0004}, "Aaa", 1, "Aa2", 0.0004),
        ({"A": 0.001, "AA": 0, "AAA": 0}, "AAA", 1, "AA", 0),
        ({"A+": 0.0006, "A": 0.0005, "A-": 0.0007}, "A+", 1, "A", 0.0006),
        ({"A+": 0.0006, "A": 0.0005, "A-": 0.0007}, "A", 1, "A-", 0.0007),
        ({"A+": 0.0004, "A": 0.0008, "A-": 0.0007}, "A+", 2, "A-", 0.0008),
        ({"BB": 0.01, "B-": 0.08, "Cs": 0.3, "D": 1}, "BB", 5, "Cs", 0.3),
        ({"BB": 0.01, "other": 0.02, "B": 0.05, "SD": 0.9}, "BB", 2, "B", 0.05),
        ({"3": 0.02, "2b": 0.01, "2a": 0.01, "1": 0.001}, "1", 2, "2a", 0.01),
        ({"C": 0.001, "B": 0.01, "A": 0.05, "D": 0.2}, "B", 2, "D", 0.2),
    ],
)
def test_the_ladder(scale, start, notches, grade, pd_after):
    loans = lossflow.stress(rated([start], scale), downgrade=notches).stressed.position.loans
    assert (loans.rating.iloc[0], loans.pd.iloc[0]) == (grade, approx(pd_after))


def test_a_downgrade_says_who_could_not_move():
    found = lossflow.stress(rated(["A", "NR", "B", "BB"], {"A": 0.02, "BB": 0.01, "NR": 0.03, "B": 0.05}), downgrade=1)
    assert found.stressed.expected_loss == approx(2 + 3 + 5 + 5)
    named = {note.code: note.split("'")[-2] for note in found.warnings if note.code.startswith("downgrade")}
    assert named == {"downgrade_keeps_pd": "o0", "downgrade_unrated": "o1", "downgrade_at_bottom": "o2"}


@pytest.mark.parametrize(
    ("ratings", "scale", "worst", "code"),
    [
        (["BBB", "BB", "A"], SCALE, "BB", "ratings_differ"),
        (["Baa1", "BBB-", "A"], {}, "BBB-", "ratings_differ"),
        (["gold", "bronze", "silver"], {"gold": 0.01, "silver": 0.01, "bronze": 0.01}, "bronze", "ratings_differ"),
        (["9", "10", "2"], {}, "10", "ratings_differ"),
        (["", "A", "NR"], SCALE, "A", "rating_from_other_loans"),
    ],
)
def test_an_obligor_has_the_worst_rating_of_its_loans(ratings, scale, worst, code):
    for turn in range(3):
        frame = book(np.ones(3), 0.01, obligor_id="x", rating=np.roll(ratings, turn))
        position = lossflow.load(frame, {}, config={"portfolio": {"ratings": scale}})
        assert position.book.ratings[position.book.rating[0]] == worst
        assert codes(position) & {"ratings_differ", "rating_from_other_loans"} == {code}


def test_the_largest_sector_is_that_of_the_sum_of_loans():
    config = {"portfolio": {"sector_conflict": "largest"}}
    for ead, sectors, largest in (([60.0, 60, 100], "bba", "b"), ([0.1, 0.2, 0.3], "bba", "a"), ([1.0, 1], "cb", "b")):
        position = lossflow.load(book(ead, 0.01, list(sectors), obligor_id="x"), MIXED, config=config)
        assert position.portfolio.obligors.sector.tolist() == [largest]


def test_weighted_pds_without_exposure():
    config = {"portfolio": {"pd_conflict": "weighted"}}
    secured = book([300.0, 100], [0.01, 0.05], lgd=0, obligor_id="x")
    assert lossflow.load(secured, MIXED, config=config).book.pd == approx([0.02])
    assert lossflow.load(secured.assign(ead=0), MIXED, config=config).book.pd == approx([0.05])


def test_the_spelling_of_a_name_does_not_depend_on_row_order():
    frame = book(np.ones(2), 0.01, ["retail", "Retail"], collateral=["land", "LAND"])
    for rows in (frame, frame[::-1]):
        read = lossflow.load(rows, {}).book
        assert (read.sectors, read.collateral_types) == (("Retail",), ("LAND",))


def with_ties(seed):
    """Loans of equal size, and an obligor's loans in different or no ratings at one PD."""
    drawn = case(seed, 30, having=["several_loans", "sector_conflict"], without=["loan_ids", "loadings"])
    rng = np.random.default_rng(seed)
    loans = drawn.loans
    is_further = loans.obligor_id.duplicated()
    loans = loans.assign(
        ead=loans.ead.where(loans.ead == 0, rng.choice([100.0, 200.0], len(loans))),
        lgd=loans.lgd.where(loans.lgd == 0, 0.3),
        rating=loans.rating.mask(is_further, rng.choice([*SCALE, ""], len(loans))),
    )
    return drawn.edited(loans=loans)


@pytest.mark.parametrize("seed", range(6))
def test_neither_row_order_nor_splitting_a_loan_changes_a_figure(seed):
    drawn = with_ties(seed)
    split = drawn.loans.iloc[::3].assign(ead=lambda loans: loans.ead / 2)
    other = pd.concat([drawn.loans.drop(split.index), split, split]).sample(frac=1, random_state=seed)

    def figures(position):
        stressed = lossflow.stress(position, engine="migration-analytic", downgrade=1, sectors=["a"]).stressed
        obligors = position.portfolio.obligors.sort_values("obligor_id")
        return [stressed.expected_loss, stressed.unexpected_loss, *position.book.pd[obligors.index]], [*obligors.sector]

    numbers, sectors = figures(drawn.load())
    # Only the order of sums differs.
    assert figures(drawn.edited(loans=other).load()) == (approx(numbers, rel=1e-9), sectors)


@pytest.mark.parametrize(
    "grades",
    [
        ["A+", "A", "B+", "B", "C+", "C", "C-"],
        ["AAA", "AA (high)", "AA", "AA (low)", "A (high)", "A", "A (low)", "BBB (high)", "BBB", "BBB (low)", "BB"],
    ],
)
def test_a_notch_is_the_next_grade_on_scales_that_borrow_the_agencies_letters(grades):
    scale = {grade: 0.001 * (place + 1) for place, grade in enumerate(grades)}
    found = lossflow.stress(rated(grades, scale), downgrade=1)
    assert found.stressed.position.loans.rating.tolist() == [*grades[1:], grades[-1]]
    assert "two_ladders" not in codes(found)


def test_a_scale_of_two_ladders_says_so():
    found = lossflow.stress(rated(["BBB", "low"], NOTCHED | {"low": 0.003, "high": 0.02}), downgrade=1)
    assert found.stressed.position.loans.rating.tolist() == ["BBB-", "high"]
    assert "two_ladders" in codes(found)
