"""Matching the t model's default correlations, sums over pairs, and the simulation's analytic comparison."""

import math

import numpy as np
import pytest
from helpers import MIXED, book, one_sector
from pytest import approx

import lossflow
from lossflow import latent
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.formulas.pair_sums import latent_pair_sums


def weighted(pds, **weights):
    return book(np.ones(1000), pds, **weights).drop(columns="sector")


def model_risk(frame, params, df):
    return lossflow.model_risk(lossflow.load(frame, params, levels=[0.99], scenarios=4000), df=df)


def test_a_weight_is_matched_as_the_lower_correlation_that_it_stands_for():
    by_weight = model_risk(weighted(0.01, w_a=0.6), one_sector(correlation=0.25), [50, 10])
    by_rho = model_risk(book(np.ones(1000), 0.01), one_sector(correlation=0.09), [50, 10])
    rho = 0.36 * by_weight.student_t[0].asset_correlations["a"]
    assert rho == approx(by_rho.student_t[0].asset_correlations["a"])
    assert latent.default_correlation(0.01, 0.01, rho, 50) == approx(latent.default_correlation(0.01, 0.01, 0.09))
    assert "shock alone" in by_weight.student_t[1].no_solution
    assert "default_correlations_differ" not in {note.code for note in by_weight.notes}


def test_books_that_sectors_cannot_match():
    assert "spreads" in model_risk(weighted(0.01, w_a=0.5, w_b=0.3), MIXED, [50]).student_t[0].no_solution
    assert "no sector" in model_risk(weighted(0.01, w_a=np.resize([1, 0], 1000)), MIXED, [50]).student_t[0].no_solution


def test_a_match_at_the_mean_pd_says_how_far_unexpected_loss_is_off():
    pds = np.array([0.0005, 0.2])
    counts = np.array([950, 50])
    found = model_risk(book(np.ones(1000), np.repeat(pds, counts)), one_sector(correlation=0.3), [10])

    def unexpected_loss(rho, df):
        covariance = latent.joint_default_probability(pds[:, None], pds, rho, df) - np.outer(pds, pds)
        return math.sqrt(counts @ covariance @ counts + counts @ (pds * (1 - pds) - np.diag(covariance)))

    gap = unexpected_loss(found.student_t[0].asset_correlations["a"], 10) / unexpected_loss(0.3, math.inf) - 1
    (note,) = [note for note in found.notes if note.code == "default_correlations_differ"]
    assert f"{gap:+.1%}" in note


@pytest.mark.parametrize("df", [math.inf, 5])
@pytest.mark.parametrize(
    ("rhos", "factor_correlation"), [((1, 1), 0.5), ((1, 1), 1), ((0.999, 1), 0.995), ((1, 0.995), -1), ((1, 0.985), 1)]
)
def test_pair_sums_of_many_grades_near_full_correlation(rhos, factor_correlation, df):
    """Against quadrature for every pair. Taking the capped ρ of 1 − 1e-10 as 1 moves a covariance by under 1e-4."""
    rng = np.random.default_rng(1)
    frame = book(rng.lognormal(0, 2, 160), rng.uniform(0.001, 0.03, 160), np.resize(["a", "b"], 160))
    sectors = {name: {"asset_correlation": rho} for name, rho in zip("ab", rhos, strict=True)}
    position = lossflow.load(frame, {"sectors": sectors, "factor_correlation": factor_correlation})
    own = position.book
    model = factor_model(own, position.parameters)
    loadings = model.loadings.toarray()
    correlation = np.clip(loadings @ model.correlation @ loadings.T, -1, 1)
    covariance = latent.default_covariance(own.pd[:, None], own.pd, correlation, df)
    expected = (own.exposure @ covariance @ own.exposure, own.exposure**2 @ np.diag(covariance))
    assert latent_pair_sums(own, position.parameters, own.exposure, df) == approx(expected, rel=1e-4)


def test_the_simulation_stands_without_its_analytic_comparison():
    frame = book(np.arange(1.0, 101) * 1e6, 0.02)
    with pytest.raises(lossflow.LossflowError):
        lossflow.calc(frame, one_sector(0.7), "creditriskplus", loss_unit=1e-3)
    result = lossflow.calc(frame, one_sector(0.7), "creditriskplus-mc", loss_unit=1e-3, scenarios=4000)
    assert result.levels == lossflow.calc(frame, one_sector(0.7), "creditriskplus-mc", scenarios=4000).levels
    assert "analytic_excess" not in result.details
    assert "analytic_comparison_missing" in {note.code for note in result.notes}
