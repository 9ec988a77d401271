"""Where a table lies among titles, footers and other tables. All data is synthetic."""

import re
from itertools import zip_longest

import pytest
from sheets import codes, load

import lossflow
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources
from lossflow.schemas.inputs import Reading

BLOCKS = "Matrices,,,,\nx,y,,,\n1,,A,B,note\n2,A,90,10,z\n,B,5,95,\n,,,,\n,C,1,2,3\n"


def test_a_cell_range_keeps_the_sheets_row_numbers(write):
    table = read_table(write("t.csv", BLOCKS), "matrix", Reading(cell_range="$b$3:d5"), Sources())
    assert table.headers[1:] == ["A", "B"]
    assert table.cells.T.to_dict("list") == {4: ["A", "90", "10"], 5: ["B", "5", "95"]}


@pytest.mark.parametrize("text", ["B3", "D5:B3", "B0:D5", "Sheet1!B3:D5"])
def test_what_is_no_cell_range(write, text):
    with pytest.raises(lossflow.InputError, match="is no range of cells"):
        read_table(write("t.csv", BLOCKS), "matrix", Reading(cell_range=text), Sources())


def test_a_table_without_a_header_keeps_its_first_row(write):
    table = read_table(write("t.csv", "Title\n90,5,1,4\n5,80,5,10\n"), "matrix", Reading(), Sources(), has_header=False)
    assert table.headers == ["column 1", "column 2", "column 3", "column 4"]
    assert table.cells["column 1"].to_dict() == {2: "90", 3: "5"}


def test_a_range_starts_at_its_first_row_however_narrow(write):
    path = write("t.csv", "1\n0.5,1\n0.25,0.75,1\n")
    assert len(read_table(path, "matrix", Reading(cell_range="A1:C3"), Sources(), has_header=False).cells) == 3


HEAD = "obligor_id,ead,lgd,pd,sector"
LOANS = ["A,100,0.5,0.01,S", "B,200,0.5,0.02,S", "C,400,0.5,0.03,S"]
FILL = {"lgd": 0.5, "pd": 0.01, "sector": "S"}


@pytest.fixture
def read(write):
    return lambda lines, **settings: load(write("book.csv", "\n".join(lines)), **settings)


def refusal(read, lines, **settings):
    """The one message."""
    with pytest.raises(lossflow.InputError) as caught:
        read(lines, **settings)
    [line] = str(caught.value).splitlines()
    return line


def offered(message):
    """The setting that a message offers."""
    name, value = re.search(r"set `(\w+)` to ([\w:+]+)", message).groups()
    return {name: int(value) if value.isdigit() else value}


def beside(*lines):
    return [f"{left},,{right}" for left, right in zip_longest([HEAD, *LOANS], lines, fillvalue=",,,,")]


STEPS = ["Step,Chance", "0,0.9", "50,0.04", "100,0.03", "150,0.02", "200,0.01"]


def test_a_table_beside_the_loans_is_set_aside(read):
    lines = beside(*STEPS)
    lines[5] = "Source: Risk" + lines[5]
    portfolio = read(lines)
    assert portfolio.loans.ead.tolist() == [100, 200, 400]
    assert codes(portfolio)["table_beside_skipped"] == "Skipped as another table: columns G to H."


def test_columns_after_a_blank_one_stay_if_they_have_the_same_rows(read):
    portfolio = read(beside("Region", "N", "N", "W"), exclude={"Region": ["W"]})
    assert portfolio.summary().ead == 300


@pytest.mark.parametrize(
    "other",
    [
        ["Kunde,Betrag,Quote,Rate,Branche", *LOANS, "D,800,0.5,0.01,S", "E,1,0.5,0.01,S"],
        ["Rating,Spread", "A,1", "B,2", "C,3", "D,4", "E,5"],
        [",", "Step,Chance", "0,0.9", "50,0.1"],
    ],
)
def test_a_table_beside_that_could_hold_loans_needs_the_range(read, other):
    setting = offered(refusal(read, beside(*other)))
    assert setting == {"cell_range": "A1:E"}
    assert read(beside(*other), **setting).summary().ead == 700


def test_a_shorter_table_beside_that_lends_a_column_is_said(read):
    lines = [f"{HEAD},,Rating,Spread", f"{LOANS[0]},,AA,1", *LOANS[1:]]
    assert "A1:E" in codes(read(lines))["columns_beside_read"]


def test_a_table_under_the_loans_is_set_aside(read):
    portfolio = read([HEAD, *LOANS, "", "Distribution", *STEPS])
    assert portfolio.loans.ead.tolist() == [100, 200, 400]
    assert codes(portfolio)["table_below_skipped"] == "Skipped as another table: rows 6 to 12."


@pytest.mark.parametrize(
    "other", [["Guarantees,Nominal", "G1,500", "G2,600"], ["Sector,Exposure", "S,701", "T,3"], ["Rating,PD", "A,1%"]]
)
def test_a_table_under_that_could_hold_loans_needs_the_range(read, other):
    lines = [HEAD, *LOANS, "", *other]
    setting = offered(refusal(read, lines))
    assert setting == {"cell_range": "A1:E+"}
    assert read(lines, **setting).summary().ead == 700


SUMMARY = ["", "Summary by sector", "Sector,Exposure,LGD,PD,Count", "S,700,0.5,0.0186,3"]
NEW_LOAN = "D,900,0.5,0.02,S"


@pytest.mark.parametrize(
    ("loans", "ead"),
    [(LOANS, 700), ([*LOANS, NEW_LOAN], 1600), (LOANS[:1], 100), ([*LOANS, "", NEW_LOAN, "", HEAD, "E,1,1,0,S"], 1601)],
)
def test_the_offered_range_follows_a_table_that_changes(read, loans, ead):
    portfolio = read([HEAD, *loans, *SUMMARY], **offered(refusal(read, [HEAD, *LOANS, *SUMMARY])))
    assert (portfolio.summary().ead, portfolio.warnings) == (ead, ())
    assert f"rows {len(loans) + 3} to {len(loans) + 5}" in codes(portfolio)["range_ends_at_table"]


def test_a_loan_under_the_next_table_is_named(read):
    [warning] = read([HEAD, *LOANS, *SUMMARY, NEW_LOAN], cell_range="A1:E+").warnings
    assert (warning.code, "row 9." in str(warning)) == ("records_in_next_table", True)


def test_a_loan_directly_under_a_closed_range_is_named(read):
    lines = [HEAD, *LOANS, NEW_LOAN, *SUMMARY]
    [warning] = read(lines, cell_range="A1:E4").warnings
    assert "Row 5, which starts with 'D'" in str(warning)
    assert read(lines, **offered(str(warning))).summary().expected_loss == pytest.approx(17.5)
    assert read(lines, cell_range="A1:E5").warnings == ()
    assert read([HEAD, *LOANS, *SUMMARY[2:]], cell_range="A1:E4").warnings == ()


IN_YEN = HEAD.replace("ead", "ead (JPY)")


@pytest.mark.parametrize("cell_range", [None, "A1:E", "A1:E20"])
@pytest.mark.parametrize(
    "second",
    [
        ["", IN_YEN],
        [IN_YEN],
        ["", "Tokyo", IN_YEN],
        ["obligor_id,ead,pd,lgd,sector"],
        [HEAD, ",JPY,,,"],
        ["", "Kunde,Betrag,Quote,Rate,Branche"],
    ],
    ids="|".join,
)
def test_no_quarantine_takes_a_second_header(read, second, cell_range):
    lines = [HEAD, *LOANS, *second, NEW_LOAN]
    with pytest.raises(lossflow.InputError, match="second table, whose header in row") as caught:
        read(lines, quarantine=0.9, cell_range=cell_range)
    [problem] = caught.value.problems
    assert problem.row is None
    assert read(lines, **offered(str(problem))).summary().ead == 700


def test_the_same_header_and_a_bad_loan_start_no_second_table(read):
    assert read([HEAD, *LOANS, "", HEAD.upper().replace("_", " "), NEW_LOAN]).summary().ead == 1600
    assert read([HEAD, *LOANS, "", "X,n/a,n/a,n/a,S", NEW_LOAN], quarantine=0.5).summary().ead == 1600


def test_a_fault_among_loans_under_a_subheading_is_not_blamed_on_another_table(read):
    with pytest.raises(lossflow.InputError) as caught:
        read([HEAD, LOANS[0], "", "Retail,Nominal", *LOANS[1:], "D,1,0.5,0.01,S", "E,oops,0.5,0.01,S"])
    assert 8 in [problem.row for problem in caught.value.problems]
    assert "cell_range" not in str(caught.value)


def test_no_series_beside_a_history_is_set_aside(write):
    path = write("h.csv", "year,a,,b\n2001,0.01,,0.02\n2002,0.02,,0.03\n,,,0.04\n")
    assert read_table(path, "history", Reading(), Sources(), {"year"}).cells["b"].tolist() == ["0.02", "0.03", "0.04"]


def test_a_loan_above_the_header_is_no_title(read):
    lines = [LOANS[0], HEAD, *LOANS[1:]]
    message = refusal(read, lines)
    assert "records in row 1" in message
    assert read(lines, **offered(message)).summary().ead == 600
    assert read([HEAD, *LOANS]).summary().ead == 700


@pytest.mark.parametrize("title", ["Total,700,0.5,0.02,All", "Book,700,0.5,0.02,S", ",700,,,", "1,2,3,4,5"])
def test_totals_and_column_numbers_above_the_header_are_titles(read, title):
    assert read([title, HEAD, *LOANS]).summary().ead == 700


def test_a_row_of_units_belongs_to_the_header(read):
    portfolio = read([f"{HEAD},maturity_years", ",EUR m,[-],in %,-,years", "A,100,0.5,2,S,3"])
    assert (portfolio.summary().expected_loss, portfolio.currency) == (1, "EUR m")
    assert read([HEAD, ",-,-,-,", *LOANS]).summary().ead == 700
    with pytest.raises(lossflow.InputError, match="row 2"):
        read([HEAD, "Euro Bank,EUR,-,-,S", *LOANS])


def test_a_table_pasted_between_code_fences(read):
    assert read(["```csv", HEAD, *LOANS, "```"]).summary().ead == 700


def test_a_first_year_is_not_taken_for_the_header(write):
    def table(text, **settings):
        return read_table(write("h.csv", text), "history", Reading(**settings), Sources(), {"year"})

    years = "2001,0.01\n2002,0.02\n"
    assert table(f",Energy\n{years}").cells["Energy"].tolist() == ["0.01", "0.02"]
    with pytest.raises(lossflow.InputError, match="Add a header above it"):
        table(years)
    assert len(table(f"year,Energy\n{years}").cells) == 2
    assert table(years, header_row=1).headers == ["2001", "0.01"]


@pytest.mark.parametrize("last", ['"D,800,0.5,0.01,S"', "Long Name of a Firm;800;0.5;0.01;S"])
def test_a_last_loan_in_one_cell_is_no_footer(read, last):
    with pytest.raises(lossflow.InputError, match="row 6"):
        read([HEAD, *LOANS, "", last])


def test_a_blank_row_does_not_end_a_table_of_one_column(write):
    def cells(text):
        return read_table(write("t.csv", text), "t", Reading(), Sources()).cells.iloc[:, 0].tolist()

    assert cells("ead\n100\n\n200\n\nSource: Risk\n") == ["100", "200"]
    assert cells("name\nPage Industries\n\nBank of the Far North\n") == ["Page Industries", "Bank of the Far North"]


def test_a_range_beats_every_inference(read):
    lines = [HEAD, *LOANS, "", "Page Industries"]
    assert read(lines).summary().ead == 700
    assert read(lines, cell_range="A1:E6", fill={"ead": 50, **FILL}).summary().ead == 750
    stacked = ["name,ead", "X,5", "", HEAD, *LOANS]
    assert read(stacked, cell_range="A1:B2", fill=FILL).summary().ead == 5
    assert "Check the setting `cell_range`" in refusal(read, stacked, cell_range="H1:K9")
    assert "Correct the setting `header_row`" in refusal(read, stacked, cell_range="A4:E", header_row=1)
    assert read(stacked, cell_range="A4:E", header_row=4).summary().ead == 700


@pytest.mark.parametrize(
    ("lines", "settings", "offer", "mended_lines", "mended_settings"),
    [
        ([HEAD, "A, Inc,700,0.5,0.01,S"], {}, "Put quotes", [HEAD, '"A, Inc",700,0.5,0.01,S'], {}),
        ([HEAD, '"A,100,0.5,0.01,S', *LOANS[1:]], {}, "Close it", [HEAD, '"A",100,0.5,0.01,S', *LOANS[1:]], {}),
        ([HEAD, *LOANS], {"header_row": 9}, "`header_row`", None, {"header_row": 1}),
        ([HEAD, *LOANS], {"encoding": "utf-9"}, "`encoding`", None, {"encoding": "utf-8"}),
        ([HEAD, "Ä,700,0.5,0.01,S"], {"encoding": "ascii"}, "`encoding`", None, {"encoding": "utf-8"}),
        ([HEAD, *LOANS], {"cell_range": "A1-E4"}, "B3:F20", None, {"cell_range": "A1:E4"}),
        ([HEAD, "A\0,700,0.5,0.01,S"], {}, "zero byte in line 2", [HEAD, "A,700,0.5,0.01,S"], {}),
        ([HEAD], {}, "Check the export", [HEAD, *LOANS], {}),
    ],
)
def test_remedies_for_text(read, lines, settings, offer, mended_lines, mended_settings):
    assert offer in refusal(read, lines, **settings)
    assert read(mended_lines or lines, **mended_settings).summary().ead == 700
