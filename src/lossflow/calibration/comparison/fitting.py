"""The maximum of one family's likelihood over all sectors' parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lossflow.calibration.comparison.families import Family
from lossflow.calibration.comparison.integration import Integral, Peak, first_peak, integral, log_sum
from lossflow.calibration.comparison.observations import Observations
from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats

# The search works in rough standard errors. It ends when no slope passes `gtol`, which leaves about 0.01 to gain.
SEARCH_OPTIONS = {"gtol": 0.03, "ftol": 1e-9, "maxiter": 150, "maxcor": 30, "maxls": 8}
# Latent values are probits, so no history needs a parameter beyond this.
WIDEST = 8.0
# A sector's own deviation is at least this share of its probits'. Two sectors that move as one would otherwise have
# a density without a maximum.
LEAST_OWN_SHARE = 0.07
PARAMETER_DIFFERENCE = 1e-6
# The maximum is valued once with more nodes than the search can afford. With few sectors a year of no default
# leaves an edge and not a peak, which takes more still.
FINAL_NODES = 11
FINAL_NODES_FOR_FEW = 31
FEW_SECTORS = 2
# The likelihood is even in each deviation, so a search that starts at 0 stays there. None starts under this share.
LEAST_START = 0.3


@dataclass(frozen=True)
class Fit:
    """A family's parameters as `Family.model` takes them, and the log-likelihood of each year there."""

    family: Family
    by_sector: Floats
    normal_part: float
    peak: Peak
    by_year: Floats

    @property
    def log_likelihood(self) -> float:
        return float(self.by_year.sum())


def fit_probit_normal(data: Observations) -> Fit:
    """The better of two searches: from sectors that differ in their loading on one factor, and from two groups."""
    centre = np.nanmean(data.probits, axis=0)
    deviations = np.nan_to_num(data.probits - centre)
    spread = np.nanstd(data.probits, axis=0)
    typical = float(np.median(spread) / max(np.abs(centre).mean(), 1))
    # Each principal component's loadings. Their sign is arbitrary, and without effect.
    _, sizes, directions = np.linalg.svd(deviations / spread, full_matrices=False)
    components = spread * directions * sizes[:, None] / math.sqrt(len(deviations))
    starts = zip(components, (LEAST_START, 2 * LEAST_START), strict=False)
    fits = [
        _maximise(data, Family(), np.stack([centre, loading * 0.8, spread / 2]), share * typical, first_peak(data))
        for loading, share in starts
    ]
    return max(fits, key=lambda fit: fit.log_likelihood)


def fit_from(data: Observations, family: Family, start: Fit) -> Fit:
    """Another family's maximum, from the parameters that keep the variances of `start` as far as they can."""
    centre, loading, own = start.by_sector
    spread = np.nanstd(data.probits, axis=0)
    left_for_normal = start.normal_part**2 + start.family.shock_deviation**2 - family.shock_deviation**2
    normal_part = max(math.sqrt(max(left_for_normal, 0)), LEAST_START * family.shock_deviation)
    least = LEAST_START**2 * spread
    loading = np.copysign(np.sqrt(np.maximum(loading**2 + centre**2 * min(left_for_normal, 0), 0)), loading)
    loading = np.where(np.abs(loading) > least, loading, np.copysign(least, start.by_sector[1]))
    return _maximise(data, family, np.stack([centre, loading, np.maximum(np.abs(own), least)]), normal_part, start.peak)


def year_log_likelihoods(nodes: Integral) -> Floats:
    return log_sum(nodes.given_factors(nodes.model).sum(axis=1) + nodes.log_weights, axis=1)


def _maximise(data: Observations, family: Family, by_sector: Floats, normal_part: float, peak: Peak) -> Fit:
    errors = np.nanstd(data.probits, axis=0) / np.sqrt(np.isfinite(data.probits).sum(axis=0))
    unit = np.append(np.outer([0.7, 0.7, 0.5], errors), np.median(errors) / 2)

    def parameters(point: Floats) -> tuple[Floats, float]:
        values = point * unit
        return values[:-1].reshape(by_sector.shape), float(values[-1])

    def loss(point: Floats) -> tuple[float, Floats]:
        nonlocal peak
        nodes = integral(data, family.model(*parameters(point)), peak)
        peak = nodes.peak
        value, gradient = _value_and_gradient(nodes, family, *parameters(point))
        return -value, -gradient * unit

    lowest = np.full(by_sector.shape, -WIDEST)
    lowest[2] = LEAST_OWN_SHARE * np.nanstd(data.probits, axis=0)
    # One side of one parameter stays open, since in a closed box the search's first step has no limit.
    bounds = optimize.Bounds(np.append(lowest, -np.inf) / unit, WIDEST / unit)
    start = np.clip(np.append(by_sector, normal_part) / unit, bounds.lb, bounds.ub)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=SEARCH_OPTIONS)
    final_nodes = FINAL_NODES if len(errors) > FEW_SECTORS else FINAL_NODES_FOR_FEW
    nodes = integral(data, family.model(*parameters(found.x)), peak, final_nodes)
    by_year = year_log_likelihoods(nodes)
    if not np.isfinite(by_year).all():
        raise NumericalError("The likelihood has no clear maximum.")
    return Fit(family, *parameters(found.x), nodes.peak, by_year)


def _value_and_gradient(nodes: Integral, family: Family, by_sector: Floats, normal_part: float) -> tuple[float, Floats]:
    """The gradient is the mean, given the data, of that at known factors (Fisher's identity).

    At known factors a sector's terms depend on no other sector's parameters, so one difference serves all sectors.
    """
    terms = nodes.given_factors(nodes.model)
    joint = terms.sum(axis=1) + nodes.log_weights
    by_year = log_sum(joint, axis=1)
    posterior = np.exp(joint - by_year[:, None])

    def slopes(changed: Floats, changed_normal_part: float) -> Floats:
        change = nodes.given_factors(family.model(changed, changed_normal_part)) - terms
        return np.asarray(np.einsum("ykn,yn->k", change, posterior) / PARAMETER_DIFFERENCE)

    of_sectors = [slopes(by_sector + PARAMETER_DIFFERENCE * row[:, None], normal_part) for row in np.eye(3)]
    of_normal_part = slopes(by_sector, normal_part + PARAMETER_DIFFERENCE).sum()
    return float(by_year.sum()), np.append(of_sectors, of_normal_part)
