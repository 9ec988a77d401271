"""Figures given the values of some factors, against direct simulation and closed forms. All books are synthetic."""

import subprocess
import sys
from itertools import pairwise

import books
import numpy as np
import pytest
from helpers import MIXED, PARAMS, book, mixed_book, one_sector
from pytest import approx
from scipy import integrate, optimize, special, stats

import lossflow
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.formulas.migration import outcomes_of
from lossflow.models.scenarios.conditioning import latent_factors_given, outcomes_given

GAMMA_ENGINES = ["creditriskplus", "creditriskplus-independent", "creditriskplus-factors", "creditriskplus-mc"]
LATENT_ENGINES = ["vasicek", "gaussian", "student-t", "hyperbolic"]
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()
DRAWS = 400_000


def stressed(frame, params, engine, factors, **options):
    position = lossflow.load(frame, params, **{"levels": [0.99], "scenarios": 40_000, **options})
    return lossflow.stress(position, engine=engine, factors=factors).stressed


def assert_mean(result, mean):
    """To four standard errors of the simulation."""
    assert result.details["mean_loss"] == approx(mean, abs=4 * result.details["mean_loss_se"])


def assert_like(result, losses):
    """Against DRAWS plain scenarios. The two samples together err by under 0.7%, so this is three errors."""
    assert result.unexpected_loss == approx(losses.std(), rel=0.02)
    assert result.levels[0].es == approx(np.sort(losses)[-len(losses) // 100 :].mean(), rel=0.02)


def two_sectors(pd=0.02):
    return book(np.ones(2000), pd, np.repeat(["a", "b"], 1000))


def gamma_at(score, volatility):
    return stats.gamma.isf(special.ndtr(-score), volatility**-2, scale=volatility**2)


def score_of(gamma, volatility):
    return -special.ndtri(stats.gamma.sf(gamma, volatility**-2, scale=volatility**2))


def copula_correlation(target, first, second):
    """By quadrature over both scores, where the engine sums a series."""

    def miss(r):
        other = r * NODES[:, None] + np.sqrt(1 - r**2) * NODES
        product = gamma_at(NODES[:, None], first) * gamma_at(other, second)
        return (NODE_WEIGHTS @ product @ NODE_WEIGHTS - 1) / (first * second) - target

    return optimize.brentq(miss, -0.999, 0.999)


def test_asset_recoveries_keep_their_unconditional_scale():
    """A loan recovers share × exp(v·(X − D)), whose mean over X < D is that of a truncated lognormal."""
    threshold = special.ndtri(0.01)

    def assets_in_default(mean, deviation):
        lognormal_mean = np.exp(0.5 * (mean - threshold) + (0.5 * deviation) ** 2 / 2)
        return lognormal_mean * special.ndtr((threshold - mean) / deviation - 0.5 * deviation)

    share = 0.6 * 0.01 / assets_in_default(0, 1)
    pd = special.ndtr((threshold + 1.5) / 0.75**0.5)
    frame = book(np.ones(500), 0.01, lgd=0.4)
    result = stressed(frame, one_sector(0, 0.25), "gaussian", {"a": -3}, recovery_asset_volatility=0.5)
    assert result.expected_loss == approx(500 * 0.4 * pd)
    assert_mean(result, 500 * (pd - share * assets_in_default(-1.5, 0.75**0.5)))


@pytest.mark.parametrize("engine", ["gaussian", "creditriskplus-mc"])
def test_collateral_that_follows_defaults_moves_with_the_fixed_factor(engine):
    """With one sector its score is 0.8·z + 0.6·ε, so the lognormal severity has a closed mean."""
    params = one_sector(0.7, 0.2) | {"collateral": {"all": {"severity_volatility": 0.3, "default_dependence": 0.8}}}
    factor = -2 if engine == "gaussian" else gamma_at(2, 0.7)
    result = stressed(book(np.ones(1000), 0.02, lgd=0.4), params, engine, {"a": factor})
    log_deviation = np.sqrt(np.log1p(0.3**2))
    assert_mean(result, result.expected_loss * np.exp(log_deviation * 0.8 * 2 - (log_deviation * 0.8) ** 2 / 2))
    assert "mean_loss_differs" in {note.code for note in result.notes}


@pytest.mark.parametrize("engine", ["gaussian", "student-t", "hyperbolic"])
def test_latent_engines_against_direct_simulation(engine):
    rng = np.random.default_rng(1)
    if engine == "gaussian":
        scale = np.ones(DRAWS)
    elif engine == "student-t":
        scale = np.sqrt(10 / rng.chisquare(10, DRAWS))
    else:
        scale = np.sqrt(stats.geninvgauss.rvs(1, 1, size=DRAWS, random_state=rng))
    threshold = optimize.brentq(lambda d: special.ndtr(d / scale).mean() - 0.02, -20, 0)
    factors = np.array([np.full(DRAWS, -2), -1 + 0.75**0.5 * rng.standard_normal(DRAWS)])
    pds = special.ndtr((threshold / scale - 0.2**0.5 * factors) / 0.8**0.5)
    result = stressed(two_sectors(), PARAMS, engine, {"A": -2})
    assert_like(result, rng.binomial(1000, pds).sum(axis=0))
    # The direct mean has a standard error of up to 0.15%.
    assert result.expected_loss == approx(1000 * pds.sum(axis=0).mean(), rel=0.006)
    assert_mean(result, result.expected_loss)


@pytest.mark.parametrize(("rho", "tolerance"), [(0.2, 1e-6), (0.99, 1e-5), (1, 3e-3)])
def test_the_t_models_expected_loss_against_the_noncentral_t(rho, tolerance):
    """(√(1 − ρ)·ε + √ρ·Θ)·S is a noncentral t. At ρ = 1 default is a step in S, which the table meets to 1/1024."""
    threshold = stats.t.ppf(0.02, 4)
    if rho < 1:
        pd = stats.nct.cdf(threshold / (1 - rho) ** 0.5, 4, -2 * (rho / (1 - rho)) ** 0.5)
    else:
        pd = stats.chi2.cdf(4 * (2 / threshold) ** 2, 4)
    result = stressed(book(np.ones(10), 0.02), one_sector(0, rho), "student-t", {"a": -2}, df=4, scenarios=2000)
    assert result.expected_loss == approx(10 * pd, rel=tolerance)


@pytest.mark.parametrize(("correlation", "gamma"), [(0.5, 5), (-0.4, 3), (0.3, 0.2), (0.5, 14)])
def test_gamma_engines_follow_the_copula(correlation, gamma):
    params = {"sectors": {"a": {"default_volatility": 0.4}, "b": {"default_volatility": 1}}}
    params["sector_correlation"] = correlation
    r = copula_correlation(correlation, 0.4, 1)

    def other(normal):
        return gamma_at(r * score_of(gamma, 0.4) + np.sqrt(1 - r**2) * normal, 1)

    mean = NODE_WEIGHTS @ other(NODES)
    variance = NODE_WEIGHTS @ other(NODES) ** 2 - mean**2
    expected_loss = 10 * (gamma + mean)
    for engine in ("creditriskplus", "creditriskplus-factors"):
        result = stressed(two_sectors(0.01), params, engine, {"a": gamma})
        assert result.expected_loss == approx(expected_loss, rel=1e-6)
        assert result.unexpected_loss**2 == approx(expected_loss + 100 * variance, rel=1e-6)

    rng = np.random.default_rng(2)
    grid = np.linspace(-6, 6, 2001)
    pds = 0.01 * np.interp(rng.standard_normal(DRAWS), grid, other(grid))
    simulated = stressed(two_sectors(0.01), params, "creditriskplus-mc", {"a": gamma})
    assert simulated.expected_loss == approx(expected_loss, rel=1e-6)
    assert_like(simulated, rng.binomial(1000, 0.01 * gamma, DRAWS) + rng.binomial(1000, pds))
    excess = simulated.details["analytic_excess"]["unexpected_loss"]
    assert simulated.unexpected_loss + excess == approx(result.unexpected_loss)


@pytest.mark.parametrize("fixed", [{"a": 2}, {"B": 4, "a": 0.7}])
def test_several_sectors_with_weights_and_specific_risk(fixed):
    """The conditional normals come from the precision matrix here, and from the covariance in the engines."""
    volatility = np.array([0.5, 1.2, 0.8])
    r = np.eye(3)
    for i, j, target in ((0, 1, 0.3), (0, 2, 0.6), (1, 2, 0.4)):
        r[i, j] = r[j, i] = copula_correlation(target, volatility[i], volatility[j])
    count = len(fixed)
    values = np.array([value for _, value in sorted((name.lower(), value) for name, value in fixed.items())])
    precision = np.linalg.inv(r)
    covariance = np.linalg.inv(precision[count:, count:])
    mean = -covariance @ precision[count:, :count] @ score_of(values, volatility[:count])
    rng = np.random.default_rng(3)
    free = gamma_at(rng.multivariate_normal(mean, covariance, DRAWS), volatility[count:])
    pds = 0.02 * (0.1 + np.hstack([np.tile(values, (DRAWS, 1)), free]) @ [0.2, 0.3, 0.4])

    frame = book(np.ones(1000), 0.02, w_a=0.2, w_b=0.3, w_c=0.4).drop(columns="sector")
    simulated = stressed(frame, MIXED, "creditriskplus-mc", fixed)
    assert_like(simulated, rng.binomial(1000, pds))
    analytic = stressed(frame, MIXED, "creditriskplus", fixed)
    # The direct mean and deviation have standard errors of about 0.07% and 0.2%.
    assert analytic.expected_loss == approx(1000 * pds.mean(), rel=0.003)
    assert analytic.unexpected_loss == approx(np.sqrt(1000 * pds.mean() + (1000 * pds).var()), rel=0.008)


@pytest.mark.parametrize("engine", ["creditriskplus", "creditriskplus-factors", "creditriskplus-mc"])
def test_the_ends_of_a_gamma(engine):
    def expected_loss(fixed, **params):
        return stressed(two_sectors(), PARAMS | params, engine, fixed, scenarios=2000).expected_loss

    assert expected_loss({"a": 0}, sector_correlation=0) == approx(20)
    assert expected_loss({"a": 0}) == approx(0, abs=1e-9)
    assert expected_loss({"a": 60}, sector_correlation=0) == approx(1020)
    assert expected_loss({"a": 3}, sector_correlation=1) == approx(120)
    assert expected_loss({"a": 3, "b": 3}, sector_correlation=1) == approx(120)
    with pytest.raises(lossflow.InputError, match="together"):
        expected_loss({"a": 3, "b": 2}, sector_correlation=1)
    assert expected_loss({"a": 0, "b": 2}, sector_correlation=-0.4) == approx(40)
    with pytest.raises(lossflow.InputError, match="no bound"):
        expected_loss({"a": 0}, sector_correlation=-0.4)
    with pytest.raises(lossflow.InputError, match="negative"):
        expected_loss({"a": -1})
    constant_b = PARAMS["sectors"] | {"b": {"default_volatility": 0}}
    assert expected_loss({"a": 3}, sectors=constant_b) == approx(80)
    assert expected_loss({"b": 1}, sectors=constant_b) == approx(40)
    with pytest.raises(lossflow.InputError, match="always 1"):
        expected_loss({"b": 2}, sectors=constant_b)


@pytest.mark.parametrize(
    ("engine", "factor", "loss"),
    [("creditriskplus-mc", 0, 0), ("creditriskplus-mc", 60, 3.3), ("gaussian", -3, 3.3), ("gaussian", 0, 0)],
)
def test_factors_that_leave_nothing_to_chance(engine, factor, loss):
    result = stressed(book([1.1, 2.2], 0.02), one_sector(0.7, 1), engine, {"a": factor})
    assert (result.expected_loss, result.unexpected_loss, result.levels[0].es) == approx((loss, 0, loss))
    assert result.contributions()[["expected_loss", "unexpected_loss", "es"]].sum().tolist() == approx([loss, 0, loss])


@pytest.mark.parametrize("engine", GAMMA_ENGINES + LATENT_ENGINES)
@pytest.mark.parametrize("seed", range(4))
def test_conditional_contributions_add_up_and_defaults_stay(engine, seed):
    case = books.case(seed, obligors=40, having=["defaulted"])
    position = case.load(levels=[0.99], scenarios=4000)
    factors = {position.book.sectors[0]: 2.5 if engine in GAMMA_ENGINES else -2}
    result = lossflow.stress(position, engine=engine, factors=factors).stressed
    parts = result.contributions()
    figures = [result.expected_loss, result.unexpected_loss, result.levels[0].var, result.levels[0].es]
    assert parts[["expected_loss", "unexpected_loss", "var", "es"]].sum().tolist() == approx(figures, rel=1e-6)
    defaulted = position.book.pd == 1
    assert parts.expected_loss[defaulted].to_numpy() == approx(position.book.exposure[defaulted])


def test_a_free_sector_that_all_but_certainly_defaults_contributes_no_deviation():
    frame = book(np.full(20, 1.1), 0.05, np.repeat(["a", "b"], 10))
    result = stressed(frame, PARAMS | {"sector_correlation": 0.9}, "creditriskplus-mc", {"a": 80}, scenarios=4000)
    assert result.contributions()[["unexpected_loss", "es"]].sum().tolist() == approx([0, 22])


def test_rating_probabilities_given_a_factor():
    frame = book([1.0, 1.0, 1.0], [0.015, 0.25, 0], ["a", "b", "b"], rating=["BB", "CCC", "A"])
    position = lossflow.load(frame, PARAMS | {"migration": books.MIGRATION})
    outcomes = outcomes_of(position.book, position.parameters)
    model = factor_model(position.book, position.parameters)
    given = outcomes_given(outcomes, model, latent_factors_given(model, {"a": -2}))
    # Sector b's factor has the mean −1 and the variance 0.75.
    assets = [stats.norm(-2 * 0.2**0.5, 0.8**0.5), *[stats.norm(-(0.2**0.5), 0.95**0.5)] * 2]
    for obligor, distribution in enumerate(assets):
        edges = special.ndtri(np.minimum(np.append(0, np.cumsum(outcomes.probability[obligor, ::-1])), 1))
        expected = [integrate.quad(distribution.pdf, *ends)[0] for ends in pairwise(edges)]
        assert given.probability[obligor, ::-1] == approx(expected, abs=1e-9)
    assert not given.probability[outcomes.probability == 0].any()


def test_migration_given_the_only_factor_is_a_sum_of_independent_moves():
    """With the factor fixed, each obligor's rating is its own draw, so the means and variances add up."""
    frame = book(np.linspace(1, 3, 60), 0.015, lgd=0.5, rating="BB")
    parameters = one_sector(0.5, 0.2) | {"migration": books.MIGRATION}
    position = lossflow.load(frame, parameters)
    outcomes = outcomes_of(position.book, position.parameters)
    edges = special.ndtri(np.minimum(np.append(0, np.cumsum(outcomes.probability[0, ::-1])), 1))
    probability = np.diff(stats.norm(-2 * 0.2**0.5, 0.8**0.5).cdf(edges))[::-1]
    mean = outcomes.loss @ probability
    variance = outcomes.loss**2 @ probability - mean**2

    result = stressed(frame, parameters, "migration", {"a": -2})
    assert result.expected_loss == approx(mean.sum())
    assert_mean(result, mean.sum())
    # The deviation of 40,000 near-normal losses errs by about 0.5%.
    assert result.unexpected_loss == approx(variance.sum() ** 0.5, rel=0.02)
    assert result.contributions().expected_loss.to_numpy() == approx(mean)
    assert result.details["expected_default_loss"] == approx(probability[-1] * position.book.exposure.sum())


def test_analytic_conditioning_does_not_import_numba():
    code = (
        "import sys, lossflow, pandas as pd;"
        "frame = pd.DataFrame({'obligor_id': ['x', 'y'], 'ead': 1, 'lgd': 1, 'pd': 0.01, 'sector': ['a', 'b']});"
        f"lossflow.stress(lossflow.load(frame, {PARAMS}), factors={{'a': 3}});"
        "print('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("engine", [*GAMMA_ENGINES, "vasicek", "gaussian"])
@pytest.mark.parametrize("feature", ["weights", "loadings", "own_correlations"])
def test_a_likely_state_as_a_stress_gives_its_loss(engine, feature):
    """The search meets the loss to 1e-6, and reads gammas from tables that are as good."""
    case = books.case(3, obligors=40, having=[feature, "defaulted", "riskless"])
    position = case.load(levels=[0.99], scenarios=2000)
    loss = position.book.expected_loss.sum() + 0.05 * position.book.exposure.sum()
    state = lossflow.likely_states(position, loss, engine=engine)
    result = lossflow.stress(position, engine=engine, factors=state.factors).stressed
    assert result.expected_loss == approx(loss, rel=1e-5)
    by_sector = result.contributions("sector").set_index("sector").expected_loss.to_dict()
    assert {row.sector: row.loss for row in state.sectors} == approx(by_sector, rel=1e-5)


def test_a_likely_state_says_that_its_scale_is_part_of_it():
    position = lossflow.load(mixed_book(), MIXED)
    loss = 5 * position.book.expected_loss.sum()
    for engine in ("gaussian", "student-t", "hyperbolic"):
        codes = {note.code for note in lossflow.likely_states(position, loss, engine=engine).notes}
        assert ("state_with_scale" in codes) == (engine != "gaussian")
