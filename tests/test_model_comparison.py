"""The history's verdict on the models. Histories are synthetic, and likelihoods are integrated here on plain grids."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal, special, stats

import lossflow
from lossflow.calibration.comparison import verdict
from lossflow.calibration.comparison.families import Family
from lossflow.calibration.comparison.fitting import FINAL_NODES, fit_from, fit_probit_normal, year_log_likelihoods
from lossflow.calibration.comparison.integration import first_peak, integral
from lossflow.calibration.comparison.observations import observe
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas import latent
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

# A column of counts, one of rates with a zero, and one with a gap.
RATES = np.array([[0.02, 0.015, 0.04], [0.0, 0.0, np.nan], [0.09, 0.03, 0.11], [0.005, 0.004, 0.02]])
OBLIGORS = np.array([[200, np.nan, np.nan]] * 4)
BY_SECTOR = np.array([[-2.1, -2.4, -1.7], [0.2, -0.1, 0.15], [0.25, 0.3, 0.2]])
NORMAL_PART = 0.08


def synthetic_rates(years, sectors, df, seed, shape=None):
    """Frey's t model with ρ = 0.05 and a PD of 2%, or else gammas of that mean."""
    rng = np.random.default_rng(seed)
    factors = (rng.standard_normal((years, 1)) + rng.standard_normal((years, sectors))) / math.sqrt(2)
    if shape:
        rates = stats.gamma.ppf(stats.norm.cdf(factors), shape) * 0.02 / shape
    else:
        shock = np.sqrt(rng.chisquare(df, (years, 1)) / df) if math.isfinite(df) else 1
        rates = stats.norm.cdf((stats.t.ppf(0.02, df) * shock + math.sqrt(0.05) * factors) / math.sqrt(0.95))
    return pd.DataFrame(rates, columns=[f"s{k}" for k in range(sectors)]).assign(year=np.arange(2020 - years, 2020))


def estimate(history, **settings):
    config = {"calibration": {"bootstrap": 0, **settings}, "history": {"unit": "fraction"}}
    return lossflow.estimate(history, config=config)


def by_plain_grids(family):
    """Each year's log-likelihood by the trapezoid rule, with the shock as a third dimension and scipy's densities."""
    centre, loading, own = BY_SECTOR
    scores = np.linspace(-6, 6, 25)
    weights = stats.norm.pdf(scores) * (scores[1] - scores[0])
    shock, shock_weights, normal_part = np.ones(1), np.ones(1), NORMAL_PART
    if math.isfinite(family.df):
        chi = stats.chi(family.df)
        shock, shock_weights = chi.ppf(stats.norm.cdf(scores)) / chi.mean(), weights
        normal_part = math.hypot(NORMAL_PART, 0.1 * chi.std() / chi.mean())
    uniform = (shock[:, None] + normal_part * scores)[:, :, None]
    weight = np.einsum("i,j,k->ijk", shock_weights, weights, weights)
    likelihood = np.ones((len(RATES), *weight.shape))
    for k in range(3):
        given = stats.norm(centre[k] * uniform + loading[k] * scores, own[k])
        marginal = stats.norm()
        whole = stats.norm()
        if family.is_gamma:
            link = family.model(BY_SECTOR, NORMAL_PART).link
            marginal = stats.gamma(link.shape[k], scale=link.mean[k] / link.shape[k])
            whole = stats.norm(centre[k], math.hypot(centre[k] * normal_part, loading[k], own[k]))

        def latent_of(rate, marginal=marginal, whole=whole):
            return whole.ppf(marginal.cdf(rate)) if family.is_gamma else special.ndtri(rate)

        for year, rate in enumerate(RATES[:, k]):
            if k == 0:
                grid = np.linspace(-5.5, 0.5, 101)
                rates = np.minimum(marginal.ppf(whole.cdf(grid)), 1) if family.is_gamma else special.ndtr(grid)
                binomial = stats.binom.pmf(round(200 * rate), 200, rates)
                likelihood[year] *= np.tensordot(binomial, given.pdf(grid[:, None, None, None]), 1) * 0.06
            elif rate == 0:
                likelihood[year] *= given.cdf(latent_of(0.004))
            elif rate > 0:
                likelihood[year] *= (given.cdf(latent_of(rate + 1e-7)) - given.cdf(latent_of(rate - 1e-7))) / 2e-7
    return np.log((likelihood * weight).sum(axis=(1, 2, 3)))


@pytest.mark.parametrize("family", [Family(), Family(df=6), Family(is_gamma=True)])
def test_each_likelihood_is_that_of_independent_quadrature(family):
    data = observe(RATES, OBLIGORS)
    nodes = integral(data, family.model(BY_SECTOR, NORMAL_PART), first_peak(data), FINAL_NODES)
    assert year_log_likelihoods(nodes) == approx(by_plain_grids(family), abs=2e-3)


def test_one_sectors_maxima_are_scipys():
    rates = synthetic_rates(30, 1, None, seed=0, shape=2)[["s0"]].to_numpy()
    data = observe(rates, rates * np.nan)
    probit_normal = fit_probit_normal(data)
    probits = special.ndtri(rates)
    density = stats.norm(*stats.norm.fit(probits)).logpdf(probits) - stats.norm.logpdf(probits)
    assert probit_normal.log_likelihood == approx(density.sum(), abs=0.01)
    gamma = stats.gamma(*stats.gamma.fit(rates, floc=0))
    found = fit_from(data, Family(is_gamma=True), probit_normal)
    assert found.log_likelihood == approx(gamma.logpdf(rates).sum(), abs=0.01)


def judged(history):
    """Without a calibration's other steps. The shapes differ so little that it takes centuries to tell them apart."""
    rates = history.drop(columns="year")
    sectors = {name: {"asset_correlation": 0.45, "mean_default_rate": 0.02} for name in rates}
    parameters = Parameters(sectors=sectors, factor_correlation=0.95)
    return verdict.judge_models(History(rates, rates * np.nan, pd.DataFrame()), parameters, CalibrationSettings())


def test_a_long_history_of_a_t_gives_its_degrees_of_freedom_and_its_own_correlations():
    found = judged(synthetic_rates(800, 2, df=4, seed=1))
    choice = found.parameters.model_choice
    assert choice.df_low <= 4 <= choice.df_high < 30
    assert choice.rejected == ("gamma", "probit-normal")
    rho = found.comparison.t.asset_correlation["s0"]
    assert latent.default_correlation(0.02, 0.02, rho, choice.df) == approx(
        latent.default_correlation(0.02, 0.02, 0.45)
    )


@pytest.mark.parametrize(
    ("history", "rejected"),
    [
        (synthetic_rates(150, 3, None, seed=2, shape=1), ("probit-normal", "t")),
        (synthetic_rates(800, 2, math.inf, seed=3), ("gamma",)),
    ],
)
def test_a_long_history_rejects_the_wrong_family_and_warns(history, rejected):
    found = judged(history)
    assert found.parameters.model_choice.rejected == rejected
    assert [note.code for note in found.warnings] == ["model_rejected"]
    assert f"rejects the {rejected[0]} model" in found.warnings[0]


def test_independent_sectors_rule_out_a_shock_that_each_alone_allows():
    alone = [synthetic_rates(40, 1, df=8, seed=seed).rename(columns={"s0": f"s{seed}"}) for seed in range(5)]
    assert estimate(alone[0]).parameters.model_choice.df_low <= 8
    together = pd.concat([frame.set_index("year") for frame in alone], axis=1).reset_index()
    assert estimate(together).parameters.model_choice.df_low > 12


def test_persistence_widens_the_bounds():
    """The sum of squares of an AR(1) varies (1 + a²)/(1 − a²) times as much as that of independent years."""
    noise = np.random.default_rng(4).standard_normal((5000, 1))
    for persistence in (0, 0.7):
        rates = special.ndtr(-2 + 0.2 * signal.lfilter([1], [1, -persistence], noise, axis=0))
        found = verdict.persistence_factor(observe(rates, rates * np.nan))
        assert found == approx((1 + persistence**2) / (1 - persistence**2), rel=0.1)


def test_neither_column_order_nor_an_override_moves_the_verdict():
    history = synthetic_rates(20, 3, df=10, seed=5)
    override = {"sector": "s0", "default_volatility": 3, "reason": "Thin data"}
    plain = estimate(history).diagnostics.model_comparison
    other = estimate(history.iloc[:, ::-1], overrides=[override]).diagnostics.model_comparison
    assert other.models == plain.models
    assert other.t.asset_correlation["s0"] > plain.t.asset_correlation["s0"] + 0.1


def test_of_many_sectors_those_with_the_most_defaults_judge_and_all_are_fitted(monkeypatch):
    monkeypatch.setattr(verdict, "MOST_SECTORS", 2)
    history = synthetic_rates(20, 3, math.inf, seed=6)
    history.loc[:2, "s0"] = 0
    comparison = estimate(history).diagnostics.model_comparison
    assert (comparison.sectors, comparison.left_out) == (("s1", "s2"), ("s0",))
    assert set(comparison.t.asset_correlation) == {"s0", "s1", "s2"}


def test_a_short_history_and_the_assets_route_say_why_there_is_no_comparison(tmp_path):
    (tmp_path / "assets.csv").write_text("sector,s0,s1\ns0,0.2,0.1\ns1,0.1,0.2\n")
    short = estimate(synthetic_rates(9, 2, math.inf, seed=7))
    assets = {"correlations_file": str(tmp_path / "assets.csv")}
    by_assets = estimate(synthetic_rates(20, 2, math.inf, seed=7), route="assets", assets=assets)
    for found, reason in ((short, "too short"), (by_assets, "assets route")):
        assert found.parameters.model_choice is None
        assert reason in found.summary()
