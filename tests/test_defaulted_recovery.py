"""Defaulted loans that bear recovery risk, on synthetic books."""

import books
import numpy as np
import pandas as pd
import pytest
from helpers import book, one_sector
from scipy import stats

import lossflow

ON = {"defaulted_recovery_risk": True}
ANALYTIC = ["creditriskplus", "creditriskplus-factors"]
SIMULATED = ["creditriskplus-mc", "gaussian", "student-t", "hyperbolic"]
STATES = [
    {"weight": 6, "default_factor": 0.7, "severity_factor": {"land": 0.8, "plant": 1.0}},
    {"weight": 3, "default_factor": 1.2, "severity_factor": {"land": 1.1, "plant": 0.9}},
    {"weight": 1, "default_factor": 2.2, "severity_factor": {"land": 1.9, "plant": 1.3}},
]
ROUNDING = 1e-10


def params(land=0.3, plant=0.15, correlation=0.4, **of_land):
    collateral = {"land": {"severity_volatility": land, **of_land}, "plant": {"severity_volatility": plant}}
    return one_sector(0.7, 0.15) | {"collateral": collateral, "collateral_correlation": correlation, "states": STATES}


def loans(performing="land", defaulted=("land", "land", "")):
    """300 performing loans of 1.3 at PD 2%, and three defaulted ones of 20, 10 and 5 among them."""
    frame = book(np.full(303, 1.3), 0.02, collateral=performing)
    frame.loc[[0, 100, 302], "ead"] = [20.0, 10.0, 5.0]
    frame.loc[[0, 100, 302], "collateral"] = defaulted
    frame.loc[[0, 100, 302], "pd"] = 1.0
    return frame


def codes(result):
    return {note.code for note in result.notes}


def lognormal(volatility, scores):
    deviation = np.sqrt(np.log1p(volatility**2))
    return np.exp(deviation * scores - deviation**2 / 2)


def simulated_parts(performing, defaulted, scenarios=2_000_000):
    """The losses of the performing loans together and of each defaulted one, drawn straight from the model."""
    rng = np.random.default_rng(0)
    # The correlation of the normals that gives the two lognormals a correlation of 0.4.
    correlation = np.log1p(0.4 * 0.3 * 0.15) / np.sqrt(np.log1p(0.3**2) * np.log1p(0.15**2))
    first, second = rng.standard_normal((2, scenarios))
    factor = {
        "land": lognormal(0.3, first),
        "plant": lognormal(0.15, correlation * first + np.sqrt(1 - correlation**2) * second),
        "": np.ones(scenarios),
    }
    defaults = rng.poisson(300 * 0.02 * rng.gamma(1 / 0.49, 0.49, scenarios))
    of_defaulted = [ead * factor[kind] for ead, kind in zip([20, 10, 5], defaulted, strict=True)]
    return np.array([1.3 * defaults * factor[performing], *of_defaulted])


@pytest.mark.parametrize("engine", ANALYTIC)
@pytest.mark.parametrize(
    ("family", "factor"),
    [
        ("lognormal", stats.lognorm(np.sqrt(np.log(1.09)), scale=1.09**-0.5)),
        ("gamma", stats.gamma(1 / 0.09, scale=0.09)),
        ("beta", stats.beta((1 / 0.09 - 1) / 2, (1 / 0.09 - 1) / 2, scale=2)),
    ],
)
def test_defaulted_loans_alone_follow_their_factor(engine, family, factor):
    frame = book([20.0, 10.0, 5.0], 1.0, collateral=["land", "land", ""])
    result = lossflow.load(frame, params(family=family), **ON).calc(engine, contributions=True)
    quantile = factor.ppf(0.999)
    assert result.unexpected_loss == pytest.approx(30 * 0.3, rel=ROUNDING)
    assert result.at(0.999).var == pytest.approx(5 + 30 * quantile, rel=ROUNDING)
    # SciPy's quadrature is good to about 1e-8 of the whole mean.
    assert result.at(0.999).es == pytest.approx(5 + 30 * factor.expect(lb=quantile, conditional=True), rel=1e-5)
    assert result.allocation.var[1] == pytest.approx([20 * quantile, 10 * quantile, 5], rel=ROUNDING)


@pytest.mark.parametrize("engine", SIMULATED)
def test_simulations_of_defaulted_loans_alone_follow_their_factor(engine):
    frame = book([20.0, 10.0, 5.0], 1.0, collateral=["land", "land", ""], lgd_volatility=0.4)
    risk = lossflow.calc(frame, params(), engine, scenarios=40_000, **ON).at(0.99)
    assert risk.var == pytest.approx(5 + 30 * lognormal(0.3, stats.norm.ppf(0.99)), abs=4 * risk.var_se)


@pytest.mark.parametrize(
    ("performing", "defaulted"),
    [
        ("land", ("land", "land", "")),
        ("", ("land", "land", "")),
        ("plant", ("land", "land", "")),
        ("land", ("plant", "land", "plant")),
    ],
)
def test_figures_and_contributions_match_direct_simulation(performing, defaulted):
    parts = simulated_parts(performing, defaulted)
    total = parts.sum(axis=0)
    var = np.quantile(total, 0.99)
    result = lossflow.load(loans(performing, defaulted), params(), **ON).calc(contributions=True)
    # The sample's own error is about 0.1% at this level, and that of a part of ES 0.3%.
    assert result.unexpected_loss == pytest.approx(total.std(), rel=0.003)
    assert result.at(0.99).var == pytest.approx(var, rel=0.005)
    assert result.at(0.99).es == pytest.approx(total[total > var].mean(), rel=0.005)
    es = result.allocation.es[0]
    found = [np.delete(es, [0, 100, 302]).sum(), *es[[0, 100, 302]]]
    # Several types among the defaulted loans share one factor's contribution by a rule of the first order.
    tolerance = 0.02 if "plant" in defaulted else 0.01
    assert found == pytest.approx(parts[:, total > var].mean(axis=1), rel=tolerance)


@pytest.mark.parametrize("engine", ANALYTIC)
def test_ul_is_the_closed_form(engine):
    mean = 300 * 0.02 * 1.3
    second_moment = mean**2 * 1.49 + 300 * 0.02 * 1.3**2
    performing = second_moment * (1 + 0.15**2) - mean**2
    defaulted = (20 * 0.3) ** 2 + (10 * 0.15) ** 2 + 2 * 0.4 * (20 * 0.3) * (10 * 0.15)
    covariance = mean * 0.15 * (10 * 0.15 + 0.4 * 20 * 0.3)
    result = lossflow.calc(loans("plant", ("land", "plant", "")), params(), engine, **ON)
    assert result.unexpected_loss**2 == pytest.approx(performing + defaulted + 2 * covariance, rel=ROUNDING)
    assert result.expected_loss == pytest.approx(mean + 35, rel=ROUNDING)


def test_a_mixture_adds_each_states_certain_loss_to_its_poisson_defaults():
    counts = np.arange(100)
    losses, probabilities, of_first = [], [], []
    for state in STATES:
        land, plant = state["severity_factor"].values()
        losses.append(1.3 * land * counts + 20 * land + 10 * plant + 5)
        probabilities.append(state["weight"] / 10 * stats.poisson.pmf(counts, 6 * state["default_factor"]))
        of_first.append(np.full(len(counts), 20 * land))
    order = np.argsort(np.ravel(losses))
    loss, probability, first = (np.ravel(values)[order] for values in (losses, probabilities, of_first))
    in_tail = np.diff(np.maximum(np.cumsum(probability) - 0.85, 0), prepend=0) / 0.15

    position = lossflow.load(loans("land", ("land", "plant", "")), params(), levels=[0.85], cross_check=True, **ON)
    result = position.calc("scenario-mixture", contributions=True)
    assert result.unexpected_loss**2 == pytest.approx(probability @ loss**2 - (probability @ loss) ** 2, rel=ROUNDING)
    # The sizes have a common divisor, so the grid is exact.
    assert result.at(0.85).var == pytest.approx(loss[in_tail > 0][0], rel=1e-8)
    assert result.at(0.85).es == pytest.approx(in_tail @ loss, rel=1e-8)
    assert result.allocation.es[0, 0] == pytest.approx(in_tail @ first, rel=1e-8)


@pytest.mark.parametrize(("states", "var"), [(STATES, 20 * 1.9 + 10 * 1.3), (STATES[1:2], 20 * 1.1 + 10 * 0.9)])
def test_a_mixture_of_defaulted_loans_alone_loses_its_worst_state(states, var):
    frame = book([20.0, 10.0], 1.0, collateral=["land", "plant"])
    result = lossflow.load(frame, one_sector() | {"states": states}, **ON).calc("scenario-mixture", contributions=True)
    assert result.at(0.999).var == pytest.approx(var, rel=1e-8)
    assert result.allocation.es[1].sum() == pytest.approx(var, rel=1e-8)


@pytest.mark.parametrize("engine", SIMULATED)
def test_a_certain_default_does_not_depend_on_the_default_factors(engine):
    """With unsecured performing loans, the two losses are independent and their variances add."""
    frame = loans(performing="").assign(asset_correlation=0.3)
    off, on = (lossflow.calc(frame, params(), engine, scenarios=100_000, **options) for options in ({}, ON))
    # Over seeds, a simulated UL varies by about 0.5%.
    assert on.unexpected_loss == pytest.approx(np.hypot(off.unexpected_loss, 30 * 0.3), rel=0.02)
    assert on.expected_loss == pytest.approx(off.expected_loss, rel=ROUNDING)


@pytest.mark.parametrize("engine", [*ANALYTIC, "scenario-mixture"])
@pytest.mark.parametrize("seed", range(3))
def test_contributions_add_up_on_books_that_combine_features(engine, seed):
    case = books.case(seed, 40, having=["defaulted", "defaulted_recovery_risk", "collateral"])
    result = case.load().calc(engine, contributions=True)
    allocation = result.allocation
    assert allocation.unexpected_loss.sum() == pytest.approx(result.unexpected_loss, rel=ROUNDING)
    # ES divides the FFT's rounding by the tail's probability.
    assert allocation.var.sum(axis=1) == pytest.approx([risk.var for risk in result.levels], rel=1e-5)
    assert allocation.es.sum(axis=1) == pytest.approx([risk.es for risk in result.levels], rel=1e-5)


def test_a_large_calm_defaulted_loan_does_not_dilute_the_performing_loans_severity():
    frame = pd.concat([loans(defaulted=("", "", "")), book(500.0, 1.0, collateral="plant", obligor_id="large")])
    off, on = (lossflow.calc(frame, params(plant=0.002), **options).at(0.999) for options in ({}, ON))
    # The loan's deviation is 1, and it is less than three of those from its mean in the tail.
    assert off.var < on.var < off.var + 3


@pytest.mark.parametrize("engine", ["creditriskplus", "scenario-mixture"])
def test_the_warning_names_the_setting_and_the_ul_that_it_gives(engine):
    off, on = (lossflow.calc(loans(), params(), engine, **options) for options in ({}, ON))
    (note,) = (note for note in off.notes if note.code == "defaulted_recovery_risk_off")
    assert f"to about {on.unexpected_loss:.4g}" in note
    assert "defaulted_recovery_risk" in note
    assert "defaulted_recovery_risk_off" not in codes(on)


def test_small_or_unsecured_defaulted_loans_draw_no_warning():
    small = loans().assign(ead=lambda frame: frame.ead.where(frame.pd < 1, 0.1))
    for frame in (small, loans(defaulted=("", "", ""))):
        assert "defaulted_recovery_risk_off" not in codes(lossflow.calc(frame, params()))


@pytest.mark.parametrize(
    ("engine", "options"),
    [
        ("vasicek", {}),
        ("creditriskplus-independent", {}),
        ("gaussian", {"recovery_asset_volatility": 0.3, "scenarios": 2000}),
    ],
)
def test_an_engine_that_cannot_use_the_setting_says_so(engine, options):
    off, on = (lossflow.calc(loans(), params(), engine, **options, **setting) for setting in ({}, ON))
    assert on.levels == off.levels
    assert "unused_defaulted_recovery" in codes(on)


def test_the_own_lgd_risk_of_defaulted_loans_is_said_to_be_left_out():
    frame = book([20.0, 10.0], 1.0, collateral="land", lgd_volatility=0.4)
    beyond, note = lossflow.calc(frame, params(), **ON).warnings
    assert (beyond.code, note.code) == ("tail_above_exposure", "defaulted_lgd_volatility")
    assert "collateral factor" in beyond and "more than once" not in beyond
    assert f"from 9 to about {np.sqrt(9**2 + 8**2 + 4**2):.4g}" in note


@pytest.mark.parametrize("engine", ["creditriskplus", "creditriskplus-factors"])
@pytest.mark.parametrize(
    ("ships", "volatilities", "correlation", "is_far_off"),
    [(15, (0.8, 0.15), 0, True), (50, (0.4, 0.4), -0.7, True), (50, (0.3, 0.25), 0.6, False)],
)
def test_one_factor_for_two_types_of_defaulted_collateral_is_said_where_it_matters(
    engine, ships, volatilities, correlation, is_far_off
):
    frame = book(np.full(1000, 10.0), np.repeat([1, 0.01], [100, 900]))
    frame["collateral"] = np.repeat(["ship", "land", ""], [ships, 100 - ships, 900])
    collateral = {
        name: {"severity_volatility": delta} for name, delta in zip(["ship", "land"], volatilities, strict=True)
    }
    parameters = one_sector(0.5) | {"collateral": collateral, "collateral_correlation": correlation}
    analytic, full = (lossflow.calc(frame, parameters, name, **ON) for name in (engine, "creditriskplus-mc"))
    # Without the defaulted loans' mean loss of 1,000, as the warnings measure it.
    gap = (analytic.levels[-1].es - 1000) / (full.levels[-1].es - 1000) - 1
    said = [note for note in analytic.warnings if note.code == "shortcut_one_defaulted_factor"]
    assert (gap < -0.05) == bool(said) == is_far_off
    assert all("too low" in note for note in said)
