"""The currency and scale of a header count wherever an amount is read. All data here is synthetic."""

import openpyxl
import pytest
from helpers import HEAD, PARAMS, book, codes, refusal
from pytest import approx

import lossflow
from lossflow.ingest.formats.money import amount_unit

UNITS = {
    "EAD (JPY)": "JPY",
    "outstanding_usd_m": "USD m",
    "EAD TEUR": "EUR k",
    "ead_keur": "EUR k",
    "Saldo in T€": "EUR k",
    "Exposure€m": "EUR m",
    "EAD in Mio. EUR": "EUR m",
    "EAD £000": "GBP k",
    "EAD (1,000,000)": "m",
    "EAD (KZT bn)": "KZT bn",
    "EAD ($, USD)": "USD",
    "Exposure (yen)": "JPY",
    "Balance HK$": "HKD",
    "Balance (US dollars)": "USD",
    "EAD (EUR thous.)": "EUR k",
    "EAD (x1000)": "k",
    **dict.fromkeys(["Balance 12m", "EAD M-1", "Encours mars", "Montant débiteur", "EAD ALL", "EAD 31.12.2000"], ""),
}


@pytest.mark.parametrize("header", UNITS)
def test_what_a_header_says_of_its_amounts(header):
    assert str(amount_unit(header)) == UNITS[header]


YEN = {"currency": "EUR", "fx_rates": {"JPY": 0.00625}}


def tape(header, *amounts, **columns):
    return book(list(amounts), 0.02, lgd=0.5, **columns).rename(columns={"ead": header})


def test_a_headers_currency_is_converted_and_its_scale_kept(read):
    portfolio = read(tape("EAD (JPY)", 160e6), **YEN)
    assert (portfolio.loans.ead.tolist(), portfolio.currency) == ([1e6], "EUR")
    assert "JPY is converted to EUR at 0.00625." in portfolio.readings
    in_millions = read(tape("EAD (¥ m)", 160), **YEN)
    assert (in_millions.loans.ead.tolist(), in_millions.currency) == ([1], "EUR m")
    message = refusal(read, tape("EAD (JPY)", 160e6), currency="EUR")
    assert "amounts in JPY need" in message
    assert "amounts_converted" not in message


def test_amounts_that_the_header_puts_in_euros_are_not_converted_again(read):
    loans = tape("EAD (EUR)", 100, 200, ccy=["EUR", "JPY"])
    assert read(loans).loans.ead.tolist() == [100, 200]
    portfolio = read(loans, **YEN)
    assert (portfolio.loans.ead.tolist(), codes(portfolio.warnings)) == ([100, 200], ["currency_column_unused"])
    assert read(loans, columns={"currency": "ccy"}, **YEN).loans.ead.tolist() == [100, 1.25]


def test_a_setting_beats_the_header(read):
    assert read(tape("EAD (JPY)", 100), amount_unit="EUR k", **YEN).summary().currency == "EUR k"
    assert read(tape("ead", 160), amount_unit="JPY", **YEN).loans.ead.tolist() == [1]
    assert read(tape("ead", 160), fill={"currency": "JPY"}, **YEN).loans.ead.tolist() == [1]
    assert "no_currency_named" in codes(read(tape("ead", 160), **YEN).readings)


def test_a_shared_sign_needs_one_currency_that_uses_it(read):
    text = f"{HEAD}x,$100,0.4,0.01,a\n"
    assert read(text, currency="EUR", fx_rates={"USD": 0.9}).loans.ead.tolist() == [90]
    assert "amounts in $ need" in refusal(read, text, currency="CAD", fx_rates={"USD": 1.4})


@pytest.mark.parametrize(
    ("book_header", "deal_header", "amount", "added"),
    [
        ("EAD (EUR)", "EAD (JPY)", 16_000, 100),
        ("EAD (EUR m)", "Exposure JPY k", 16_000, 0.1),
        ("EAD (EUR k)", "EAD (EUR)", 5000, 5),
        ("EAD (JPY bn)", "EAD (EUR m)", 5000, 5),
        ("EAD (EUR m)", "Balance", 5, 5),
        ("ead", "EAD TEUR", 5, 5000),
    ],
)
def test_a_deal_is_taken_to_the_books_currency_and_scale(book_header, deal_header, amount, added):
    position = lossflow.load(tape(book_header, 1000, 2000), PARAMS, config={"portfolio": YEN})
    deal = lossflow.whatif(position, add=tape(deal_header, amount, obligor_id="new"), engine="vasicek")
    assert deal["change"]["expected_loss"] == approx(added * 0.02 * 0.5)


def test_a_deal_on_a_book_that_names_no_unit():
    position = lossflow.load(tape("ead", 1000, 2000), PARAMS)
    in_yen = lossflow.whatif(position, add=tape("EAD (JPY)", 5, obligor_id="new"), engine="vasicek")
    assert "deal_currency_assumed" in codes(in_yen.notes)
    in_millions = tape("EAD (m)", 5, obligor_id="new")
    assert "portfolio.amount_unit" in refusal(lossflow.whatif, position, add=in_millions)
    stated = lossflow.load(tape("ead", 1000, 2000), PARAMS, config={"portfolio": {"amount_unit": "k"}})
    assert lossflow.whatif(stated, add=in_millions, engine="vasicek")["change"]["expected_loss"] == approx(50)


def test_a_deals_header_beats_the_units_of_the_book(write):
    settings = {"portfolio": {"units": {"pd": "percent"}}}
    position = lossflow.load(write("b.csv", "id,ead,lgd,PD,sector\nx,9,0.5,2,a\n"), PARAMS, config=settings)
    for header, cell, is_warned in (("PD (bp)", 200, False), ("PD", 2, False), ("pd", 2, True)):
        deal = write("d.csv", f"id,ead,lgd,{header},sector\ny,100,0.5,{cell},a\n")
        found = lossflow.whatif(position, add=deal, engine="vasicek")
        assert found["change"]["expected_loss"] == approx(1)
        assert ("deal_in_the_books_units" in codes(found.warnings)) == is_warned


def test_other_columns_take_the_unit_of_their_header(read):
    extra = {"annual_sales (JPY k)": 3.2e6, "maturity_years (months)": 30}
    loans = read(tape("ead", 1, **extra).rename(columns={"pd": "PD ‰"}), **YEN).loans
    assert loans[["annual_sales", "maturity_years", "pd"]].iloc[0].tolist() == approx([20, 2.5, 2e-5])
    assert codes(read(tape("ead", 1, **extra)).warnings) == ["sales_not_in_euros"]
    firms = lossflow.load(tape("ead", 1, **{"asset_mean (EUR m)": 2, "debt (EUR k)": 900}), PARAMS)
    assert "different units" in refusal(lossflow.stress, firms, firm={"asset_variance": 1, "rate": 0.05})


def test_a_comparison_says_when_only_one_side_names_a_scale():
    sides = [lossflow.load(tape(header, 1, 2), PARAMS) for header in ("ead", "EAD (k)")]
    assert "units_may_differ" in codes(lossflow.compare(*sides, engine="vasicek").notes)


def test_a_percent_sign_in_a_format_leaves_a_plain_number_as_it_is(read, tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append([*HEAD.strip().split(","), "unemployment"])
    workbook.active.append(["x", 100, 0.5, 2, "a", 5.5])
    for cell in ("D2", "F2"):
        workbook.active[cell].number_format = '0.0"%"'
    workbook.save(tmp_path / "book.xlsx")
    portfolio = read(tmp_path / "book.xlsx")
    assert (portfolio.loans.pd.tolist(), portfolio.numbers("unemployment").tolist()) == ([0.02], [5.5])


def test_currencies_under_a_strange_header_are_not_added_in_silence(cli, read, write):
    loans = tape("ead", 100, 16_000, Währung=["EUR", "JPY"])
    assert codes(read(loans, **YEN).warnings) == ["currencies_added_up"]
    assert read(loans, columns={"currency": "Währung"}, **YEN).loans.ead.tolist() == [100, 100]
    assert read(loans, amounts_converted=True).warnings == ()
    drafted = cli("init", "--from", write("book.csv", loans), "--json").json
    assert ["portfolio", "fx_rates"] in [item["key"] for item in drafted["advice"]]


def test_scales_and_currencies_that_are_easily_lost(read):
    assert read(tape("EAD (JPY)", 160), amount_unit="k", **YEN).summary().ead == 1
    assert codes(read(tape("EAD (JPY 100m)", 160)).warnings) == ["scale_unknown"]
    assert "amounts in GBX need" in refusal(read, tape("ead", 1, 2, ccy=["GBP", "GBp"]), currency="GBP")


@pytest.mark.parametrize(
    ("held", "deal", "given", "code"),
    [
        (tape("ead", 1, ccy="EUR"), tape("ead", 1, ccy="JPY"), {"amounts_converted": True}, "amounts_converted"),
        (tape("EAD (JPY)", 1), tape("ead", 1), {}, "deal_unit_assumed"),
    ],
)
def test_a_deal_whose_currency_is_in_doubt_is_a_warning(held, deal, given, code):
    position = lossflow.load(held, PARAMS, config={"portfolio": YEN | given})
    assert code in codes(lossflow.whatif(position, add=deal.assign(obligor_id="new"), engine="vasicek").warnings)
