"""Simulation studies of the macro regression, the backtest and the sizes in warnings, on synthetic inputs."""

from common import header, row

import numpy as np
import pandas as pd
from scipy import special

import lossflow
from lossflow.calibration.backtest import backtest, rejected
from lossflow.calibration.from_macro import from_macro
from lossflow.models.formulas.linked_severity import ReducedBook
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

HISTORIES = 200
# Intervals take a fit for each year, so fewer histories get them.
HISTORIES_WITH_INTERVALS = 60
YEARS = pd.RangeIndex(1990, 2025)
# On the probit scale: the intercept, the slope on one standard normal driver, and the residual's deviation.
INTERCEPT = -2.5
SLOPE = 0.2
DEVIATION = 0.3
RESIDUAL_CORRELATION = 0.6


def history_of(rates, cohort=np.nan):
    table = pd.DataFrame(rates, YEARS).add_prefix("s")
    return History(table, table * 0 + cohort, table[[]])


def macro_outcome(rng, cohort, has_counts, bootstrap):
    """Estimates over their true values, the factor correlation, the share of zeros, and whether the interval covers."""
    driver = rng.standard_normal(len(YEARS))
    driver = (driver - driver.mean()) / driver.std(ddof=1)
    covariance = DEVIATION**2 * np.array([[1, RESIDUAL_CORRELATION], [RESIDUAL_CORRELATION, 1]])
    probits = INTERCEPT + SLOPE * driver[:, None] + rng.multivariate_normal([0, 0], covariance, len(YEARS))
    rates = rng.binomial(cohort, special.ndtr(probits)) / cohort
    history = history_of(rates, cohort if has_counts else np.nan)
    drivers = pd.DataFrame({"x": driver}, YEARS)
    fit = from_macro(history, drivers, {"x": "level"}, CalibrationSettings(bootstrap=0))
    response = fit.macro.sectors["s0"]
    variance = SLOPE**2 + DEVIATION**2
    interval = None
    if bootstrap:
        first_sector = history_of(rates[:, :1], cohort if has_counts else np.nan)
        resampled = from_macro(first_sector, drivers, {"x": "level"}, CalibrationSettings(bootstrap=bootstrap))
        interval = resampled.regressions["s0"].slope_intervals.get("x")
    return {
        "zeros": (rates == 0).mean(),
        "mean": fit.sectors.mean[0, 0] / special.ndtr(INTERCEPT / np.sqrt(1 + variance)),
        "slope": response.slopes["x"] / np.sqrt(1 + response.residual_variance) / (SLOPE / np.hypot(1, DEVIATION)),
        "rho": fit.sectors.asset_correlation[0, 0] / (variance / (1 + variance)),
        "correlation": fit.sectors.factor_correlation[0, 0, 1],
        "covers": float(interval[0] < SLOPE < interval[1]) if interval else np.nan,
    }


def study_zero_years():
    rng = np.random.default_rng(1)
    truth = (SLOPE**2 + RESIDUAL_CORRELATION * DEVIATION**2) / (SLOPE**2 + DEVIATION**2)
    titles = ["Mean rate", "Slope", "ρ", f"Factor correlation ({truth:.2f})", "The slope's 90% interval covers"]
    header("Cohort", "Years without defaults", "Method", *titles)
    for cohort in (100, 400):
        for has_counts in (True, False):
            bootstraps = [200] * HISTORIES_WITH_INTERVALS + [0] * (HISTORIES - HISTORIES_WITH_INTERVALS)
            mean = pd.DataFrame([macro_outcome(rng, cohort, has_counts, each) for each in bootstraps]).mean()
            row(
                str(cohort),
                f"{mean['zeros']:.0%}",
                "binomial" if has_counts else "fractional",
                *(f"{mean[name] - 1:+.0%}" for name in ("mean", "slope", "rho")),
                f"{mean['correlation']:.2f}",
                f"{mean['covers']:.0%}",
            )


def study_backtest():
    """The rates are independent gammas, as the test assumes, so every rejection comes from estimating them."""
    rng = np.random.default_rng(0)
    header("σ", "Years above the 95% quantile", "Sectors rejected")
    for volatility in (0.5, 1.0, 2.0):
        shape = 1 / volatility**2
        histories = (history_of(0.01 * rng.gamma(shape, 1 / shape, (len(YEARS), 1))) for _ in range(5 * HISTORIES))
        tests = [backtest(history, CalibrationSettings()) for history in histories]
        above = np.mean([len(test.sectors["s0"].exceedances) / len(test.sectors["s0"].years) for test in tests])
        row(str(volatility), f"{above:.1%}", f"{np.mean([bool(rejected(test)) for test in tests]):.0%}")


def study_link_size():
    """The rise in VaR at 99.9% that a warning estimates, beside each engine's own, at σ 0.75, δ 0.2 and d 0.6."""
    engines = ["creditriskplus-mc", "gaussian", "student-t"]
    header("Obligors at a PD of 2%", "Estimated", *engines)
    for count in (50, 500, 5000):
        loans = pd.DataFrame({"obligor_id": range(count), "ead": 1.0, "lgd": 0.5, "pd": 0.02, "sector": "a"})

        def var(engine, dependence, loans=loans):
            params = {
                "sectors": {"a": {"default_volatility": 0.75, "asset_correlation": 0.08}},
                "collateral": {"all": {"severity_volatility": 0.2, "default_dependence": dependence}},
            }
            return lossflow.calc(loans, params, engine, config={}, scenarios=200_000).at(0.999).var

        estimated = ReducedBook(0.75**2, 0.2**2, 1 / (0.02 * count)).var_rise(0.6, 0.999)
        row(str(count), f"{estimated:.0%}", *(f"{var(engine, 0.6) / var(engine, 0) - 1:.0%}" for engine in engines))


if __name__ == "__main__":
    study_zero_years()
    study_link_size()
    study_backtest()
