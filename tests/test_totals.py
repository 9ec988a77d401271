"""No loan vanishes as a total, no total counts as a loan, and what was read is accounted for. The data is synthetic."""

import numpy as np
import pytest
from helpers import HEAD, book, codes, refusal
from hypothesis import given, settings
from hypothesis import strategies as st

import lossflow
from lossflow.ingest.tables import filling
from lossflow.ingest.tables.reconciliation import lines_shown

FILLED = {"fill": {"pd": 0.01, "lgd": 0.4, "sector": "a"}}


def lines(portfolio):
    return {name: (line.rows, line.ead) for name, line in lines_shown(portfolio.reconciliation).items()}


@pytest.mark.parametrize(
    ("name", "pd", "columns"),
    [
        ("Total SA", 0.015, {}),
        ("Energy Sum", 0.015, {}),
        ("Total", 0.005, {}),
        ("Total", 0.015, {"loan_id": ["L1", "L2", "L3", "L4"]}),
        ("a", 0.005, {}),
    ],
)
def test_a_loan_that_equals_those_above_it_stays(read, name, pd, columns):
    loans = book([5.0, 5.0, 10.0, 3.0], [0.01, 0.02, pd, 0.01], obligor_id=["x", "y", name, "z"], **columns)
    portfolio = read(loans)
    assert (lines(portfolio)["read"], lines(portfolio)["modelled"]) == ((4, 23), (4, 23))
    assert codes(portfolio.warnings) == ["loan_like_a_total"]
    assert read(loans, not_totals=[name.upper()]).notes == ()
    assert read(loans, exclude={"obligor_id": [name]}).loans.ead.tolist() == [5, 5, 3]


def test_an_obligors_loan_stays_whatever_its_product_is_called(read):
    text = f"product,{HEAD}Loan,x,5,0.4,0.01,a\nLoan,y,5,0.4,0.01,a\nTotal return swap,z,10,0.4,0.01,a\n"
    assert read(text).loans.ead.sum() == 20


@pytest.mark.parametrize(
    ("text", "given"),
    [
        (f"{HEAD}x,5,0.4,0.01,a\ny,5,0.4,0.02,a\nTotal,10,0.4,0.012,a\nz,3,0.4,0.01,a\n", {}),
        ("obligor_id,ead\nx,5\ny,5\nTotal SA,10\nz,3\n", FILLED),
        (f"{HEAD}x,5,0.4,0.01,a\ny,5,0.4,0.01,a\na,10,0.4,0.01,a\nz,3,0.4,0.01,a\n", {}),
    ],
)
def test_the_user_decides_where_the_evidence_is_split(read, text, given):
    label = text.splitlines()[3].split(",")[0]
    assert "portfolio.not_totals; if it is a total, in portfolio.totals" in refusal(read, text, **given)
    assert read(text, not_totals=[label], **given).loans.ead.sum() == 23
    assert read(text, totals=[label], **given).loans.ead.sum() == 13
    assert read(text, exclude={"obligor_id": [label]}, **given).loans.ead.sum() == 13


def test_a_loan_without_its_id_is_no_total_of_two_others(read):
    assert "row 4, column 'obligor_id'" in refusal(read, f"{HEAD}x,5,0.4,0.01,a\ny,5,0.4,0.01,a\n,10,0.4,0.01,a\n")


@pytest.mark.parametrize(
    "total",
    [
        "Total,,400,,,",
        "Total,2,400,0.4,0.025,a",
        "Total,2 loans,400,,,",
        "Total exposure EUR,,400,0.4,0.02,",
        "Total corporate banking,,400,0.4,0.025,",
        "Summe,,400,0.8,0.04,",
        "Итого,,400,0,0,",
        ",,400,0.4,0.025,",
    ],
)
def test_a_total_is_read_and_accounted_for(read, total):
    portfolio = read(f"obligor_id,loan_id,ead,lgd,pd,sector\nx,7,100,0.4,0.01,a\ny,8,300,0.4,0.03,a\n{total}\n")
    assert lines(portfolio) == {
        "read": (3, 800),
        "total rows": (1, 400),
        "excluded": (0, 0),
        "quarantined": (0, 0),
        "modelled": (2, 400),
    }
    stored = portfolio.reconciliation
    assert stored["read"]["ead"] == sum(stored[name]["ead"] for name in ("excluded", "quarantined", "modelled"))
    assert portfolio.warnings == ()


def test_a_total_that_its_loans_do_not_reach_is_a_warning(read):
    [warning] = read(f"{HEAD}x,100,0.4,0.01,a\ny,300,0.4,0.03,a\nTotal,950,,,\n").warnings
    assert (warning.code, "950 in row 4" in warning) == ("total_differs", True)


def test_a_total_under_an_unknown_word_is_a_warning(read):
    loans = book([1.0, 2, 4, 8, 15], 0.01, obligor_id=[*"wxyz", "Yhteensä"])
    assert codes(read(loans).warnings) == ["loan_like_a_total"]
    assert read(loans, totals=["Yhteensä"]).loans.ead.sum() == 15


def test_the_total_of_a_tape_without_ids(read):
    assert read("ead,lgd,pd,sector\n10,0.4,0.01,a\n20,0.4,0.01,a\n30,,,\n", **FILLED).loans.ead.tolist() == [10, 20]


BY_OBLIGOR = [("x", "1", 100), ("x", "2", 200), ("x", "{0}", 300), ("y", "3", 50), ("y", "{0}", 50)]


@pytest.mark.parametrize(
    ("header", "label", "rates"),
    [("Product", "Total", "0.4,0.01"), ("Product", "Subtotal", ","), ("loan_id", "", "0.4,0.01")],
)
def test_each_obligors_subtotal(read, header, label, rates):
    rows = [
        f"{name},{cell.format(label)},{ead},{rates if cell == '{0}' else '0.4,0.01'},a"
        for name, cell, ead in BY_OBLIGOR
    ]
    portfolio = read("\n".join([f"obligor_id,{header},ead,lgd,pd,sector", *rows, "Grand Total,,350,,,"]))
    assert (portfolio.loans.ead.tolist(), portfolio.warnings) == ([100, 200, 50], ())


def test_total_as_a_kind_of_cover_marks_no_row_unless_the_settings_say(read):
    loans = book([5.0, 7, 9, 30], 0.01, obligor_id="x", cover=["Partial", "Total", "Total", "Partial"])
    assert (len(read(loans).loans), read(loans).warnings) == (4, ())
    assert read(loans, totals=["Total"]).loans.ead.tolist() == [5, 30]
    assert "label_not_found" in codes(read(loans, totals=["Sum"]).readings)


@pytest.mark.parametrize(
    "closing",
    ["Total,300,0.4,0.01,", "Total,300,,,\nTotal b,200,,,\nTotal a,100,,,", "Total,300,,,\nAverage,100,0.4,0.0125,"],
)
def test_what_follows_the_loans_is_no_loan(read, closing):
    portfolio = read(f"{HEAD}x,60,0.4,0.0125,a\ny,200,0.4,0.0125,b\nz,40,0.4,0.0125,a\n{closing}\n", **FILLED)
    assert (portfolio.loans.ead.tolist(), portfolio.warnings) == ([60, 200, 40], ())


@pytest.mark.parametrize("row", ["Total,305,0.4,0.02,", "Total,300,0.4,0.01,a", "Total corporates,77,,,"])
def test_a_row_in_doubt_has_one_message_and_is_offered_no_fill(read, row):
    [message] = refusal(read, f"{HEAD}x,100,0.4,0.0125,a\ny,200,0.4,0.0125,a\n{row}\n").splitlines()
    assert "portfolio.totals" in message


@pytest.mark.parametrize("first", ["sector", "region"])
def test_an_unlabelled_total_with_rates_in_a_tape_without_ids(read, first):
    text = f"{first},ead,lgd,pd\na,100,0.5,0.01\na,200,0.5,0.02\na,400,0.5,0.02\n,700,0.5,0.0186\n"
    assert read(text, fill={"sector": "a"}).loans.ead.sum() == 700


def test_a_row_lost_on_the_way_fails_the_reconciliation(read, monkeypatch):
    def lose_a_row(table):
        table.loans = table.loans.iloc[1:]

    monkeypatch.setattr(filling, "zero_credit_balances", lose_a_row)
    with pytest.raises(lossflow.NumericalError, match=r"3 rows with exposure of 6\.00 were read, and 2 with 5\.00"):
        read(book([1.0, 2, 3], 0.01))


@settings(max_examples=60)
@given(seed=st.integers(0, 10_000), has_loan_ids=st.booleans())
def test_round_amounts_and_names_like_totals_never_lose_a_loan(seed, has_loan_ids):
    rng = np.random.default_rng(seed)
    names = [f"{rng.choice(['Total', 'Sum', 'Alder', 'Birch'])} No{row}" for row in range(8)]
    loans = book(rng.choice([5.0, 10, 15, 20], 8), rng.choice([0.01, 0.02], 8), obligor_id=names)
    loans = loans.assign(loan_id=[f"L{row}" for row in range(8)]) if has_loan_ids else loans
    assert lossflow.load(loans, {}).portfolio.loans.ead.tolist() == loans.ead.tolist()
