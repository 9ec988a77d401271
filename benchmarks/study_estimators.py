"""How often the intervals hold the truth, on synthetic histories. Name parts to run only those.

    python benchmarks/study_estimators.py [grid] [correlations] [engine] [cases] [collateral] [returns] [headline]

The prior was chosen on other random numbers than those used here.
"""

from common import header, row

import itertools
import sys

import numpy as np
import pandas as pd
from histories import (
    MEAN_RATE,
    SMOOTH,
    Cell,
    autoregressive,
    gamma_quantile,
    matched_volatility,
    simulated_rates,
    true_asset_correlation,
    true_correlation,
)
from scipy import special, stats

import lossflow
from lossflow.analysis.resampled import resampled_deviations
from lossflow.analysis.uncertainty import parameter_intervals
from lossflow.calibration import estimate as steps
from lossflow.calibration.correlation_intervals import correlation_bounds
from lossflow.calibration.estimate import estimate
from lossflow.calibration.index import deviation
from lossflow.calibration.intervals import factor_history
from lossflow.calibration.matrices import covariance_of
from lossflow.calibration.moments import estimate_moments
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, History

# The comparison of models takes most of a calibration's time, and no interval depends on it.
judge_models = steps.judge_models
steps.judge_models = lambda history, parameters, settings: judge_models(None, parameters, settings)

SEED = 2026
ENDS = [0.05, 0.95]
LOANS = 2400
GRID = [
    Cell(process, persistence, years, sectors, volatility, cohort)
    for years, cohort, process, persistence, sectors, volatility in itertools.product(
        (15, 25, 40), (None, 300), (*SMOOTH, "two-regime"), (0.0, 0.5), (2, 12), (0.5, 0.75, 1.2)
    )
]


def covers(bounds, truth):
    return bounds[0] <= truth <= bounds[1]


def percents(*shares, decimals=0):
    return [f"{share:.{decimals}%}" for share in shares]


def groups(results):
    """The rows of a table over the grid: all of it, and then parts."""
    yield "All", results
    for key, title in (("process", "{}"), ("persistence", "Autocorrelation {:g}"), ("years", "{} years")):
        for value, part in results.groupby(key, sort=False):
            yield title.format(value), part
    yield "Cohorts of 300", results[results.cohort.notna()]


def evidence_of(rates, cohort=None, recovery=None, **more):
    table = pd.DataFrame(rates, range(2025 - len(rates), 2025), [f"s{k}" for k in range(rates.shape[1])])
    obligors = pd.DataFrame(cohort or np.nan, table.index, table.columns, dtype=float)
    recoveries = table[[]] if recovery is None else pd.DataFrame({"all": recovery}, table.index)
    return Evidence(History(table, obligors, recoveries), **more)


def true_position(cell, **more):
    """Equal loans, spread evenly over the sectors."""
    names = [f"s{k}" for k in range(cell.sectors)]
    loans = pd.DataFrame({"obligor_id": range(LOANS), "ead": 1, "lgd": 1, "pd": MEAN_RATE})
    sectors = {name: {"default_volatility": cell.volatility} for name in names}
    parameters = {"sectors": sectors, "sector_correlation": true_correlation(cell), **more}
    return lossflow.load(loans.assign(sector=np.resize(names, LOANS)), parameters, levels=[0.999])


def grid(rng, histories=400):
    """The book's matched σ by the product's own steps, with the gamma's quantile standing in for the engine."""
    results = []
    for cell in GRID:
        settings = CalibrationSettings(seed=SEED + cell.years)
        rates = simulated_rates(cell, histories, rng)
        obligors = np.array(float(cell.cohort)) if cell.cohort else None
        moments = estimate_moments(rates, obligors)
        covariances = covariance_of(moments.correlation, moments.volatility)
        weights = np.full(cell.sectors, 1 / cell.sectors)
        estimates = np.sqrt(np.maximum(covariances @ weights @ weights, 0))
        found = [
            deviation(factor_history(each, obligors, covariance, weights == 0, settings), weights, covariance)
            for each, covariance in zip(rates, covariances, strict=True)
        ]
        low, high = np.quantile([each.draws for each in found], ENDS, axis=1)
        low = np.minimum(low, estimates)
        high = np.maximum(high, estimates)
        truth = matched_volatility(cell)
        width = gamma_quantile(high) - gamma_quantile(low)
        outcome = {
            "covered": np.mean((low <= truth) & (truth <= high)),
            "above": np.mean(truth > high),
            "width": np.median(width / gamma_quantile(estimates)),
            "capital_width": np.median(width / (gamma_quantile(estimates) - 1)),
            "flagged": np.mean([each.doubt is not None for each in found]),
        }
        results.append(cell._asdict() | outcome)
    print(f"\nVaR 99.9% over {len(GRID)} cells of {histories} histories.")
    header(
        "Cells", "Covered", "Worst cell", "Truth above", "Worst cell", "Width: mean", "Median", "Capital's", "Flagged"
    )
    for title, part in groups(pd.DataFrame(results)):
        shares = percents(part.covered.mean(), part.covered.min(), part.above.mean(), part.above.max(), decimals=1)
        widths = (f"{width:.2f}" for width in (part.width.mean(), part.width.median(), part.capital_width.median()))
        row(title, *shares, *widths, *percents(part.flagged.mean(), decimals=1))


def correlations(rng, histories=200):
    results = []
    for cell in GRID:
        if cell.sectors > 2:
            continue
        cell = cell._replace(score_correlation=rng.choice([0.1, 0.5, 0.9]))
        obligors = np.array(float(cell.cohort)) if cell.cohort else None
        kept = [
            factor_history(rates, obligors, np.eye(2), np.zeros(2, dtype=bool), CalibrationSettings())
            for rates in simulated_rates(cell, histories, rng)
        ]
        low, high = np.array([correlation_bounds(each.factors, each.noise, 0.9)[:, 0, 1] for each in kept]).T
        truth = true_correlation(cell)
        outcome = {"covered": np.mean((low <= truth) & (truth <= high)), "above": np.mean(truth > high)}
        results.append(cell._asdict() | outcome | {"width": np.median(high - low)})
    print(f"\nSector correlations over {len(results)} cells of {histories} histories.")
    header("Cells", "Covered", "Worst cell", "Truth above", "Median width")
    for title, part in groups(pd.DataFrame(results)):
        row(title, *percents(part.covered.mean(), part.covered.min(), part.above.mean()), f"{part.width.median():.2f}")


def engine(rng, histories=2):
    """The whole calibration and the real engine. Equal loans lose a negative binomial, which gives the exceedances."""
    results = []
    for cell in GRID:
        position = true_position(cell)
        truth = position.calc().levels[0]
        shape = matched_volatility(cell) ** -2
        true_loss = stats.nbinom(shape, shape / (shape + LOANS * MEAN_RATE))
        for rates in simulated_rates(cell, histories, rng):
            found = estimate(evidence_of(rates, cell.cohort), CalibrationSettings(bootstrap=200))
            [bounds] = parameter_intervals(position.edited(parameters=found.parameters), found.resamples).levels
            names = found.resamples.sectors
            resampled = resampled_deviations(found.resamples.sector_covariance, names, names, np.ones(len(names)))
            outcome = {
                "capital": covers(bounds.capital, truth.capital),
                "es": covers(bounds.es, truth.es),
                "above": truth.capital > bounds.capital[1],
                "bootstrap": covers(np.quantile(resampled / len(names), ENDS), matched_volatility(cell)),
                "plug_in": true_loss.sf(bounds.plug_in_var),
                "predictive": true_loss.sf(bounds.predictive_var),
                "width": np.ptp(bounds.var) / bounds.plug_in_var,
                "ratio": bounds.predictive_var / bounds.plug_in_var,
            }
            results.append(cell._asdict() | outcome)
    print(f"\ncreditriskplus on {LOANS:,} loans and {len(results):,} histories, spread evenly over the grid.")
    header(
        *("Histories", "Capital covered", "ES covered", "Truth above", "Block bootstrap covers"),
        *("Plug-in VaR exceeded", "Predictive VaR exceeded", "Width", "Predictive over plug-in"),
    )
    for title, part in groups(pd.DataFrame(results)):
        shares = percents(*part[["capital", "es", "above", "bootstrap"]].mean())
        exceeded = percents(part.plug_in.mean(), part.predictive.mean(), decimals=2)
        row(title, *shares, *exceeded, f"{part.width.median():.2f}", f"{part.ratio.median():.2f}")


def with_gaps(cell, rng):
    """The first sector starts ten years late, and the others lack two years."""
    [rates] = simulated_rates(cell, 1, rng)
    rates[:10, 0] = np.nan
    rates[[13, 20], 1:] = np.nan
    return evidence_of(rates, cell.cohort)


def with_driver(cell, rng):
    """Probit-normal rates, whose common score is a driver that is known for twice as many years."""
    driver, *own = autoregressive(rng, cell.persistence, (1, 2 * cell.years, 1 + cell.sectors))[0].T
    scores = cell.score_correlation**0.5 * driver + (1 - cell.score_correlation) ** 0.5 * np.array(own)
    rho = true_asset_correlation(cell.volatility)
    rates = special.ndtr((special.ndtri(MEAN_RATE) + rho**0.5 * scores.T[cell.years :]) / (1 - rho) ** 0.5)
    return evidence_of(rates, macro=pd.DataFrame({"x": driver}, range(2025 - 2 * cell.years, 2025)))


def plain(cell, rng):
    return evidence_of(simulated_rates(cell, 1, rng)[0], cell.cohort)


BASE = Cell("probit-normal", persistence=0.3)
MACRO = {"route": "macro", "macro": {"history_file": {"path": "unread.csv"}, "drivers": {"x": "level"}}}
CASES = [
    ("The base case", BASE, plain, {}),
    ("80% confidence", BASE, plain, {"confidence": 0.8}),
    ("95% confidence", BASE, plain, {"confidence": 0.95}),
    ("Gaps", BASE, with_gaps, {}),
    ("Six sectors, shrinkage", BASE._replace(sectors=6), plain, {"shrinkage": "auto"}),
    ("Macro route", BASE, with_driver, MACRO),
    ("Cohorts of 300", BASE._replace(cohort=300), plain, {}),
    ("The same by likelihood", BASE._replace(cohort=300), plain, {"estimator": "likelihood"}),
    ("Cohorts of 50", BASE._replace(cohort=50), plain, {}),
    ("σ 0.15", BASE._replace(volatility=0.15), plain, {}),
    ("σ 2", BASE._replace(volatility=2.0), plain, {}),
    ("8 years", BASE._replace(years=8), plain, {}),
    ("Autocorrelation 0.9", BASE._replace(persistence=0.9), plain, {}),
    ("Crises in 5% of years", BASE._replace(process="rare crises"), plain, {}),
]


def cases(rng, histories=100):
    """Each interval of a whole calibration. The Gaussian model's truth is known for probit-normal rates only."""
    print(f"\nProbit-normal rates, 25 years, two sectors, σ 0.75, autocorrelation 0.3; {histories} histories a row.")
    header("Case", "Bias of σ", "Book's σ", "σ", "Mean rate", "Correlation", "ρ", "Factor correlation", "Flagged")
    for title, cell, make_evidence, given in CASES:
        settings = CalibrationSettings(bootstrap=1, **given)
        tail = (1 - settings.confidence) / 2
        weights = np.full(cell.sectors, 1 / cell.sectors)
        outcomes = []
        for _ in range(histories):
            found = estimate(make_evidence(cell, rng), settings)
            bounds = found.diagnostics.intervals
            covariance = found.parameters.sector_covariance(found.resamples.sectors)
            of_book = deviation(found.resamples.sector_history, weights, covariance)
            ends = [*np.quantile(of_book.draws, [tail, 1 - tail]), (weights @ covariance @ weights) ** 0.5]
            outcomes.append([
                found.parameters.sectors["s0"].default_volatility / cell.volatility - 1,
                covers((min(ends), max(ends)), matched_volatility(cell)),
                covers(bounds.default_volatility["s0"], cell.volatility),
                covers(bounds.mean_default_rate["s0"], MEAN_RATE),
                covers(of_pair(bounds.sector_correlation), true_correlation(cell)),
                covers(bounds.asset_correlation["s0"], true_asset_correlation(cell.volatility)),
                covers(of_pair(bounds.factor_correlation), cell.score_correlation),
                of_book.doubt is not None,
            ])  # fmt: skip
        bias, *shares, flagged = np.mean(outcomes, axis=0)
        shown = percents(*shares) if cell.process == BASE.process else [*percents(*shares[:4]), "–", "–"]
        row(title, f"{bias:+.0%}", *shown, *percents(flagged))


def of_pair(bounds):
    return bounds.low["s0"]["s1"], bounds.high["s0"]["s1"]


def collateral(rng, histories=100):
    """Yearly LGDs are betas of mean 0.4, and independent of the default rates."""
    print(f"\nThe base case with collateral risk, through creditriskplus; {histories} histories a row.")
    header("δ", "Autocorrelation", "δ covered", "Capital covered")
    for severity_volatility, persistence in ((0.1, 0.0), (0.3, 0.5)):
        position = true_position(BASE, collateral={"all": {"severity_volatility": severity_volatility}})
        capital = position.calc().levels[0].capital
        shape_sum = 1.5 / severity_volatility**2 - 1
        outcomes = []
        for rates in simulated_rates(BASE, histories, rng):
            scores = autoregressive(rng, persistence, (1, BASE.years))[0]
            lgd = special.betaincinv(0.4 * shape_sum, 0.6 * shape_sum, special.ndtr(scores))
            found = estimate(evidence_of(rates, recovery=1 - lgd), CalibrationSettings(bootstrap=1))
            [bounds] = parameter_intervals(position.edited(parameters=found.parameters), found.resamples).levels
            of_severity = found.diagnostics.intervals.severity_volatility["all"]
            outcomes.append([covers(of_severity, severity_volatility), covers(bounds.capital, capital)])
        row(f"{severity_volatility:g}", f"{persistence:g}", *percents(*np.mean(outcomes, axis=0)))


def returns(rng, histories=100):
    """Two sectors of five firms, with the asset correlations 0.2 within a sector and 0.1 between them."""
    print(f"\nThe assets route, on normal returns; {histories} histories a row.")
    header("Returns", "ρ covered", "Truth above", "Factor correlation covered")
    firms = {f"firm {k}": f"s{k // 5}" for k in range(10)}
    assets = {"firms": firms, "default_rates": {"s0": MEAN_RATE, "s1": MEAN_RATE}}
    settings = CalibrationSettings(route="assets", assets=assets, bootstrap=200)
    for count in (60, 250):
        outcomes = []
        for _ in range(histories):
            shared = rng.standard_normal((count, 1)) + rng.standard_normal((count, 2)).repeat(5, axis=1)
            values = 0.1**0.5 * shared + 0.8**0.5 * rng.standard_normal((count, 10))
            frame = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=count), list(firms))
            bounds = estimate(Evidence(None, returns=frame), settings).diagnostics.intervals
            rho = bounds.asset_correlation["s0"]
            outcomes.append([covers(rho, 0.2), rho[1] < 0.2, covers(of_pair(bounds.factor_correlation), 0.5)])
        row(str(count), *percents(*np.mean(outcomes, axis=0)))


def headline(rng):
    """Intervals carried over to another engine, against that engine run at the ends of the sector's interval."""
    print("\nCapital at 99.9% on one sector with collateral risk of a stated δ of 0.2 and a link of 0.5 to defaults.")
    header("Engine", "Estimate", "Carried over", "Run at the ends")
    stated = {"collateral": "all", "severity_volatility": 0.2, "default_dependence": 0.5, "reason": "A study"}
    found = estimate(plain(BASE._replace(sectors=1), rng), CalibrationSettings(overrides=[stated]))
    loans = pd.DataFrame({"obligor_id": range(LOANS), "ead": rng.lognormal(0, 1, LOANS), "lgd": 0.4, "pd": MEAN_RATE})
    bounds = found.diagnostics.intervals
    for name in ("creditriskplus-mc", "gaussian", "student-t", "vasicek"):
        position = lossflow.load(
            loans.assign(sector="s0"), found.parameters, config={"engines": [name]}, levels=[0.999]
        )
        [carried] = parameter_intervals(position, found.resamples).beside_headline.levels
        direct = []
        for volatility, rho in zip(bounds.default_volatility["s0"], bounds.asset_correlation["s0"], strict=True):
            sectors = {"s0": {"default_volatility": volatility, "asset_correlation": rho}}
            moved = lossflow.Parameters.model_validate({**found.parameters.to_dict(), "sectors": sectors})
            direct.append(position.edited(parameters=moved).calc().levels[0].capital)
        ranges = (f"{low:.0f} to {high:.0f}" for low, high in (carried.capital, direct))
        row(name, f"{position.calc().levels[0].capital:.0f}", *ranges)


PARTS = (grid, correlations, engine, cases, collateral, returns, headline)
for number, part in enumerate(PARTS):
    if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
        part(np.random.default_rng([SEED, number]))
