"""Two year-ends of a synthetic lender, from its own file layout to stored runs and the questions asked of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import shows, yearly_rates
from pytest import approx

import lossflow

LGD = 0.45
SCALE = {"A": 0.002, "BBB": 0.01, "BB": 0.04, "B": 0.1}
SECTOR_MAP = {"Mining": "a", "Steel": "a", "Shops": "b"}
SETTINGS = {
    "engines": ["creditriskplus"],
    "calibration": {"bootstrap": 0},
    "portfolio": {
        "columns": {"obligor_id": "Issuer", "ead": "drawn_usd_m", "sector": "Trade"},
        "exclude": {"Kind": ["Cash"]},
        "fill": {"lgd": LGD},
        "ratings": SCALE,
        "sector_map": SECTOR_MAP,
    },
}
EARLIER = pd.DataFrame(
    {
        "Issuer": ["Alder", "Birch", "Cedar", "Elm", "Till"],
        "drawn_usd_m": [310, 220, 130, 90, 55],
        "rating": ["A", "BBB", "BB", "BB", ""],
        "Trade": ["Mining", "Steel", "Shops", "Shops", ""],
        "Kind": ["Loan", "Loan", "Loan", "Loan", "Cash"],
        "as_of": "2025-06-30",
    }
)
# Birch has drawn more, and Fir has taken the place of Elm.
LATER = EARLIER.assign(
    Issuer=["Alder", "Birch", "Cedar", "Fir", "Till"], drawn_usd_m=[310, 270, 130, 160, 55], as_of="2026-06-30"
)
LOANS = LATER.query("Kind == 'Loan'")
HISTORY = yearly_rates().set_index("year")[["a", "b"]]


def expected_and_unexpected_loss(loans):
    """Bürgisser et al., eq. 12, with the covariance of the history's rates over their means."""
    exposure = LGD * loans.drawn_usd_m
    expected = exposure * loans.rating.map(SCALE)
    by_sector = expected.groupby(loans.Trade.map(SECTOR_MAP)).sum()
    variance = by_sector @ (HISTORY / HISTORY.mean()).cov() @ by_sector + expected @ exposure
    return expected.sum(), np.sqrt(variance)


@pytest.fixture(scope="module")
def stored(cli, prefect_server, tmp_path_factory):
    """The workspace, and its two runs."""
    folder = tmp_path_factory.mktemp("snapshots")
    (folder / "settings.yaml").write_text(yaml.safe_dump(SETTINGS))
    HISTORY.to_csv(folder / "history.csv")
    given = "--history", folder / "history.csv", "--config", folder / "settings.yaml", "--workspace", folder / "store"
    runs = []
    for name, snapshot in (("lender_2025.csv", EARLIER), ("lender_2026.csv", LATER)):
        snapshot.to_csv(folder / name, index=False)
        runs.append(cli("run", folder / name, *given, "--json").json)
    return folder / "store", runs


@pytest.fixture
def runs(stored, monkeypatch):
    monkeypatch.setenv("LOSSFLOW_WORKSPACE", str(stored[0]))
    return stored[1]


def test_name_date_and_currency_are_read_from_the_file(cli, write):
    found = cli("validate", write("lender_2026.csv", LATER), "--config", write("s.yaml", SETTINGS), "--json").json
    assert (found["name"], found["as_of"], found["currency"]) == ("lender", "2026-06-30", "USD m")
    assert (found["loans"], found["ead"]) == (4, 870)
    assert found["reconciliation"]["excluded"] == {"rows": 1, "ead": 55}


def test_a_run_from_a_history_gives_and_stores_the_closed_form(runs):
    run = runs[1]
    [result] = run["results"]
    expected = expected_and_unexpected_loss(LOANS)
    assert (result["expected_loss"], result["unexpected_loss"]) == approx(expected)
    sums = lossflow.sql(
        f"""SELECT sum(expected_loss), sum(unexpected_loss), sum(es) FROM contributions
            WHERE run_id = '{run["run_id"]}' AND level = 0.999"""
    )
    assert sums.iloc[0].tolist() == approx([*expected, result["levels"][1]["es"]])
    assert Path(run["report"]).name == f"{run['run_id']}.html"


def test_what_moved_between_two_stored_runs(cli, runs):
    earlier, later = runs
    causes = {"new_business": 160 * LGD * 0.04, "exits": -90 * LGD * 0.04, "exposure": 50 * LGD * 0.01}
    capital = [run["results"][0]["levels"][1]["capital"] for run in runs]
    moved = cli("compare", earlier["run_id"], later["run_id"], "--json").json
    assert {cause: part for cause, part in moved["expected_loss"]["parts"].items() if part} == approx(causes)
    assert sum(moved["capital"]["parts"].values()) == approx(capital[1] - capital[0])
    assert later["change"]["capital"] == moved["capital"]
    assert shows(cli("compare", earlier["run_id"][-6:], "latest").out, *causes.values(), *capital)


@pytest.mark.parametrize(
    ("deal", "drawn"), [(["--sell", "cedar"], [310, 270, 0, 160]), (["--resize", "Birch=2"], [310, 540, 130, 160])]
)
def test_a_deal_on_the_latest_run(cli, runs, deal, drawn):
    expected = expected_and_unexpected_loss(LOANS.assign(drawn_usd_m=drawn))
    after = cli("whatif", *deal, "--json").json["after"]
    assert (after["expected_loss"], after["unexpected_loss"]) == approx(expected)
    assert shows(cli("whatif", *deal).out, *expected)


def test_a_downgrade_of_the_latest_run(cli, runs):
    downgraded = expected_and_unexpected_loss(LOANS.assign(rating=["BBB", "BB", "B", "B"]))
    assert shows(cli("stress", "latest", "--downgrade", 1).out, *expected_and_unexpected_loss(LOANS), *downgraded)


def test_concentration_of_the_latest_run(cli, runs):
    by_obligor = (310**2 + 270**2 + 130**2 + 160**2) / 870**2
    by_sector = (580**2 + 290**2) / 870**2
    assert shows(cli("limits").out, by_obligor, 1 / by_obligor, by_sector, 1 / by_sector)


def test_diversification_by_a_column_of_the_latest_run(cli, runs):
    groups = cli("diversification", "--by", "rating", "--json").json["groups"]
    assert {group["name"]: group["ead"] for group in groups} == {"A": 310, "BBB": 270, "BB": 290}
    assert sum(group["as_estimated"] for group in groups) == approx(runs[1]["results"][0]["levels"][1]["var"])
    shares = [group[view] for group in groups for view in ("fully_correlated", "as_estimated", "independent")]
    assert shows(cli("diversification", "--by", "rating").out, *shares)


def test_model_risk_of_the_latest_run(cli, runs):
    position = lossflow.load_run("latest", scenarios=2000)
    gaussian = position.calc("gaussian").levels
    student_t = position.calc("student-t", df=5).levels
    ratios = [heavy.es / normal.es for heavy, normal in zip(student_t, gaussian, strict=True)]
    assert shows(cli("model-risk", "--df", 5, "--scenarios", 2000).out, *(risk.es for risk in gaussian), *ratios)
