"""The fitted t on a book, a run's range of models, and the warning that the two families part. Books are synthetic."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import book
from pytest import approx
from scipy import optimize, stats

import lossflow
from lossflow.analysis.model_range import model_range
from lossflow.models.formulas.family_gap import family_gap

RATE = 0.02
QUICK = {"levels": [0.999], "scenarios": 20_000}


def joint_default(pd, rho, df=math.inf):
    """By the trapezoid rule over the factor and the shock (Frey et al., eqs. 2, 4 and 5)."""
    scores = np.linspace(-7, 7, 141)
    weights = stats.norm.pdf(scores) / 10
    shock = np.sqrt(stats.chi2.ppf(stats.norm.cdf(scores), df) / df) if math.isfinite(df) else np.ones(141)
    rate = stats.norm.cdf((stats.t.ppf(pd, df) * shock[:, None] + math.sqrt(rho) * scores) / math.sqrt(1 - rho))
    return weights @ rate**2 @ weights


def volatility(pd, rho):
    return math.sqrt(joint_default(pd, rho) / pd**2 - 1)


def parameters(rho=0.15, **choice):
    sector = {"default_volatility": volatility(RATE, rho), "asset_correlation": rho, "mean_default_rate": RATE}
    return {"sectors": {"a": sector}, "model_choice": choice}


def codes(result):
    return {note.code for note in result.notes}


def test_the_fitted_t_is_the_t_with_the_historys_default_correlation():
    loans = book(np.ones(500), RATE)
    rho = optimize.brentq(lambda rho: joint_default(RATE, rho, 20) - joint_default(RATE, 0.15), 0, 0.15)
    found = lossflow.calc(loans, parameters(df=20), "fitted-t", **QUICK)
    assert found.details["asset_correlations"] == approx({"a": rho}, abs=1e-6)
    by_hand = lossflow.calc(loans, {"sectors": {"a": {"asset_correlation": rho}}}, "student-t", df=20, **QUICK)
    assert found.levels[0].es == approx(by_hand.levels[0].es, rel=0.01)
    assert found.unexpected_loss == approx(lossflow.calc(loans, parameters(), "gaussian").unexpected_loss, rel=0.03)
    risk = lossflow.model_risk(lossflow.load(loans, parameters(df=20), **QUICK), df=[10])
    assert (risk.fitted_t.df, risk.fitted_t.levels[0].var) == (20, found.levels[0].var)
    assert risk.to_frame().fixed.tolist()[-1] == "history"


def test_what_cannot_be_fitted_is_said():
    loans = book(np.ones(50), RATE)
    assert "fitted_t_is_gaussian" in codes(lossflow.calc(loans, parameters(), "fitted-t", **QUICK))
    assert "fitted_t_not_matched" in codes(lossflow.calc(loans, parameters(0.02, df=5), "fitted-t", **QUICK))
    own = lossflow.load(loans.assign(asset_correlation=0.2), parameters(df=20), **QUICK)
    assert "own_correlations_not_fitted" in codes(own.calc("fitted-t"))
    assert "fitted_t_left_out" in codes(model_range(own)) & codes(lossflow.model_risk(own, df=[]))
    with pytest.raises(lossflow.InputError, match="no fitted t"):
        lossflow.calc(loans, {"sectors": parameters()["sectors"]}, "fitted-t")


def test_the_range_adds_no_simulation_where_the_gaussian_fits_best():
    found = model_range(lossflow.load(book(np.ones(50), RATE), parameters(), **QUICK))
    assert (found.fitted_t, found.in_range) == (None, ["creditriskplus", "gaussian"])


def first_screen(run):
    return " ".join(Path(run.report).read_text(encoding="utf-8").split("How sure.")[1].split("</p>")[0].split())


def test_a_run_gives_its_range_over_the_models_that_stand_and_replays(prefect_server):
    loans = book(np.ones(2000), RATE)
    params = parameters(df=20, df_low=9, rejected=["gamma"])
    run = lossflow.run(loans, params=params, config={"options": QUICK})
    standings = {model.engine: model.standing for model in run.model_range.models}
    assert standings == {
        "creditriskplus": "rejected",
        "gaussian": "in_range",
        "student-t": "stress",
        "fitted-t": "in_range",
    }
    capitals = [lossflow.calc(loans, params, name, **QUICK).levels[0].capital for name in ("gaussian", "fitted-t")]
    assert [run.model_range.low, run.model_range.high] == sorted(capitals)
    assert "does not reject put capital between" in first_screen(run)
    assert "(gaussian, fitted-t). The figure above is that of creditriskplus, <b>whose model" in first_screen(run)
    assert lossflow.replay().differences == ()

    unjudged = lossflow.run(loans, params={"sectors": params["sectors"]}, config={"options": QUICK})
    assert "No default history has judged the models" in first_screen(unjudged)
    assert "(creditriskplus, gaussian)" in first_screen(unjudged)


@pytest.mark.parametrize("pd", [0.0003, 0.2])
def test_the_gap_between_the_families_is_that_of_their_formulas(pd):
    count = 100_000
    position = lossflow.load(book(np.ones(count), pd), parameters(0.1))
    gap = family_gap(position.book, position.parameters)
    sigma = volatility(RATE, 0.1)
    assert (gap.gaussian_volatility, gap.gamma_volatility) == approx((volatility(pd, 0.1), sigma), rel=0.005)
    vasicek = stats.norm.cdf((stats.norm.ppf(pd) + math.sqrt(0.1) * stats.norm.ppf(0.999)) / math.sqrt(0.9))
    gamma = min(pd * stats.gamma.ppf(0.999, sigma**-2, scale=sigma**2), 1)
    assert gap.var_ratio == approx(vasicek / gamma, rel=0.02)


def test_the_warning_of_distant_pds_travels_and_spares_a_book_like_the_history():
    distant = lossflow.load(book(np.ones(20_000), 0.0003), parameters(0.1))
    for answer in (distant.calc(), lossflow.stress(distant, pd_multiplier=1.1), lossflow.limits(distant)):
        assert "pds_far_from_history" in codes(answer)
    for loans in (book(np.ones(20_000), 0.015), book(np.ones(10), 0.0003)):
        assert "pds_far_from_history" not in codes(lossflow.load(loans, parameters(0.1)))


def linked(rho, dependence, **choice):
    return parameters(rho, **choice) | {
        "collateral": {"all": {"severity_volatility": 0.2, "default_dependence": dependence}}
    }


@pytest.mark.parametrize("df", [15, 30])
def test_lgds_follow_defaults_in_the_fitted_t_as_in_the_gaussian(df):
    """At 15 degrees of freedom the shock leaves the factor almost nothing. Both models describe one history."""
    loans = book(np.ones(2000), RATE)

    def rise(engine):
        off, on = (lossflow.calc(loans, linked(0.11, d, df=df), engine, **QUICK) for d in (0, 0.6))
        assert "mean_loss_differs" in codes(on)
        return on.unexpected_loss / off.unexpected_loss - 1

    assert rise("fitted-t") == approx(rise("gaussian"), rel=0.15)


def test_a_deal_under_the_fitted_t_keeps_the_link_of_each_book():
    params = linked(0.11, 0.6, df=15)
    params["sectors"]["b"] = params["sectors"]["a"] | {"asset_correlation": 0.3}
    params |= {"factor_correlation": 0.65, "sector_correlation": 0.6}
    loans = book(np.ones(1000), RATE, ["a", "b"] * 500)
    sold = lossflow.whatif(lossflow.load(loans, params, **QUICK), sell_sectors=["b"], engine="fitted-t")
    alone = lossflow.calc(loans[::2], params, "fitted-t", **QUICK)
    assert sold.after.es == approx(alone.levels[0].es, rel=0.02)


@pytest.mark.parametrize("dependence", [0, 0.6])
def test_freys_ratios_say_that_they_hold_less_of_the_link(dependence):
    position = lossflow.load(book(np.ones(50), RATE), linked(0.11, dependence), **QUICK)
    assert ("lgd_link_weaker_in_t" in codes(lossflow.model_risk(position, df=[50]))) == bool(dependence)


def test_fixed_factors_are_said_to_leave_the_shock():
    position = lossflow.load(book(np.ones(50), RATE), parameters(df=15), **QUICK)
    assert "fitted_t_shock_not_fixed" in codes(lossflow.stress(position, factors={"a": -2}, engine="fitted-t"))


def test_the_shock_on_what_lies_in_no_sector_is_said_with_its_size():
    """Half of each loan is specific. The Gaussian's variance is then that of the sector's half."""
    loans = book(np.ones(50), RATE).drop(columns="sector").assign(w_a=0.5)
    found = lossflow.calc(loans, parameters(0.11, df=15), "fitted-t", **QUICK)
    [said] = [note for note in found.notes if note.code == "fitted_t_not_matched"]
    of_t = joint_default(RATE, found.details["asset_correlations"]["a"] / 4, 15) - RATE**2
    of_gaussian = joint_default(RATE, 0.11 / 4) - RATE**2
    size = int(re.search(r"([+-]\d+)%", said)[1]) / 100
    assert 1 + size == approx(math.sqrt(of_t / of_gaussian), rel=0.1)
