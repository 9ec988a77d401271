"""A joined table gives what pasting its columns into the book gives. All data here is synthetic."""

import pandas as pd
import pytest
from helpers import MIXED, codes, mixed_book, refusal
from pytest import approx

import lossflow

LOANS = "Customer,loan_id,ead,lgd\nx,1,100,0.5\nx,2,200,0.4\ny,3,400,0.5\n"
RATINGS = "Customer;PD (%);sector\ny;2,5;b\nx;1;a\n"


@pytest.fixture
def joined(read, write):
    def portfolio(second=RATINGS, loans=LOANS, join=None, **given):
        return read(loans, join=[{"path": write("second.csv", second), "key": "Customer", **(join or {})}], **given)

    return portfolio


def test_joins_equal_a_merge_by_pandas(write):
    loans = mixed_book(60).assign(obligor_id=[f"o{row % 20}" for row in range(60)], loan_id=range(60))
    obligors = loans.groupby("obligor_id", as_index=False)[["pd", "region"]].first().sample(frac=1, random_state=1)
    regions = pd.DataFrame({"area": ["north", "south"], "sector": ["a", "b"]})
    tape = loans.drop(columns=["pd", "sector", "region"])
    joins = [
        {"path": write("obligors.csv", obligors), "key": "obligor_id"},
        {"path": write("regions.csv", regions), "key": "region", "their_key": "area"},
    ]
    found = lossflow.calc(tape, MIXED, config={"portfolio": {"join": joins}})
    merged = lossflow.calc(tape.merge(obligors).merge(regions, left_on="region", right_on="area"), MIXED)
    assert found.levels == merged.levels
    assert found.contributions("region").equals(merged.contributions("region"))


def test_each_file_keeps_its_own_way_of_writing_numbers(joined):
    portfolio = joined(decimal=".", loans=LOANS + "Total,,700,\n")
    assert portfolio.loans.pd.tolist() == [0.01, 0.01, 0.025]
    assert portfolio.warnings == ()
    durations = joined("Customer;pd;sector;duration\ny;0,02;b;1.500\nx;0,01;a;2,5\n", join={"decimal": ","})
    assert durations.numbers("duration").tolist() == [2.5, 2.5, 1500]


def test_unmatched_keys(joined):
    lacks_y = "Customer,pd,sector\nx,0.01,a\nY,0.02,a\n"
    [message] = refusal(joined, lacks_y).splitlines()
    assert "row 4: second.csv has no row for 'y'. Keys must match exactly, and 'y' is not 'Y'" in message
    assert joined(lacks_y.replace("Y", "y")).loans.pd.tolist() == [0.01, 0.01, 0.02]
    assert list(joined(lacks_y, quarantine=0.6).rejections()) == [4]
    filled = joined(lacks_y, fill={"pd": 0.03, "sector": "a"})
    assert "1 loans with exposure of 400 have no row in second.csv" in filled.warnings[0]
    assert "1 keys of second.csv match no loan: 'Y'." in filled.readings


def test_repeated_keys(joined):
    assert "keys_repeated" in codes(joined(f"{RATINGS}x;1;a\nz;1;a\nz;2;a\n").readings)
    assert "such as 'x' in rows 3, 4" in refusal(joined, f"{RATINGS}x;3;a\n", quarantine=0.9)
    by_loan = "Customer,loan_id,pd,sector,collateral\nx,1,0.01,a,land\nx,2,0.01,a,\ny,3,0.02,a,plant\n"
    assert "add a column to `key`, or `take`" in refusal(joined, by_loan)
    assert joined(by_loan, join={"key": ["Customer", "loan_id"]}).loans.collateral.tolist() == ["land", "", "plant"]
    assert joined(by_loan, join={"take": ["pd", "sector"]}).loans.pd.tolist() == [0.01, 0.01, 0.02]


def test_a_fault_in_a_joined_cell_names_its_file_and_row(joined):
    assert "'n/v' is not a number as this column writes them (in second.csv, row 2)" in refusal(
        joined, RATINGS.replace("2,5", "n/v")
    )


def test_a_joined_column_never_replaces_the_loans_own(joined):
    second = "Customer,customer id,pd,sector,LGD,currency,exposure\nx,1,0.01,a,0.9,JPY,7\ny,1,0.02,a,0.9,USD,7\n"
    portfolio = joined(second)
    assert portfolio.loans[["obligor_id", "ead", "lgd"]].iloc[2].tolist() == ["y", 400, 0.5]
    assert codes(portfolio.warnings) == ["joined_column_unused", "currencies_added_up"]
    taking = {"take": ["pd", "sector", "LGD"]}
    assert "portfolio.ignore" in refusal(joined, second, join=taking)
    assert joined(second, join=taking, ignore=["lgd"]).loans.lgd.tolist() == [0.9] * 3
    assert "would count twice" in refusal(joined, second, columns={"ead": "exposure"})


def test_an_amount_that_stands_twice_under_one_key(joined):
    loans = "Customer,lgd,pd,sector\nx,0.5,0.01,a\n"
    assert "a second one not at all" in refusal(joined, "Customer,Due\nx,5\nx,5\n", loans, columns={"ead": "Due"})


def test_a_key_that_is_missing_or_rounded(joined):
    assert "portfolio.join.their_key" in refusal(joined, RATINGS.replace("Customer", "Kunde"))
    assert len(joined(RATINGS.replace("Customer", "Kunde"), join={"their_key": "Kunde"}).book) == 2
    assert "portfolio.join.key" in refusal(joined, join={"key": "Kunde"})
    assert "lost digits" in refusal(joined, f"{RATINGS}4,71101E+11;1;a\n")


def test_a_stored_run_and_its_deals_use_the_table_as_it_was_then(write, prefect_server):
    second = write("second.csv", f"{RATINGS}z;4;a\n")
    config = {"engines": ["vasicek"], "portfolio": {"join": [{"path": second, "key": "Customer"}]}}
    run = lossflow.run(write("book.csv", LOANS), params=MIXED, config=config)
    second.write_text("Customer;PD (%);sector\nx;9;a\ny;9;a\nz;9;a\n")
    assert lossflow.replay(run["run_id"]).identical
    position = lossflow.load_run(run["run_id"])
    for deal, added in (("Customer,ead,lgd\nz,100,0.5\n", 2), ("obligor_id,ead,lgd,pd,sector\nq,100,0.5,0.1,a\n", 5)):
        assert lossflow.whatif(position, add=write("deal.csv", deal))["change"]["expected_loss"] == approx(added)
