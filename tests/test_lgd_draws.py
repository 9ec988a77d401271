"""An obligor's loans share one draw of its own severity. All books are synthetic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import COLLATERAL, book, one_sector
from pytest import approx
from scipy import special, stats

import lossflow
from lossflow.models.core.job import Job
from lossflow.models.engines.latent import gaussian_economy
from lossflow.models.simulation.quantiles import quantile_tables, tabled_quantile

PARAMS = one_sector(volatility=0.8, correlation=0.2) | COLLATERAL
# Midpoints of equal strata, for integrals over the shared uniform.
UNIFORMS = (np.arange(200_000) + 0.5) / 200_000


def lgd_distribution(mean, volatility):
    """By the method of moments."""
    variance = (mean * volatility) ** 2
    concentration = mean * (1 - mean) / variance - 1
    if concentration > 0:
        return stats.beta(mean * concentration, (1 - mean) * concentration)
    return stats.gamma(mean**2 / variance, scale=variance / mean)


def figures(loans, engine="gaussian", **options):
    result = lossflow.calc(loans, PARAMS, engine, scenarios=4000, levels=[0.99], **options)
    return result.unexpected_loss, result.at(0.99).var, result.at(0.99).es


@pytest.mark.parametrize(
    ("a", "b", "tolerance"),
    [
        *[(a, b, 1e-5) for a, b in [(2.3, 2.8), (0.48, 0.16), (0.3, 3), (5, 0.01), (25, 2.5e7), (2e7, 3e7), (1e9, 10)]],
        *[(a, 0, 1e-5) for a in (0.5, 5, 9e6, 1e12)],
        *[(a, b, 5e-4) for a, b in [(0.05, 0.05), (1e-3, 2e-3), (1e-9, 1e-10), (0.01, 0)]],
    ],
)
def test_tabled_quantiles_against_scipy(a, b, tolerance):
    """The mean absolute error over the mean. It is largest where a distribution is nearly one of two points."""
    scores = np.linspace(-7, 7, 3001)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    exact = stats.beta(a, b) if b else stats.gamma(a)
    tables = quantile_tables(np.array([a], dtype=float), np.array([b], dtype=float))
    found = np.array([tabled_quantile(tables, 0, b > 0, score) for score in scores])
    assert weights @ np.abs(found - exact.ppf(special.ndtr(scores))) < tolerance * exact.mean()
    assert (np.diff(found) >= 0).all()
    assert found[0] >= 0
    assert b == 0 or found[-1] <= 1


@pytest.mark.parametrize("engine", ["gaussian", "creditriskplus-mc"])
@pytest.mark.parametrize(
    ("lgd", "volatility"), [([0.4, 0.4], [0.5, 0.5]), ([0.2, 0.7], [0.9, 0.3]), ([0.8, 0.3], [0.7, 0.5])]
)
def test_an_obligors_loss_quantile_is_the_sum_of_its_loans(engine, lgd, volatility):
    """With PD 50%, the 90% level is the 80% quantile of the loss given default. The last case has a gamma."""
    ead = [100.0, 60.0]
    loans = book(ead, 0.5, lgd=lgd, lgd_volatility=volatility, obligor_id="one")
    risk = lossflow.calc(loans, one_sector(), engine, scenarios=40_000, levels=[0.9]).at(0.9)
    quantiles = [lgd_distribution(*loan).ppf(0.8) for loan in zip(lgd, volatility, strict=True)]
    assert risk.var == approx(np.dot(ead, quantiles), abs=4 * risk.var_se)


@pytest.mark.parametrize("draws", ["obligor", "loan"])
def test_unexpected_loss_against_an_integral_over_the_draw(draws):
    loans = book([100.0, 60.0], 0.5, lgd=[0.2, 0.7], lgd_volatility=[0.9, 0.3], obligor_id="one")
    losses = np.array([100 * lgd_distribution(0.2, 0.9).ppf(UNIFORMS), 60 * lgd_distribution(0.7, 0.3).ppf(UNIFORMS)])
    variance = losses.sum(axis=0).var() if draws == "obligor" else losses.var(axis=1).sum()
    result = lossflow.calc(loans, one_sector(), "gaussian", scenarios=100_000, lgd_draws=draws)
    expected = np.sqrt(0.5 * variance + 0.25 * 62**2)
    assert result.unexpected_loss == approx(expected, abs=4 * result.details["unexpected_loss_se"])


def loans_with_ties():
    """Loans of equal EAD, and obligors of equal exposure, that differ in their LGD's spread and their collateral."""
    rng = np.random.default_rng(3)
    return book(
        np.full(120, 64.0),
        0.05,
        lgd=np.resize([0.25, 0.5], 120),
        lgd_volatility=rng.choice([0, 0.2, 0.6], 120),
        collateral=rng.choice(["land", "plant", ""], 120),
        obligor_id=[f"o{row // 2}" for row in range(120)],
    )


@pytest.mark.parametrize("engine", ["gaussian", "creditriskplus-mc"])
@pytest.mark.parametrize("draws", ["obligor", "loan"])
def test_row_order_changes_no_bit(engine, draws):
    loans = loans_with_ties()
    shuffled = loans.sample(frac=1, random_state=1)
    assert figures(shuffled, engine, lgd_draws=draws) == figures(loans, engine, lgd_draws=draws)


def test_splitting_loans_changes_only_rounding():
    loans = loans_with_ties()
    split = pd.concat([loans.assign(ead=loans.ead * share) for share in (0.25, 0.75)])
    assert figures(split) == approx(figures(loans), rel=1e-9)


def test_the_tables_travel_to_a_worker():
    position = lossflow.load(loans_with_ties(), PARAMS)
    job = Job("gaussian", position.book, position.parameters, position.options(), allocate=False)
    costs = gaussian_economy(job).costs
    assert len(costs.quantiles) == 4
    assert np.array_equal(pickle.loads(pickle.dumps(costs)).quantiles, costs.quantiles)
