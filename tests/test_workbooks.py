"""Every kind of workbook is read as its user sees it. All data is synthetic, and figures are sums of EAD × LGD × PD."""

import pickle
from datetime import date, datetime

import openpyxl
import pytest
from pytest import approx
from sheets import HEADER, KINDS, Formatted, Page, codes, edited, load, ods_document, workbook, zipped

import lossflow
from lossflow.ingest.formats.number_formats import number_format
from lossflow.ingest.tables.numbers import parse_cell

every_kind = pytest.mark.parametrize("kind", KINDS)
with_html = pytest.mark.parametrize("kind", [*KINDS, "html"])
SHEET = "xl/worksheets/sheet1.xml"
A = ["A", 100, 0.5, 0.01, "S"]
B = ["B", 200, 0.5, 0.02, "S"]


@pytest.fixture
def read(write):
    """Every file is named .xls, since the name must not matter."""

    def portfolio(kind, *pages, **settings):
        return load(write("book.xls", kind if isinstance(kind, bytes) else workbook(kind, *pages)), **settings)

    return portfolio


def refusal(read, *arguments, **settings):
    with pytest.raises(lossflow.InputError) as caught:
        read(*arguments, **settings)
    [line] = str(caught.value).splitlines()
    return line


def expected_loss(portfolio):
    return portfolio.summary().expected_loss


@with_html
def test_a_merged_id_sector_or_rate_covers_its_rows(read, kind):
    rows = [["Loan book"], HEADER, A, B, [None, 300, 0.4], ["C", 150, 0.5, 0.03, "S"]]
    portfolio = read(kind, Page(rows, merges=["A1:E1", "A4:A5", "D4:D5", "E4:E5"]))
    assert portfolio.loans.obligor_id.to_dict() == {3: "A", 4: "B", 5: "B", 6: "C"}
    assert expected_loss(portfolio) == approx(7.15)
    assert "row 5" in codes(portfolio)["merged_cells_filled"]


@with_html
def test_a_merged_amount_is_neither_repeated_nor_filled(read, kind):
    page = Page([HEADER, A, B, ["C", None, 0.4, 0.02, "S"]], merges=["B3:B4"])
    message = refusal(read, kind, page, fill={"ead": 1})
    assert "row 4, column 'ead'" in message
    assert "Unmerge" in message
    unmerged = Page([HEADER, A, ["B", 120, 0.5, 0.02, "S"], ["C", 80, 0.4, 0.02, "S"]])
    assert read(kind, unmerged).summary().ead == 300


@with_html
def test_a_loan_that_is_merged_over_two_rows_throughout_is_one_loan(read, kind):
    page = Page([HEADER, A, [], B], merges=[f"{column}2:{column}3" for column in "ABCDE"])
    assert read(kind, page).loans.ead.tolist() == [100, 200]


def test_values_that_a_merge_conceals(read):
    def painted(*rows, merge):
        merged = f'</sheetData><mergeCells><mergeCell ref="{merge}"/></mergeCells>'
        return edited(workbook("xlsx", Page([HEADER, *rows])), SHEET, "</sheetData>", merged)

    assert "Unmerge" in refusal(read, painted(A, ["B", 100, 0.5, 0.02, "S"], merge="B2:B3"))
    portfolio = read(painted(A, B, merge="B2:B3"))
    assert portfolio.summary().ead == 300
    assert "row 3" in codes(portfolio)["values_under_merge_read"]


@with_html
@pytest.mark.parametrize("header_row", [None, 2, 3])
def test_a_header_of_two_merged_rows(read, kind, header_row):
    header = [["Obligor", "Exposure", "Risk (%)", None, "Sector"], [None, "EUR m", "LGD", "PD"]]
    rows = [["Loan book"], *header, ["A", 100, 50, 1, "S"], *header, ["B", 200, 50, 2, "S"]]
    merges = ["A1:E1", "A2:A3", "C2:D2", "E2:E3", "A5:A6", "C5:D5", "E5:E6"]
    portfolio = read(kind, Page(rows, merges=merges), header_row=header_row)
    assert (portfolio.loans.index.tolist(), portfolio.currency) == ([4, 7], "EUR m")
    assert expected_loss(portfolio) == approx(2.5)


def test_names_that_repeat_under_groups_take_the_groups_name(read):
    header = [["id", "ead", "LGD", None, "PD", None, "sector"], [None, None, 2025, 2026, 2025, 2026]]
    page = Page([*header, ["A", 100, 0.4, 0.5, 0.01, 0.02, "S"]], merges=["A1:A2", "C1:D1", "E1:F1"])
    assert expected_loss(read("xlsx", page, columns={"lgd": "LGD 2026", "pd": "PD 2026"})) == approx(1)


def test_a_note_that_is_merged_beside_the_header_takes_no_loan_into_it(read):
    assert read("xlsx", Page([[*HEADER, "Draft"], A, B], merges=["F1:F2"])).summary().ead == 300


@every_kind
def test_percent_signs_zeros_and_dates(read, kind):
    row = [Formatted(7, "00000"), 1000, Formatted(0.5, "0.00%"), Formatted(0.1, '0.00"%"'), "S", date(2026, 3, 31)]
    portfolio = read(kind, Page([[*HEADER, "as_of"], row]))
    assert portfolio.loans[HEADER[:4]].to_numpy().tolist() == [["00007", 1000, 0.5, 0.001]]
    assert portfolio.as_of == date(2026, 3, 31)
    assert "'pd'" in codes(portfolio)["literal_unit_in_format"]


@pytest.mark.parametrize(
    ("code", "unit", "currency"),
    [
        (r"0.0\%", "percent", None),
        ('0.00" %";[Red]-0.00" %"', "percent", None),
        ("#,##0.00%_);(#,##0.00%)", "fraction", None),
        ("0.00_%", None, None),
        ('0" bp"', "basis_points", None),
        ('[<1]0.00%;0.00"%"', "percent", None),
        ('_("$"* #,##0.00_)', None, "$"),
        (r"#,##0\ [$CHF-807]", None, "CHF"),
        (r"#,##0.00\ \€", None, "EUR"),
        (r"#,##0\ _€", None, None),
        ("[$-409]#,##0", None, None),
        ('0" days"', None, None),
        ("[Red]0.00E+00", None, None),
    ],
)
def test_what_a_number_format_says(code, unit, currency):
    cell = parse_cell(pickle.loads(pickle.dumps(number_format(code).cell(2.5))))
    assert (cell.point, cell.unit, cell.currency) == (2.5, unit, currency)


@pytest.mark.parametrize("code", ["mmm-yy", r"[$-407]d\.\ mmmm\ yyyy;@", "yyyy-mm-dd hh:mm:ss.000", 'yyyy"Q"'])
def test_dates_in_both_calendars(code):
    assert number_format(code).cell(45_000.0) == datetime(2023, 3, 15)
    assert number_format(code).cell(45_000.0 - 1462, from_1904=True) == datetime(2023, 3, 15)


@every_kind
def test_an_amount_shown_in_thousands_ends_in_the_unit_of_its_header(read, kind):
    row = ["A", Formatted(1_500_400, "#,##0,"), 0.5, 0.01, "S"]
    named = read(kind, Page([["obligor_id", "EAD (EUR k)", *HEADER[2:]], row]))
    assert (named.summary().ead, named.currency) == (1500.4, "EUR k")
    assert "scale_of_format_applied" in codes(named)
    bare = read(kind, Page([HEADER, row]))
    assert bare.summary().ead == 1_500_400
    assert "1,500,400" in codes(bare)["scale_of_format_ignored"]


@pytest.mark.parametrize(
    ("header", "cells", "amounts"),
    [
        ("EAD (m)", [(2_500_000, '0.0,,"m"'), (300_000, '0,"k"')], [2.5, 0.3]),
        ("EAD (k)", [(2500, '0.0,"m"'), (300, "0")], [2500, 300]),
        ("EAD", [(2.5, '0.0"m"'), (300, '0"k"')], [2_500_000, 300_000]),
        ("EAD", [(2.5, '0.0"m"'), (3, '0.0"m"')], [2.5, 3]),
        ("EAD (k)", [(number, '[>=1000]0.0,"K";0') for number in (2500, 300)], [2500, 300]),
        ("EAD (m)", [(number, "[>=1000000]0.0,,;0.000,,") for number in (1_500_000, 300_000)], [1.5, 0.3]),
        ("EAD (m)", [(number, '[=0]"-";0.0,,;@') for number in (1_500_000, 0)], [1.5, 0]),
        ("EAD (m)", [(number, '[>=1000000]0.0,,"m";0,"k"') for number in (1_500_000, 300_000)], [1.5, 0.3]),
        ("EAD", [(number, '[>=1000000]0.0,,"m";0,"k"') for number in (1_500_000, 300_000)], [1_500_000, 300_000]),
    ],
)
def test_scales_that_a_format_spells_out(read, header, cells, amounts):
    rows = [[f"o{place}", Formatted(*cell), 0.5, 0.01, "S"] for place, cell in enumerate(cells)]
    assert read("xlsx", Page([["obligor_id", header, *HEADER[2:]], *rows])).loans.ead.tolist() == approx(amounts)


@pytest.mark.parametrize(
    ("header", "unit", "ead", "code"),
    [
        ("EAD (EUR m)", "EUR", 1_500_000, "scale_of_format_ignored"),
        ("ead", "EUR m", 1.5, "scale_of_format_applied"),
        ("EAD (EUR k)", "EUR m", 1.5, "scale_of_format_applied"),
    ],
)
def test_the_setting_stands_in_for_the_header_of_a_scaled_amount(read, header, unit, ead, code):
    page = Page([["obligor_id", header, *HEADER[2:]], ["A", Formatted(1_500_000, "0.0,,"), *A[2:]]])
    portfolio = read("xlsx", page, amount_unit=unit)
    assert (portfolio.summary().ead, portfolio.currency) == (ead, unit)
    [said] = [note for note in portfolio.notes if note.code.startswith("scale_of_format")]
    assert (said.code, "portfolio.amount_unit" in str(said)) == (code, True)


def test_a_format_that_scales_only_some_sizes_is_questioned_under_a_scale(read):
    row = ["A", Formatted(1_500_000, "[>=1000000]0.0,,;0"), *A[2:]]
    [warning] = read("xlsx", Page([["obligor_id", "EAD (EUR m)", *HEADER[2:]], row])).warnings
    assert (warning.code, "1,500,000 EUR m" in str(warning)) == ("scale_of_format_in_doubt", True)
    assert read("xlsx", Page([HEADER, row])).warnings == ()


@every_kind
def test_currencies_in_formats_are_never_just_added(read, kind):
    amounts = {"A": Formatted(100, "[$€-407]#,##0"), "B": Formatted(100, '#,##0 "GBP"')}
    page = Page([HEADER, *([name, amount, 0.5, 0.01, "S"] for name, amount in amounts.items())])
    assert "fx_rates" in refusal(read, kind, page)
    assert read(kind, page, currency="EUR", fx_rates={"GBP": 1.2}).loans.ead.tolist() == [100, 120]


@every_kind
@pytest.mark.parametrize("column", range(5))
def test_a_formula_without_a_value_is_refused_and_never_filled(read, kind, column):
    rows = [[*row[:column], "=D2*10", *row[column + 1 :]] for row in (B, ["C", *B[1:]])]
    fill = {HEADER[column]: A[column]} if column else {}
    message = refusal(read, kind, Page([HEADER, A, *rows]), fill=fill)
    assert f"row 3, column '{HEADER[column]}': holds a formula without a stored value" in message


@every_kind
def test_formulas_and_errors_that_no_figure_uses_are_only_said(read, kind):
    portfolio = read(kind, Page([["line", *HEADER], ["=1+1", *A], ["#REF!", *B], ["Total", None, "=SUM(C2:C3)"]]))
    assert expected_loss(portfolio) == approx(2.5)
    assert "'line'" in codes(portfolio)["cells_without_values"]


def test_a_closing_row_of_sums_without_values_is_a_footer(read):
    portfolio = read("xlsx", Page([HEADER, A, B, [None, "=SUM(B2:B3)", "=AVERAGE(C2:C3)"]]))
    assert (portfolio.summary().ead, codes(portfolio)["footer_skipped"]) == (300, "Skipped as a footer: row 4.")


def test_formulas_once_they_are_calculated(read):
    content = workbook("xlsx", Page([HEADER, A, ["B", 200, 0.5, "=D2*2", "S"]]))

    def storing(cell):
        return edited(content, SHEET, '<c r="D3">.*?</c>', f'<c r="D3"{cell}</c>')

    assert expected_loss(read(storing("><f>D2*2</f><v>0.02</v>"))) == approx(2.5)
    assert expected_loss(read(storing(' t="str"><f>""</f><v></v>'), fill={"pd": 0.03})) == approx(3.5)
    # XlsxWriter stores 0 for every formula, and asks for a calculation. Excel drops that request when it saves.
    zero = storing("><f>D2*0</f><v>0</v>")
    assert "formula without a stored value" in refusal(read, zero)
    assert expected_loss(read(edited(zero, "xl/workbook.xml", ' fullCalcOnLoad="1"', ""))) == approx(0.5)


@with_html
def test_errors_are_refused_by_name_but_not_available_is_a_gap(read, kind):
    assert "holds the error #DIV/0!" in refusal(read, kind, Page([HEADER, A, [*B[:3], "#DIV/0!", "S"]]), fill={"pd": 0})
    assert "holds the error #N/A" in refusal(read, kind, Page([HEADER, A, ["#N/A", *B[1:]]]))
    portfolio = read(kind, Page([HEADER, A, [*B[:3], "#N/A", "S"]]), fill={"pd": 0.02})
    assert expected_loss(portfolio) == approx(2.5)
    assert "not_available_cells" in codes(portfolio)


@with_html
def test_hidden_rows_and_columns_are_modelled_and_said(read, kind):
    portfolio = read(kind, Page([HEADER, A, B], hidden_rows=[3], hidden_columns=[4]))
    assert expected_loss(portfolio) == approx(2.5)
    assert codes(portfolio)["hidden_rows_read"].endswith("row 3.")
    assert codes(portfolio)["hidden_columns_read"].endswith("'pd'.")


@every_kind
def test_the_choice_of_a_sheet(read, kind):
    notes = Page([["Author", "Risk"], ["Status", "Draft"]], "Notes")
    loans = [[f"o{number}", 1, 0.5, 0.01, "S"] for number in range(150)]
    portfolio = read(kind, notes, Page([HEADER, *loans], hidden=True))
    assert portfolio.summary().ead == 150
    assert {"sheet_chosen", "hidden_sheet_read", "sheets_not_read"} <= set(codes(portfolio))
    rivals = Page([HEADER, A], "Q 1"), Page([HEADER, B], "Q1", hidden=True)
    assert "sheets Q 1, Q1 (hidden). Choose with the setting `sheet`" in refusal(read, kind, *rivals)
    assert [read(kind, *rivals, sheet=title).summary().ead for title in ("Q 1", "Q1")] == [100, 200]
    assert "more than one sheet" in refusal(read, kind, *rivals, sheet="q1")
    assert "did you mean 'Notes'" in refusal(read, kind, notes, sheet="Nots")


def test_a_refusal_of_the_wrong_sheet_names_the_others(read):
    pages = Page([["rating", "pd", "lgd"], ["A", 0.01, 0.4]], "Scale"), Page([["name", "ead"], ["A", 100]])
    fill = {"pd": 0.01, "lgd": 0.5, "sector": "S"}
    with pytest.raises(lossflow.InputError, match="the sheet 'Scale' was read, and not 'Loans'"):
        read("xlsx", *pages, fill=fill)
    assert expected_loss(read("xlsx", *pages, fill=fill, sheet="Loans")) == approx(0.5)


@with_html
def test_a_loan_directly_under_the_range_of_a_sheet_is_named(read, kind):
    portfolio = read(kind, Page([HEADER, A, B]), cell_range="A1:E2")
    assert (portfolio.summary().ead, [note.code for note in portfolio.warnings]) == (100, ["record_under_range"])


@with_html
def test_a_cell_range_on_a_sheet(read, kind):
    page = Page([HEADER, B, [], [None, *HEADER, "pd"], [7, *A, 0.9], [None, "Other", "table"]])
    assert read(kind, page, cell_range="B4:F5").loans.ead.to_dict() == {5: 100}


def test_stray_cells_in_the_far_corners_cost_nothing(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (HEADER, A, B):
        book.active.append(row)
    for place in ("XFD1", "A1048576", "XFD1048575"):
        book.active[place].number_format = "0.00"
    book.active["XFC1048570"] = " "
    book.save(tmp_path / "stray.xlsx")
    assert load(tmp_path / "stray.xlsx").summary().ead == 300


def test_a_table_that_fills_its_sheet_may_be_cut_off(read):
    cells = "".join(f"<table:table-cell><text:p>{cell}</text:p></table:table-cell>" for cell in ("x", 1))
    header = cells.replace(">x<", ">id<").replace(">1<", ">ead<")
    rows = f'<table:table-row>{header}</table:table-row><table:table-row table:number-rows-repeated="65535">{cells}'
    content = ods_document(f"<table:table>{rows}</table:table-row></table:table>")
    portfolio = read(content, fill={"pd": 0.01, "lgd": 0.5, "sector": "S"})
    assert (portfolio.summary().ead, codes(portfolio)["sheet_full"].weight) == (65_535, "warning")


def test_a_number_beyond_fifteen_digits_stays_a_float():
    assert type(number_format("0" * 18).cell(471101000000000000.0)) is float
    assert type(number_format("General").cell(999_999_999_999_999.0)) is int


def test_xlsx_as_other_writers_make_it(read):
    """Prefixed names, cells without places, inline and rich text, a phonetic guide, and parts under other names."""

    def text(*runs):
        return f'<x:c t="inlineStr"><x:is>{"".join(f"<x:r><x:t>{run}</x:t></x:r>" for run in runs)}</x:is></x:c>'

    def links(**targets):
        listed = (f'<Relationship Id="{kind}" Type="x/{kind}" Target="{to}"/>' for kind, to in targets.items())
        return f"<Relationships>{''.join(listed)}</Relationships>"

    numbers = "".join(f"<x:c><x:v>{number}</x:v></x:c>" for number in A[1:4])
    header = text("obligor", "_id") + text("ead_x000D_") + "".join(map(text, HEADER[2:]))
    rows = f'<x:row>{header}</x:row><x:row><x:c t="s"><x:v>1</x:v></x:c>{numbers}{text("S")}</x:row>'
    members = {
        "[Content_Types].xml": "<Types/>",
        "_rels/.rels": links(officeDocument="/book/main.xml"),
        "book/main.xml": '<workbook xmlns:q="r"><sheets><sheet name="L" q:id="worksheet"/></sheets></workbook>',
        "book/_rels/main.xml.rels": links(worksheet="../one.xml", sharedStrings="strings.xml"),
        "book/Strings.xml": "<sst><si><t/></si><si><t>東京</t><rPh><t>トウ</t></rPh><rPh><t>キ</t></rPh></si></sst>",
        "one.xml": f'<x:worksheet xmlns:x="s"><x:sheetData>{rows}</x:sheetData></x:worksheet>',
    }
    assert read(zipped(members)).loans[HEADER].to_numpy().tolist() == [["東京", *A[1:]]]


@every_kind
def test_a_workbook_that_is_cut_short_is_refused(read, kind):
    content = workbook(kind, Page([HEADER, A, B]))
    assert "cannot be opened as a workbook" in refusal(read, content[: len(content) * 2 // 5])


def test_xml_that_declares_entities_is_refused(read):
    content = workbook("xml", Page([HEADER, A])).replace(b"<Workbook", b'<!DOCTYPE w [<!ENTITY a "b">]><Workbook')
    assert "declares XML entities" in refusal(read, content)


PAGE = """<html><head><title>Export</title><style>td {{color: red}}</style>{}</head><body><h1>Loan book</h1>
<table><tr><th>obligor_id<th>ead<th>lgd<th>pd<th>sector<tr><td><b>Müller</b> &amp;<br>Söhne<td>1,000.5<td>50%<td>1%<td>S
</table><table><tr><th>obligor_id<th>ead<th>lgd<th>pd<th>sector<tr><td>007<td>200<td>50%<td>2%<td>S</table>
<p>Page 1</p></body></html>"""


@pytest.mark.parametrize(
    ("encoding", "head"), [("utf-8", ""), ("utf-16", ""), ("cp1252", ""), ("cp850", '<meta charset="cp850">')]
)
def test_a_web_page_of_several_tables(read, encoding, head):
    portfolio = read(PAGE.format(head).encode(encoding))
    assert portfolio.loans[HEADER[:2]].to_numpy().tolist() == [["Müller & Söhne", 1000.5], ["007", 200]]
    assert {"html_read", "titles_skipped", "footer_skipped"} <= set(codes(portfolio))


def page_with_amount(markup):
    return f"<table><tr><th>{'<th>'.join(HEADER)}<tr><td>Fund 1<br>2020<td>{markup}<td>.5<td>.02<td>S</table>".encode()


@pytest.mark.parametrize(
    "markup",
    [
        "100<sup>1</sup>",
        "100<sub>1</sub>",
        "100<br>200",
        "100 <br> -",
        "<p>100</p><p>200</p>",
        "<ul><li>100<li>200</ul>",
        "<del>100</del>200",
        '<span style="display:none">100</span>200',
    ],
)
def test_markup_makes_no_number_of_two(read, markup):
    assert "row 2, column 'ead'" in refusal(read, page_with_amount(markup), fill={"ead": 1})


@pytest.mark.parametrize(
    "markup", ["100 200", "<b>100</b>200", "<p>100200</p><br>", "100200<br>EUR", "100200<sup></sup>"]
)
def test_markup_round_one_number_changes_nothing(read, markup):
    assert read(page_with_amount(markup)).loans[HEADER[:2]].to_numpy().tolist() == [["Fund 1 2020", 100_200]]


def test_what_only_looks_like_a_workbook(read):
    assert "ends inside its table" in refusal(read, PAGE.format("").partition("007")[0].encode())
    assert "HTML page without one" in refusal(read, b"<!DOCTYPE html><html><body>Please log in</body></html>")
    assert "is not a table" in refusal(read, b'<?xml version="1.0"?><loans><loan id="1"/></loans>')
    assert "MHTML" in refusal(read, b"MIME-Version: 1.0\nContent-Type: multipart/related\n")
    link = '<Relationships><Relationship Id="1" Type="x/officeDocument" Target="xl/workbook.bin"/></Relationships>'
    assert "xlsb" in refusal(read, zipped({"[Content_Types].xml": "", "_rels/.rels": link}))
    assert read(b"<ID>,ead,lgd,pd,sector\nA,100,0.5,0.01,S\n", columns={"obligor_id": "<ID>"}).summary().ead == 100
