"""How often a simulation's 95% intervals cover, on books of independent sectors. The argument is the number of seeds.

Each sector holds equal loans, so its loss is a binomial mixture, and the book's is their convolution.
"""

import sys

from common import header, row

import numpy as np
import pandas as pd
from scipy import special, stats

import lossflow

SEEDS = int(sys.argv[1]) if sys.argv[1:] else 100
# Engine, sectors, loans in each, PD, and ρ or σ.
BOOKS = [
    ("gaussian", 20, 50, 0.005, 0.5),
    ("gaussian", 50, 20, 0.03, 0.12),
    ("gaussian", 100, 10, 0.01, 0.4),
    ("gaussian", 20, 500, 0.005, 0.2),
    ("creditriskplus-mc", 60, 100, 0.01, 1.2),
]


def exact_exceedance(engine, sectors, loans, pd_, dependence):
    """P(L > k) for k = 0, 1, …"""
    factor = np.linspace(-8, 8, 1201)
    if engine == "gaussian":
        pds = special.ndtr((special.ndtri(pd_) + dependence**0.5 * factor) / (1 - dependence) ** 0.5)
    else:
        pds = pd_ * stats.gamma.isf(special.ndtr(-factor), dependence**-2, scale=dependence**2)
    sector = special.softmax(-(factor**2) / 2) @ stats.binom.pmf(
        np.arange(loans + 1), loans, pds.clip(1e-30, 1)[:, None]
    )
    points = 2 * sectors * loans
    mass = np.fft.irfft(np.fft.rfft(sector, points) ** sectors, points)
    return np.cumsum(mass[::-1])[::-1][1:]


header(
    "Engine", "Sectors × loans", "ρ or σ", "Scenarios", "ES covered", "VaR covered", "True error of ES over the stated"
)
for engine, sectors, loans, pd_, dependence in BOOKS:
    beyond = exact_exceedance(engine, sectors, loans, pd_, dependence)
    names = [f"s{k}" for k in range(sectors)]
    frame = pd.DataFrame({"ead": 1.0, "lgd": 1.0, "pd": pd_, "sector": np.repeat(names, loans)})
    key = "asset_correlation" if engine == "gaussian" else "default_volatility"
    params = {"sectors": {name: {key: dependence} for name in names}, "factor_correlation": 0, "sector_correlation": 0}
    position = lossflow.load(frame.assign(obligor_id=frame.index), params)
    results = [position.calc(engine, seed=seed) for seed in range(SEEDS)]
    cases = []
    for risk in (risk for result in results for risk in result.levels):
        var = np.argmax(beyond <= 1 - risk.level)
        es = var + beyond[var:].sum() / (1 - risk.level)
        covered = [low <= true <= high for true, (low, high) in ((es, risk.es_interval), (var, risk.var_interval))]
        cases.append((*covered, ((risk.es - es) / risk.es_se) ** 2))
    es_covered, var_covered, squares = np.mean(cases, axis=0)
    scenarios = np.median([result.details["scenarios"] for result in results])
    figures = f"{scenarios:,.0f}", f"{es_covered:.0%}", f"{var_covered:.0%}", f"{squares**0.5:.2f}"
    row(f"`{engine}`", f"{sectors} × {loans}", f"{dependence}", *figures)
