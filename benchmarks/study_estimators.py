"""A simulation study of the estimators' bias and the intervals' coverage."""

from common import header, row

import numpy as np
import pandas as pd
from scipy import special, stats

import lossflow
from lossflow.calibration.estimate import estimate
from lossflow.analysis.uncertainty import parameter_intervals
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, History

HISTORIES, MEAN, VOLATILITY, COHORT = 200, 0.02, 0.75, 300
rng = np.random.default_rng(0)


def gamma_factors(years, sectors, persistence=0.0):
    """Gamma factors joined by normals of correlation 0.5, each of which is an AR(1) in time."""
    normals = 0.5**0.5 * (rng.standard_normal((years, 1)) + rng.standard_normal((years, sectors)))
    for year in range(1, years if persistence else 0):
        normals[year] = persistence * normals[year - 1] + (1 - persistence**2) ** 0.5 * normals[year]
    return stats.gamma.ppf(special.ndtr(normals), VOLATILITY**-2, scale=VOLATILITY**2)


def evidence(rates, cohort=np.nan):
    frame = pd.DataFrame(rates, range(1985, 1985 + len(rates)), [f"s{k}" for k in range(rates.shape[1])])
    return Evidence(History(frame, frame * 0 + cohort, frame[[]]))


correlation = np.corrcoef(gamma_factors(1_000_000, 2).T)[0, 1]
book = pd.DataFrame({"obligor_id": range(2000), "ead": 1, "lgd": 1, "pd": MEAN, "sector": ["s0", "s1"] * 1000})
truth = lossflow.load(
    book,
    {"sectors": {name: {"default_volatility": VOLATILITY} for name in ("s0", "s1")}, "sector_correlation": correlation},
    levels=[0.999],
)
cases = {
    "Rates": (0.0, None, {}),
    "Rates, autocorrelation 0.5": (0.5, None, {}),
    "Counts, noise left in": (0.0, COHORT, {"remove_noise": False}),
    "Counts, noise taken out": (0.0, COHORT, {}),
    "Counts, maximum likelihood": (0.0, COHORT, {"estimator": "likelihood"}),
}
print(f"\nTwo sectors of σ {VOLATILITY} and correlation {correlation:.2f}; {HISTORIES} histories a row; 90% intervals.")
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
for title, (persistence, cohort, settings) in cases.items():
    for years in (15, 25, 40):
        outcomes = []
        for _ in range(HISTORIES):
            rates = MEAN * gamma_factors(years, 2, persistence)
            found = estimate(
                evidence(rng.binomial(cohort, rates) / cohort, cohort) if cohort else evidence(rates),
                CalibrationSettings(bootstrap=200, **settings),
            )
            intervals, var = found.diagnostics["intervals"], truth.calc().levels[0].var
            [bounds] = parameter_intervals(truth.book, found.parameters, found.resamples, truth.settings.options)[
                "levels"
            ]
            low, high = (intervals["sector_correlation"][side]["s0"]["s1"] for side in ("low", "high"))
            outcomes.append(
                [
                    found.parameters.sectors["s0"].default_volatility / VOLATILITY - 1,
                    found.parameters.sector_correlation["s0"]["s1"] - correlation,
                    lossflow.Position(truth.portfolio, found.parameters, truth.settings).calc().levels[0].var / var - 1,
                    intervals["default_volatility"]["s0"][0] <= VOLATILITY <= intervals["default_volatility"]["s0"][1],
                    low <= correlation <= high,
                    bounds["var"][0] <= var <= bounds["var"][1],
                    var > bounds["var"][1],
                ]
            )
        sigma, rho, var, *shares = np.mean(outcomes, axis=0)
        row(title, str(years), f"{sigma:+.0%}", f"{rho:+.2f}", f"{var:+.0%}", *(f"{share:.0%}" for share in shares))
