"""A simulation study of the estimators' bias and the intervals' coverage, on synthetic histories."""

from common import header, row

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import lossflow
from lossflow.calibration.estimate import estimate
from lossflow.analysis.uncertainty import parameter_intervals
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, History

HISTORIES = 200
RESAMPLES = 200
SECTORS = ["s0", "s1"]
MEAN_RATE = 0.02
VOLATILITY = 0.75
NORMAL_CORRELATION = 0.5
COHORT = 300
rng = np.random.default_rng(0)


class Case(NamedTuple):
    """A kind of history, and how it is estimated. Without a cohort, the rates have no binomial noise."""

    title: str
    persistence: float = 0.0
    cohort: int | None = None
    remove_noise: bool = True
    estimator: str = "moments"


class Outcome(NamedTuple):
    """How one history's estimate compares with the truth."""

    volatility_error: float
    correlation_error: float
    var_error: float
    volatility_covered: bool
    correlation_covered: bool
    var_covered: bool
    var_above: bool


CASES = [
    Case("Rates"),
    Case("Rates, autocorrelation 0.5", persistence=0.5),
    Case("Counts, noise left in", cohort=COHORT, remove_noise=False),
    Case("Counts, noise taken out", cohort=COHORT),
    Case("Counts, maximum likelihood", cohort=COHORT, estimator="likelihood"),
]


def gamma_factors(years, persistence=0.0):
    """Years × sectors of gamma factors, joined by correlated normals, each of which is an AR(1) in time."""
    common = rng.standard_normal((years, 1))
    own = rng.standard_normal((years, len(SECTORS)))
    normals = NORMAL_CORRELATION**0.5 * common + (1 - NORMAL_CORRELATION) ** 0.5 * own
    if persistence:
        for year in range(1, years):
            normals[year] = persistence * normals[year - 1] + (1 - persistence**2) ** 0.5 * normals[year]
    return stats.gamma.ppf(special.ndtr(normals), VOLATILITY**-2, scale=VOLATILITY**2)


def simulated_evidence(case, years):
    rates = MEAN_RATE * gamma_factors(years, case.persistence)
    if case.cohort:
        rates = rng.binomial(case.cohort, rates) / case.cohort
    table = pd.DataFrame(rates, range(1985, 1985 + years), SECTORS)
    obligors = pd.DataFrame(case.cohort or np.nan, table.index, SECTORS, dtype=float)
    return Evidence(History(table, obligors, recovery=table[[]]))


# The gammas' correlation is a little below that of their normals, so it is measured on a very long history.
true_correlation = np.corrcoef(gamma_factors(1_000_000).T)[0, 1]
truth = lossflow.load(
    pd.DataFrame({"obligor_id": range(2000), "ead": 1, "lgd": 1, "pd": MEAN_RATE, "sector": SECTORS * 1000}),
    {"sectors": {name: {"default_volatility": VOLATILITY} for name in SECTORS}, "sector_correlation": true_correlation},
    levels=[0.999],
)
true_var = truth.calc().levels[0].var


def outcome(case, years):
    settings = CalibrationSettings(bootstrap=RESAMPLES, remove_noise=case.remove_noise, estimator=case.estimator)
    found = estimate(simulated_evidence(case, years), settings)
    var = lossflow.Position(truth.portfolio, found.parameters, truth.settings).calc().levels[0].var
    volatility_low, volatility_high = found.diagnostics.intervals.default_volatility["s0"]
    correlations = found.diagnostics.intervals.sector_correlation
    [bounds] = parameter_intervals(truth.edited(parameters=found.parameters), found.resamples).levels
    var_low, var_high = bounds.var
    return Outcome(
        volatility_error=found.parameters.sectors["s0"].default_volatility / VOLATILITY - 1,
        correlation_error=found.parameters.sector_correlation["s0"]["s1"] - true_correlation,
        var_error=var / true_var - 1,
        volatility_covered=volatility_low <= VOLATILITY <= volatility_high,
        correlation_covered=correlations.low["s0"]["s1"] <= true_correlation <= correlations.high["s0"]["s1"],
        var_covered=var_low <= true_var <= var_high,
        var_above=true_var > var_high,
    )


print(
    f"\nTwo sectors of σ {VOLATILITY} and correlation {true_correlation:.2f}; "
    f"{HISTORIES} histories a row; 90% intervals."
)
header(
    "History",
    "Years",
    "Bias of σ",
    "Bias of correlation",
    "Bias of VaR 99.9%",
    "σ covered",
    "Correlation covered",
    "VaR covered",
    "VaR above interval",
)
for case in CASES:
    for years in (15, 25, 40):
        outcomes = [outcome(case, years) for _ in range(HISTORIES)]
        volatility_bias, correlation_bias, var_bias, *shares = np.mean(outcomes, axis=0)
        biases = [f"{volatility_bias:+.0%}", f"{correlation_bias:+.2f}", f"{var_bias:+.0%}"]
        row(case.title, str(years), *biases, *(f"{share:.0%}" for share in shares))
