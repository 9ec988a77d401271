"""Each reading has a code, and reaches the result that was made from its file. All data here is synthetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import yearly_rates

from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.matrices import read_correlations, read_rating_scale, read_transitions
from lossflow.ingest.tables.numbers import Numbers
from lossflow.ingest.tables.series import read_series
from lossflow.ingest.tables.snapshot import read_portfolio
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.inputs import HistorySettings, PortfolioSettings, Reading, TableFile

RATES = "year,a\n2001,0.01\n2002,0.02\n"
QUARTERS = "quarter,a\n" + "".join(f"2001Q{quarter},0.01\n" for quarter in (1, 2, 3, 4))
SEMICOLONS = "Cells are separated by ';'."


def coded(readings):
    assert {note.weight for note in readings} <= {"reading"}
    return [(note.code, note.message) for note in readings]


@pytest.fixture
def table_file(write):
    return lambda name, content: TableFile(path=str(write(name, content)))


@pytest.mark.parametrize(
    ("content", "settings", "code", "message"),
    [
        (RATES.replace(",", ";"), {}, "separator_inferred", SEMICOLONS),
        (
            RATES.replace(",a", ",Öl").encode("cp1252"),
            {},
            "encoding_windows_1252",
            "Not UTF-8, so read as Windows-1252; if names look wrong, set `encoding`.",
        ),
        (
            RATES.replace(",a", ",Öl X").encode().replace(b"X", b"\xe9"),
            {},
            "encoding_mixed",
            "UTF-8 but for 1 bytes, which are read as Windows-1252.",
        ),
        (f"Default rates\n{RATES}", {}, "titles_skipped", "Skipped as titles: row 1."),
        (f"{RATES}Source: none\n", {}, "footer_skipped", "Skipped as a footer: row 4."),
        (f"{RATES}year,a\n2003,0.01\n", {}, "repeated_header_skipped", "Skipped as a repeat of the header: row 4."),
        (f"{RATES}Average,0.015\n", {}, "summaries_skipped", "Skipped as a summary: row 4."),
        ("year,a,b\n2001,0.01,checked\n", {}, "text_column_skipped", "Skipped the column 'b', which holds no numbers."),
        (
            "sector,2001,2002\na,0.01,0.02\n",
            {},
            "table_transposed",
            "Periods run across the top, so rows and columns are swapped, in messages too.",
        ),
        ("date,a\n31/12/2001,0.01\n31/12/2002,0.02\n", {}, "date_order_inferred", "Dates are day-first."),
        ("year,a (%)\n2001,1\n", {}, "percent_by_header", "In percent, by the header: 'a (%)'."),
        ("year,a (bp)\n2001,1\n", {}, "basis_points_by_header", "In basis points, by the header: 'a (bp)'."),
        ("year,a\n2001,1%\n", {}, "unit_by_cells", "In the unit of the cells' signs or format: 'a'."),
        ('year,a\n2001,"0,01"\n', {}, "decimal_commas", "With decimal commas: 'a'."),
        (f"{RATES}2003,-\n", {}, "dash_as_zero", "'-' in 'a' is read as zero: row 4."),
        (f"{RATES}2003,-\n", {"dash": "missing"}, "dash_as_missing", "'-' in 'a' is read as missing: row 4."),
        (QUARTERS, {"rates": "per_period"}, "rates_compounded", "4 per-period rates a year are compounded to one."),
    ],
)
def test_a_reading_keeps_its_code_under_its_files_name(write, content, settings, code, message):
    history = read_history([write("rates.csv", content)], HistorySettings(**settings), Sources())
    assert coded(history.readings) == [(code, f"rates.csv: {message}")]


@pytest.mark.parametrize(
    ("content", "settings", "code"),
    [
        ("year,a,Recovery\n2001,0.01,0.4\n", {}, "recovery_series_inferred"),
        ("year,a,b\n2001,0.01,\n", {}, "blank_series_skipped"),
        (f"{QUARTERS}2002Q1,0.01\n", {"rates": "per_period", "year_end_month": 12}, "incomplete_years_skipped"),
        (RATES, {"start": 2002}, "history_window"),
    ],
)
def test_readings_about_the_whole_history_have_codes(write, content, settings, code):
    history = read_history([write("rates.csv", content)], HistorySettings(**settings), Sources())
    assert history.readings[-1].code == code
    assert history.before(2002).readings == history.readings


def test_a_portfolios_readings_tell_totals_from_loans_named_like_them(write):
    rows = "obligor_id,ead,lgd,pd\nA,10,0.4,0.01\nTotal SA,7,0.4,0.01\nB,30,0.4,0.01\nTotal,47,,\n"
    portfolio = read_portfolio(write("book.csv", rows), PortfolioSettings(fill={"sector": "a"}), Sources())
    assert coded(portfolio.readings[:2]) == [
        ("total_like_rows_kept", "Taken as loans, though named like totals: row 3."),
        ("totals_skipped", "Skipped as a total: row 5."),
    ]


def test_columns_read_alike_share_one_reading_and_leave_another_files_alone(write):
    table = read_table(write("t.csv", 'a (%),b (bp),c (%)\n"1,5",2,"3,5"\n'), "history", Reading(), Sources())
    table.note("decimal_commas", "scale.csv: With decimal commas: 'pd'.")
    numbers = Numbers(table, dict.fromkeys(table.headers, "rate"))
    for header in table.headers:
        numbers.read(header)
    assert coded(table.readings) == [
        ("decimal_commas", "scale.csv: With decimal commas: 'pd'."),
        ("percent_by_header", "In percent, by the header: 'a (%)', 'c (%)'."),
        ("decimal_commas", "With decimal commas: 'a (%)', 'c (%)'."),
        ("basis_points_by_header", "In basis points, by the header: 'b (bp)'."),
    ]


@pytest.mark.parametrize("read", [read_transitions, read_rating_scale])
def test_a_transition_matrix_says_how_it_was_mended(table_file, read):
    readings = []
    read(table_file("m.csv", "from,A,B,D\nA,90,9,0.95\nB,5,90,5\n"), Sources(), readings)
    read(table_file("m.csv", "from,A,B,D,NR\nA,0.8,0.1,0,0.1\nB,0.1,0.7,0.1,0.1\n"), Sources(), readings)
    assert coded(readings) == [
        ("percent_by_row_sums", "m.csv: Rows sum to 100, so they are in percent."),
        ("row_sums_rounded", "m.csv: Rounding of up to 0.05% in the row sums is put on the diagonal."),
        ("withdrawn_ratings_spread", "m.csv: Withdrawn ratings are spread over the others in proportion."),
    ]


def test_series_and_correlations_hand_their_readings_to_the_caller(table_file):
    series = read_series(table_file("path.csv", "year;gdp\n2001;1\n"), "macro scenario", Sources())
    assert coded(series.readings) == [("separator_inferred", f"path.csv: {SEMICOLONS}")]
    file, readings = table_file("matrix.csv", "sector;a;b\na;1;\nb;0.5;1\n"), []
    assert read_correlations(file, Sources(), readings) == read_correlations(file, Sources())
    assert coded(readings) == [("separator_inferred", f"matrix.csv: {SEMICOLONS}")]


@pytest.mark.parametrize(
    ("key", "content"),
    [("correlations_file", "sector;a\na;0.2\n"), ("returns_file", "date;x\n2001-01-31;0.1\n2001-02-28;-0.1\n")],
)
def test_evidence_carries_the_readings_of_every_file(write, table_file, key, content):
    reading = HistorySettings(cohorts_file=table_file("cohorts.csv", "year;a\n2001;100\n2002;120\n"))
    settings = CalibrationSettings(
        route="assets",
        assets={key: table_file("assets.csv", content), "firms": {"x": "a"}},
        macro={"history_file": table_file("macro.csv", "year;gdp\n2001;1\n2002;2\n"), "drivers": {"gdp": "level"}},
    )
    evidence = read_evidence([write("rates.csv", RATES.replace(",", ";"))], reading, settings, Sources())
    assert coded(evidence.readings) == [
        ("separator_inferred", f"{name}.csv: {SEMICOLONS}") for name in ("rates", "cohorts", "macro", "assets")
    ]


def test_an_estimate_says_how_its_macro_file_was_read(write, cli):
    rates = yearly_rates()
    drivers = pd.DataFrame({"year": rates["year"], "gdp": np.random.default_rng(0).normal(2, 1, len(rates))})
    macro = {"history_file": str(write("macro.csv", drivers.to_csv(index=False, sep=";"))), "drivers": {"gdp": "level"}}
    config = write("settings.yaml", {"calibration": {"macro": macro, "bootstrap": 0}})
    printed = cli("estimate", write("rates.csv", rates), "--config", config, "--json").json
    assert f"macro.csv: {SEMICOLONS}" in printed["diagnostics"]["readings"]
