"""Cohorts and matrices, against published values and a count of one obligor at a time."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import book, codes, one_sector, refusal, shared
from pytest import approx
from rating_histories import (
    LAST_DAY,
    WORSE,
    brute_aalen_johansen,
    brute_cohorts,
    brute_duration,
    counts_of,
    histories_of,
    random_changes,
    rating_on,
    snapshots_of,
    steady_book,
    with_absences,
    year_ends,
)

import lossflow
from lossflow import cohorts, generator
from lossflow.models.formulas.generators import generator_of, logarithm_of, matrix_of

MONTH_ENDS = [day.date() for day in pd.date_range("2014-12-31", LAST_DAY, freq="ME")]


def twenty_firms():
    """After Lando and Skødeberg (2002): ten firms in A and ten in B, and three moves in twelve months."""
    opening = [(firm, 0, "A" if firm < 10 else "B") for firm in range(20)]
    return pd.DataFrame([*opening, (0, 1, "B"), (10, 2, "A"), (11, 6, "D")], columns=["ID", "month", "State"])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("cohort", [[0.9, 0.1, 0], [0.1, 0.8, 0.1]]),
        ("duration", [[0.908671, 0.086575, 0.004754], [0.089586, 0.816074, 0.094340]]),
        ("aalen-johansen", [[10 / 11, 0.9 / 11, 0.1 / 11], [1 / 11, 9 / 11, 1 / 11]]),
    ],
)
def test_the_twenty_firms(method, expected):
    found = cohorts(twenty_firms(), method=method, until=12)
    assert found.matrix().to_numpy() == approx(np.array([*expected, [0, 0, 1]]), abs=1e-6)
    assert ("zero_default_probability" in codes(found.warnings)) == (method == "cohort")


def test_the_generator_is_moves_over_years_spent():
    found = cohorts(twenty_firms(), method="duration", until=12)
    assert found.at_risk == approx({"A": 119 / 12, "B": 115 / 12})
    assert found.generator["A"] == approx({"A": -12 / 119, "B": 12 / 119, "D": 0})
    assert found.generator["B"] == approx({"A": 12 / 115, "B": -24 / 115, "D": 12 / 115})


@pytest.mark.parametrize(("withdrawals", "rate"), [("stay", 0.4), ("half", 2 / 4.5), ("leave", 0.5)])
def test_the_reference_history(withdrawals, rate):
    found = cohorts(shared("reference/histories_small.csv"), withdrawals=withdrawals)
    assert [(row.period, row.at_start, row.defaults, row.withdrawals) for row in found.rates] == [
        (2020, 5, 2, 1),
        (2021, 3, 1, 0),
    ]
    assert found.rates[0].default_rate == approx(rate)


def test_the_generators_of_israel_rosenthal_and_wei(cli):
    """Their example on the matrix of Jarrow, Lando and Turnbull, whose rows are not rescaled."""
    path = shared("reference/matrix_jlt1997.csv")
    matrix = pd.read_csv(path, index_col=0).to_numpy() / 100
    first_row = [-0.115931, 0.107466, 0.004208, 0.001334, 0.003372, -0.000409, -0.000014, -0.000025]
    assert logarithm_of(matrix)[0] == approx(first_row, abs=5e-7)
    for repair, distance in (("diagonal", 0.002736), ("proportional", 0.002686)):
        assert np.abs(matrix - matrix_of(generator_of(matrix, repair))).sum() == approx(distance, abs=5e-7)
        assert cli("generator", path, "--repair", repair, "--json").json["distance"] == approx(distance, abs=1e-6)


def test_the_generator_of_an_exponential_is_its_exponent():
    found = cohorts(random_changes(0), method="duration", form="changes")
    again = generator(found.matrix())
    assert again.to_frame().to_numpy() == approx(pd.DataFrame(found.generator).T.to_numpy(), abs=1e-9)
    with pytest.raises(lossflow.NumericalError, match="no real logarithm"):
        generator(pd.DataFrame({"from": ["A", "B"], "A": [0.1, 0.8], "B": [0.8, 0.1], "D": [0.1, 0.1]}))


@pytest.mark.parametrize("seed", range(6))
def test_changes_in_any_order_give_what_each_obligor_does(seed):
    records = random_changes(seed)
    withdrawals = ("stay", "half", "leave")[seed % 3]
    month = (12, 6)[seed % 2]
    ends = year_ends(month)
    jumbled = pd.concat([records, records.sample(40, random_state=seed)]).sample(frac=1, random_state=seed)
    counts, matrix = brute_cohorts(records, ends, withdrawals)
    matrices = {
        "cohort": matrix,
        "duration": brute_duration(records, ends),
        "aalen-johansen": brute_aalen_johansen(records, ends),
    }
    for method, expected in matrices.items():
        found = cohorts(jumbled, method=method, withdrawals=withdrawals, config={"history": {"year_end_month": month}})
        assert counts_of(found) == counts
        assert found.matrix().to_numpy()[:3] == approx(expected, abs=1e-12)


def test_large_inputs_take_other_roads_to_the_same_counts(monkeypatch):
    monkeypatch.setattr("lossflow.ingest.tables.records.ROWS_WORTH_COMPILING", 0)
    monkeypatch.setattr("lossflow.calibration.rating_moves.TIMES_AT_ONCE", 7)
    records = random_changes(7)
    found = cohorts(records.sample(frac=1, random_state=0), method="aalen-johansen")
    assert counts_of(found) == brute_cohorts(records, year_ends())[0]
    assert found.matrix().to_numpy()[:3] == approx(brute_aalen_johansen(records, year_ends()))
    # More ids than the first hash table holds, and an obligor with many rows.
    large = pd.concat([random_changes(8, obligors=700), snapshots_of(records, MONTH_ENDS).query("obligor_id == 'o0'")])
    large = large.drop_duplicates(["obligor_id", "date"]).sample(frac=1, random_state=0)
    assert counts_of(cohorts(large, form="changes")) == brute_cohorts(large, year_ends())[0]


@pytest.mark.parametrize("longest", [0, 7, 8, 16, 63])
def test_texts_are_numbered_as_arrow_numbers_them(longest):
    from lossflow.ingest.tables.records.kernels import number_texts

    rng = np.random.default_rng(longest)
    # Many differ only in their last byte, or in trailing zero bytes.
    texts = ["".join("a\0b"[k] for k in rng.integers(3, size=rng.integers(longest + 1))) for _ in range(3000)]
    column = pa.array([*texts, "é" * (longest // 2), *texts[::-1]], pa.large_string())
    numbers, distinct = number_texts([column[:1], column[1:1], column[1:2500], column[2500:]])
    expected = column.dictionary_encode()
    assert numbers.tolist() == expected.indices.to_pylist()
    assert distinct.equals(expected.dictionary)
    assert number_texts([column, pa.array(["a" * 64], pa.large_string())]) is None


@pytest.mark.parametrize("seed", range(2))
def test_snapshots_are_changes_in_which_absence_is_a_withdrawal(seed, write):
    stack = snapshots_of(random_changes(seed), MONTH_ENDS[::3])
    changes = with_absences(stack)
    counts, matrix = brute_cohorts(changes, year_ends(), "half")
    # A second loan, which is never worse, changes nothing.
    loans = pd.concat([stack, stack.sample(frac=0.3, random_state=0).assign(rating="A")])
    for day, rows in loans.groupby("date"):
        folder = write(f"stack/loans_{day:%Y%m%d}.csv", rows.drop(columns="date")).parent
    for given in (loans, folder):
        found = cohorts(given, withdrawals="half")
        assert found.form == "snapshots"
        assert counts_of(found) == counts
        assert found.matrix().to_numpy()[:3] == approx(matrix)
    assert cohorts(loans, method="duration").matrix().to_numpy()[:3] == approx(brute_duration(changes, year_ends()))
    flagged = stack.assign(default_flag=stack["rating"] == "D").drop(columns="rating")
    certain = stack.assign(pd=np.where(stack["rating"] == "D", 1, 0.01)).drop(columns="rating")
    for given in (flagged, certain):
        assert counts_of(cohorts(given, withdrawals="half")) == counts
    assert "no ratings" in refusal(cohorts(flagged).matrix)


@pytest.mark.parametrize("seed", range(3))
def test_an_obligor_has_the_worst_state_of_the_loans_that_it_still_has(seed):
    loans = random_changes(seed).rename(columns={"obligor_id": "loan_id"}).assign(sector="a")
    loans["obligor_id"] = "c" + (loans["loan_id"].str[1:].astype(int) % 70).astype(str)
    by_loan = histories_of(loans, "loan_id")
    rows = [
        (obligor, "a", day, max((rating_on(by_loan[loan], day) for loan in own["loan_id"]), key=WORSE))
        for obligor, own in loans.groupby("obligor_id")
        for day in own["date"].unique()
    ]
    obligors = pd.DataFrame(rows, columns=["obligor_id", "sector", "date", "rating"])
    found = cohorts(loans, method="duration", withdrawals="leave")
    assert counts_of(found) == brute_cohorts(obligors, year_ends(), "leave")[0]
    assert found.matrix().to_numpy()[:3] == approx(brute_duration(obligors, year_ends()))


def test_defaults_may_come_in_a_table_of_their_own():
    records = random_changes(3)
    is_default = records["rating"] == "D"
    listed = records.loc[is_default, ["obligor_id", "date"]].rename(columns={"date": "Default date"})
    # Such a default has the sector that the obligor had, and the brute force never looks at it.
    others = records[~is_default]
    expected = brute_cohorts(records, year_ends())[0]
    assert counts_of(cohorts([others, listed], form="changes")) == expected
    assert counts_of(cohorts([records[is_default], others], form="changes")) == expected
    for alone in (listed, records[is_default]):
        assert "holds only defaults" in refusal(cohorts, alone)


def test_a_list_of_defaults_restores_those_that_vanish_from_snapshots():
    records = steady_book(years=range(2015, 2022))
    stack = snapshots_of(records, MONTH_ENDS[::3])
    purged = stack[stack["rating"] != "D"]
    assert "obligor_id and default_date" in refusal(cohorts, purged)
    listed = records.loc[records["rating"] == "D", ["obligor_id", "date"]].rename(columns={"date": "default_date"})
    assert counts_of(cohorts([purged, listed])) == counts_of(cohorts(stack)) == counts_of(cohorts(records))
    mostly_purged = stack[(stack["rating"] != "D") | stack["obligor_id"].str.endswith("0")]
    assert "worst_rated_vanish" in codes(cohorts(mostly_purged).warnings)
    assert "worst_rated_vanish" not in codes(cohorts(stack).warnings)


def test_a_default_that_is_dated_after_the_obligor_vanished():
    records = steady_book(years=range(2015, 2022))
    is_default = records["rating"] == "D"
    late = records.assign(date=records["date"].mask(is_default, records["date"] + timedelta(100)))
    purged = snapshots_of(records, MONTH_ENDS[::3]).query("rating != 'D'")
    listed = late.loc[is_default, ["obligor_id", "date"]]
    seen = with_absences(purged)
    truth = pd.concat(
        [seen[~seen["obligor_id"].isin(listed["obligor_id"]) | (seen["rating"] != "NR")], late[is_default]]
    )
    given = [purged, listed.rename(columns={"date": "default_date"})]
    found = cohorts(given, method="duration", withdrawals="leave")
    assert counts_of(found) == brute_cohorts(truth, year_ends(), "leave")[0]
    assert found.matrix().to_numpy()[:3] == approx(brute_duration(truth, year_ends()))
    assert "defaults_after_withdrawal" in codes(cohorts(given, workout_months=0).warnings)
    # A withdrawal that is recorded stands, until the settings say otherwise.
    recorded = pd.concat([late, records[is_default].assign(rating="NR")])
    assert "defaults_after_withdrawal" in codes(cohorts(recorded).warnings)
    found = cohorts(recorded, method="duration", workout_months=4)
    assert found.matrix().to_numpy()[:3] == approx(brute_duration(late, year_ends()))


def test_rows_that_end_on_the_day_before_the_next():
    records = steady_book(years=range(2015, 2022)).sort_values("date")
    following = records.groupby("obligor_id")[["date", "rating"]].shift(-1)
    ends = [day - timedelta(rating != "NR") if isinstance(day, date) else None for day, rating in following.to_numpy()]
    found = cohorts(records.assign(exit_date=ends).query("rating != 'NR'"), method="duration", withdrawals="leave")
    assert counts_of(found) == brute_cohorts(records, year_ends(), "leave")[0]
    assert found.matrix().to_numpy()[:3] == approx(brute_duration(records, year_ends()))


def test_a_row_for_each_loan_with_its_dates(write):
    text = """customer,industry,origination date,default date,exit date
    1,a,2018-03-01,,2019-05-01
    1,a,2018-09-01,,9999-12-31
    2,a,2018-03-01,2020-02-01,2021-01-15
    3,a,2018-03-01,NULL,2019-07-01
    4,a,2019-02-01,1900-01-01,
    """
    found = cohorts(write("loans.csv", text))
    assert [(row.period, row.at_start, row.withdrawals, row.defaults) for row in found.rates] == [
        (2019, 3, 1, 0),
        (2020, 3, 0, 1),
    ]


def test_a_rating_that_is_not_renewed_lapses():
    records = steady_book(years=range(2015, 2022))
    silent = records[records["rating"] != "NR"]
    assert "no_withdrawals" in codes(cohorts(silent).warnings)
    last = silent.sort_values("date").groupby("obligor_id").tail(1).query("rating != 'D'")
    lapsed = last.assign(date=[day + timedelta(731) for day in last["date"]], rating="NR")
    expected = brute_cohorts(pd.concat([silent, lapsed]), year_ends(), "half")[0]
    assert counts_of(cohorts(silent, lapse_months=24, withdrawals="half")) == expected


def test_the_window_and_the_sectors_hold_for_rates_and_matrix():
    records = random_changes(4)
    records["sector"] = records["obligor_id"].map(lambda name: "abc"[int(name[1:]) % 3])
    window = {"start": 2016, "as_of": date(2020, 6, 30), "window_years": 3}
    history = {**window, "sector_map": {"a": "ab", "B": "ab"}, "sectors": ["ab"]}
    kept = records[records["sector"] != "c"].assign(sector="ab")
    ends = year_ends()[2:6]
    found = cohorts(records, method="duration", config={"history": history})
    assert counts_of(found) == brute_cohorts(kept, ends)[0]
    assert found.matrix().to_numpy()[:3] == approx(brute_duration(kept, ends))
    assert "no sector 'x'" in refusal(cohorts, records, config={"history": {"sectors": ["a", "x"]}})


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("names", [("A", "BBB", "B"), ("1", "2", "10")])
def test_the_migration_engines_read_the_matrix(cli, write, suffix, names):
    records = random_changes(0).replace({"rating": dict(zip(("A", "BBB", "B"), names, strict=True))})
    found = cli(
        "cohorts", write("records.csv", records), "--matrix", f"m.{suffix}", "--method", "duration", "--json"
    ).json
    assert found["ratings"] == [*names, "D"]
    values = dict(zip(names, (100, 100, 100), strict=True))
    params = {**one_sector(correlation=0.1), "migration": {"transitions_file": f"m.{suffix}", "values": values}}
    pds = [found["transitions"][name]["D"] for name in names]
    assert lossflow.validate(f"m.{suffix}").ratings == approx(dict(zip((*names, "D"), (*pds, 1), strict=True)))
    result = lossflow.calc(book([1.0, 2.0, 4.0], pds, rating=names), params, engine="migration", scenarios=1000)
    assert result.expected_loss == approx(np.dot([1, 2, 4], pds))


def test_a_rating_that_nobody_starts_in_has_no_row():
    records = pd.concat([twenty_firms(), pd.DataFrame({"ID": [5], "month": [3], "State": ["C"]})])
    found = cohorts(records, until=12)
    assert list(found.matrix().index) == ["A", "B", "D"]
    assert found.transitions["A"]["C"] == approx(0.1)
    assert "ratings_without_row" in codes(found.warnings)
