"""Each refusal of a portfolio is one message, and its remedy leads to the right figure.

The files are synthetic. Unless a case says otherwise they mean two loans, whose expected loss is
100 × 0.5 × 0.02 + 200 × 0.5 × 0.04 = 5.
"""

from dataclasses import dataclass, field

import pytest
from helpers import HEAD, PARAMS, refusal, shows
from pytest import approx

import lossflow

X = "x,100,0.5,0.02,a"
Y = "y,200,0.5,0.04,a"


def tape(first=X, second=Y, head=HEAD, extra=None):
    """`extra` is one more column, as its header and its two cells."""
    rows = [head.strip(), first, second]
    return "\n".join(rows if extra is None else map(",".join, zip(rows, extra, strict=True))) + "\n"


def without(column):
    rows = [line.split(",") for line in tape().splitlines()]
    place = rows[0].index(column)
    return "".join(",".join(row[:place] + row[place + 1 :]) + "\n" for row in rows)


@dataclass
class Case:
    """The remedy must hold `offers`. It is followed by adding `settings`, or by saving the file as `edited`."""

    text: str
    offers: str
    settings: dict = field(default_factory=dict)
    edited: str | None = None
    given: dict = field(default_factory=dict)
    expected_loss: float = 5


RATED = tape("x,100,0.5,A,a", "y,200,0.5,B,a", HEAD.replace("pd", "rating"))
SCALE = {"A": 0.02, "B": 0.04}
WEIGHTED = "obligor_id,ead,lgd,pd,w_a,w_b\nx,100,0.5,0.02,{}\ny,200,0.5,0.04,{}\n"
DATED = "obligor_id,ead,lgd,pd,sector,as_of\n"
YEN = {"currency": "EUR", "fx_rates": {"JPY": 0.01}}
CASES = {
    "strange headers": Case(
        tape(head="obligor_id,Saldo,Quote,pd,sector"),
        "portfolio.columns.ead, portfolio.columns.lgd",
        {"columns": {"ead": "Saldo", "lgd": "Quote"}},
    ),
    "no LGD": Case(without("lgd"), "portfolio.fill.lgd", {"fill": {"lgd": 0.5}}),
    "no sector": Case(without("sector"), "portfolio.fill.sector", {"fill": {"sector": "a"}}),
    "rival columns": Case(tape(extra=("EAD", "1", "2")), "portfolio.columns.ead", {"columns": {"ead": "ead"}}),
    "misspelt header": Case(
        tape(), "did you mean 'ead'", {"columns": {"ead": "ead"}}, given={"columns": {"ead": "aed"}}
    ),
    "misspelt ignore": Case(tape(), "portfolio.ignore", {"ignore": []}, given={"ignore": ["note"]}),
    "wrong column": Case(
        HEAD.replace("ead", "ead,Saldo") + "".join(f"o{k},Loan,125,0.5,0.02,a\n" for k in range(4)),
        "the right column",
        {"columns": {"ead": "Saldo"}},
    ),
    "text in a cell": Case(tape(X.replace("100", "1OO")), "Correct the cell", edited=tape()),
    "infinite": Case(tape(X.replace("100", "inf")), "Correct the cell", edited=tape()),
    "thousands": Case(
        "obligor_id;ead;sector\nx;1.000;a\n", "decimal", {"decimal": ","}, given={"fill": {"pd": 0.01, "lgd": 0.5}}
    ),
    "dash": Case(tape(X.replace("0.02", "-")), "dash", {"dash": "zero"}, expected_loss=4),
    "percent": Case(
        tape("x,100,0.5,2,a", "y,200,0.5,4,a"), "portfolio.units.pd to percent", {"units": {"pd": "percent"}}
    ),
    "basis points": Case(
        tape("x,100,0.5,200,a", "y,200,0.5,400,a"),
        "portfolio.units.pd to basis_points",
        {"units": {"pd": "basis_points"}},
    ),
    "percent, mostly below 1": Case(
        HEAD + "".join(f"o{k},100,0.5,0.4,a\n" for k in range(20)) + "y,100,0.5,2,a\n",
        "portfolio.units.pd to percent",
        {"units": {"pd": "percent"}},
        given={"quarantine": 0.1},
    ),
    "recovery in percent": Case(
        tape("x,100,50,0.02,a", "y,200,50,0.04,a", HEAD.replace("lgd", "recovery")),
        "portfolio.units.recovery to percent",
        {"units": {"recovery": "percent"}},
    ),
    "weights in percent": Case(
        WEIGHTED.format("60,40", "100,0"), "portfolio.units.weights to percent", {"units": {"weights": "percent"}}
    ),
    "some signs": Case(tape("x,100,0.5,2%,a", "y,200,0.5,4,a"), "portfolio.units.pd", {"units": {"pd": "percent"}}),
    "one LGD above 1": Case(tape(X.replace("0.5", "1.05")), "Correct the cell.", edited=tape()),
    "blank LGD": Case(tape(X.replace("0.5", "")), "portfolio.fill.lgd", {"fill": {"lgd": 0.5}}),
    "blank PD": Case(tape(X.replace("0.02", "")), "portfolio.fill.pd", {"fill": {"pd": 0.02}}),
    "blank sector": Case(tape(X.removesuffix("a")), "portfolio.fill.sector", {"fill": {"sector": "a"}}),
    "fill in words": Case(
        without("lgd"), "portfolio.fill.lgd is '50%'", {"fill": {"lgd": 0.5}}, given={"fill": {"lgd": "50%"}}
    ),
    "blank amount": Case(tape() + "z,,0.5,0.02,a\n", "portfolio.exclude: {ead: ['']}", {"exclude": {"ead": [""]}}),
    "heading": Case(tape(f"Energy,,,,\n{X}"), "portfolio.exclude: {ead: ['']}", {"exclude": {"ead": [""]}}),
    "bare amount": Case(tape() + ",310,,,\n", "write Total", edited=tape() + "Total,310,,,\n"),
    "blank id": Case(tape(X.removeprefix("x")), "Write each loan's obligor", edited=tape()),
    "rounded id": Case(tape(X.replace("x", "4.711E+11")), "ids as text", edited=tape(X.replace("x", "471100000017"))),
    "credit balance": Case(tape() + "z,-9,0.5,0.02,a\n", "portfolio.negative_ead to zero", {"negative_ead": "zero"}),
    "ledger signs": Case(tape("x,-100,0.5,0.02,a", "y,-200,0.5,0.04,a"), "positive amount", edited=tape()),
    "duplicate row": Case(
        tape(extra=("loan_id", "1", "2")) + f"{Y},2\n", "Remove the duplicate", edited=tape(extra=("loan_id", "1", "2"))
    ),
    "no loan ids": Case(tape(extra=("Facility", "Term", "Term")), "portfolio.ignore", {"ignore": ["Facility"]}),
    "LGD against recovery": Case(tape(extra=("RR", "0.1", "0.2")), "portfolio.ignore", {"ignore": ["RR"]}),
    "no scale": Case(RATED, "portfolio.ratings", {"ratings": SCALE}),
    "short scale": Case(
        RATED, "portfolio.rating_map", {"rating_map": {"B": "C"}}, given={"ratings": {"A": 0.02, "C": 0.04}}
    ),
    "unknown sector": Case(tape(X + "gri"), "portfolio.sector_map", {"sector_map": {"agri": "a"}}),
    "no weight": Case(tape(extra=("W Europe", "1", "1")), "portfolio.ignore", {"ignore": ["W Europe"]}),
    "weight twice": Case(WEIGHTED.replace("w_b", "W_A").format("1,1", "1,1"), "portfolio.ignore", {"ignore": ["W_A"]}),
    "blank weights": Case(WEIGHTED.format(",", "1,0"), "Write 0", edited=WEIGHTED.format("0,", "1,0")),
    "heavy weights": Case(
        WEIGHTED.format("0.7,0.7", "1,0"), "sum to 1 at most", edited=WEIGHTED.format("0.5,0.5", "1,0")
    ),
    "unknown class": Case(
        tape(extra=("irb_class", "sme", "")), "Use corporate", edited=tape(extra=("irb_class", "corporate", ""))
    ),
    "two PDs": Case(tape(second=Y.replace("y", "x")), "portfolio.pd_conflict", {"pd_conflict": "weighted"}),
    "two sectors": Case(tape(second="x,400,0.5,0.02,b"), "portfolio.sector_conflict", {"sector_conflict": "largest"}),
    "two currencies": Case(
        tape(second=Y.replace("200", "20000"), extra=("ccy", "EUR", "JPY")), "portfolio.fx_rates", YEN
    ),
    "converted": Case(tape(extra=("ccy", "EUR", "JPY")), "portfolio.amounts_converted", {"amounts_converted": True}),
    "blank currency": Case(
        tape(second=Y.replace("200", "20000"), extra=("ccy", "", "JPY")),
        "portfolio.fill.currency",
        {"fill": {"currency": "EUR"}},
        given=YEN,
    ),
    "two currencies in the header": Case(
        tape(head=HEAD.replace("ead", "EAD (JPY as EUR)")), "portfolio.amount_unit", {"amount_unit": "EUR"}, given=YEN
    ),
    "sign against header": Case(
        tape(X.replace("100", "$100"), head=HEAD.replace("ead", "EAD (EUR)")),
        "portfolio.amount_unit",
        {"amount_unit": "EUR"},
    ),
    "wrong sign": Case(tape(X.replace("100", "$100")), "portfolio.amount_unit", {"amount_unit": "EUR"}, given=YEN),
    "no unit": Case(tape(), "EUR k", {"amount_unit": "EUR k"}, given={"amount_unit": "lots"}),
    "two snapshots": Case(
        DATED + "".join(f"{row},{day}\n" for day in ("2026-01-31", "2026-02-28") for row in (X, Y)),
        "portfolio.exclude: {as_of: ['2026-01-31']}.",
        {"exclude": {"as_of": ["2026-01-31"]}},
    ),
    "two dates": Case(f"{DATED}{X},2026-02-27\n{Y},2026-02-28\n", "portfolio.as_of", {"as_of": "2026-02-28"}),
    "day or month": Case(f"{DATED}{X},01/02/2026\n{Y},01/02/2026\n", "date_order", {"date_order": "day_first"}),
    "all excluded": Case(tape(), "portfolio.exclude", {"exclude": {}}, given={"exclude": {"sector": ["a"]}}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_gives_the_right_figure(read, name):
    case = CASES[name]
    [message] = refusal(read, case.text, params=PARAMS, **case.given).splitlines()
    assert case.offers in message
    assert "portfolio.fill" in case.offers or "portfolio.fill" not in message
    mended = read(case.edited or case.text, params=PARAMS, **(case.given | case.settings))
    assert mended.book.expected_loss.sum() == approx(case.expected_loss)


@pytest.mark.parametrize(
    "row",
    [
        "o{0},100,0.5,{0}.5,a",
        "o{0},{0}x,0.5,0.01,a",
        "o{0},100,0.5,0.01,s{0}",
        "o{0},100,0.5,0.01,a\no{0},1,0.5,0.02,a",
    ],
)
def test_one_cause_in_a_thousand_rows_is_one_message(read, row):
    text = tape() + "\n".join(row.format(number) for number in range(1, 1000))
    assert len(refusal(read, text, params=PARAMS).splitlines()) == 1


def test_the_one_message_names_each_unknown_sector(read):
    text = HEAD + "".join(f"{name},1,0.5,0.01,{name}\n" for name in ("Steel", "Ships", "Farms", "Mines", "Banks"))
    assert "no sector 'Steel'. The same goes for 'Banks', 'Farms', 'Mines', 'Ships'." in refusal(
        read, text, params=PARAMS
    )


def test_fill_makes_no_loan_of_a_remark(read):
    text = "obligor_id,ead,lgd,pd,sector,note\n" + f"{X},\n,,,,,see below\n{Y},\n"
    assert "row 3" in refusal(read, text, fill={"obligor_id": "z", "ead": 9, "lgd": 0.5, "pd": 0.1, "sector": "a"})


def test_snapshots_that_a_setting_adds_up_are_a_warning(read):
    assert [note.code for note in read(CASES["two snapshots"].text, as_of="2026-02-28").warnings] == [
        "snapshots_added_up"
    ]


def test_an_excluded_date_does_not_date_the_snapshot(write):
    from lossflow.ingest.sources.opening import Sources
    from lossflow.ingest.tables.snapshot import read_snapshot, snapshot_date

    settings = lossflow.Settings(portfolio={"exclude": {"as_of": ["2026-02-28"]}}).portfolio
    table = read_snapshot(write("book.csv", CASES["two snapshots"].text), settings, Sources())
    assert str(snapshot_date(table, settings)) == "2026-01-31"


@pytest.mark.parametrize(
    "command",
    [
        ["calc"],
        ["stress", "--pd-multiplier", "2"],
        ["whatif", "--sell", "x"],
        ["limits"],
        ["diversification"],
        ["model-risk"],
    ],
    ids=lambda command: command[0],
)
def test_every_analysis_prints_how_the_book_was_read(cli, write, command):
    text = "Borrower;EAD (JPY);Recovery %;Rating;sector\n"
    text += "x;10.000;50;Baa1;a\ny;20.000,5;50;BB;b\nc;7;50;BB;cash\nTotal;30.007,5\n"
    settings = {
        "portfolio": {**YEN, "ratings": {"BBB+": 0.02, "BB": 0.04}, "exclude": {"sector": ["cash"]}},
        "limits": [{"exposure_share": 0.9}],
        "options": {"scenarios": 2000},
    }
    arguments = [write("book.csv", text), "--params", write("p.yaml", PARAMS), "--config", write("s.yaml", settings)]
    printed = cli(command[0], *arguments, *command[1:]).out
    for said in (
        "read as obligor_id",
        "decimal commas",
        "In percent",
        "JPY is converted",
        "as a total",
        "leaves out",
        "Baa1 as",
    ):
        assert said in printed
    assert command != ["calc"] or shows(printed, 5)
