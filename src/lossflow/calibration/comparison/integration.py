"""A year's likelihood: the integral over the two common factors, and with counts over each sector's own.

Many sectors or large cohorts make the integrand a narrow peak. So Newton's method finds each year's peak, and
Gauss-Hermite nodes are laid about it. Sums avoid BLAS, so that any number of threads gives the same bits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.calibration.comparison.families import Link, Model, log_normal_density
from lossflow.calibration.comparison.observations import Cells, Observations
from lossflow.calibration.likelihood import log_ndtr_slope
from lossflow.models.core.arrays import TINY, Floats

# Nodes for each common factor, and for a sector's own. More cost time in every evaluation.
COMMON_NODES = 5
OWN_NODES = 5
# The peak only places the nodes, so the search may end short of it. Steps are cut, since curvatures change fast.
PEAK_TOLERANCE = 1e-3
MOST_PEAK_STEPS = 40
LONGEST_FACTOR_STEP = 1.5
LONGEST_LATENT_STEP = 0.3
# For derivatives by central differences: far below the width of any peak, and far above rounding.
DIFFERENCE = 1e-4
# ln(1 − rate) must be finite where the gamma's rate is capped at 1.
HIGHEST_RATE = 1 - 1e-12


class Peak(NamedTuple):
    """The likeliest scores of the common factors as (years, 2), and the latent value of each counted cell."""

    factors: Floats
    latent: Floats


class Parabola(NamedTuple):
    """A log-likelihood about a point: its slope there, and minus its second derivative."""

    slope: Floats
    curvature: Floats


def first_peak(data: Observations) -> Peak:
    return Peak(np.zeros((len(data.probits), 2)), data.probits[data.counted.year, data.counted.sector])


@dataclass(frozen=True)
class Integral:
    """The nodes for one model. They serve nearby models too, which gives derivatives cheaply.

    Attributes
    ----------
    factors, log_weights : (years, 2, nodes) and (years, nodes) arrays
        The common factors' scores, and their weights times their density.
    latent, own_log_weights, binomial : (own nodes, counted cells, nodes) arrays
        The counted cells' latent values, their weights, and the log-probability of the counts there.
    """

    data: Observations
    model: Model
    peak: Peak
    factors: Floats
    log_weights: Floats
    latent: Floats
    own_log_weights: Floats
    binomial: Floats

    def given_factors(self, model: Model) -> Floats:
        """Each observation's log-likelihood given the common factors, as (years, sectors, nodes); 0 in a gap."""
        expected = model.expected(self.factors)
        terms = np.zeros(expected.shape)

        cells = self.data.exact
        distance, deviation = _distance(model, cells, expected)
        to_rates = model.link.log_slope(cells.rate, cells.sector)[:, None] - np.log(deviation)
        terms[cells.year, cells.sector] = log_normal_density(distance) + to_rates

        cells = self.data.censored
        terms[cells.year, cells.sector] = special.log_ndtr(_distance(model, cells, expected)[0])

        cells = self.data.counted
        deviation = model.own_deviation[cells.sector, None]
        binomial = self.binomial if model.link is self.model.link else _log_binomial(model.link, cells, self.latent)
        own = log_normal_density((self.latent - expected[cells.year, cells.sector]) / deviation)
        terms[cells.year, cells.sector] = log_sum(binomial + own + self.own_log_weights, axis=0) - np.log(deviation)
        return terms


def integral(data: Observations, model: Model, start: Peak, common_nodes: int = COMMON_NODES) -> Integral:
    peak, covariance, binomials = _find_peak(data, model, start)
    nodes, log_weights = _rule(common_nodes)
    pairs = np.stack([np.repeat(nodes, common_nodes), np.tile(nodes, common_nodes)])
    root = np.linalg.cholesky(covariance)
    factors = peak.factors[:, :, None] + np.einsum("yij,jn->yin", root, pairs)
    log_area = np.log(root[:, 0, 0] * root[:, 1, 1])[:, None]
    pair_log_weights = np.add.outer(log_weights, log_weights).ravel() + log_area + log_normal_density(factors).sum(1)

    cells = data.counted
    expected = model.expected(factors)[cells.year, cells.sector]
    variance = model.own_deviation[cells.sector, None] ** 2
    slope, curvature = (values[:, None] for values in binomials)
    own_variance = variance / (1 + curvature * variance)
    own_peak = expected + own_variance * (slope - curvature * (expected - peak.latent[:, None]))
    own_nodes, own_log_weights = (values[:, None, None] for values in _rule(OWN_NODES))
    latent = own_peak + np.sqrt(own_variance) * own_nodes
    return Integral(
        data,
        model,
        peak,
        factors,
        pair_log_weights,
        latent,
        own_log_weights + np.log(own_variance) / 2,
        _log_binomial(model.link, cells, latent),
    )


def log_sum(logs: Floats, axis: int) -> Floats:
    """ln Σ exp, for finite values. SciPy's general one takes five times as long."""
    largest = logs.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(logs - largest).sum(axis=axis)) + largest.squeeze(axis))


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes, and the log weights for an integrand that includes its own density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2


def _distance(model: Model, cells: Cells, expected: Floats) -> tuple[Floats, Floats]:
    """The ε that gives each cell's rate, and the deviation s by which it is measured."""
    deviation = model.own_deviation[cells.sector, None]
    latent = model.link.latent(cells.rate, cells.sector)[:, None]
    return (latent - expected[cells.year, cells.sector]) / deviation, deviation


def _log_binomial(link: Link, cells: Cells, latent: Floats) -> Floats:
    """The log-probability of the counts, at latent values of shape (..., cells, points)."""
    obligors = cells.obligors[:, None]
    defaults = cells.rate[:, None] * obligors
    survivors = obligors - defaults
    ways = -np.log1p(obligors) - special.betaln(defaults + 1, survivors + 1)
    rate = np.clip(link.rate(latent, cells.sector[:, None]), TINY, HIGHEST_RATE)
    return np.asarray(ways + defaults * np.log(rate) + survivors * np.log1p(-rate))


def _find_peak(data: Observations, model: Model, start: Peak) -> tuple[Peak, Floats, Parabola]:
    """Each year's peak, the (years, 2, 2) covariance that its curvature implies, and the counts' parabolas there."""
    factors, latent = start
    cells = data.counted
    variance = model.own_deviation[cells.sector] ** 2
    for remaining in reversed(range(MOST_PEAK_STEPS)):
        expected = model.expected(factors[:, :, None])
        binomials = _binomial_parabolas(model.link, cells, latent)
        slope, curvature = _parabolas(data, model, expected, binomials, latent)

        below, above = model.uniform(factors[:, 0] + np.array([[-DIFFERENCE], [DIFFERENCE]]))
        by_uniform = np.outer((above - below) / (2 * DIFFERENCE), model.centre)
        loadings = np.stack([by_uniform, np.broadcast_to(model.loading, by_uniform.shape)], axis=1)
        covariance = np.linalg.inv(np.eye(2) + np.einsum("yik,yk,yjk->yij", loadings, curvature, loadings))
        step = np.einsum("yij,yj->yi", covariance, np.einsum("yik,yk->yi", loadings, slope) - factors)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / LONGEST_FACTOR_STEP, 1)

        moved = np.einsum("yik,yi->yk", loadings, step)
        new_expected = (expected[:, :, 0] + moved)[cells.year, cells.sector]
        latent_step = new_expected + variance * (slope - curvature * moved)[cells.year, cells.sector] - latent
        if not remaining or max(np.abs(step).max(), np.abs(latent_step).max(initial=0)) < PEAK_TOLERANCE:
            break
        factors = factors + step
        latent = latent + np.clip(latent_step, -LONGEST_LATENT_STEP, LONGEST_LATENT_STEP)
    return Peak(factors + step, latent), covariance, binomials


def _binomial_parabolas(link: Link, cells: Cells, latent: Floats) -> Parabola:
    below, at, above = _log_binomial(link, cells, latent[:, None] + DIFFERENCE * np.array([-1, 0, 1])).T
    return Parabola((above - below) / (2 * DIFFERENCE), np.maximum(2 * at - below - above, 0) / DIFFERENCE**2)


def _parabolas(data: Observations, model: Model, expected: Floats, binomials: Parabola, latent: Floats) -> Parabola:
    """Each observation's log-likelihood as a function of its expected latent value, as (years, sectors)."""
    slope = np.zeros(expected.shape)
    curvature = np.zeros(expected.shape)

    cells = data.exact
    distance, deviation = _distance(model, cells, expected)
    slope[cells.year, cells.sector] = distance / deviation
    curvature[cells.year, cells.sector] = 1 / deviation**2

    cells = data.censored
    distance, deviation = _distance(model, cells, expected)
    hazard = log_ndtr_slope(distance)
    slope[cells.year, cells.sector] = -hazard / deviation
    curvature[cells.year, cells.sector] = hazard * (hazard + distance) / deviation**2

    cells = data.counted
    widening = 1 + binomials.curvature * model.own_deviation[cells.sector] ** 2
    offset = expected[cells.year, cells.sector, 0] - latent
    slope[cells.year, cells.sector, 0] = (binomials.slope - binomials.curvature * offset) / widening
    curvature[cells.year, cells.sector, 0] = binomials.curvature / widening
    return Parabola(slope[:, :, 0], curvature[:, :, 0])
