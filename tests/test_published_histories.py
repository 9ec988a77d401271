"""Histories in the layouts that agencies and central banks publish, and the remedy of each refusal.

All are synthetic. Each right value is worked out by hand from the cells, or by pandas where the test says so.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import yearly_rates
from pytest import approx

import lossflow
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.series import read_series
from lossflow.schemas.inputs import HistorySettings, TableFile

WIDE = "year,a\n2001,0.01\n2002,0.02\n2003,0.04\n"
PERCENT = "year,a\n2001,1.0\n2002,2.0\n2003,4.0\n"
RIGHT = {2001: 0.01, 2002: 0.02, 2003: 0.04}
ANNUALISED = {"rates": "annualised"}


def lines(head, row):
    """A row for each year, with its fraction `r`, percentage `p` and defaults `d` of 200 obligors."""
    rows = (row.format(y=year, r=rate, p=100 * rate, d=round(200 * rate)) for year, rate in RIGHT.items())
    return "\n".join([head, *rows, ""])


def quarters(head, row):
    return lines(head, "\n".join(row.replace("{q}", str(quarter)) for quarter in (1, 2, 3, 4)))


@pytest.fixture
def history(write):
    return lambda text, **settings: read_history([write("a.csv", text)], HistorySettings(**settings), Sources())


def codes(found, weight=None):
    return [note.code for note in found.readings if weight in (None, note.weight)]


PUBLISHED = {
    "the Fed's tables": (quarters("Period,a (%)", "{y}:{q},{p}"), ANNUALISED, "rates_compounded"),
    "the Fed's downloads": (
        quarters("Series Description,Charge-offs\nUnit:,Percentage\nMultiplier:,1\nTime Period,a", "{y}Q{q},{p}"),
        ANNUALISED,
        "percent_by_title",
    ),
    "the ECB's portal": (lines("DATE,TIME PERIOD,a", "{y}-12-31,{y},{r}"), {}, "columns_not_used"),
    "SDMX": (lines("KEY,FREQ,TIME_PERIOD,OBS_VALUE,OBS_STATUS", "a,A,{y},{r},A"), {}, "columns_not_used"),
    "the Bundesbank": (
        lines(",a,a_FLAGS\n,Default rate,\nunit,% p.a.,\nDecimals,2,\nlast update,2004-01-05,", "{y},{p},p"),
        {},
        "percent_by_title",
    ),
    "the World Bank": (
        "Country Name,Country Code,2001,2002,2003,Average\na,AAA,0.01,0.02,0.04,0.023\n",
        {},
        "table_transposed",
    ),
    "a unit in the title": ("Annual default rates (%)\n" + PERCENT, {}, "percent_by_title"),
    "year and quarter": (quarters("Year,Quarter,a", "{y},Q{q},{r}"), ANNUALISED, "periods_joined"),
    "a year in its first row": (
        lines("Year,Quarter,a", "{y},1,{r}\n,2,{r}\n,3,{r}\n,4,{r}"),
        ANNUALISED,
        "periods_joined",
    ),
    "half-years": (lines("period,a", "{y}H1,{r}\n{y}H2,{r}"), ANNUALISED, "rates_compounded"),
    "split years": ("year,a\n2000/01,0.01\n2001/02,0.02\n2002/03,0.04\n", {}, "split_years"),
    "marks": (WIDE.replace("2003", "2003*"), {}, "marked_periods"),
    "two digits": ("date,a\nDec-01,0.01\nDec-02,0.02\nDec-03,0.04\n", {}, "two_digit_years"),
    "serials": ("date,a\n37256,0.01\n37621,0.02\n37986,0.04\n", {}, "serial_dates"),
    "first days": (lines("DATE,a", "{y}-01-01,{r}"), {}, "dates_as_periods"),
    "an unknown period header": (lines("Source,Anno,a", "own,{y},{r}"), {}, "period_column_inferred"),
    "row numbers": (",year,a\n1,2001,0.01\n2,2002,0.02\n3,2003,0.04\n", {}, "columns_not_used"),
    "subheadings": (WIDE.replace("2002,", "After the merger,\n2002,"), {}, "subheadings_skipped"),
    "summaries": (WIDE + "Weighted average,0.02\n2001-2003 mean,0.023\n", {}, "summaries_skipped"),
    "flags": (lines("year,a,flag", "{y},{r},ok"), {}, "text_column_skipped"),
    "counts beside rates": (lines("year,Number of defaults,a (%)", "{y},{d},{p}"), {}, "count_column_skipped"),
    "counts of one sector": (lines("year,defaults,obligors", "{y},{d},200"), {}, "sector_from_file_name"),
    "thousands": (lines("year,sector,defaults,obligors ('000)", "{y},a,{d},0.2"), {}, "counts_scaled"),
    "rates beside counts": (lines("year,sector,defaults,obligors,rate", "{y},a,{d},200,{p}"), {}, "rates_from_counts"),
    "a column of units": (lines("year,sector,default_rate,unit", "{y},a,{p},percent"), {}, "unit_by_column"),
    "a code of units": (lines("KEY,TIME_PERIOD,OBS_VALUE,UNIT_MEASURE", "a,{y},{p},PC"), {}, "unit_by_column"),
    "units in a wide table": (lines("year,a,in", "{y},{p},%"), {}, "unit_by_column"),
    "units beside years across": ("Series,Unit,2001,2002,2003\na,Percent,1,2,4\n", {}, "unit_by_column"),
    "an unused column": (lines("year,sector,rate,recovery", "{y},a,{r},0.4"), {}, "columns_not_used"),
}


@pytest.mark.parametrize(("text", "settings", "code"), PUBLISHED.values(), ids=PUBLISHED)
def test_a_history_as_published(history, text, settings, code):
    found = history(text, **settings)
    assert found.rates.to_dict() == {"a": approx(RIGHT)}
    assert code in codes(found)
    assert codes(found, "warning") == []


@pytest.mark.parametrize(
    "names",
    [
        ("Industry", "Value"),
        ("Segment", "Rate"),
        ("Issuers", "Defaults"),
        ("Cohort", "DR"),
        ("Total", "Mean"),
        ("Month", "Series"),
        ("RO", "RR"),
        ("Retail", "Recovery"),
        ("2010", "2020"),
    ],
    ids=" ".join,
)
def test_no_series_vanishes_for_its_name(history, names):
    found = history(lines(f"year,{','.join(names)}", "{y},{r},{r}"))
    assert found.rates.to_dict() == dict.fromkeys(names, approx(RIGHT))
    assert found.recovery.empty


@pytest.mark.parametrize(
    ("name", "level", "settings", "is_recovery"),
    [
        ("RR", 0.4, {}, True),
        ("RR", 0.4, {"sectors": ["a"]}, True),
        ("Recovery rate", 0.1, {}, True),
        ("RR", 0.05, {"recovery": {"all": "RR"}}, True),
        ("RR", 0.4, {"sectors": ["a", "RR"]}, False),
        ("RR", 0.4, {"sector_map": {"RR": "Roraima"}}, False),
        ("RR", 0.1, {}, False),
    ],
)
def test_settings_and_then_the_level_say_what_is_a_recovery(history, name, level, settings, is_recovery):
    found = history(lines(f"year,a,{name}", f"{{y}},{{r}},{level}"), **settings)
    assert (found.rates.shape[1], found.recovery.shape[1]) == ((1, 1) if is_recovery else (2, 0))
    assert (found.recovery if is_recovery else found.rates).iloc[0, -1] == level


def test_a_region_called_rr_gets_its_volatility():
    frame = yearly_rates().rename(columns={"b": "RR"})
    found = lossflow.estimate(frame, config={"calibration": {"bootstrap": 0}}).parameters
    assert found.sectors["RR"].default_volatility == approx(frame.RR.std() / frame.RR.mean())
    assert not found.collateral


@pytest.mark.parametrize("name", ["Total", "Everyone"])
def test_a_column_that_sums_up_the_others_is_kept_and_named(history, name):
    frame = yearly_rates().assign(**{name: lambda x: x[list("abc")].mean(axis=1).round(5)})
    found = history(frame)
    assert name in found.rates
    assert [name in note for note in found.readings if note.code == "summary_series_kept"] == [True]
    assert list(history(frame, sectors=list("abc")).rates) == list("abc")


DOUBTS = {
    "unit_in_doubt": [
        ("year,a\n2001,0.25\n2002,0.5\n", {}),
        ("Default rates (%)\nyear,a\n2001,0.05\n2002,0.08\n", {}),
        ("year,sector,rate\n2001,a,0.05\n2002,a,0.08\n2001,b,4.5\n2002,b,6.1\n", {"sectors": ["a"]}),
    ],
    "counts_as_rates": [(lines("year,a,closures", "{y},{p}5,{d}"), {"unit": "percent"})],
    "cohort_sizes_in_doubt": [(lines("year,sector,rate,obligors", "{y},a,{r},1.2"), {})],
    "severity_as_sector": [(lines("year,a,Recovery (senior),Recovery (junior)", "{y},{r},0.5,0.3"), {})],
    "rates_differ_from_counts": [(lines("year,sector,defaults,obligors,rate", "{y},a,{d},250,{r}"), {})],
}


@pytest.mark.parametrize(("code", "text", "settings"), [(code, *case) for code in DOUBTS for case in DOUBTS[code]])
def test_a_doubt_is_a_warning(history, code, text, settings):
    assert codes(history(text, **settings), "warning") == [code]


def test_a_rate_that_the_settings_name_beats_counts_that_differ(history):
    text = lines("year,sector,defaults,obligors,adjusted", "{y},a,{d},250,{r}")
    found = history(text, columns={"default_rate": "adjusted"})
    assert found.rates.a.to_dict() == approx(RIGHT)
    assert set(found.obligors.a) == {250}


def test_net_recoveries_lower_their_year_and_a_negative_year_is_nil(write, cli):
    """The right σ is that of pandas, on years compounded here."""
    rates = np.array(
        [[0.4, 0.5, 0.6, 0.5], [0.2, 0.1, -0.01, 0.1], [-0.2, -0.1, 0.1, 0], [1.2, 1.9, 2.2, 1.7], [0.3] * 4]
    )
    frame = pd.DataFrame({"period": pd.period_range("2010Q1", periods=20, freq="Q"), "Offices": rates.ravel()})
    years = pd.Series(1 - np.prod(1 - rates / 100, axis=1) ** 0.25).clip(lower=0)
    config = write("s.yaml", {"history": {"unit": "percent", **ANNUALISED}, "calibration": {"bootstrap": 0}})
    command = ["estimate", write("h.csv", frame), "--config", config]
    printed = cli(*command, "--json").json
    assert printed["sectors"]["Offices"]["default_volatility"] == approx(years.std() / years.mean())
    weights = {note["code"]: note["weight"] for note in printed["notes"]}
    assert (weights["negative_periods_netted"], weights["negative_year_as_zero"]) == ("reading", "warning")
    assert "Warning: 'Offices' has net recoveries in 2012" in cli(*command).out


@pytest.mark.parametrize("bad", ["2000,oops", "2000,-999", "2000,-\n1999,0", "2000,0.1\n2000,0.2", "2000,150"])
@pytest.mark.parametrize("window", [{"start": 2001}, {"window_years": 3}], ids=["start", "window_years"])
def test_a_fault_outside_the_window_is_passed_over_and_said(history, bad, window):
    text = f"{PERCENT}{bad}\n"
    with pytest.raises(lossflow.InputError, match="row 5"):
        history(text, unit="percent")
    found = history(text, unit="percent", **window)
    assert found.rates.a.to_dict() == approx(RIGHT)
    assert "faults_outside_window" in codes(found)


def test_a_blank_year_is_a_gap_and_said(history):
    found = history(WIDE.replace("0.02", ""))
    assert (found.rates.a.isna().tolist(), codes(found)) == ([False, True, False], ["years_missing"])


def test_a_faulty_last_year_does_not_move_the_window(history):
    with pytest.raises(lossflow.InputError, match="row 5"):
        history(f"{WIDE}2004,oops\n", window_years=3)
    assert history(f"{WIDE}2004,oops\n", as_of="2003-12-31").rates.a.to_dict() == approx(RIGHT)


def test_a_rate_above_one_outside_the_window_still_questions_the_unit(history):
    with pytest.raises(lossflow.InputError, match=r"history\.unit"):
        history("year,a\n2000,2.5\n2001,0.1\n2002,0.2\n", start=2001)


def test_rows_of_other_sectors_refuse_nothing(history):
    text = lines("year,sector,defaults,obligors", "{y},a,{d},200") + "2001,b,9,3\n2001,b,x,\nlater,b,1,2\n"
    assert history(text, sectors=["a"]).rates.to_dict() == {"a": approx(RIGHT)}


# A refusal's words, then the file and the settings once its remedy is followed.
LONG = lines("year,sector,firms,closures", "{y},a,200,{d}\n{y},b,300,1")
COUNTS = {"defaults": "closures", "obligors": "firms"}
REMEDIES = {
    "unknown counts": (LONG, {}, r"history\.columns.*'firms', 'closures'", None, {"columns": COUNTS}),
    "misspelt counts": (
        LONG,
        {"columns": {**COUNTS, "obligors": "frims"}},
        r"columns\.obligors",
        None,
        {"columns": COUNTS},
    ),
    "unknown sector": (
        lines("geo,TIME_PERIOD,OBS_VALUE", "a,{y},{r}\nb,{y},0.5"),
        {},
        r"each period and 'geo'.*history\.columns",
        None,
        {"columns": {"sector": "geo"}},
    ),
    "another key": (
        lines("year,rating,region,rate", "{y},BB,a,{r}\n{y},BB,b,0.1"),
        {},
        r"repeats.*history\.columns\.sector",
        None,
        {"columns": {"sector": "region"}},
    ),
    "counts of one sector": (
        lines("year,firms,closures", "{y},200,{d}"),
        {},
        r"history\.columns",
        None,
        {"columns": COUNTS},
    ),
    "counts beside": (
        lines("year,a,firms", "{y},{r},20"),
        {},
        r"'firms'.*history\.sectors\.$",
        None,
        {"sectors": ["a"]},
    ),
    "growth beside": (
        lines("year,a,growth", "{y},{r},-{r}"),
        {},
        r"negative.*history\.sectors",
        None,
        {"sectors": ["a"]},
    ),
    "percent": (PERCENT.replace("4.0", "4.00001"), {}, r"history\.unit to percent", PERCENT, {"unit": "percent"}),
    "basis points": ("year,a\n2001,100\n2002,200\n2003,400\n", {}, r"history\.unit", None, {"unit": "basis_points"}),
    "percent beside bp": (
        lines("year,a,b (bp)", "{y},{p}001,5"),
        {},
        r"more\. If only some columns are in percent, end their headers with \(%\)",
        lines("year,a (%),b (bp)", "{y},{p},5"),
        {},
    ),
    "mixed signs": ("year,a\n2001,1%\n2002,2%\n2003,0.04\n", {}, r"history\.unit", None, {"unit": "fraction"}),
    "meaning": (quarters("period,a,b", "{y}Q{q},{r},0"), {}, r"history\.rates", None, ANNUALISED),
    "date order": (lines("date,a", "01/02/{y},{r}"), {}, r"history\.date_order", None, {"date_order": "day_first"}),
    "dash": (lines("year,a,b", "{y},{r},0") + "2004,-,0\n", {}, r"history\.dash", None, {"dash": "missing"}),
    "two periods": (
        "year,date,a\n2001,2000-12-31,0.01\n2002,2001-12-31,0.02\n2003,2002-12-31,0.04\n",
        {},
        r"history\.columns\.period",
        None,
        {"columns": {"period": "year"}},
    ),
    "no periods": ("t,a\n1,0.01\n2,0.02\n3,0.04\n", {}, "no column of periods.*2009", WIDE, {}),
    "no header": (
        "2001,1\n2002,2\n2003,4\n",
        {"unit": "percent"},
        "no header.*Add a row",
        PERCENT,
        {"unit": "percent"},
    ),
    "two blocks": (
        f"{WIDE}Adjusted,\n2001,0.5\n2002,0.5\n",
        {},
        r"1 more.*history\.cell_range",
        None,
        {"cell_range": "A1:B4"},
    ),
    "two blocks across": (
        "s,2001,2002,2003\na,0.01,0.02,0.04\na,0,0,0\n",
        {},
        r"'a' twice.*history\.cell_range",
        None,
        {"cell_range": "A1:D2"},
    ),
    "one name twice": (lines("year,a,a", "{y},{r},0"), {}, "Rename one", lines("year,a,b", "{y},{r},0"), {}),
    "too large for any unit": (f"{WIDE}2004,1e9\n", {}, r"above 100%\. Correct the cell", WIDE, {}),
    "points for thousands": (
        lines("year,sector,defaults,obligors", "{y},a,{d}0,2.000"),
        {},
        r"history\.decimal",
        None,
        {"decimal": ","},
    ),
    "a code for missing": (f"{WIDE}2004,-9\n", {}, "leave it blank", f"{WIDE}2004,\n", {}),
    "spelt units": (lines("year,a,b", "{y},1 percent,0"), {}, "'1 percent'", lines("year,a,b", "{y},{p}%,0"), {}),
    "swapped counts": (
        LONG,
        {"columns": {"defaults": "firms", "obligors": "closures"}},
        r"exceeds.*history\.columns",
        None,
        {"columns": COUNTS},
    ),
    "no obligors": (LONG.replace("200,2", ",2", 1), {"columns": COUNTS}, "is blank", LONG, {"columns": COUNTS}),
    "no sector": (LONG.replace("2,a,", "2,,"), {"columns": COUNTS}, "sector is blank", LONG, {"columns": COUNTS}),
    "century": ("date,a\nDec-68,0.1\nDec-69,0.1\n", {}, "four digits", WIDE, {}),
    "unknown series": (WIDE, {"sectors": ["aa"]}, r"'a'.*history\.sectors", None, {"sectors": ["a"]}),
    "unknown recovery": (WIDE, {"recovery": {"all": "RR"}}, r"history\.recovery", None, {}),
    "merged": (
        lines("year,x,y", "{y},{r},0"),
        {"sector_map": {"x": "a", "y": "a"}},
        "two series",
        None,
        {"sector_map": {"x": "a"}},
    ),
    "year end": (WIDE, {"year_end_month": 6}, r"year_end_month.*: 12", None, {"year_end_month": 12}),
    "window": (WIDE, {"start": 2010}, r"2001 to 2003.*history\.start", None, {"start": 2001}),
    "cohort's name": (WIDE, {"cohorts": {"aa": 9}}, r"'a'.*history\.cohorts", None, {"cohorts": {"a": 9}}),
}


@pytest.mark.parametrize(("text", "settings", "words", "mended", "remedy"), REMEDIES.values(), ids=REMEDIES)
def test_one_cause_gives_one_message_whose_remedy_gives_the_right_rates(history, text, settings, words, mended, remedy):
    with pytest.raises(lossflow.InputError, match=words) as refusal:
        history(text, **settings)
    assert len(str(refusal.value).splitlines()) == 1
    assert history(mended or text, **remedy).rates.a.dropna().to_dict() == approx(RIGHT)


def test_files_that_clash_only_outside_the_window_are_joined(write):
    files = [write("old.csv", "year,a\n2000,0.3\n2001,0.01\n"), write("new.csv", f"{WIDE}2000,0.2\n")]
    with pytest.raises(lossflow.InputError, match=r"differs from old\.csv in 2000"):
        read_history(files, HistorySettings(), Sources())
    assert read_history(files, HistorySettings(start=2001), Sources()).rates.a.to_dict() == approx(RIGHT)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (lines("year,a (thousands)", "{y},1.5"), "a"),
        (lines("year,a in thousands,Total", "{y},1.5,9"), "a"),
        (lines("Obligors, in thousands\nyear,a,Remarks", "{y},1.5,checked").replace("Obligors,", "Obligors"), "a"),
        (lines("year,Sector K", "{y},1500"), "Sector K"),
    ],
)
def test_cohort_sizes_take_the_scale_of_their_header(history, write, text, name):
    found = history(WIDE.replace(",a", f",{name}"), cohorts_file={"path": str(write("n.csv", text))})
    assert found.obligors[name].tolist() == [1500] * 3


def test_amounts_of_money_give_a_rate_but_no_cohort(history):
    found = history(lines("year,sector,defaults (EUR k),obligors (EUR m)", "{y},a,{d},0.2"))
    assert found.rates.a.to_dict() == approx(RIGHT)
    assert found.obligors.a.isna().all()


def test_a_series_takes_its_period_column_from_the_settings(write):
    path = str(write("m.csv", "year,date,gdp\n2001,2002-02-15,1.5\n2002,2003-02-15,2.5\n"))
    with pytest.raises(lossflow.InputError, match=r"macro_file\.columns\.period"):
        read_series(TableFile(path=path), "macro", Sources(), setting="macro_file")
    series = read_series(TableFile(path=path, columns={"period": "year"}), "macro", Sources())
    assert series.yearly_mean().to_dict() == {"gdp": {2001: 1.5, 2002: 2.5}}


def test_a_driver_in_percent_signs_says_so_and_may_not_mix(write):
    series = read_series(TableFile(path=str(write("m.csv", "year,u\n2001,5%\n2002,6%\n"))), "macro", Sources())
    assert (series.values.u.tolist(), codes(series)) == ([0.05, 0.06], ["percent_as_fractions"])
    with pytest.raises(lossflow.InputError, match=r"row 3.*one way"):
        read_series(TableFile(path=str(write("m.csv", "year,u\n2001,5%\n2002,6\n"))), "macro", Sources())


UNITS = "year,sector,default_rate,unit\n2001,a,0.5,percent\n2002,a,0.9,\n"


def test_a_column_of_units_holds_for_small_rates_too(history):
    assert history(UNITS).rates["a"].tolist() == approx([0.005, 0.009])
    assert history(UNITS, unit="fraction").rates["a"].tolist() == [0.5, 0.9]
    assert "unit_in_doubt" in codes(history("year,sector,rate,unit\n2001,a,0.05,XYZ\n"), "warning")
    assert "unit_in_doubt" in codes(history(UNITS.replace("default_rate", "default_rate (bp)")), "warning")


@pytest.mark.parametrize("unit", ["bp", "fraction", ""])
def test_series_in_different_units_are_not_read_in_one(history, unit):
    text = f"{UNITS}2001,b,0.5,{unit}\n"
    with pytest.raises(lossflow.InputError, match=r"not in one unit.*history\.sectors"):
        history(text)
    assert history(text, sectors=["a"]).rates["a"].tolist() == approx([0.005, 0.009])


def test_a_bare_series_beside_one_in_percent_is_questioned(history):
    text = "Year,A (%),B\n2001,1,0.5\n2002,2.5,0.7\n"
    [warning] = [note for note in history(text).readings if note.weight == "warning"]
    assert "'B' names no unit" in str(warning)
    assert history(text.replace("B", "B (%)")).rates["B"].tolist() == approx([0.005, 0.007])
    assert codes(history(text.replace("B", "RR")), "warning") == []
    assert "fractions_beside_units" in codes(history(text.replace("0.", "0.0")))


@pytest.mark.parametrize("second", ["year,b,a", "year,a (%),b (%)"])
def test_a_second_header_of_a_history_is_no_subheading(history, second):
    with pytest.raises(lossflow.InputError, match="second table, whose header in row 3"):
        history(f"year,a,b\n2001,0.01,0.02\n{second}\n2002,0.02,0.01\n")
