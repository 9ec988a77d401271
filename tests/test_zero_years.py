"""The macro regression of sectors that have years without defaults. Histories are synthetic unless named."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes, shared
from pytest import approx
from scipy import optimize, special, stats

import lossflow
from lossflow.calibration.macro_regression import regress

# On the probit scale: the intercept, the slope on the one driver, and the residual's deviation.
INTERCEPT, SLOPE, DEVIATION = -2.5, 0.2, 0.3
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def economy(years, cohort, seed=0, correlation=0.6):
    """A driver of mean 0, and the defaults of two sectors whose residuals have this correlation."""
    rng = np.random.default_rng(seed)
    driver = rng.standard_normal(years)
    driver -= driver.mean()
    residuals = DEVIATION * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], years)
    defaults = rng.binomial(cohort, special.ndtr(INTERCEPT + SLOPE * driver[:, None] + residuals))
    index = pd.RangeIndex(2025 - years, 2025, name="year")
    return pd.Series(driver, index, name="x"), pd.DataFrame(defaults / cohort, index, ["a", "b"])


@pytest.fixture
def estimate(write):
    def from_rates(driver, rates, cohort=None, **settings):
        macro = {"history_file": str(write("macro.csv", driver.reset_index())), "drivers": {"x": "level"}}
        history = {"cohorts": dict.fromkeys(rates, cohort) if cohort else {}}
        calibration = {"route": "macro", "macro": macro, "bootstrap": 0, **settings}
        return lossflow.estimate(rates.reset_index(), config={"history": history, "calibration": calibration})

    return from_rates


def threshold_slope(response):
    """How the probit of the PD given the drivers moves, which is what a stress uses."""
    return response.slopes["x"] / np.sqrt(1 + response.residual_variance)


def test_with_counts_the_fit_is_the_maximum_of_the_binomial_mixture(estimate):
    """Against plain Gauss-Hermite quadrature of scipy's binomial, searched without gradients."""
    driver, rates = economy(30, 150)
    defaults = (150 * rates.a).round().to_numpy()

    def loss(point):
        intercept, slope, deviation = point
        probits = intercept + slope * driver.to_numpy()[:, None] + deviation * NODES
        return -np.log(stats.binom.pmf(defaults[:, None], 150, special.ndtr(probits)) @ WEIGHTS).sum()

    _, slope, deviation = optimize.minimize(loss, [-2, 0, 0.5], method="Nelder-Mead", tol=1e-7).x
    found = estimate(driver, rates, 150)
    response = found.parameters.macro.sectors["a"]
    regression = found.diagnostics.regressions["a"]
    assert (regression.method, regression.years_without_defaults) == ("binomial", (defaults == 0).sum())
    assert threshold_slope(response) == approx(slope / np.sqrt(1 + deviation**2), rel=1e-4)
    assert response.residual_variance == approx(deviation**2 * 30 / 28, rel=1e-3)


def test_without_counts_the_fit_is_a_probit_glm_with_the_variance_of_the_rates(estimate):
    """Against iteratively reweighted least squares (McCullagh and Nelder), and quadrature for the variance."""
    driver, rates = economy(30, 150)
    design = np.column_stack([np.ones(30), driver])
    coefficients = np.array([-2.0, 0.0])
    for _ in range(50):
        threshold = design @ coefficients
        mean = special.ndtr(threshold)
        density = stats.norm.pdf(threshold)
        root_weight = density / np.sqrt(mean * (1 - mean))
        working = threshold + (rates.a.to_numpy() - mean) / density
        coefficients = np.linalg.lstsq(design * root_weight[:, None], working * root_weight)[0]
    found = estimate(driver, rates)
    response = found.parameters.macro.sectors["a"]
    assert found.diagnostics.regressions["a"].method == "fractional"
    assert threshold_slope(response) == approx(coefficients[1], rel=1e-5)
    variance = response.residual_variance
    modelled = special.ndtr(threshold[:, None] * np.sqrt(1 + variance) + np.sqrt(variance) * NODES)
    squares = np.average((modelled - mean[:, None]) ** 2, axis=1, weights=WEIGHTS).sum()
    assert squares == approx(((rates.a - mean) ** 2).sum() * 30 / 28, rel=1e-4)
    assert estimate(driver, rates, 150, remove_noise=False).parameters.macro == found.parameters.macro


@pytest.mark.parametrize("cohort", [200, np.nan])
def test_known_parameters_are_recovered_from_a_long_history_with_many_zeros(cohort):
    """Tolerances are about three standard errors on 3,000 years. The residuals' covariance holds to first order."""
    driver, rates = economy(3000, 200)
    assert (rates == 0).mean().min() > 0.3
    design = np.column_stack([np.ones(3000), driver])
    fit = regress(design, rates.to_numpy(), np.full(rates.shape, cohort), rows=np.arange(3000)[None])
    covariance = fit.residual_covariance[0]
    scale = np.sqrt(1 + np.diag(covariance)) / np.sqrt(1 + DEVIATION**2)
    assert fit.intercepts[0] / scale == approx([INTERCEPT] * 2, abs=0.03)
    assert fit.slopes[0, 0] / scale == approx([SLOPE] * 2, abs=0.03)
    assert covariance[0, 1] == approx(0.6 * DEVIATION**2, rel=0.25)
    # Without counts, binomial noise stays in the variance.
    assert (np.diag(covariance) == approx([DEVIATION**2] * 2, rel=0.15)) == (cohort == 200)


def test_a_sector_with_one_year_of_defaults_borrows_its_slopes_and_says_so(estimate):
    driver, rates = economy(20, 2000)
    rates["rare"] = np.where(driver == driver.max(), 0.05, 0)
    found = estimate(driver, rates, bootstrap=50)
    slopes = {name: threshold_slope(response) for name, response in found.parameters.macro.sectors.items()}
    assert slopes["rare"] == approx((slopes["a"] + slopes["b"]) / 2)
    assert found.diagnostics.regressions["rare"].slope_intervals == {}
    [borrowed] = [note for note in found.warnings if note.code == "macro_slopes_borrowed"]
    assert "'rare' had defaults in 1 of the 20 years" in borrowed

    alone = estimate(driver, rates[["rare"]], route="history")
    assert alone.parameters.macro.sectors["rare"].slopes == {"x": 0}
    assert "macro_slopes_borrowed" in codes(alone.warnings)


def test_on_moodys_industries_the_model_keeps_each_sectors_mean_and_volatility():
    """All eleven have years without defaults. A floor on those gave one a volatility of 1.9 for 4.6."""
    history = shared("data/history/moodys_by_industry.csv")
    drivers = {"Unemployment rate": "change", "Real GDP growth": "level"}
    macro = {"history_file": str(shared("data/macro/history.csv")), "drivers": drivers}
    config = {"history": {"unit": "percent"}, "calibration": {"route": "macro", "macro": macro, "bootstrap": 0}}
    found = lossflow.estimate(history, config=config)
    rates = pd.read_csv(history, index_col="Year").loc[1977:] / 100
    for name, sector in found.parameters.sectors.items():
        # The drivers' later years were more volatile than those of the rates, which adds most to Utilities.
        assert sector.mean_default_rate == approx(rates[name].mean(), rel=0.4)
        assert sector.default_volatility == approx(rates[name].std() / rates[name].mean(), rel=0.45)
    assert "macro_model_misfit" not in codes(found.warnings)
