"""The intervals of a book's figures, and its predictive VaR, on synthetic histories."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import book, codes, mixed_book, one_sector, yearly_rates
from pytest import approx
from scipy import stats
from stored import CALIBRATION, RUN, unpack_format_1

import lossflow
from lossflow.analysis.uncertainty import Uncertainty, parameter_intervals
from lossflow.calibration.index import deviation
from lossflow.models.analytic.uncertain_factors import MatchedModel
from lossflow.models.core.resamples import FactorHistory, Resamples

WITH_RECOVERIES = yearly_rates().assign(rr=np.random.default_rng(1).uniform(0.3, 0.8, 20))


def estimate(history, **settings):
    return lossflow.estimate(history, config={"calibration": {"bootstrap": 20, **settings}})


@pytest.fixture(scope="module")
def found():
    return estimate(yearly_rates())


@pytest.fixture(scope="module")
def with_collateral():
    return estimate(WITH_RECOVERIES[["year", "a", "rr"]])


def intervals(frame, found, **config):
    position = lossflow.load(frame, found.parameters, config={"engines": ["creditriskplus"], **config})
    return parameter_intervals(position, found.resamples)


def test_equal_loans_have_the_negative_binomials_interval_and_predictive_var(found):
    """Bürgisser et al., after eq. 4. The predictive distribution is the mean of those of the draws."""
    answer = intervals(book(np.ones(20_000), 0.02), found)
    assert answer.default_volatility == approx(found.diagnostics.intervals.default_volatility["a"])
    history = found.resamples.sector_history
    shape = deviation(history, np.array([1.0, 0, 0]), history.covariance).draws ** -2
    defaults = stats.nbinom(shape, shape / (shape + 400))
    for row in answer.levels:
        assert row.var == approx(np.quantile(defaults.ppf(row.level), [0.05, 0.95]), rel=0.005)
        assert row.capital == approx(np.array(row.var) - 400)
        assert defaults.sf(row.predictive_var).mean() == approx(1 - row.level, rel=0.03)
        assert row.var[0] < row.plug_in_var < row.predictive_var


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (mixed_book(2000), {}),
        (mixed_book(12), {}),
        (book([1e9, *np.ones(200)], [1e-6, *np.full(200, 0.05)]), {}),
        (mixed_book().assign(lgd_volatility=0.4, pd=np.resize([1, 0, 0.02, 0.05, 0.01], 300)), {}),
        (mixed_book().assign(pd=np.resize([1, 0.02, 0.05], 300)), {"defaulted_recovery_risk": True}),
    ],
)
def test_the_figures_at_a_draw_are_the_engines(frame, options, with_collateral, monkeypatch):
    """The draws are replaced by one that differs from the estimate in both σ and δ, with a few far from it."""
    found = with_collateral
    frame = frame.assign(sector="a")
    estimated = found.parameters.collateral["all"].severity_volatility

    def draws(history, loss, covariance):
        chosen = [0.1, 1.3, 3.5] if history is found.resamples.sector_history else [0.1, 0.4, 0.7]
        return replace(deviation(history, loss, covariance), draws=loss.sum() * np.repeat(chosen, [5, 990, 5]))

    monkeypatch.setattr("lossflow.analysis.book_draws.deviation", draws)
    answer = intervals(frame, found, options=options)
    moved = {**one_sector(1.3), "collateral": {"all": {"severity_volatility": 0.4}}}
    assert estimated < 0.35
    for row, risk in zip(answer.levels, lossflow.calc(frame, moved, **options).levels, strict=True):
        assert (row.var[1], row.es[1]) == approx((risk.var, risk.es), rel=0.005)


def test_a_granular_book_keeps_its_tail_on_the_short_grid():
    """With 100,000 expected defaults the loss is the gamma's to 0.01%."""
    model = MatchedModel(np.ones(1), np.full(1, 1e5), certain_loss=0.0)
    volatility = np.array([0.05, 0.2, 0.7, 3.0])
    var = model.figures(volatility, np.ones(4), [0.999])[:, 0, 0]
    assert var == approx(1e5 * stats.gamma.ppf(0.999, volatility**-2, scale=volatility**2), rel=0.005)


def test_a_books_interval_is_that_of_its_index():
    history = yearly_rates().set_index("year")
    frame = book([3.0, 1.0, 1.0], 0.02, ["a", "c", "specific"])
    index = (0.75 * history.a / history.a.mean() + 0.25 * history.c / history.c.mean()) / 50
    expected = estimate(index.to_frame("index")).diagnostics.intervals.default_volatility["index"]
    for columns in (["a", "b", "c"], ["c", "a", "b"]):
        assert intervals(frame, estimate(history[columns])).default_volatility == approx(0.8 * np.array(expected), 1e-5)


def test_years_in_which_few_sectors_are_seen_do_not_raise_the_volatility():
    """Sixteen independent sectors of σ 0.4 have an index of σ 0.1. Four of them, all that a year shows, have 0.2."""
    rng = np.random.default_rng(0)
    seen = rng.permuted(np.tile(np.arange(16) < 4, (200, 1)), axis=1)
    factors = np.where(seen, rng.gamma(6.25, 0.16, (200, 16)), np.nan)
    history = FactorHistory(factors, np.zeros(16), 0.16 * np.eye(16), np.zeros(16, bool), False, 1)
    assert np.median(deviation(history, np.full(16, 1 / 16), history.covariance).draws) == approx(0.1, rel=0.1)


def test_small_sectors_do_not_vouch_for_a_large_one_with_a_short_history():
    history = yearly_rates()
    history.loc[:11, "a"] = np.nan
    found = estimate(history)
    low, high = intervals(book([98.0, 1, 1], 0.02, list("abc")), found).default_volatility
    assert (low, high) == approx(found.diagnostics.intervals.default_volatility["a"], rel=0.1)


def test_stated_volatilities_are_certain_and_that_is_said():
    found = estimate(yearly_rates(), overrides=[{"sector": "a", "default_volatility": 1.5, "reason": "Thin data"}])
    alone = intervals(mixed_book().assign(sector="a"), found)
    for row in alone.levels:
        assert (*row.var, row.predictive_var) == approx((row.plug_in_var,) * 3)
    mixed = intervals(book(np.ones(300), 0.02, list("abc") * 100), found)
    assert mixed.levels[0].var[0] < mixed.levels[0].plug_in_var < mixed.levels[0].var[1]
    assert "intervals_take_overrides_as_certain" in codes(mixed.warnings)
    assert any("33%" in note for note in mixed.warnings)


def test_a_headline_on_asset_correlations_that_were_given_says_so():
    found = estimate(yearly_rates(), overrides=[{"sector": "a", "asset_correlation": 0.3, "reason": "Thin data"}])
    stored = Resamples.from_bytes(found.resamples.to_bytes())
    loans = book(np.ones(30), 0.02, list("abc") * 10)

    def said(frame, engine):
        position = lossflow.load(frame, found.parameters, config={"engines": [engine]})
        notes = parameter_intervals(position, stored).warnings
        return [note[:8] for note in notes if note.code == "intervals_beside_given_correlations"]

    assert said(loans, "vasicek") == ["For 33% "]
    assert said(loans.assign(asset_correlation=[None, 0.2, None] * 10), "vasicek") == ["For 67% "]
    assert said(loans, "creditriskplus") == []


def test_a_stated_correlation_moves_the_interval_with_the_estimate():
    frame = book(np.ones(300), 0.02, list("ab") * 150)
    ratios = []
    for overrides in ([], [{"sector": "a", "correlations": {"b": -0.3}, "reason": "A hedge"}]):
        found = estimate(yearly_rates()[["year", "a", "b"]], overrides=overrides)
        matched = lossflow.calc(frame, found.parameters).details["default_volatility"]
        ratios.append(np.array(intervals(frame, found).default_volatility) / matched)
    assert ratios[1] == approx(ratios[0], rel=1e-4)


def test_a_sector_without_a_history_borrows_the_others_doubt_and_that_is_said():
    answer = intervals(mixed_book().assign(sector="d"), estimate(yearly_rates().assign(d=0.0), fallback="pooled"))
    assert answer.levels[0].var[0] < answer.levels[0].plug_in_var < answer.levels[0].var[1]
    assert "intervals_borrow_history" in codes(answer.warnings)


def test_an_estimate_of_no_volatility_extends_the_interval_and_that_is_said():
    counts = pd.DataFrame({"year": range(2005, 2025), "sector": "a", "defaults": [4, 8, 6, 5, 7] * 4, "obligors": 300})
    answer = intervals(book(np.ones(50_000), 0.02), estimate(counts))
    assert answer.levels[0].var[0] == answer.levels[0].plug_in_var < answer.levels[0].var[1]
    assert "interval_extended" in codes(answer.readings)


def test_another_headline_engine_gets_intervals_near_its_own_figures_at_the_ends(found):
    frame = book(np.ones(5000), 0.02)
    answer = intervals(frame, found, engines=["vasicek"])
    row = answer.beside_headline.at(0.999)
    assert (answer.engine, answer.beside_headline.engine) == ("creditriskplus", "vasicek")
    assert row.plug_in_var == lossflow.calc(frame, found.parameters, "vasicek").at(0.999).var
    ends = found.diagnostics.intervals.asset_correlation["a"]
    own = [lossflow.calc(frame, one_sector(correlation=end), "vasicek").at(0.999).var for end in ends]
    assert row.var == approx(own, rel=0.1)
    assert Uncertainty.from_dict(json.loads(json.dumps(answer))).headline == answer.headline


def test_an_interval_past_what_the_book_can_lose_is_said_and_not_carried_over(found):
    answer = intervals(book(np.ones(4), 0.3), found, engines=["vasicek"])
    assert answer.levels[-1].es[1] > 4 >= answer.headline.levels[-1].es[1]
    assert "interval_above_exposure" in codes(answer.warnings)


def test_returns_give_intervals_that_say_what_they_leave_out(write):
    rng = np.random.default_rng(0)
    returns = (
        pd.DataFrame(0.5 * rng.standard_normal((200, 1)) + rng.standard_normal((200, 4)), columns=list("wxyz")) / 100
    )
    returns.insert(0, "date", pd.bdate_range("2020-01-01", periods=200))
    assets = {"returns_file": str(write("r.csv", returns)), "firms": dict.fromkeys("wxyz", "a")}
    found = estimate(WITH_RECOVERIES, route="assets", assets=assets)
    answer = intervals(mixed_book().assign(sector="a"), found)
    assert answer.method == found.diagnostics.interval_basis.method == "resampled_returns"
    assert answer.default_volatility == approx(found.diagnostics.intervals.default_volatility["a"], rel=1e-5)
    assert "say nothing of how default rates really vary" in answer.caption
    assert "few_draws" in codes(answer.warnings)


def test_an_older_calibrations_interval_is_that_of_running_every_resample():
    found = estimate(WITH_RECOVERIES, bootstrap=20)
    position = lossflow.load(mixed_book(2000), found.parameters, levels=[0.999])
    resamples = replace(found.resamples, sector_history=None, collateral_history=None)
    each = []
    for triangle, severity in zip(
        resamples.sector_covariance.astype(float), resamples.collateral_covariance.astype(float), strict=True
    ):
        covariance = np.zeros((3, 3))
        covariance[np.triu_indices(3)] = triangle
        sigma = np.sqrt(np.diag(covariance))
        params = {
            "sectors": {name: {"default_volatility": s} for name, s in zip("abc", sigma, strict=True)},
            "sector_correlation": {
                "abc"[i]: {"abc"[j]: covariance[i, j] / sigma[i] / sigma[j] for j in range(i + 1, 3)} for i in range(2)
            },
            "collateral": {"all": {"severity_volatility": severity[0] ** 0.5}},
        }
        each.append(lossflow.calc(position.portfolio, params, levels=[0.999]).levels[0].var)
    answer = parameter_intervals(position, resamples)
    assert answer.levels[0].var == approx(np.quantile(each, [0.05, 0.95]), rel=1e-3)
    assert (answer.method, answer.levels[0].predictive_var) == ("block_bootstrap", None)
    assert "intervals_too_narrow" in codes(answer.warnings)


def test_what_the_first_release_stored_keeps_its_intervals_with_a_label(cli, workspace):
    unpack_format_1(workspace)
    label = "percentile ranges of a block bootstrap"
    assert label in Path(cli("report", RUN, "--json").json["report"]).read_text()
    assert label in Path(cli("report", CALIBRATION, "--json").json["report"]).read_text()
    stored = cli("audit", "show", RUN, "--json").json["sections"]["uncertainty"]
    resamples = Resamples.from_bytes(bytes(lossflow.sql("SELECT resamples FROM calibrations").resamples[0]))
    again = parameter_intervals(lossflow.load_run(RUN), resamples)
    assert [row.capital for row in again.levels] == [approx(row["capital"], rel=1e-9) for row in stored["levels"]]
