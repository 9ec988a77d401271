"""The intervals of a calibration's estimates, on synthetic histories. The full study is in benchmarks/."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, shared, yearly_rates
from pytest import approx
from scipy import signal, special, stats

import lossflow
from lossflow.calibration.correlation_intervals import correlation_bounds
from lossflow.calibration.posterior import posterior
from lossflow.models.core.resamples import Resamples

OUTSIDE = "history_outside_assumptions"


def estimate(history=(), reading=None, **settings):
    return lossflow.estimate(history, config={"history": reading, "calibration": {"bootstrap": 20, **settings}})


def persistent_scores(rng, shape, persistence=0.5):
    """Stationary along the last axis, after 20 years that are thrown away."""
    shocks = rng.standard_normal((*shape[:-1], shape[-1] + 20))
    return signal.lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks)[..., 20:]


@pytest.mark.parametrize("cohort", [None, 300])
def test_the_volatility_and_the_mean_are_covered_for_a_family_that_the_prior_lacks(cohort):
    """Probit-normal rates. 300 histories leave an error of 1.7 points; the block bootstrap covers about 65%."""
    rng = np.random.default_rng(0)
    threshold = special.ndtri(0.02)
    joint = stats.multivariate_normal(cov=[[1, 0.1], [0.1, 1]]).cdf([threshold, threshold])
    volatility = (joint / 0.02**2 - 1) ** 0.5
    rates = special.ndtr((threshold + 0.1**0.5 * persistent_scores(rng, (300, 20))) / 0.9**0.5)
    if cohort:
        rates = rng.binomial(cohort, rates) / cohort
    found = [posterior(each, 1 / (cohort * each.mean()) if cohort else 0, seed=1) for each in rates]
    low, high = np.quantile([each.volatility for each in found], [0.05, 0.95], axis=1)
    assert 0.87 < np.mean((low <= volatility) & (volatility <= high)) < 0.97
    assert np.mean(high < volatility) < 0.06
    low, high = np.quantile([each.mean_ratio for each in found], [0.05, 0.95], axis=1) * rates.mean(axis=1)
    assert 0.87 < np.mean((low <= 0.02) & (high >= 0.02)) < 0.97
    assert np.mean([each.doubt is not None for each in found]) < 0.03


@pytest.mark.parametrize("volatility", [0.001, 0.1])
def test_a_long_calm_history_has_the_interval_of_normal_theory(volatility):
    """The χ² interval of a variance. The draws leave an error of about a tenth of its half-width of 8%."""
    series = 1 + volatility * np.random.default_rng(0).standard_normal(200)
    exact = stats.variation(series, ddof=1) * np.sqrt(199 / stats.chi2.ppf([0.95, 0.05], 199))
    assert np.quantile(posterior(series, 0, seed=1).volatility, [0.05, 0.95]) == approx(exact, rel=0.025)


def test_correlations_of_skewed_persistent_rates_are_covered():
    """Lognormals whose logarithms have the variance v and the correlation c have (exp(c·v) − 1)/(exp(v) − 1)."""
    common, *own = persistent_scores(np.random.default_rng(0), (3, 300, 20))
    rates = np.exp(0.5 * (common + np.array(own))).transpose(1, 2, 0)
    low, high = np.array([correlation_bounds(each, np.zeros(2), 0.9)[:, 0, 1] for each in rates]).T
    truth = np.expm1(0.25) / np.expm1(0.5)
    assert 0.88 < np.mean((low <= truth) & (truth <= high)) < 0.97


def test_a_long_normal_history_has_fishers_interval_and_noise_raises_it():
    series = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 400)
    fisher = np.array(stats.pearsonr(*series.T).confidence_interval(0.9))
    assert correlation_bounds(series, np.zeros(2), 0.9)[:, 0, 1] == approx(fisher, abs=0.005)
    noise = 0.25 * series.var(axis=0, ddof=1)
    assert correlation_bounds(series, noise, 0.9)[:, 0, 1] == approx(fisher / 0.75, abs=0.007)


def with_gaps():
    frame = yearly_rates()
    frame.loc[:6, "a"] = np.nan
    frame.loc[[9, 15], "b"] = np.nan
    return frame


def as_counts():
    frame = yearly_rates().melt("year", var_name="sector", value_name="rate")
    defaults = np.where(frame.sector == "c", 6 + frame.year % 2, np.round(300 * frame.pop("rate")))
    return frame.assign(defaults=defaults, obligors=300)


@pytest.mark.parametrize(
    ("history", "settings"),
    [
        (with_gaps(), {"shrinkage": 1.0, "correct_autocorrelation": True}),
        (as_counts(), {}),
        (as_counts(), {"estimator": "likelihood", "confidence": 0.2}),
        (yearly_rates().assign(d=0.0), {"fallback": "pooled"}),
    ],
)
def test_every_interval_holds_its_estimate(history, settings):
    found = estimate(history, **settings)
    names = list(found.parameters.sectors)
    for key in ("mean_default_rate", "default_volatility", "asset_correlation"):
        for name, (low, high) in found.diagnostics["intervals"][key].items():
            assert 0 <= low <= getattr(found.parameters.sectors[name], key) <= high
            assert low < high
    for key in ("sector_correlation", "factor_correlation"):
        low, high = (pd.DataFrame(found.diagnostics["intervals"][key][end]).to_numpy() for end in ("low", "high"))
        matrix = found.parameters.matrix(key, names)
        assert ((low >= -1) & (low <= matrix + 1e-12) & (matrix <= high + 1e-12) & (high <= 1)).all()


def test_a_sector_whose_variation_is_noise_may_still_be_volatile_and_have_any_correlation():
    found = estimate(as_counts())
    intervals = found.diagnostics.intervals
    assert found.parameters.sectors["c"].default_volatility == 0
    assert intervals.default_volatility["c"][1] > 0.1
    for matrix in (intervals.sector_correlation, intervals.factor_correlation):
        assert (matrix.low["a"]["c"], matrix.high["a"]["c"]) == (-1, 1)


def test_stated_and_borrowed_intervals_are_labelled():
    overrides = [
        {"sector": "A", "default_volatility": 1.5, "correlations": {"b": 0.5}, "reason": "Thin data"},
        {"collateral": "ships", "severity_volatility": 0.4, "reason": "No history"},
    ]
    found = estimate(yearly_rates().assign(d=0.0), fallback="pooled", overrides=overrides)
    intervals = found.diagnostics.intervals
    basis = found.diagnostics.interval_basis
    assert (basis.stated, basis.borrowed) == (("a", "b", "ships"), ("d",))
    assert (intervals.default_volatility["a"], intervals.severity_volatility["ships"]) == ((1.5, 1.5), (0.4, 0.4))
    assert intervals.sector_correlation.low["b"]["a"] == intervals.sector_correlation.high["a"]["b"] == approx(0.5)
    assert intervals.default_volatility["d"][1] >= max(intervals.default_volatility[name][1] for name in "bc")
    assert "'d' span those of the other series, and have no known coverage" in found.summary()


def test_a_history_outside_the_assumptions_is_flagged():
    calm = yearly_rates(40, first=1985)
    odd = calm.assign(
        trend=np.linspace(0.01, 0.02, 40),
        seesaw=np.resize([0.01, 0.02], 40),
        crisis=np.where(calm.year == 2009, 0.035, 0.02 + 0.03 * calm.a),
        once=np.where(calm.year == 2009, 0.05, 0),
    )
    found = estimate(odd)
    assert found.diagnostics.interval_basis.outside_assumptions == {
        "trend": "persistent",
        "seesaw": "unlike",
        "crisis": "spike",
        "once": "volatile",
    }
    assert codes(found.warnings).count(OUTSIDE) == 4


def test_moodys_two_spiky_sectors_are_flagged():
    found = estimate(shared("data/history/moodys_by_industry.csv"), {"unit": "percent"})
    assert list(found.diagnostics.interval_basis.outside_assumptions) == ["FIRE", "Govt-Related Corp. Issuers"]


def test_the_confidence_and_the_seed_reach_the_intervals_and_the_order_of_sectors_does_not():
    def interval(history, **settings):
        return estimate(history, **settings).diagnostics.intervals.default_volatility["a"]

    low, high = interval(with_gaps())
    assert interval(with_gaps()[["year", "c", "b", "a"]]) == approx((low, high), rel=1e-6)
    narrow_low, narrow_high = interval(with_gaps(), confidence=0.5)
    assert low < narrow_low < narrow_high < high
    reseeded = interval(with_gaps(), seed=2)
    assert reseeded != (low, high)
    assert reseeded == approx((low, high), rel=0.15)


def test_without_resamples_there_are_no_intervals():
    found = estimate(yearly_rates(), bootstrap=0)
    assert (found.diagnostics["intervals"], found.diagnostics.interval_caption, found.resamples) == ({}, None, None)


def test_what_is_kept_comes_back_from_its_bytes():
    kept = estimate(with_gaps(), seed=7).resamples
    again = Resamples.from_bytes(kept.to_bytes())
    assert (again.sector_history.seed, again.to_bytes()) == (7, kept.to_bytes())
    np.testing.assert_array_equal(again.sector_history.factors[:, 0], with_gaps().a / np.nanmean(with_gaps().a))


def test_the_bootstrap_with_blocks_of_one_is_scipys():
    history = yearly_rates(40, first=1985)
    variances = estimate(history, block_years=1, bootstrap=5000).resamples.sector_covariance[:, 0]
    peer = stats.bootstrap(
        (history.a,), lambda x, axis: stats.variation(x, axis, ddof=1), confidence_level=0.9, method="percentile", rng=0
    )
    assert np.quantile(variances**0.5, [0.05, 0.95]) == approx(list(peer.confidence_interval), rel=0.02)
