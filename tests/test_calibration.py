"""The estimators and the three routes."""

import numpy as np
import pandas as pd
import pytest
from helpers import book, shared, yearly_rates
from pytest import approx
from scipy import optimize, special, stats

import lossflow
from lossflow import latent
from lossflow.models.core.correlation import nearest_correlation


def estimate(history=(), reading=None, **settings):
    return lossflow.estimate(history, config={"history": reading, "calibration": settings})


def values(found, key="default_volatility"):
    return {name: getattr(sector, key) for name, sector in found.parameters.sectors.items()}


def assert_both_families_give_the_volatility(found, name):
    """In a granular book at the sector's mean default rate, UL is σ × EL. Poisson defaults add Σ PD·EAD² to UL²."""
    sector = found.parameters.sectors[name]
    frame = book(np.ones(100), sector.mean_default_rate, name)
    expected_loss = 100 * sector.mean_default_rate
    systematic = sector.default_volatility * expected_loss
    assert lossflow.calc(frame, found.parameters, "vasicek").unexpected_loss == approx(systematic)
    assert lossflow.calc(frame, found.parameters).unexpected_loss ** 2 == approx(systematic**2 + expected_loss)


def test_moments_are_pandas_pairwise_statistics_and_1970_decides_fire():
    path = shared("data/history/moodys_by_industry.csv")
    data, found = pd.read_csv(path, index_col=0), estimate(path, {"unit": "percent"})
    assert values(found) == approx((data.std() / data.mean()).to_dict())
    assert found.parameters.matrix("sector_correlation", list(data)) == approx(data.corr().to_numpy())
    fire = found.diagnostics["series"]["FIRE"]
    assert (fire["decisive_year"], fire["volatility_without_it"]) == (
        1970,
        approx(data.FIRE[1:].std() / data.FIRE[1:].mean()),
    )


def test_both_families_have_the_same_default_covariances():
    data, parameters = yearly_rates().set_index("year"), estimate(yearly_rates()).parameters
    mean = data.mean().to_numpy()
    joint = latent.joint_default_probability(mean[:, None], mean, parameters.latent_covariance(list("abc")))
    assert joint - np.outer(mean, mean) == approx(data.cov().to_numpy(), rel=1e-8)


def test_binomial_noise_is_taken_out_of_volatility_and_correlation():
    """400 years leave a sampling error of about 0.03 in σ and 0.05 in the correlation."""
    rng = np.random.default_rng(0)
    factors = rng.gamma(2.8, 0.25, (400, 1)) + rng.gamma(1.2, 0.25, (400, 2))
    rates = pd.DataFrame(rng.binomial(200, 0.02 * factors) / 200, pd.RangeIndex(1800, 2200, name="year"), ["a", "b"])
    noisy, clean = (
        estimate(rates, {"cohorts": {"a": 200, "b": 200}}, remove_noise=x, bootstrap=0) for x in (False, True)
    )
    assert (values(noisy)["a"], noisy.parameters.sector_correlation["a"]["b"]) == approx((0.70, 0.35), abs=0.09)
    assert (values(clean)["a"], clean.parameters.sector_correlation["a"]["b"]) == approx((0.5, 0.7), abs=0.09)


def test_maximum_likelihood_on_sp_counts():
    """B and CCC are those of R's QRM, whose optimiser stops within 2e-4. BB and BBB are recomputed."""
    path = shared("data/history/sp_default_counts.csv")
    found = estimate(path, estimator="likelihood", bootstrap=100)
    rho = values(found, "asset_correlation")
    assert [rho[name] for name in ("B", "CCC", "BB", "BBB")] == approx([0.0492, 0.0750, 0.0585, 0], abs=2e-4)
    b = pd.read_csv(path).query("sector == 'B'")
    fit = optimize.minimize(
        lambda x: -stats.nbinom.logpmf(b.defaults, x[1] ** -2, 1 / (1 + b.obligors * x[0] * x[1] ** 2)).sum(),
        [0.05, 0.5],
        method="Nelder-Mead",
        tol=1e-9,
    )
    assert values(found)["B"] == approx(fit.x[1], abs=1e-4)
    low, high = found.diagnostics["intervals"]["asset_correlation"]["B"]
    assert 0 < low < rho["B"] < high
    assert any("noise explains all the variation of 'BBB'" in warning for warning in found.warnings)


def test_cohort_sizes_beside_rates_are_as_good_as_counts(write):
    counts = pd.read_csv(shared("data/history/sp_default_counts.csv"))
    wide = counts.assign(rate=counts.defaults / counts.obligors).pivot(index="period", columns="sector")
    sizes = write("sizes.csv", wide["obligors"].reset_index())
    assert values(estimate(wide["rate"], {"cohorts_file": str(sizes)})) == approx(values(estimate(counts)))
    with pytest.raises(lossflow.InputError, match="cohort sizes"):
        estimate(wide["rate"], estimator="likelihood")


@pytest.mark.parametrize(
    ("series", "reason"),
    [(0.0, "zero throughout"), (0.013, "constant"), ([np.nan] * 17 + [0.01, 0.02, 0.03], "has 3 years")],
)
def test_a_series_that_tells_nothing_is_refused_or_pooled(series, reason):
    frame = yearly_rates().assign(d=series)
    with pytest.raises(lossflow.InputError, match=reason):
        estimate(frame)
    found = estimate(frame, fallback="pooled")
    assert values(found)["d"] == approx(np.mean(list(values(estimate(yearly_rates())).values())))
    assert reason in found.warnings[0]
    pooled_correlation = yearly_rates()[list("abc")].corr().to_numpy()[np.triu_indices(3, 1)].mean()
    assert found.parameters.matrix("sector_correlation", list("dabc"))[0, 1:] == approx(pooled_correlation)
    assert_both_families_give_the_volatility(found, "d")


def test_nearest_correlation_is_highams_example():
    """Higham 2002, section 4."""
    nearest = nearest_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert (nearest[0, 1], nearest[0, 2]) == approx((0.7607, 0.1573), abs=5e-5)


def test_more_sectors_than_years_with_gaps_repair_and_shrinkage():
    rng = np.random.default_rng(0)
    rates = 0.02 * np.exp(0.3 * rng.standard_normal((15, 1)) + 0.3 * rng.standard_normal((15, 96)))
    frame = pd.DataFrame(
        np.where(rng.random((15, 96)) < 0.05, np.nan, rates), range(1985, 2000), [f"s{k}" for k in range(96)]
    )
    raw, shrunk = (estimate(frame, shrinkage=x, bootstrap=0) for x in (0, "auto"))
    pairwise, repaired = frame.corr().to_numpy(), raw.parameters.matrix("sector_correlation", list(frame))
    assert raw.diagnostics["repairs"]["sector_correlation"]["smallest_eigenvalue"] == approx(
        np.linalg.eigvalsh(pairwise)[0]
    )
    assert np.linalg.eigvalsh(repaired)[0] > -1e-9
    moved_most = np.abs(repaired - pairwise).argmax()
    assert f"from {pairwise.flat[moved_most]:.3f} to {repaired.flat[moved_most]:.3f}" in raw.warnings[0]
    errors = [
        np.abs(x.parameters.matrix("sector_correlation", list(frame)) - 0.48)[np.triu_indices(96, 1)].std()
        for x in (raw, shrunk)
    ]
    assert errors[1] < errors[0] / 2
    # One loan a sector, so each pair's covariance of defaults follows from the repaired, singular matrix.
    simulated = lossflow.calc(book(np.ones(96), 0.02, list(frame)), raw.parameters, "gaussian", scenarios=40_000)
    asset_correlations = raw.parameters.latent_covariance(list(frame))
    np.fill_diagonal(asset_correlations, 1)
    variance = (latent.joint_default_probability(0.02, 0.02, asset_correlations) - 0.02**2).sum()
    assert simulated.unexpected_loss == approx(variance**0.5, abs=4 * simulated.details["unexpected_loss_se"])


def test_persistence_is_reported_and_can_be_corrected():
    frame = pd.DataFrame({"year": range(2000, 2024), "a": 0.02 + 0.01 * np.sin(np.arange(24) / 1.5)})
    plain, corrected = (estimate(frame, correct_autocorrelation=x) for x in (False, True))
    centred = frame.a - frame.a.mean()
    persistence = (centred * centred.shift()).sum() / (centred**2).sum()
    assert plain.diagnostics["series"]["a"]["autocorrelation"] == approx(persistence)
    # To first order, T years of an AR(1) show the share 1 − 2a / ((1 − a)·T) of its variance.
    share_seen = 1 - 2 * persistence / ((1 - persistence) * len(frame))
    assert values(corrected)["a"] == approx(values(plain)["a"] / share_seen**0.5)


def test_given_asset_correlations_through_the_merton_link(write):
    """Frey et al., table 1: at PD 1%, asset correlations 10% and 20% are default correlations 0.936% and 2.413%."""
    matrix = write("assets.csv", "sector,a,b\na,0.2,0.1\nb,0.1,0.2\n")
    found = estimate(route="assets", assets={"correlations_file": str(matrix), "default_rates": {"a": 0.01, "b": 0.01}})
    assert values(found)["a"] == approx((0.0241330 * 99) ** 0.5, rel=1e-5)
    assert found.parameters.sector_correlation["a"]["b"] == approx(0.93589 / 2.41330, rel=1e-5)
    assert found.parameters.factor_correlation["a"]["b"] == approx(0.5)


def test_asset_correlations_from_returns(write):
    """2,000 days leave an error of about 0.01."""
    rng, firms = np.random.default_rng(0), {f"firm {k}": "ab"[k // 5] for k in range(10)}
    common = 0.1**0.5 * rng.standard_normal((2000, 1)) + 0.15**0.5 * rng.standard_normal((2000, 2)).repeat(5, axis=1)
    returns = pd.DataFrame(
        (common + 0.75**0.5 * rng.standard_normal((2000, 10))) / 100,
        pd.bdate_range("2018-01-01", periods=2000, name="date"),
        list(firms),
    )
    found = estimate(
        yearly_rates(),
        route="assets",
        bootstrap=50,
        assets={"returns_file": str(write("r.csv", returns.reset_index())), "firms": firms},
    )
    assert found.parameters.latent_covariance(["a", "b"]) == approx(np.array([[0.25, 0.1], [0.1, 0.25]]), abs=0.035)
    assert np.ptp(found.diagnostics["intervals"]["asset_correlation"]["a"]) == approx(0.035, abs=0.015)


def test_the_macro_route_on_fred_against_least_squares():
    macro = shared("data/macro/history.csv")
    drivers = {"history_file": str(macro), "drivers": {"Unemployment rate": "level", "House Price Index": "growth"}}
    found = estimate(
        shared("data/history/fred"), {"unit": "percent", "rates": "annualised"}, route="macro", macro=drivers
    )
    levels = pd.read_csv(macro).pipe(lambda x: x.groupby(x.Date.str[:4].astype(int)).mean(numeric_only=True))
    x = pd.DataFrame(
        {"u": levels["Unemployment rate"], "h": 100 * levels["House Price Index (Level)"].pct_change()}
    ).dropna()
    rates = pd.read_csv(shared("data/history/fred/DRSFRMACBS.csv")).pipe(
        lambda f: f.DRSFRMACBS.groupby(f.ATE.str[:4].astype(int)).mean()
    )[:-1]
    slopes, squares = np.linalg.lstsq(x.loc[rates.index].assign(one=1), special.ndtri(rates / 100))[:2]
    variance = slopes[:2] @ x.cov() @ slopes[:2] + squares[0] / (len(rates) - 3)
    assert list(found.parameters.macro.sectors["DRSFRMACBS"].slopes.values()) == approx(slopes[:2], rel=2e-3)
    assert values(found, "asset_correlation")["DRSFRMACBS"] == approx(variance / (1 + variance), rel=2e-3)
    assert_both_families_give_the_volatility(found, "DRSFRMACBS")


def test_severity_by_collateral_type_and_joint_states():
    rng = np.random.default_rng(1)
    frame = yearly_rates().assign(houses=rng.uniform(0.5, 0.9, 20), machines=rng.uniform(0.4, 0.6, 20))
    parameters = estimate(frame, {"recovery": {"land": "houses", "plant": "machines"}}).parameters
    lgd = 1 - frame[["houses", "machines"]]
    assert list(parameters.sectors) == list("abc")
    assert parameters.collateral_covariance(["land", "plant"]) == approx((lgd / lgd.mean()).cov().to_numpy())
    state = parameters.states[3]
    assert (state.default_factor["b"], state.severity_factor["land"]) == approx(
        (frame.b[3] / frame.b.mean(), lgd.houses[3] / lgd.houses.mean())
    )


def test_overrides_carry_a_reason_and_reach_both_families():
    overrides = [
        {"sector": "a", "default_volatility": 1.5, "reason": "thin data"},
        {"collateral": "ships", "severity_volatility": 0.4, "reason": "no history"},
    ]
    found = estimate(yearly_rates(), overrides=overrides)
    sector = found.parameters.sectors["a"]
    mean = sector.mean_default_rate
    assert latent.joint_default_probability(mean, mean, sector.asset_correlation) == approx(mean**2 * (1 + 1.5**2))
    assert found.parameters.collateral["ships"].severity_volatility == 0.4
    assert found.diagnostics["overrides"][0]["estimated"]["default_volatility"] == values(estimate(yearly_rates()))["a"]
    with pytest.raises(lossflow.InputError, match="reason"):
        estimate(yearly_rates(), overrides=[{"sector": "a", "default_volatility": 1.5}])


def test_the_backtest_uses_earlier_years_only():
    frame = yearly_rates(30, first=1995)
    frame.loc[25, "a"] = 0.3
    test = estimate(frame).diagnostics["backtest"]["sectors"]["a"]
    earlier = frame.a[:25]
    shape = (earlier.mean() / earlier.std()) ** 2
    assert test["quantile"][test["years"].index(2020)] == approx(
        stats.gamma.ppf(0.95, shape, scale=earlier.mean() / shape)
    )
    assert (test["years"][0], 2020 in test["exceedances"]) == (2005, True)
    assert test["p_value"] == approx(stats.binomtest(len(test["exceedances"]), 20, 0.05, alternative="greater").pvalue)


def test_an_asset_correlation_for_a_sector_without_volatility_is_not_left_independent():
    overrides = [{"sector": "BBB", "asset_correlation": 0.2, "reason": "Basel"}]
    parameters = estimate(shared("data/history/sp_default_counts.csv"), overrides=overrides).parameters
    assert parameters.factor_correlation["BBB"]["B"] > 0.4


def test_an_estimate_out_of_range_is_refused_in_words():
    with pytest.raises(lossflow.InputError, match="a beta factor"):
        estimate(
            yearly_rates(),
            severity_family="beta",
            overrides=[{"collateral": "x", "severity_volatility": 1.2, "reason": "r"}],
        )
