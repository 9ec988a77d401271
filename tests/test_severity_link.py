"""The link of LGDs to defaults, from a history to the engines. Histories are synthetic unless named."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import book, codes, one_sector, refusal, shared
from pytest import approx

import lossflow
from lossflow.analysis.shortcuts import with_measured_headline
from lossflow.calibration import drift
from lossflow.calibration import estimate as estimator
from lossflow.calibration.severity_link import LinkedSeverity
from lossflow.models.core.job import Job
from lossflow.models.engines import find_engine
from lossflow.models.formulas.severity import with_catch_all_collateral
from lossflow.schemas.calibration import DriftLimits

YEARS = 30
TYPES = {"land": "land recovery", "plant": "plant recovery"}
LOANS = book(np.ones(900), 0.02, np.resize(list("abc"), 900), lgd=0.5, collateral=np.repeat(list(TYPES), 450))


def history(seed=0, links=(0.8, 0.5)):
    """Three skewed sectors and two types' recoveries, all of which follow one economy."""
    rng = np.random.default_rng(seed)
    economy = rng.standard_normal((YEARS, 1))
    rates = 0.015 * np.exp([0.5, 0.8, 1.0] * (0.7 * economy + 0.7 * rng.standard_normal((YEARS, 3))))
    own = np.sqrt(1 - np.square(links)) * rng.standard_normal((YEARS, 2))
    recoveries = 1 - 0.4 * np.exp(0.2 * (links * economy + own))
    frame = pd.DataFrame(np.hstack([rates, recoveries]), columns=[*"abc", *TYPES.values()])
    return frame.assign(year=range(1995, 1995 + YEARS))


def config(on=True, **settings):
    return {"history": {"recovery": TYPES}, "calibration": {"bootstrap": 0, "lgd_follows_defaults": on, **settings}}


def estimate(frame=None, on=True, **settings):
    return lossflow.estimate(history() if frame is None else frame, config=config(on, **settings))


def dependences(found):
    return {name: kind.default_dependence for name, kind in found.parameters.collateral.items()}


def said(notes, code):
    [note] = [note for note in notes if note.code == code]
    return note


def economy_of(loans, parameters, engine, scenarios=200_000):
    """Years drawn by the engine's own sampler."""
    position = lossflow.load(loans, parameters, config={})
    job = Job(engine, with_catch_all_collateral(position.book, parameters), parameters, position.options(), False, None)
    drivers = find_engine(engine).economy(job).drivers
    return drivers.economy(np.random.default_rng(0).standard_normal((scenarios, drivers.dimensions)))


@pytest.mark.parametrize("family", ["lognormal", "beta"])
def test_the_calibrated_engine_gives_back_the_correlation_of_the_history(family):
    """0.008 is four standard errors of the simulation. Pearson's, passed on as it is, would miss by 0.015 or more."""
    frame = history()
    mean_factor = (frame[list("abc")] / frame[list("abc")].mean()).mean(axis=1)
    found = estimate(severity_family=family)
    economy = economy_of(LOANS, found.parameters, "creditriskplus-mc")
    for column, header in enumerate(TYPES.values()):
        in_history = (1 - frame[header]).corr(mean_factor)
        simulated = np.corrcoef(economy.severity[:, column], economy.factor.mean(axis=1))[0, 1]
        assert simulated == approx(in_history, abs=0.008)


def test_on_moodys_data_both_families_give_the_historys_mean_loss():
    """The link raises the mean of rate × LGD over the product of their means, by 6.8% in these years."""
    path = shared("data/history/default_and_recovery.csv")
    data = pd.read_csv(path)
    settings = {"history": {"sectors": ["DR_SG"]}, "calibration": {"bootstrap": 0, "lgd_follows_defaults": True}}
    found = lossflow.estimate(path, config=settings)
    rise = data.DR_SG.cov(1 - data.RR) / data.DR_SG.mean() / (1 - data.RR).mean()
    loans = book(np.ones(2000), data.DR_SG.mean(), "DR_SG", lgd=0.55)
    for engine in ("creditriskplus-mc", "gaussian"):
        result = lossflow.calc(loans, found, engine, scenarios=40_000)
        assert result.details["mean_loss"] / result.expected_loss - 1 == approx(rise, abs=0.006)


def test_binomial_noise_does_not_dilute_the_link():
    """Noise is half the variance of these rates. It leaves their covariance with LGDs alone, and so must the model."""
    rng = np.random.default_rng(0)
    factor = rng.gamma(4, 1 / 4, 60)
    frame = pd.DataFrame({"year": range(1965, 2025), "a": rng.binomial(200, 0.02 * factor) / 200})
    lgd = pd.Series(0.4 + 0.1 * factor + 0.08 * rng.standard_normal(60))
    settings = config() | {"history": {"cohorts": {"a": 200}}}
    found = lossflow.estimate(frame.assign(recovery=1 - lgd), config=settings)
    economy = economy_of(book(1.0, 0.02), found.parameters, "creditriskplus-mc")
    simulated = np.cov(economy.severity[:, 0], economy.factor[:, 0])[0, 1]
    assert simulated == approx(frame.a.cov(lgd) / frame.a.mean() / lgd.mean(), rel=0.025)
    assert dependences(found)["all"] > 1.2 * frame.a.corr(lgd)


def test_when_it_is_off_the_figures_stay_and_warnings_give_the_size():
    off, on = estimate(on=False), estimate()
    assert dependences(off) == {"land": 0, "plant": 0}
    assert {name: kind.omitted_dependence for name, kind in off.parameters.collateral.items()} == dependences(on)
    assert "'land'" in said(off.warnings, "lgd_link_off")
    assert not {"lgd_link_off", "lgd_link_off_in_figures"} & set(codes(lossflow.calc(LOANS, on).warnings))

    without, linked = (lossflow.calc(LOANS, each, "creditriskplus-mc", scenarios=40_000) for each in (off, on))
    bare = off.parameters.to_dict()
    for kind in bare["collateral"].values():
        del kind["omitted_dependence"]
    assert lossflow.calc(LOANS, bare, "creditriskplus-mc", scenarios=40_000).levels == without.levels
    foretold = float(re.search(r"to about ([\d.]+\d)", said(without.warnings, "lgd_link_off_in_figures"))[1])
    assert foretold - without.at(0.999).var == approx(linked.at(0.999).var - without.at(0.999).var, rel=0.25)


def test_a_link_that_cannot_matter_to_the_book_draws_no_size():
    unsecured = LOANS.assign(collateral=np.where(LOANS.index < 20, "land", ""))
    assert "lgd_link_off_in_figures" not in codes(lossflow.calc(unsecured, estimate(on=False)).warnings)
    assert "lgd_link_left_out" not in codes(lossflow.calc(unsecured, estimate()).warnings)


def test_an_engine_that_cannot_use_the_link_gives_the_size_unless_its_states_hold_it():
    found = estimate()
    assert "creditriskplus engine cannot" in said(lossflow.calc(LOANS, found).warnings, "lgd_link_left_out")
    from_states = lossflow.calc(LOANS, found, "scenario-mixture")
    assert not {"lgd_link_left_out", "unused_collateral_dependence"} & set(codes(from_states.warnings))


def test_the_headline_has_the_link_even_within_the_usual_gap_unless_an_engine_is_named():
    params = one_sector(0.5, 0.05) | {"collateral": {"all": {"severity_volatility": 0.1, "default_dependence": 0.2}}}
    loans = book(np.ones(3000), 0.02)
    led = with_measured_headline(lossflow.load(loans, params, scenarios=40_000))
    assert led.settings.engines[0] == "creditriskplus-mc"
    assert 0.03 < led.calc().at(0.999).capital / led.calc("creditriskplus").at(0.999).capital - 1 < 0.1
    named = lossflow.load(loans, params, config={"engines": ["creditriskplus"]}, scenarios=40_000)
    result = with_measured_headline(named).calc()
    assert result.engine == "creditriskplus"
    assert {"shortcuts_matter", "lgd_link_left_out"} <= set(codes(result.warnings))


@pytest.mark.parametrize("seed", range(4))
def test_the_engines_accept_every_calibrated_link(seed):
    """Links near ±1, few shared years, and a type without a history."""
    frame = history(seed, links=(0.99, (-1) ** seed * 0.99))
    frame.loc[: 6 * seed, "plant recovery"] = np.nan
    added = {"collateral": "ships", "severity_volatility": 0.5, "reason": "A test"}
    parameters = estimate(frame, overrides=[added]).parameters
    for types in (["land", "plant", "ships"], ["land", "plant"], ["plant", "ships"]):
        economy_of(LOANS.assign(collateral=np.resize(types, 900)), parameters, "gaussian", scenarios=1)


def test_a_link_that_is_negative_or_out_of_reach_is_named():
    assert "'plant'" in said(estimate(history(links=(0.5, -0.8))).warnings, "lgd_link_negative")
    # No lognormal moves as one with so skewed a gamma.
    rates = np.r_[np.full(19, 0.001), 0.1]
    frame = pd.DataFrame({"year": range(2005, 2025), "a": rates, "recovery": 0.6 - 2 * rates})
    found = lossflow.estimate(frame, config=config() | {"history": {}})
    assert "correlation 1.00 with defaults" in said(found.warnings, "lgd_link_missed")


def test_an_override_sets_the_link_whether_or_not_the_setting_is_on():
    override = {"collateral": "Land", "default_dependence": 0.3, "reason": "Judgement"}
    on, off = estimate(overrides=[override]), estimate(on=False, overrides=[override])
    assert dependences(on) == {"land": 0.3, "plant": approx(dependences(estimate())["plant"])}
    assert dependences(off) == approx({"land": 0.3, "plant": 0})
    assert on.parameters.collateral["land"].severity_volatility > 0
    assert on.diagnostics.overrides[0].default_dependence == 0.3
    assert off.parameters.collateral["land"].omitted_dependence == 0

    assert "lack the collateral type 'ships'" in refusal(estimate, overrides=[override | {"collateral": "ships"}])
    opposed = [override | {"collateral": name, "default_dependence": d} for name, d in (("land", 0.9), ("plant", -0.9))]
    assert "do not fit the correlations" in refusal(estimate, overrides=opposed)


def test_a_type_without_a_history_takes_the_link_of_the_one_that_it_moves_with():
    frame = history().drop(columns="plant recovery")
    added = {"collateral": "ships", "severity_volatility": 0.2, "reason": "Judgement"}
    found = lossflow.estimate(
        frame, config=config(overrides=[added]) | {"history": {"recovery": {"land": TYPES["land"]}}}
    )
    assert dependences(found)["ships"] == approx(dependences(found)["land"], abs=1e-3)


def test_turning_the_link_on_is_drift():
    off, on = estimate(on=False).parameters, estimate().parameters

    def breaches(before, after, **limits):
        return [(x.parameter, x.name) for x in drift.changes(before, after, DriftLimits(**limits)) if x.breach]

    assert breaches(off, on) == [("default_dependence", "land"), ("default_dependence", "plant")]
    assert breaches(off, on, default_dependence=1) == breaches(on, on) == []


def test_init_turns_it_on_in_the_template_and_in_a_draft(cli, write, workspace):
    path = write("history.csv", history().drop(columns="plant recovery").rename(columns={TYPES["land"]: "recovery"}))
    assert "default_dependence" not in cli("estimate", path, "--json").json["collateral"]["all"]
    for arguments in ([], ["--from", path]):
        cli("init", *arguments)
        assert cli("estimate", path, "--json").json["collateral"]["all"]["default_dependence"] > 0


def test_a_calibration_stored_without_the_warnings_gives_them_today(monkeypatch, prefect_server, cli, write):
    frame = history()
    frame.loc[20:, "a"] *= 1.5 ** np.arange(1, 11) / 4
    settings = config(on=False) | {"engines": ["creditriskplus-factors"], "report": {"model_risk_df": []}}
    with monkeypatch.context() as older:
        older.setattr(estimator, "link_severity", lambda parameters, found, *_: LinkedSeverity(parameters, found, []))
        older.setattr(estimator, "review_warnings", lambda *_: ())
        stored = lossflow.calibrate(write("history.csv", frame), config=settings)
    assert "omitted_dependence" not in stored.parameters.to_dict()["collateral"]["land"]

    shown = cli("calibration", "show").out
    page = Path(cli("report", stored.calibration_id, "--json").json["report"]).read_text("utf-8")
    run = lossflow.run(LOANS, config=settings)
    for text in (shown, page, Path(run.report).read_text("utf-8")):
        assert "The backtest rejects" in text
        assert "leaves that link out" in text
    today = lossflow.calc(LOANS, estimate(frame, on=False), "creditriskplus-factors")
    assert said(run.results[0].warnings, "lgd_link_off_in_figures") == said(today.warnings, "lgd_link_off_in_figures")
    assert lossflow.replay().identical
