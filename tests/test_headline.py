"""A run measures the shortcuts of CreditRisk+, and lets the full model give the headline where they matter."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PARAMS, book, buergisser_book, one_sector
from pytest import approx
from scipy import stats

import lossflow

# Ten like obligors that default independently: the loss is binomial, where CreditRisk+ takes it for Poisson.
LUMPY = book(np.full(10, 100.0), 0.3)
INDEPENDENT = one_sector(volatility=0, correlation=0.1)
POISSON_VAR = 100 * stats.poisson.ppf(0.99, 3)
BINOMIAL_VAR = 100 * stats.binom.ppf(0.99, 10, 0.3)
CONFIG = {
    "options": {"levels": [0.99], "scenarios": 20_000},
    "deals": [{"sell": ["o1"]}],
    "limits": [{"capital_share": 0.5}],
    "checks": {"mean_pd": [0, 1]},
}


@pytest.fixture(scope="module")
def two_months(tmp_path_factory, prefect_server):
    """The first run names its engine, and the second names none."""
    folder = tmp_path_factory.mktemp("headline")
    named = {**CONFIG, "engines": ["creditriskplus"]}
    first = lossflow.run(LUMPY.assign(as_of="2026-01-31"), params=INDEPENDENT, config=named, workspace=folder)
    second = lossflow.run(LUMPY.assign(as_of="2026-02-28"), params=INDEPENDENT, config=CONFIG, workspace=folder)
    return folder, first, second


def test_a_named_engine_stays_and_both_figures_are_given(two_months):
    _, run, _ = two_months
    assert (POISSON_VAR, BINOMIAL_VAR) == (800, 700)
    assert (run.engine, [result.engine for result in run.results]) == ("creditriskplus", ["creditriskplus"])
    gap = run.shortcuts.headline
    assert (gap.var, gap.full_var, gap.capital_gap) == approx((POISSON_VAR, BINOMIAL_VAR, 500 / 400 - 1))
    [said] = [note for note in run.warnings if note.code == "shortcuts_matter"]
    assert "500 by creditriskplus, and 400 by creditriskplus-mc" in said


def test_the_full_model_gives_the_headline_if_no_engine_was_named(two_months):
    folder, _, run = two_months
    engines = [result["engine"] for result in run["results"]]
    assert engines == ["creditriskplus", "gaussian", "student-t", "creditriskplus-mc"]
    assert {run.engine, run.limits.engine, run.deals[0].engine} == {"creditriskplus-mc"}
    assert "headline_from_full_model" in [note.code for note in run.warnings]
    stored = lossflow.sql(f"SELECT engine, capital FROM runs WHERE run_id = '{run.run_id}'", folder)
    assert stored.to_numpy().tolist() == [["creditriskplus-mc", approx(BINOMIAL_VAR - 300)]]
    assert sum(row.var for row in run.largest.obligors) == approx(BINOMIAL_VAR)


def test_an_export_marks_the_headline(two_months, cli):
    cli("export", "--format", "parquet", "--out", "out", "--workspace", two_months[0])
    marked = pd.read_parquet("out/figures.parquet").query("headline")
    assert marked[["engine", "capital"]].to_numpy().tolist() == [["creditriskplus-mc", approx(BINOMIAL_VAR - 300)]]


def test_a_change_of_headline_engine_is_a_cause_of_its_own(two_months):
    change = two_months[2].change
    assert change.headline_engines == ("creditriskplus", "creditriskplus-mc")
    assert (change.capital.before, change.capital.after) == approx((500, 400))
    assert {cause: part for cause, part in change.capital.parts.items() if part} == {"engine": approx(-100)}


def test_the_first_screen_gives_both_figures_and_says_which_leads(two_months):
    named, led = (" ".join(Path(run.report).read_text("utf-8").partition("<nav>")[0].split()) for run in two_months[1:])
    for screen in (named, led):
        assert "creditriskplus gives 500 of capital. The same model in full, creditriskplus-mc, gives 400." in screen
    assert "needs <b>500 of capital" in named
    assert "those of creditriskplus, because it was asked for" in named
    assert "needs <b>400 of capital" in led
    assert "The largest cause is the change of headline engine, at 100" in led


def test_a_stored_run_keeps_its_headline_and_replays(two_months):
    folder = two_months[0]
    for config in (None, {"options": {"scenarios": 2000}}):
        assert lossflow.load_run(workspace=folder, config=config).calc().engine == "creditriskplus-mc"
    assert lossflow.load_run(workspace=folder, config={"engines": ["vasicek"]}).calc().engine == "vasicek"
    assert lossflow.replay(workspace=folder).identical


def test_a_small_gap_is_reported_and_changes_nothing(prefect_server):
    run = lossflow.run(buergisser_book(), params=PARAMS, config={"options": {"scenarios": 20_000}})
    assert (run.engine, len(run.results)) == ("creditriskplus", 3)
    assert run.shortcuts.headline.var == 343
    assert abs(run.shortcuts.headline.capital_gap) < 0.1


def test_a_full_model_that_fails_does_not_stop_the_run(prefect_server):
    """No two collateral factors can both follow defaults this closely, and be uncorrelated."""
    following = {"severity_volatility": 0.2, "default_dependence": 0.9}
    params = {**PARAMS, "collateral": {"land": following, "plant": following}, "collateral_correlation": 0}
    loans = buergisser_book(collateral=np.resize(["land", "plant"], 2000))
    run = lossflow.run(loans, params=params, config={"engines": ["creditriskplus"]})
    assert run.shortcuts.levels == ()
    assert "shortcuts_not_measured" in [note.code for note in run.warnings]
