"""Estimates from synthetic default counts, against likelihoods that are written out and maximised here."""

import numpy as np
import pandas as pd
import pytest
from helpers import yearly_rates
from pytest import approx
from scipy import optimize, special, stats

import lossflow

DEFAULT_RATE = 0.03
ASSET_CORRELATION = 0.1


def synthetic_counts(years, cohort=500, seed=0, sector="a"):
    """Defaults of a one-factor Gaussian model, in cohorts of half to one and a half times this size."""
    rng = np.random.default_rng(seed)
    obligors = rng.integers(cohort // 2, 3 * cohort // 2, years)
    rates = conditional_rate(special.ndtri(DEFAULT_RATE), ASSET_CORRELATION, rng.standard_normal(years))
    defaults = rng.binomial(obligors, rates)
    return pd.DataFrame(
        {"year": range(2025 - years, 2025), "sector": sector, "obligors": obligors, "defaults": defaults}
    )


def steady_counts(years):
    """9, 10 or 11 defaults in 500: far less variation than the ±3 of independent defaults."""
    return synthetic_counts(years, sector="steady").assign(obligors=500, defaults=np.resize([9, 10, 11], years))


def conditional_rate(threshold, correlation, factor):
    return special.ndtr((threshold + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


def estimate(history, reading=None, **settings):
    calibration = {"estimator": "likelihood", "bootstrap": 0, **settings}
    return lossflow.estimate(history, config={"history": reading, "calibration": calibration})


def maximum_of(log_likelihood, start, bounds):
    fit = optimize.minimize(lambda x: -log_likelihood(*x), start, method="Nelder-Mead", bounds=bounds, tol=1e-6)
    assert fit.success
    return fit.x


def most_likely_volatility(counts):
    """Poisson defaults at a gamma rate are negative binomial."""

    def log_likelihood(rate, volatility):
        shape = volatility**-2
        return stats.nbinom.logpmf(counts.defaults, shape, shape / (shape + rate * counts.obligors)).sum()

    return maximum_of(log_likelihood, [DEFAULT_RATE, 0.7], [(1e-4, 1), (0.01, 5)])[1]


def most_likely_asset_correlation(counts):
    """The factor is summed out on a plain grid. Its step, 0.01, is under half the width of the narrowest peak."""
    factor = np.linspace(-6, 6, 1201)
    defaults = counts.defaults.to_numpy()[:, None]
    survivors = counts.obligors.to_numpy()[:, None] - defaults

    def log_likelihood(threshold, correlation):
        rate = conditional_rate(threshold, correlation, factor)
        joint = defaults * np.log(rate) + survivors * np.log1p(-rate) - factor**2 / 2
        return special.logsumexp(joint, axis=1).sum()

    return maximum_of(log_likelihood, [-1.9, 0.1], [(-3, -1), (1e-3, 0.4)])[1]


@pytest.mark.parametrize("cohort", [40, 500, 20_000])
def test_both_estimates_maximise_their_likelihood(cohort):
    """Small cohorts have years without defaults, and large ones a narrow integrand. Both searches stop at 1e-6."""
    counts = synthetic_counts(25, cohort)
    sector = estimate(counts).parameters.sectors["a"]
    assert sector.default_volatility == approx(most_likely_volatility(counts), abs=1e-5)
    assert sector.asset_correlation == approx(most_likely_asset_correlation(counts), abs=1e-5)


def test_the_correlation_behind_the_counts_is_found_within_three_standard_errors():
    """In large cohorts ρ/(1 − ρ) is the variance of a normal sample, so ρ has the error ρ(1 − ρ)·√(2/years)."""
    error = ASSET_CORRELATION * (1 - ASSET_CORRELATION) * np.sqrt(2 / 200)
    sector = estimate(synthetic_counts(200, cohort=20_000)).parameters.sectors["a"]
    assert sector.asset_correlation == approx(ASSET_CORRELATION, abs=3 * error)


def test_a_sector_that_starts_late_is_fitted_on_its_own_years():
    late = synthetic_counts(12, seed=1, sector="late")
    sector = estimate(pd.concat([synthetic_counts(25), late])).parameters.sectors["late"]
    assert sector.default_volatility == approx(most_likely_volatility(late), abs=1e-5)


@pytest.mark.parametrize("estimator", ["likelihood", "moments"])
def test_counts_that_vary_less_than_chance_give_zero_and_a_warning(estimator):
    found = estimate(pd.concat([synthetic_counts(21), steady_counts(21)]), estimator=estimator)
    steady = found.parameters.sectors["steady"]
    assert (steady.default_volatility, steady.asset_correlation) == (0, 0)
    [warning] = [warning for warning in found.warnings if "noise explains all" in warning]
    assert "'steady'" in warning


def test_a_sector_without_volatility_that_is_given_an_asset_correlation_moves_with_the_others():
    """It takes the correlation of the only pair that has one."""
    first = synthetic_counts(21)
    second = first.assign(sector="b", defaults=first.defaults + synthetic_counts(21, seed=1).defaults)
    overrides = [{"sector": "steady", "asset_correlation": 0.2, "reason": "Basel"}]
    found = estimate(pd.concat([first, second, steady_counts(21)]), estimator="moments", overrides=overrides)
    pair = found.parameters.sector_correlation["a"]["b"]
    assert pair > 0.5
    assert found.parameters.sectors["steady"].asset_correlation == 0.2
    assert found.parameters.matrix("factor_correlation", ["steady", "a", "b"])[0] == approx([1, pair, pair])


def test_rates_with_a_file_of_cohort_sizes_are_counts(write):
    counts = synthetic_counts(25)
    rates = pd.DataFrame({"year": counts.year, "a": counts.defaults / counts.obligors})
    sizes = write("sizes.csv", pd.DataFrame({"year": counts.year, "a": counts.obligors})[::-1])
    sector = estimate(rates, {"cohorts_file": str(sizes)}).parameters.sectors["a"]
    assert sector.default_volatility == approx(most_likely_volatility(counts), abs=1e-5)


def test_rates_without_cohort_sizes_have_no_likelihood():
    with pytest.raises(lossflow.InputError, match="cohort sizes of 'c'") as refusal:
        estimate(yearly_rates(), {"cohorts": {"a": 500, "b": 500}})
    assert len(refusal.value.problems) == 1
