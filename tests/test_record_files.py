"""Each way in which a file of records could give a plausible wrong rate is handled and said, or refused by name."""

from datetime import date

import pandas as pd
import pytest
from helpers import book, codes, refusal
from pytest import approx
from rating_histories import counts_of, snapshots_of, steady_book

import lossflow
from lossflow import cohorts
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.history import read_history
from lossflow.schemas.inputs import HistorySettings, Limits

HEAD = "obligor_id,sector,date,rating\n"
# Four obligors at the start of 2020, of which one defaults.
FOUR = "1,a,2019-12-31,A\n2,a,2019-12-31,B\n3,a,2019-12-31,B\n4,a,2019-12-31,A\n2,a,2020-05-13,D\n4,a,2020-12-31,B\n"
ONE_IN_FOUR = {(2020, "a"): (4, 1)}


@pytest.fixture
def count(write):
    return lambda text, history=None, **given: cohorts(write("r.csv", text), config={"history": history}, **given)


@pytest.fixture(scope="module")
def records():
    return steady_book(years=range(2015, 2022))


@pytest.fixture(scope="module")
def stack(records):
    return snapshots_of(records, [day.date() for day in pd.date_range("2017-12-31", "2021-12-31", freq="ME")])


def test_a_sound_book_draws_no_warning(records, stack):
    assert cohorts(records).warnings == cohorts(stack).warnings == ()


@pytest.mark.parametrize("head", ["ID,Industry,Date,Rating\n", "ID,Segment,Time,State\n"])
def test_the_headers_of_other_tools(count, head):
    text = head + FOUR.replace("2019-12-31", "31-Dec-2019").replace("2020-05-13", "2020-05-13 14:05:00")
    assert counts_of(count(text)) == ONE_IN_FOUR


def test_own_headers_and_labels(count):
    text = "Kunde;Branche;Stichtag;Note\n" + FOUR.replace(",", ";").replace("D", "99") + "3;a;2020-06-01;98\n"
    assert "history.records.columns.obligor_id" in refusal(count, text)
    columns = {"obligor_id": "Kunde", "sector": "Branche", "date": "Stichtag", "rating": "Note"}
    found = count(text, columns=columns, default_labels=[99], withdrawn_labels=[98], withdrawals="leave")
    assert counts_of(found) == {(2020, "a"): (3, 1)}
    slip = columns | {"sector": "Brunche"}
    assert "no column 'Brunche'" in refusal(count, text, columns=slip, default_labels=[99], withdrawn_labels=[98])


def test_times_that_are_numbers(count, write):
    text = "ID,Time,State\n1,0,0\n2,0,1\n3,0,0\n2,0.4,2\n3,0.7,1\n3,1.2,0\n"
    assert "No obligor goes on from '2'" in refusal(count, text)
    found = count(text, default_labels=["2"])
    assert counts_of(found) == {(1, "All"): (3, 1)}
    assert "time_unit_assumed" in codes(found.warnings)
    settings = {"default_labels": ["2"], "time_unit": "years"}
    assert "first_year" in refusal(lossflow.estimate, write("r.csv", text), config={"history": {"records": settings}})
    assert counts_of(count(text, first_year=2001, **settings)) == {(2001, "All"): (3, 1)}


def test_only_whole_years_count(count):
    text = HEAD + FOUR.replace("2019-12-31", "2019-03-01") + "1,a,2019-08-01,B\n3,a,2021-12-30,D\n"
    assert counts_of(count(text)) == ONE_IN_FOUR
    assert counts_of(count(text, until="2021-12-31")) == {**ONE_IN_FOUR, (2021, "a"): (3, 1)}
    assert "records_after_until" in codes(count(text, until="2020-12-31").warnings)
    assert counts_of(count(text, {"year_end_month": "latest"})) == {(2020, "a"): (4, 1), (2021, "a"): (3, 0)}
    assert counts_of(count(HEAD + FOUR.replace("2019-12-31", "2020-01-01"))) == ONE_IN_FOUR
    assert "no whole year" in refusal(count, HEAD + FOUR.replace("2019-12-31", "2020-01-02"))
    assert "a date, such as" in refusal(count, text, until=2021)


def test_a_cure_and_a_second_default(count):
    found = count(HEAD + FOUR + "2,a,2020-07-01,B\n2,a,2020-09-01,D\n2,a,2020-11-01,B\n2,a,2021-12-31,D\n")
    assert counts_of(found) == {(2020, "a"): (4, 1), (2021, "a"): (4, 1)}
    assert {"cures", "defaults_outside_cohorts"} <= set(codes(found.readings))


@pytest.mark.parametrize("rows", ["1,a,2020-03-02,D\n1,a,2020-03-02,A\n", "1,a,2020-03-02,NR\n1,a,2020-03-02,D\n"])
def test_of_one_day_the_worst_record_counts(count, rows):
    found = count(HEAD + FOUR + rows)
    assert counts_of(found) == {(2020, "a"): (4, 2)}
    assert "same_day_ratings" in codes(found.warnings)


def test_the_sector_is_that_of_the_start_of_the_year(count):
    found = count(HEAD + FOUR.replace("2,a,2020", "2,b,2020").replace("3,a", "3,A ").replace("4,a,2019", "4,,2019"))
    assert counts_of(found) == {(2020, "A"): (4, 1)}
    assert {"sector_changes", "sector_spellings"} <= set(codes(found.readings))
    assert "the sector of '3'" in refusal(count, HEAD + FOUR.replace("3,a", "3,"))
    assert "same_day_sectors" in codes(count(HEAD + FOUR + "1,b,2019-12-31,A\n").warnings)


def test_dates_that_could_be_read_in_two_ways(count):
    text = HEAD + "1,a,01/01/2020,A\n2,a,01/01/2020,A\n2,a,02/01/2021,D\n1,a,03/03/2022,B\n"
    assert "history.date_order" in refusal(count, text)
    years = {"year_end_month": 1}
    assert counts_of(count(text, {"date_order": "day_first", **years}))[2021, "a"] == (2, 1)
    assert counts_of(count(text, {"date_order": "month_first", **years}))[2021, "a"] == (2, 0)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("5,a,2020-02-30,A", "row 8, column 'date': holds what is no date: '2020-02-30'"),
        ("5,a,,A", "row 8, column 'date': the date is blank"),
        ("5,a,9999-12-31,NR", "holds what is no date"),
        ("5,a,2199-01-01,A", "in the future"),
        (",a,2020-02-03,A", "row 8, column 'obligor_id': the id is blank"),
        ("n/a,a,2020-02-03,A", "'n/a' is no id"),
        ("4.71101E+11,a,2020-02-03,A", "have lost digits"),
        ("5,a,2020-02-03,", "the rating is blank"),
        ("5,a,2020-02-03,Bankrupt", "row 8, column 'rating': it is not known what 'Bankrupt' means"),
        ("5,a,2020-02-03,W", "it is not known what 'W' means"),
        ("5,a,2020-02-03,99", "it is not known what '99' means"),
        ("5,a,2020-02-03,E", "'D' could be default, or a grade"),
    ],
)
def test_a_faulty_row_is_refused_by_name(count, row, message):
    assert message in refusal(count, f"{HEAD}{FOUR}{row}\n")


def test_scales(count):
    def ratings(labels, **given):
        rows = "".join(f"x{label},a,2019-12-31,{label}\n" for label in labels)
        return count(f"{HEAD}{rows}y,a,2019-12-31,{labels[0]}\ny,a,2020-12-31,Default\n", **given).ratings

    assert ratings(["B+", "Baa1", "AA-", "BBB+", "CCC"]) == ("AA-", "Baa1", "B+", "CCC", "D")
    assert ratings(["R10", "R2", "R2+", "R1"]) == ("R1", "R2+", "R2", "R10", "D")
    assert ratings(["E", "D", "C"], default_labels=["Default"]) == ("C", "D", "E", "Default")
    assert ratings(["weak", "good", "fair"], ratings=["good", "weak"], rating_map={"fair": "good"})[:2] == (
        "good",
        "weak",
    )


def test_a_scale_that_runs_the_other_way_or_hides_a_code(records):
    reversed_scale = records.replace({"rating": {"A": "3", "BBB": "2", "B": "1"}})
    assert "rating_order_in_doubt" in codes(cohorts(reversed_scale).warnings)
    coded = records.replace({"rating": {"A": "1", "BBB": "2", "B": "3", "NR": "99"}})
    assert "rating_is_final" in codes(cohorts(coded).warnings)


def test_ids_are_text_and_never_merged_by_guess(count, records):
    found = count(HEAD + FOUR + "002,a,2019-12-31,A\n")
    assert counts_of(found) == {(2020, "a"): (5, 1)}
    assert "lookalike_ids" in codes(found.warnings)
    ids = records["obligor_id"]
    stripped = records.assign(obligor_id=ids.mask(records["rating"] == "D", ids.astype(int).astype(str)))
    assert "leading zeros" in refusal(cohorts, stripped)
    assert counts_of(cohorts(stripped, ids="loose")) == counts_of(cohorts(records))
    assert "defaults_of_strangers" in codes(cohorts(stripped, ids="exact").warnings)


def test_records_of_defaulters_alone(records):
    defaulters = records[records["obligor_id"].isin(records.loc[records["rating"] == "D", "obligor_id"])]
    assert "a rate needs the survivors too" in refusal(cohorts, defaulters)
    assert "nearly_all_default" in codes(cohorts(pd.concat([defaulters, records.head(5)])).warnings)


def test_years_that_only_seem_calm(records):
    years = pd.to_datetime(records["date"]).dt.year
    assert "no record at all in 2018" in refusal(cohorts, records[years != 2018])
    stray = pd.DataFrame([("00001", "b", date(2024, 2, 1), "A")], columns=records.columns)
    assert "no record at all in 2022, 2023" in refusal(cohorts, pd.concat([records, stray]))
    cut_short = records[records["date"] < date(2021, 4, 1)]
    assert "records_pause" in codes(cohorts(pd.concat([cut_short, stray.assign(date=date(2022, 1, 5))])).warnings)
    early_defaulters = records.loc[(records["rating"] == "D") & (years < 2018), "obligor_id"]
    survivors = records[~records["obligor_id"].isin(early_defaulters)]
    assert "years_without_defaults" in codes(cohorts(survivors).warnings)


def test_missing_snapshots(stack):
    whole = counts_of(cohorts(stack))
    found = cohorts(stack[stack["date"] != date(2019, 5, 31)])
    assert counts_of(found) == whole
    assert codes(found.warnings) == ["snapshots_missing"]
    found = cohorts(stack[stack["date"] != date(2019, 12, 31)])
    assert counts_of(found) == {key: counts for key, counts in whole.items() if key[0] in (2018, 2021)}
    assert "year_end_missing" in codes(found.warnings)
    months = pd.to_datetime(stack["date"]).dt.month
    assert "snapshots_far_apart" in codes(cohorts(stack[months == 12]).warnings)
    assert "history.year_end_month" in refusal(cohorts, stack[months == 6])


@pytest.mark.parametrize("shift", [pd.offsets.Day(1), -pd.offsets.BDay(1), pd.offsets.Day(-15)])
def test_the_nearest_snapshot_stands_for_the_end_of_a_year(stack, shift):
    shifted = stack.assign(date=pd.to_datetime(stack["date"]) + shift)
    assert counts_of(cohorts(shifted)) == counts_of(cohorts(stack))


def test_snapshots_that_are_not_whole(stack, write):
    in_december = stack["date"] == date(2019, 12, 31)
    last_digit = stack["obligor_id"].str[-1]
    assert "snapshot_incomplete" in codes(cohorts(stack[~in_december | (last_digit > "1")]).warnings)
    assert "lack most obligors" in refusal(cohorts, stack[~in_december | (last_digit > "7")])
    renumbered = stack["obligor_id"].mask(stack["date"] > date(2020, 3, 1), "n" + stack["obligor_id"])
    assert "obligors_vanish" in codes(cohorts(stack.assign(obligor_id=renumbered)).warnings)
    assert "history.records.form" in refusal(cohorts, stack.sample(frac=0.65, random_state=0))
    files = [write("old.csv", stack), *(write(f"l_2019-12-31{v}.csv", stack[in_december]) for v in ("", "_v2"))]
    assert "versions of one snapshot" in refusal(cohorts, files)


def test_snapshots_whose_day_differs_by_book(stack):
    days = pd.to_datetime(stack["date"]) - pd.to_timedelta((stack["sector"] == "a").astype(int), unit="D")
    assert "differs between obligors" in refusal(cohorts, stack.assign(date=days))
    assert counts_of(cohorts(stack.assign(date=days.dt.strftime("%Y-%m")))) == counts_of(cohorts(stack))


def test_a_book_that_ends_before_the_others(records, stack):
    def warned(rows, is_missing):
        return codes(cohorts(rows[~is_missing | (rows["date"] < date(2020, 3, 1))]).warnings)

    assert "sector_vanishes" in warned(stack, (stack["sector"] == "a") & (stack["obligor_id"].str[-1] < "5"))
    assert "sector_falls_silent" in warned(records, records["sector"] == "a")


def test_a_list_of_defaults_by_loan(write):
    loans = "customer,loan_id,date,rating\n1,2,2019-12-31,A\n1,3,2019-12-31,A\n4,5,2019-12-31,B\n4,5,2020-12-31,B\n"

    def with_defaults(ids, text=loans):
        listed = "loan_id,default_date\n" + "".join(f"{loan},2020-05-13\n" for loan in ids)
        return cohorts([write("loans.csv", text), write("defaults.csv", listed)])

    assert counts_of(with_defaults([2, 3])) == {(2020, "All"): (2, 1)}
    assert "loans_as_obligors" not in codes(with_defaults([2, 3]).warnings)
    # There is an obligor 4, and no such loan.
    assert counts_of(with_defaults([2, 4])) == {(2020, "All"): (2, 1)}
    assert "loans_as_obligors" in codes(with_defaults([2, 4]).warnings)
    assert "several for the loans '2'" in refusal(with_defaults, [2], loans + "4,2,2019-12-31,B\n")
    by_loan = write("loans.csv", HEAD.replace("obligor_id", "loan_id") + FOUR)
    found = cohorts([by_loan, write("defaults.csv", "customer,loan_id,default_date\n9,1,2020-05-13\n9,3,2020-05-13\n")])
    assert counts_of(found) == {(2020, "a"): (4, 3)}
    assert "loans_as_obligors" in codes(found.warnings)


@pytest.mark.parametrize(("header", "form"), [("month", "%m"), ("month", "%b"), ("quarter", None)])
def test_a_year_beside_its_month_or_quarter(stack, header, form):
    quarterly = stack[pd.to_datetime(stack["date"]).dt.is_quarter_end]
    days = pd.to_datetime(quarterly["date"]).dt
    split = quarterly.drop(columns="date").assign(
        year=days.year, **{header: days.strftime(form) if form else days.quarter}
    )
    assert counts_of(cohorts(split)) == counts_of(cohorts(quarterly))


def test_days_that_are_counted_from_1960(records):
    def warned(epoch):
        return codes(cohorts(records.assign(date=[(day - epoch).days for day in records["date"]])).warnings)

    assert "serial_dates_old" in warned(date(1960, 1, 1))
    assert warned(date(1899, 12, 30)) == []


def test_columns_that_would_change_the_counts_if_they_were_read(records):
    assert codes(cohorts(records.assign(npl_flag=0)).warnings) == ["default_column_not_used"]
    assert cohorts(records.assign(npl_flag=0), ignore=["NPL flag"]).warnings == ()
    by_loan = records.rename(columns={"obligor_id": "ID"}).assign(borrower_no="x")
    assert codes(cohorts(by_loan).warnings) == ["obligor_column_not_used"]


def test_a_scale_with_a_second_grade_of_default(count):
    text = HEAD + FOUR.replace("A", "1").replace("B", "2").replace("D", "9") + "3,a,2020-06-01,10\n"
    assert "ratings_beyond_default" in codes(count(text, default_labels=[9]).warnings)
    assert counts_of(count(text, default_labels=[9, 10])) == {(2020, "a"): (4, 2)}
    assert "ratings_beyond_default" not in codes(count(text.replace(",9", ",0"), default_labels=[0]).warnings)


def test_default_flags(count):
    text = "id,as_of,rating,status\n1,2019,A,0\n2,2019,A,no\n3,2019,A,0\n"
    text += "1,2020,A,Defaulted\n2,2020,A,repaid\n3,2020,A,{}\n"
    assert counts_of(count(text.format("performing"), withdrawals="leave")) == {(2020, "All"): (2, 1)}
    assert "whether 'watch' is default" in refusal(count, text.format("watch"))
    assert counts_of(count(text.format("watch"), rating_map={"watch": "default"})) == {(2020, "All"): (3, 2)}
    assert "blank_default_flags" in codes(count(text.format("")).warnings)


def test_limits_and_control_totals_hold(count, write):
    assert "states 7" in refusal(count, HEAD + FOUR, {"control": {"rows": 7}})
    files = [write(name, HEAD + FOUR) for name in ("a.csv", "b.csv")]
    assert "input_limits.rows" in refusal(cohorts, files, config={"input_limits": {"rows": 10}})


def test_validate_knows_records_from_a_portfolio(records, stack, write):
    loans = stack.assign(ead=100.0, lgd=0.4)
    for table in (records, loans, loans.rename(columns={"date": "as_of"})):
        found = lossflow.validate(write("given.csv", table))
        assert (found.valid, found.kind, found.sectors, found.years[1]) == (True, "records", ("a", "b"), 2021)
    rated = book([1.0, 2.0, 3.0], 0.01, obligor_id=["x", "x", "y"], rating="A", date=["2020-01-13", "2021-03-14", ""])
    for table in (rated, rated.drop(columns="date").assign(as_of="2021-12-31")):
        assert lossflow.validate(write("loans_2021-12-31.csv", table)).kind == "portfolio"


@pytest.mark.parametrize(
    ("text", "settings", "sector"),
    [
        ("year,ID,State,Customer\n2019,0.01,0.02,0.03\n2020,0.02,0.03,0.01\n", {}, "ID"),
        ("year,ID,Default\n2019,1,2\n2020,2,3\n", {"unit": "percent"}, "ID"),
        ("year,name,status,x\n2019,north,final,0.01\n2020,north,draft,0.02\n", {}, "x"),
        (
            "year,quarter,name,status,x\n" + "".join(f"2019,{q},n,final,0.01\n" for q in range(1, 5)),
            {"rates": "annualised"},
            "x",
        ),
        ("id,year,rating,obligors,defaults\n1,2019,B,100,1\n2,2019,C,100,5\n1,2020,B,100,2\n", {}, "B"),
        ("id,date,rating,value\n1,2019,B,0.01\n2,2019,C,0.05\n1,2020,B,0.02\n", {}, "B"),
        ("name,rating,2019,2020\nx,B,0.01,0.02\ny,C,0.05,0.04\n", {}, "x"),
    ],
)
def test_rates_under_the_headers_of_records_are_still_rates(write, text, settings, sector):
    path = write("rates_2020.csv", text)
    assert lossflow.validate(path, kind="history", config={"history": settings}).sectors[0] == sector
    assert lossflow.validate(path, config={"history": settings}).kind != "records"


@pytest.mark.parametrize("month", [12, 6])
def test_records_estimate_as_the_rates_that_they_give(cli, write, month):
    path = write("records.csv", steady_book(obligors=200))
    history = {"year_end_month": month, "sector_map": {"a": "b", "b": "c"}, "records": {"withdrawals": "half"}}
    calibration = {"bootstrap": 20}
    direct = lossflow.estimate(path, config={"history": history, "calibration": calibration})
    cli("cohorts", path, "--config", write("s.yaml", {"history": history}), "--out", "rates.csv")
    written = lossflow.estimate("rates.csv", config={"calibration": calibration})
    assert list(direct.parameters.sectors) == ["b", "c"]
    assert direct.parameters == written.parameters
    assert direct.diagnostics.data_end == written.diagnostics.data_end == f"2021-{month:02}-{31 - (month == 6)}"
    rates = pd.read_csv("rates.csv").query("sector == 'b'")
    assert direct.parameters.sectors["b"].mean_default_rate == approx(rates["default_rate"].mean(), rel=0.02)
    assert "is an input" in cli("cohorts", path, "--out", path, status=2).err


def test_records_join_older_rates(records, write):
    older = write("older.csv", "year,a,b\n2012,0.01,0.02\n2013,0.03,0.04\n2014,0.02,0.02\n")
    found = lossflow.estimate([older, write("r.csv", records)], config={"calibration": {"bootstrap": 20}})
    assert found.diagnostics.series["a"].years == 10
    assert "does not fit" in refusal(
        lossflow.estimate,
        [older.with_name("r.csv"), write("o.csv", "year,c\n2012,0.01\n")],
        config={"history": {"year_end_month": 6}},
    )


@pytest.mark.parametrize("form", ["year,{0}\n2019,0.5\n2020,0.4\n", "year,sector,rate\n2019,{0},0.5\n2020,{0},0.4\n"])
def test_recoveries_in_a_file_of_their_own_raise_no_doubt_of_the_unit(records, write, form):
    def warned(name):
        history = [write("r.csv", records), write("other.csv", form.format(name))]
        return codes(read_history(history, HistorySettings(), Sources(Limits())).readings)

    assert "unit_in_doubt" not in warned("RR")
    assert "unit_in_doubt" in warned("Hotels")
