"""How often the comparison of the models rejects each one, and how often the interval holds the true df.

Histories are synthetic, and drawn from each model by its definition, with none of the comparison's own code.

    python benchmarks/study_model_choice.py [histories a cell]
"""

import math
import sys
import time
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from lossflow.calibration.comparison.verdict import compare_models
from lossflow.models.core.parameters import Parameters
from lossflow.schemas.history import History


@dataclass(frozen=True)
class Design:
    """`cohort` is None for exact rates. Sectors in one of the `blocks` are closer to each other than to the rest."""

    sectors: int = 6
    years: int = 25
    persistence: float = 0.0
    cohort: int | None = None
    cohort_is_known: bool = True
    blocks: int = 1
    gaps: float = 0.0


DESIGNS = {
    "Rates": Design(),
    "One sector, 40 years": Design(sectors=1, years=40),
    "Autocorrelation 0.7, gaps": Design(persistence=0.7, gaps=0.1),
    "12 sectors in 4 blocks": Design(sectors=12, blocks=4),
    "Counts of 500": Design(cohort=500, persistence=0.4),
    "The same, counts withheld": Design(cohort=500, persistence=0.4, cohort_is_known=False),
}
# The model, and its degrees of freedom.
TRUTHS = {"gamma": ("gamma", None), "probit-normal": ("probit-normal", math.inf), "t, 30": ("t", 30), "t, 8": ("t", 8)}
COLUMNS = ("Rejects gamma", "Rejects probit-normal", "Rejects t", "Covers", "Open", "Median df")


def normal_series(rng, design, count):
    series = rng.standard_normal((design.years, count))
    for year in range(1, design.years):
        series[year] = design.persistence * series[year - 1] + math.sqrt(1 - design.persistence**2) * series[year]
    return series


def draw_history(rng, design, model, df):
    mean = np.geomspace(0.03, 0.008, design.sectors)
    in_block = 0.4 if design.blocks > 1 else 0.0
    factors = (
        math.sqrt(0.5) * normal_series(rng, design, 1)
        + math.sqrt(in_block) * normal_series(rng, design, design.blocks)[:, np.arange(design.sectors) % design.blocks]
        + math.sqrt(0.5 - in_block) * normal_series(rng, design, design.sectors)
    )
    if model == "gamma":
        shape = 1 / 0.8**2
        rates = mean * stats.gamma.ppf(stats.norm.cdf(factors), shape) / shape
    elif model == "probit-normal":
        rates = stats.norm.cdf((stats.norm.ppf(mean) + math.sqrt(0.1) * factors) / math.sqrt(0.9))
    else:
        shock = np.sqrt(stats.chi2.ppf(stats.norm.cdf(normal_series(rng, design, 1)), df) / df)
        rates = stats.norm.cdf((stats.t.ppf(mean, df) * shock + math.sqrt(0.05) * factors) / math.sqrt(0.95))
    if design.cohort:
        rates = rng.binomial(design.cohort, rates) / design.cohort
    rates[rng.random(rates.shape) < design.gaps] = np.nan
    frame = pd.DataFrame(rates, columns=[f"s{sector}" for sector in range(design.sectors)])
    obligors = frame * 0 + (design.cohort if design.cohort and design.cohort_is_known else np.nan)
    return History(frame, obligors, pd.DataFrame())


def cell(design, model, df, histories, rng):
    # The verdict does not depend on the parameters, which only give the fitted t its correlations.
    choices = [compare_models(draw_history(rng, design, model, df), Parameters()).choice for _ in range(histories)]
    row = {
        f"Rejects {name}": np.mean([name in choice.rejected for choice in choices])
        for name in ("gamma", "probit-normal", "t")
    }
    if df:
        row["Covers"] = np.mean([choice.df_low <= df <= (choice.df_high or math.inf) for choice in choices])
    row["Open"] = np.mean([choice.df_high is None for choice in choices])
    row["Median df"] = np.median([choice.df or math.inf for choice in choices])
    return row


def main(histories):
    start = time.process_time()
    print(f"{'Design':27}{'Truth':15}", *COLUMNS, sep=" | ")
    for seed, (name, truth) in enumerate(product(DESIGNS, TRUTHS)):
        row = cell(DESIGNS[name], *TRUTHS[truth], histories, np.random.default_rng(seed))
        cells = (f"{row.get(column, math.nan):{len(column)}.2f}" for column in COLUMNS)
        print(f"{name:27}{truth:15}", *cells, sep=" | ", flush=True)
    print(f"{histories} histories a cell, in {time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 25)
