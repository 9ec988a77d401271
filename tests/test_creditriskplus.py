"""The CreditRisk+ engines against the papers, peers and closed forms.

"Recomputed" values come from an independent FFT or quadrature, and hold to their last printed digit.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, MIXED, PARAMS, book, buergisser_book, mixed_book, one_sector, shared
from pytest import approx
from scipy import stats

import lossflow
from lossflow.models.analytic import lattice
from lossflow.models.analytic.chernoff import UNCOVERED_MASS, ChernoffBound
from lossflow.models.analytic.claims import LossModel, make_stream
from lossflow.models.analytic.exact_unit import common_divisor
from lossflow.models.analytic.panjer import panjer
from lossflow.models.analytic.solver import solve

INDEPENDENT = "creditriskplus-independent"


def test_buergisser_tables_and_figure():
    result = lossflow.calc(buergisser_book(), PARAMS)
    assert (result.expected_loss, result.unexpected_loss) == approx((80, 53.1037), abs=5e-5)
    assert result.details["default_volatility"] == approx(0.649519, abs=5e-7)
    assert (result.at(0.99).var, result.at(0.999).var) == (250, 343)
    assert result.at(0.99).es == approx(290.890, abs=5e-4)
    assert result.details["unexpected_loss_split"]["bernoulli"]["total"] == approx(53.0566, abs=5e-5)
    assert result.contributions("sector")["unexpected_loss"][:2].tolist() == approx([26.1752, 26.9285], abs=5e-5)


def test_buergisser_without_correlation():
    result = lossflow.calc(buergisser_book(), {**PARAMS, "sector_correlation": 0})
    assert (result.unexpected_loss, result.details["default_volatility"]) == approx((43.8178, 0.530330), rel=1e-6)
    assert (result.at(0.99).var, result.at(0.999).var) == (214, 282)


def test_kurth_severity_recomputed():
    result = lossflow.calc(
        buergisser_book(collateral="land"), {**PARAMS, "collateral": {"land": {"severity_volatility": 0.2}}}
    )
    assert result.unexpected_loss == approx(56.4695, abs=5e-5)
    assert (result.at(0.99).var, result.at(0.999).var) == approx((269.10, 386.28), abs=0.006)


def test_kurth_equation_8_in_both_forms():
    frame = mixed_book().assign(sector="a", collateral="land", lgd_volatility=0.3)
    sigma, delta, p, v = 0.6, 0.25, frame.pd, frame.ead * frame.lgd
    result = lossflow.calc(frame, {**one_sector(sigma), "collateral": {"land": {"severity_volatility": delta}}})
    split = result.details["unexpected_loss_split"]
    assert split["bernoulli"]["systematic"] ** 2 == approx((sigma**2 + sigma**2 * delta**2 + delta**2) * (p @ v) ** 2)
    assert split["bernoulli"]["diversifiable"] ** 2 == approx(
        (1 + delta**2) * ((1.09 * p - (1 + sigma**2) * p**2) @ v**2)
    )
    assert split["poisson"]["diversifiable"] ** 2 == approx((1 + delta**2) * 1.09 * (p @ v**2))


def test_several_collateral_types_keep_the_variance_of_all_pairs():
    frame = mixed_book(60, collateral=True)
    result = lossflow.calc(frame, MIXED | COLLATERAL)
    parameters = lossflow.Parameters(**MIXED)
    sector = frame.sector.map(list("abc").index).to_numpy()
    kind = frame.collateral.map(["land", "plant", ""].index).to_numpy()
    gamma = 1 + parameters.sector_covariance(list("abc"))[np.ix_(sector, sector)]
    severity = 1 + np.array([[0.09, 0.012, 0], [0.012, 0.01, 0], [0, 0, 0]])[np.ix_(kind, kind)]
    v = (frame.ead * frame.lgd).to_numpy()
    el = frame.pd.to_numpy() * v
    variance = el @ (gamma * severity - 1) @ el + el @ (v * np.diag(severity))
    assert result.unexpected_loss**2 == approx(variance)
    sigma, delta = result.details["default_volatility"], result.details["severity_volatility"]
    assert (1 + delta**2) * ((1 + sigma**2) * el.sum() ** 2 + el @ v) - el.sum() ** 2 == approx(variance)


@pytest.mark.parametrize(
    ("family", "factor"),
    [
        ("lognormal", stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5)),
        ("gamma", stats.gamma(4, scale=0.25)),
        ("beta", stats.beta(1.5, 1.5, scale=2)),
    ],
)
def test_severity_families_against_equation_10_summed_directly(family, factor):
    params = {**one_sector(0.5), "collateral": {"all": {"severity_volatility": 0.5, "family": family}}}
    risk = lossflow.calc(book(np.ones(500), 0.02), params).at(0.999)
    count = np.arange(1, 400)
    mass = stats.nbinom.pmf(count, 4, 4 / 14)
    assert mass @ factor.sf(risk.var / count) == approx(0.001, rel=2e-4)
    losses = np.linspace(risk.var, 12 * risk.var, 8001)
    assert risk.es == approx(
        risk.var + np.trapezoid(factor.sf(losses[:, None] / count) @ mass, losses) / 0.001, rel=1e-4
    )


@pytest.mark.parametrize("volatility", [0.05, 0.4, 1.5])
def test_own_lgd_variation_against_a_poisson_sum_of_gammas(volatility):
    result = lossflow.calc(book(np.full(200, 10.0), 0.01, lgd_volatility=volatility), one_sector())
    count, shape = np.arange(1, 40), volatility**-2
    for risk in result.levels:
        low, high = (
            stats.poisson.pmf(count, 2) @ stats.gamma.sf(risk.var * x, count * shape, scale=10 / shape)
            for x in (1.001, 0.999)
        )
        assert low < 1 - risk.level < high


@pytest.mark.parametrize(("example", "var"), [("1A", 55_454_586), ("3", 47_561_415)])
def test_credit_suisse_examples(example, var):
    published = pd.read_csv(shared(f"reference/csfp_{example}_percentiles.csv"))[1:].astype(float)
    params = {"sectors": {name: {"default_volatility": 0.5} for name in ("General", "US", "Japan", "Europe")}}
    levels = (published.percentile / 100).round(6).tolist()
    result = lossflow.calc(
        shared(f"reference/csfp_{example}_portfolio.csv"),
        params,
        INDEPENDENT,
        loss_unit=202_389,
        banding="up",
        levels=levels,
    )
    assert result.at(0.99).var == var
    assert result.expected_loss == approx(14_221_863, abs=1)
    # The spreadsheet interpolates between grid points, so each figure lies within the step below ours.
    assert all(0 <= risk.var - loss < 202_389 for risk, loss in zip(result.levels, published.loss, strict=True))
    assert example == "3" or result.unexpected_loss == approx(12_668_742, rel=1e-6)


def test_gcpm_figures_and_contributions():
    params = {"sectors": {name: {"default_volatility": v**0.5} for name, v in zip("ABC", (0.2, 0.3, 0.4), strict=True)}}
    config = {"portfolio": {"columns": {"obligor_id": "Number"}, "weights": list("ABC")}}
    result = lossflow.calc(
        shared("data/portfolios/gcpm_example.csv"), params, INDEPENDENT, config=config, loss_unit=1e5, banding="nearest"
    )
    assert result.expected_loss == approx(130_689_330, abs=1)
    assert (result.at(0.99).var, result.at(0.999).var) == (249_200_000, 303_400_000)
    assert result.at(0.999).es == approx(325_307_678, rel=1e-8)
    peer, own = (
        pd.read_csv(shared("reference/gcpm_example_contributions.csv")),
        result.contributions().query("level == 0.999"),
    )
    assert own.unexpected_loss.to_numpy() == approx(peer.SD.to_numpy(), rel=1e-8)
    # GCPM's ES takes all the mass at the VaR, so it is a mix of our ES and VaR contributions.
    at_var = (result.at(0.999).es - peer["ES.0.999"].sum()) / (result.at(0.999).es - result.at(0.999).var)
    assert ((1 - at_var) * own.es + at_var * own["var"]).to_numpy() == approx(peer["ES.0.999"].to_numpy(), rel=1e-5)


def test_benchmark_book_where_the_1997_recursion_sums_to_more_than_one():
    position = lossflow.load(shared("reference/benchmark_book.csv"), shared("reference/benchmark_params.yaml"))
    result = position.calc(INDEPENDENT, loss_unit=3000, banding="nearest", cross_check=True)
    assert [risk.var for risk in result.levels] == [43_098_000, 54_537_000, 60_480_000]
    assert result.details["checks"]["mass_error"] < 1e-12
    assert result.details["checks"]["panjer_gap"] < 1e-11
    assert position.calc().unexpected_loss == approx(14_718_276, abs=1)
    assert position.calc().at(0.999).var == approx(94.38e6, rel=2e-4)


@pytest.mark.parametrize("variance", [0, 1e-4, 0.5, 25])
def test_panjer_survives_underflow(variance):
    """With 2,000 expected defaults p(0) is exp(−2000)."""
    exact = stats.nbinom(1 / variance, 1 / (1 + 2000 * variance)) if variance else stats.poisson(2000)
    assert panjer(np.array([0, 2000.0]), variance, 3000) == approx(exact.pmf(np.arange(3000)), rel=1e-8, abs=1e-200)


@pytest.mark.parametrize("volatility", [0, 1e-6, 0.3, 1, 5])
@pytest.mark.parametrize("obligors", [1, 200_000])
def test_equal_exposures_are_negative_binomial(volatility, obligors):
    levels, mean = [0.5, 0.99, 0.99999], 0.02 * obligors
    result = lossflow.calc(book(np.full(obligors, 0.3), 0.02), one_sector(volatility), levels=levels)
    exact = stats.nbinom(volatility**-2, 1 / (1 + mean * volatility**2)) if volatility > 1e-3 else stats.poisson(mean)
    for risk in result.levels:
        var = exact.ppf(risk.level)
        es = var + (mean - exact.sf(np.arange(var)).sum()) / (1 - risk.level)
        assert (risk.var, risk.es) == approx((0.3 * var, 0.3 * es), rel=1e-3)


@pytest.mark.parametrize("volatility", [0, 0.8, 5])
@pytest.mark.parametrize("giant_pd", [0, 1e-7, 5e-5])
def test_automatic_grid_is_within_a_thousandth_of_the_exact_one(volatility, giant_pd):
    """Whole exposures are exact at a unit of 1. Noise of 1e-7 hides that from the automatic grid."""
    rng = np.random.default_rng(1)
    ead, pds = np.append(rng.integers(1, 200, 400), 2e7), np.append(rng.uniform(0.001, 0.03, 400), giant_pd)
    levels = [0.9, 0.999, 0.9999]
    automatic = lossflow.calc(book(ead * rng.normal(1, 1e-7, 401), pds), one_sector(volatility), levels=levels)
    polynomial = np.bincount(ead.astype(int).clip(max=90_000), pds)
    cdf = np.cumsum(panjer(polynomial, volatility**2, 90_000))
    for risk in automatic.levels:
        var = np.argmax(cdf >= risk.level)
        assert (risk.var, risk.es) == approx(
            (var, var + (ead @ pds - (1 - cdf[:var]).sum()) / (1 - risk.level)), rel=1e-3
        )


def test_capital_converges_where_var_is_little_more_than_expected_loss():
    """A sum of 30,000 expected defaults is normal, with Cornish-Fisher's skew term, to 1e-5."""
    ead = np.random.default_rng(0).uniform(0.5, 1.5, 300_000)
    variance, third, z = 0.1 * (ead**2).sum(), 0.1 * (ead**3).sum(), stats.norm.ppf(0.999)
    capital = lossflow.calc(book(ead, 0.1), one_sector()).at(0.999).capital
    assert capital == approx(z * variance**0.5 + (z**2 - 1) * third / variance / 6, rel=2e-3)


def test_weight_left_over_is_specific_risk():
    frame = book(np.ones(1000), 0.03).drop(columns="sector").assign(w_a=0.4)
    result = lossflow.calc(frame, one_sector(1.0), INDEPENDENT)
    count = np.arange(400)
    cdf = np.cumsum(np.convolve(stats.poisson.pmf(count, 18), stats.nbinom.pmf(count, 1, 1 / 13)))
    assert result.unexpected_loss**2 == approx(12**2 + 30)
    assert result.at(0.999).var == np.argmax(cdf >= 0.999)


@pytest.mark.parametrize("engine", ["creditriskplus", INDEPENDENT, "vasicek", "scenario-mixture"])
@pytest.mark.parametrize("severity", [False, True])
def test_contributions_are_derivatives(engine, severity):
    """Central differences of ±1% in one sector, with VaR read between the points of a fine grid."""
    frame = mixed_book(1500, collateral=severity).assign(lgd_volatility=0.3 * severity)
    states = [{"default_factor": {"a": x, "b": x * x, "c": 1}, "severity_factor": 0.8 + x / 5} for x in (0.5, 1, 1.6)]
    params, options = MIXED | COLLATERAL | {"states": states}, {"levels": [0.999], "loss_unit": 200}

    def measures(scale):
        result = lossflow.calc(
            frame.assign(ead=frame.ead * np.where(frame.sector == "b", scale, 1)), params, engine, **options
        )
        offset = result.details["checks"]["grids"][0]["var_offset"] if "checks" in result.details else 0
        return np.array([result.unexpected_loss, result.levels[0].var + offset, result.levels[0].es])

    own = lossflow.calc(frame, params, engine, **options).contributions("sector").set_index("sector").loc["b"]
    assert own[["unexpected_loss", "var", "es"]].tolist() == approx((measures(1.01) - measures(0.99)) / 0.02, rel=1e-3)


def test_fitted_factors_find_the_tail_that_one_matched_factor_misses():
    """Independent sectors are gamma factors already, so the fit must give the 1997 model."""
    frame = book(np.ones(2200), 0.02, np.repeat(["a", "b"], [2000, 200]))
    params = {"sectors": {"a": {"default_volatility": 0.1}, "b": {"default_volatility": 3}}, "sector_correlation": 0}
    fitted, exact, matched = (
        lossflow.calc(frame, params, e) for e in ("creditriskplus-factors", INDEPENDENT, "creditriskplus")
    )
    assert fitted.at(0.999).es == approx(exact.at(0.999).es)
    assert matched.at(0.999).var < 0.6 * exact.at(0.999).var


def test_fitted_factors_against_a_common_background_gamma():
    """Equal sectors at correlation ρ are ρ·G₀ + (1 − ρ)·G_k, which is three negative binomials."""
    result = lossflow.calc(buergisser_book().assign(ead=1.0, pd=0.04), PARAMS, "creditriskplus-factors")
    count, shape = np.arange(1500), 0.5 / 0.75**2
    common, own = (stats.nbinom.pmf(count, shape, shape / (shape + mean)) for mean in (40, 20))
    assert result.at(0.999).var == np.argmax(np.cumsum(np.convolve(np.convolve(common, own), own)) >= 0.999)
    assert result.details["largest_correlation_misfit"] < 1e-5


def test_fitted_factors_keep_ul_and_report_what_they_cannot_fit():
    params = {**PARAMS, "sector_correlation": -0.4}
    result = lossflow.calc(buergisser_book(), params, "creditriskplus-factors")
    assert result.unexpected_loss**2 == approx(2 * 900 * 0.6 + 120)
    assert result.details["largest_correlation_misfit"] == approx(0.4)
    assert any("miss a sector correlation" in warning for warning in result.warnings)


def test_scenario_mixture_against_scaled_poissons():
    states = [
        {"weight": 9, "default_factor": 0.5, "severity_factor": 1},
        {"weight": 1, "default_factor": 5.5, "severity_factor": 2},
    ]
    result = lossflow.calc(book(np.ones(1000), 0.01), {"states": states}, "scenario-mixture")
    losses = np.arange(400)
    cdf = 0.9 * stats.poisson.cdf(losses, 5) + 0.1 * stats.poisson.cdf(losses // 2, 55)
    assert [risk.var for risk in result.levels] == [np.argmax(cdf >= risk.level) for risk in result.levels]
    assert (result.expected_loss, result.details["mean_loss"]) == approx((10, 15.5))
    assert "+55.0%" in result.warnings[0]


def test_dependence_of_recoveries_on_defaults_in_moodys_data():
    config = {"history": {"sectors": ["DR_SG"], "sector_map": {"DR_SG": "a"}}}
    history = shared("data/history/default_and_recovery.csv")
    found = lossflow.estimate(history, config=config)
    result = lossflow.calc(book(np.ones(2000), 0.04, lgd=0.55), found.parameters, "scenario-mixture")
    data = pd.read_csv(history)
    assert found.diagnostics["severity"]["all"]["correlation_with_defaults"] == approx(0.61, abs=0.005)
    uplift = (data.DR_SG * (1 - data.RR)).mean() / data.DR_SG.mean() / (1 - data.RR).mean()
    assert result.details["mean_loss"] == approx(44 * uplift)


def test_poisson_warning_on_the_ibrd_book():
    result = lossflow.calc(
        shared("data/portfolios/ibrd_2022.csv"),
        shared("data/settings/ibrd_params.yaml"),
        config=shared("data/settings/ibrd.yaml"),
    )
    assert any("more than once" in warning and "% less" in warning for warning in result.warnings)
    assert any("loses more than" in warning for warning in result.warnings)


def test_a_coarse_loss_unit_warns_and_a_needlessly_fine_one_is_refused():
    assert "is coarse" in lossflow.calc(mixed_book(), MIXED, loss_unit=50_000).warnings[0]
    with pytest.raises(lossflow.InputError, match="Raise the loss unit"):
        lossflow.calc(mixed_book(), MIXED, loss_unit=0.001)


def test_a_distribution_that_misses_its_closed_form_gives_no_figure():
    stream = make_stream(0.25, slice(None), np.full(10, 0.1), np.ones(10), np.zeros(10))
    for variance in (1.26, np.nan):
        with pytest.raises(lossflow.NumericalError, match="variance error"):
            solve(LossModel(lambda: [(1.0, [stream])], 1.0, variance), [0.99])


def test_kurth_tables_for_buergissers_book():
    """Fully correlated, the book is one sector of σ 0.75; the other two VaRs are the paper's."""
    view = lossflow.diversification(lossflow.load(buergisser_book(), PARAMS), level=0.99)
    assert [view["totals"][name]["var"] for name in ("as_estimated", "independent")] == [250, 214]
    assert view["totals"]["fully_correlated"]["unexpected_loss"] ** 2 == approx(60**2 + 120)
    assert [row["as_estimated"] for row in view["groups"]] == approx(
        [250 * 26.1752 / 53.1037, 250 * 26.9285 / 53.1037], rel=1e-5
    )


def test_a_beta_that_piles_up_at_its_maximum():
    params = {**one_sector(), "collateral": {"all": {"severity_volatility": 0.95, "family": "beta"}}}
    var, count, shape = (
        lossflow.calc(book(np.ones(20_000), 0.05), params).at(0.99).var,
        np.arange(1, 1400),
        (0.95**-2 - 1) / 2,
    )
    low, high = (
        stats.poisson.pmf(count, 1000) @ stats.beta.sf(var * x / count / 2, shape, shape) for x in (1.001, 0.999)
    )
    assert low < 0.01 < high


def one_stream(sizes, intensity, variance=0.0):
    sizes = np.array(sizes, dtype=float)
    stream = make_stream(variance, slice(None), np.full(len(sizes), intensity), sizes, np.zeros(len(sizes)))
    mean = intensity * sizes.sum()
    return LossModel.of_streams([stream], mean, variance * mean**2 + intensity * (sizes**2).sum())


@pytest.mark.parametrize("variance", [0, 0.25, 4])
def test_chernoff_span_covers_a_negative_binomial_without_much_waste(variance):
    """The bound is not tight, but a span of twice the true quantile would double every grid."""
    exact = stats.nbinom(1 / variance, 1 / (1 + 200 * variance)) if variance else stats.poisson(200)
    quantile = exact.isf(UNCOVERED_MASS)
    assert quantile <= ChernoffBound(one_stream([1], 200.0, variance)).span(0) < 2 * quantile


@pytest.mark.parametrize(
    ("sizes", "divisor"),
    [([0, 0.6, 0.9, 1.5], 0.3), ([6] * 100 + [10, 15], 1), ([1, 2**0.5], None), ([1, 1.0001], None), ([0], None)],
)
def test_common_divisor(sizes, divisor):
    assert common_divisor(one_stream(sizes, 0.01), smallest=0.001) == approx(divisor)


def test_contributions_do_not_depend_on_the_cache_of_transforms(monkeypatch):
    """Recomputing adds the same logarithms in another order, so only rounding may differ."""

    def contributions():
        result = lossflow.calc(mixed_book(), MIXED, "creditriskplus-factors", loss_unit=1000)
        return result.contributions("sector")[["var", "es"]].to_numpy()

    cached = contributions()
    monkeypatch.setattr(lattice, "CACHED_POINTS", 0)
    assert contributions() == approx(cached, rel=1e-8)
