"""Synthetic default histories whose true parameters are known, for the studies of the estimators."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

MEAN_RATE = 0.02
# Of two sectors' normal scores.
SCORE_CORRELATION = 0.5
SMOOTH = ("gamma", "probit-normal", "lognormal")
# The regimes' share of crisis years, and the part of ln(1 + σ²) that they cause. The rest is lognormal.
CRISIS_SHARES = {"two-regime": 0.15, "rare crises": 0.05}
REGIME_PART = 0.7
SCORES = np.linspace(-7, 7, 1401)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


class Cell(NamedTuple):
    """One kind of history. Without a cohort, the rates have no binomial noise."""

    process: str = "gamma"
    persistence: float = 0.0
    years: int = 25
    sectors: int = 2
    volatility: float = 0.75
    cohort: int | None = None
    score_correlation: float = SCORE_CORRELATION


@cache
def marginal(process, volatility):
    """The factor of mean 1 at each of SCORES."""
    if process == "gamma":
        return special.gammainccinv(volatility**-2, special.ndtr(-SCORES)) * volatility**2
    if process == "lognormal":
        spread = np.log1p(volatility**2) ** 0.5
        return np.exp(spread * SCORES - spread**2 / 2)
    return probit_normal(true_asset_correlation(volatility), SCORES)


def probit_normal(rho, scores):
    return special.ndtr((special.ndtri(MEAN_RATE) + rho**0.5 * scores) / (1 - rho) ** 0.5) / MEAN_RATE


@cache
def true_asset_correlation(volatility):
    return optimize.brentq(lambda rho: WEIGHTS @ probit_normal(rho, NODES) ** 2 - 1 - volatility**2, 1e-6, 0.9)


def regimes(cell):
    """The factor of a calm year and of a crisis, which all sectors share, and the volatility left to each."""
    share = CRISIS_SHARES[cell.process]
    variance = (1 + cell.volatility**2) ** REGIME_PART - 1
    gap = (variance / (share * (1 - share))) ** 0.5
    own_volatility = ((1 + cell.volatility**2) ** (1 - REGIME_PART) - 1) ** 0.5
    return 1 - share * gap, 1 + (1 - share) * gap, own_volatility


@cache
def true_correlation(cell):
    """Of two sectors' factors, by quadrature."""
    if cell.process in CRISIS_SHARES:
        own = cell._replace(process="lognormal", volatility=regimes(cell)[2])
        moment = (1 + cell.volatility**2) ** REGIME_PART * (1 + true_correlation(own) * own.volatility**2)
    else:
        scores = cell.score_correlation**0.5 * NODES[:, None] + (1 - cell.score_correlation) ** 0.5 * NODES
        given_common = np.interp(scores, SCORES, marginal(cell.process, cell.volatility)) @ WEIGHTS
        moment = WEIGHTS @ given_common**2
    return (moment - 1) / cell.volatility**2


def matched_volatility(cell):
    """That of a book whose expected loss is spread evenly over the sectors."""
    return cell.volatility * ((1 + (cell.sectors - 1) * true_correlation(cell)) / cell.sectors) ** 0.5


def autoregressive(rng, persistence, shape):
    """Stationary standard normals, of shape histories × years × series."""
    scores = rng.standard_normal(shape)
    for year in range(1, shape[1]):
        scores[:, year] = persistence * scores[:, year - 1] + (1 - persistence**2) ** 0.5 * scores[:, year]
    return scores


def simulated_rates(cell, histories, rng):
    """Histories × years × sectors."""
    scores = autoregressive(rng, cell.persistence, (histories, cell.years, cell.sectors + 2))
    common, regime, own = np.split(scores, [1, 2], axis=2)
    joined = cell.score_correlation**0.5 * common + (1 - cell.score_correlation) ** 0.5 * own
    if cell.process in CRISIS_SHARES:
        calm, crisis, own_volatility = regimes(cell)
        in_crisis = special.ndtr(-regime) < CRISIS_SHARES[cell.process]
        factors = np.where(in_crisis, crisis, calm) * np.interp(joined, SCORES, marginal("lognormal", own_volatility))
    else:
        factors = np.interp(joined, SCORES, marginal(cell.process, cell.volatility))
    rates = np.minimum(MEAN_RATE * factors, 1)
    return rng.binomial(cell.cohort, rates) / cell.cohort if cell.cohort else rates


def gamma_quantile(volatility, level=0.999):
    """VaR over expected loss in an infinitely granular book."""
    variance = np.maximum(volatility, 1e-4) ** 2
    return special.gammaincinv(1 / variance, level) * variance
