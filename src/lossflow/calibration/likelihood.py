"""Maximum likelihood from default counts: negative binomial for σ, probit-normal for the asset correlation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats

LogLikelihood = Callable[[Floats, Floats, Floats, Floats], Floats]
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(25)


def negative_binomial(defaults: Floats, obligors: Floats, log_rate: Floats, volatility: Floats) -> Floats:
    """Each year's log-likelihood, less a constant, of Poisson defaults whose rate has a gamma factor."""
    shape, mean = 1 / np.maximum(volatility**2, 1e-8), obligors * np.exp(log_rate)
    some = np.maximum(defaults, 1e-9)
    rising = np.where(defaults > 0, special.gammaln(some) - special.betaln(some, shape), 0)
    return np.asarray(rising + defaults * np.log(mean / shape) - (defaults + shape) * np.log1p(mean / shape))


def probit_normal(defaults: Floats, obligors: Floats, cut: Floats, slope: Floats) -> Floats:
    """Each year's log-likelihood, less a constant, of binomial defaults at the rate Φ(cut·√(1 + slope²) + slope·Z).

    A large cohort makes the integrand a narrow peak, so Gauss-Hermite nodes are laid about its mode.
    """
    offset, survivors = cut * np.sqrt(1 + slope**2), obligors - defaults
    mode = np.zeros(np.broadcast(defaults, cut, slope).shape)
    for _ in range(50):
        x = offset + slope * mode
        low, high = (np.sqrt(2 / np.pi) / special.erfcx(side * x / np.sqrt(2)) for side in (-1, 1))
        bend = 1 + slope**2 * (defaults * low * (low + x) + survivors * high * (high - x))
        step = (slope * (defaults * low - survivors * high) - mode) / bend
        mode += step
        if np.abs(step).max() < 1e-7:
            break
    terms = []
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        z = mode + node / np.sqrt(bend)
        x = offset + slope * z
        terms.append(
            defaults * special.log_ndtr(x) + survivors * special.log_ndtr(-x) + (node**2 - z**2) / 2 + np.log(weight)
        )
    return np.asarray(special.logsumexp(terms, axis=0) - np.log(bend) / 2)


def fit_counts(rates: Floats, obligors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """One sector's σ and asset correlation for each row of `weights`, which counts each year's uses.

    The first row is fitted exactly. The others, which are resamples, take the best of a grid about it.
    """
    seen = ~np.isnan(rates)
    counts = (rates * obligors)[seen], obligors[seen]
    rate = counts[0].sum() / counts[1].sum()
    volatility = _maximise(negative_binomial, counts, weights[:, seen], float(np.log(rate)), 1.0)
    slope = _maximise(probit_normal, counts, weights[:, seen], float(special.ndtri(rate)), 0.4)
    return volatility, slope**2 / (1 + slope**2)


def _maximise(
    model: LogLikelihood, counts: tuple[Floats, Floats], weights: Floats, level: float, scale: float
) -> Floats:
    """The spread at the maximum. Both models are even in it, so a maximum at 0 is an inner one."""
    saturated = model(*counts, np.array(level), np.array(scale))

    def loss(point: Floats) -> float:
        return -float(weights[0] @ (model(*counts, point[0], np.abs(point[1])) - saturated))

    start = np.array([level, scale]) + scale * np.array([[0, -0.5], [0.2, -0.5], [0, 0]])
    fit = optimize.minimize(
        loss,
        start[0],
        method="Nelder-Mead",
        options={"initial_simplex": start, "xatol": 1e-6, "fatol": 1e-5, "maxiter": 2000, "maxfev": 4000},
    )
    if not fit.success:
        raise NumericalError("The likelihood has no clear maximum. Use the estimator `moments`.")
    level, spread = float(fit.x[0]), abs(float(fit.x[1]))
    best = np.full(len(weights), spread if spread > 1e-3 else 0.0)
    if len(weights) > 1:
        reach = max(spread, 0.4 * scale)
        noise = 4 * np.sqrt(reach**2 / len(counts[0]) + scale**2 / counts[0].sum())
        grid = np.meshgrid(
            level + noise * np.linspace(-1, 1, 25), np.linspace(0, 2.5 * max(spread, 0.1 * scale) + noise / 2, 80)
        )
        levels, spreads = (axis.reshape(-1, 1) for axis in grid)
        best[1:] = spreads[(weights[1:] @ model(*counts, levels, spreads).T).argmax(axis=1), 0]
    return best
