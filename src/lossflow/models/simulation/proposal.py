"""Importance sampling: a mixture of shifted normals, fitted to the tail by the cross-entropy method.

Component j has the probability π_j and the mean μ_j. At the normals z, the mixture's density over the true one is

    Σ_j π_j · exp(μ_j·z − |μ_j|² / 2),

and a scenario's weight is its inverse. One component stays unshifted, so no weight exceeds 1 / UNSHIFTED_SHARE.
A direction that the fit misses is therefore still sampled, and the estimate is unbiased whatever the fit.
The safeguards of the fit are lossflow's own, and their constants are tuning choices that affect only precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.compiled import multiply
from lossflow.models.simulation.sample import BLOCK

# More bounds the weights tighter and serves the mean and UL; less leaves more scenarios for the tail.
UNSHIFTED_SHARE = 0.25
# This part of the shifted scenarios is spread evenly, so that no component dies out: a direction that the pilot
# saw little of may still hold part of the tail.
EVEN_SHARE = 0.2
# With fewer scenarios in the tail than this, a fit would be mostly noise, and the proposal stays as it is.
FEWEST_TAIL_SCENARIOS = 20
# Steps of expectation-maximisation on one sample. More would follow that sample more closely, noise included.
FITTING_STEPS = 3
# The target is flattened until it is worth this many equal scenarios. More gives steadier shifts that aim less deep.
LEAST_EFFECTIVE_SAMPLE = 60
# Each flattening raises the weights to this power. After the last the power is about 0.01, and they are nearly equal.
FLATTENING_POWER = 0.8
MOST_FLATTENINGS = 20
# Keeps a uniform off 0 and 1, whose normal quantiles are infinite. It is about the spacing of doubles below 1.
UNIFORM_MARGIN = 1e-16
# A floor for divisors, which turns 0 / 0 into 0.
SMALLEST_DIVISOR = 1e-300
# Directions whose mean squared distance from the downturn is below this differ from it by rounding.
PARALLEL = 1e-12


@dataclass(frozen=True, eq=False)
class Proposal:
    """The distribution from which the normals are drawn. Component 0 is the unshifted one.

    Attributes
    ----------
    shares
        π, by component.
    shifts
        μ, as components × normals.
    axes
        Components × normals: the unit vector along which each component is stratified.
    """

    shares: Floats
    shifts: Floats
    axes: Floats

    @classmethod
    def around(cls, shifts: Floats, shares: Floats) -> Proposal:
        """The unshifted component, and one at each of `shifts` in proportion to `shares`."""
        shifts = np.vstack([np.zeros(shifts.shape[1]), shifts])
        shares = np.append(UNSHIFTED_SHARE, (1 - UNSHIFTED_SHARE) * shares / shares.sum())
        # The loss varies most along a component's shift. The unshifted one takes the mean shift, and one
        # that is still without a direction takes the first normal.
        axes = shifts.copy()
        axes[0] = (shares[:, None] * shifts).sum(axis=0)
        axes[~axes.any(axis=1), 0] = 1
        lengths = np.sqrt((axes**2).sum(axis=1, keepdims=True))
        return cls(shares, shifts, axes / lengths)

    def with_last_shift_scaled(self, factor: float) -> Proposal:
        shifts = self.shifts[1:].copy()
        shifts[:, -1] *= factor
        return Proposal.around(shifts, self.shares[1:])

    def draw(self, rng: np.random.Generator, scenarios: int) -> tuple[Floats, Floats]:
        """The normals, as scenarios × normals, and the scenarios' weights.

        Each block has one uniform in each of BLOCK equal strata. Where it falls among the shares picks the
        component, and where it falls within that share gives the normal along the component's axis.
        """
        stratum = np.arange(scenarios) % BLOCK
        uniform = (stratum + rng.random(scenarios)) / BLOCK
        share_starts = np.cumsum(self.shares) - self.shares
        component = np.searchsorted(share_starts, uniform, side="right") - 1
        within_share = (uniform - share_starts[component]) / self.shares[component]
        stratified_along_axis = special.ndtri(np.clip(within_share, UNIFORM_MARGIN, 1 - UNIFORM_MARGIN))

        normals = rng.standard_normal((scenarios, self.shifts.shape[1]))
        axes = self.axes[component]
        drawn_along_axis = np.einsum("ij,ij->i", normals, axes)
        normals += axes * (stratified_along_axis - drawn_along_axis)[:, None] + self.shifts[component]
        return normals, 1 / _density_ratios(normals, self.shifts, self.shares).sum(axis=1)

    def refitted(self, normals: Floats, target: Floats, directions: Floats) -> Proposal:
        """Move the shifted components towards the scenarios that `target` weights, by expectation-maximisation.

        `normals` is scenarios × normals. `target` is by scenario, and 0 outside the tail. `directions` are those along
        which the components began, the downturn first.
        """
        in_tail = target > 0
        if in_tail.sum() < FEWEST_TAIL_SCENARIOS:
            return self
        normals = normals[in_tail]
        target = _flattened(target[in_tail])
        tail_centre = _shrunk(multiply(target[None], normals), (target**2).sum())

        shifts = self.shifts[1:]
        shares = self.shares[1:] / self.shares[1:].sum()
        for _ in range(FITTING_STEPS):
            # Expectation: divide each scenario's target among the components, by their densities there.
            membership = _density_ratios(normals, shifts, shares)
            membership *= (target / membership.sum(axis=1))[:, None]
            share_of_target = membership.sum(axis=0)
            variance_of_share = (membership**2).sum(axis=0)
            # Maximisation: each component moves to the weighted mean of its scenarios.
            membership /= np.maximum(share_of_target, SMALLEST_DIVISOR)
            means = multiply(membership.T, normals)
            variance_of_mean = (membership**2).sum(axis=0)
            # A noisy mean falls back on the pattern of them all, on where it was, or on the tail's centre.
            pattern = _pattern(means, share_of_target, directions)
            fallback = _nearer(means, pattern, _nearer(means, self.shifts[1:], tail_centre))
            shifts = fallback + _shrunk(means - fallback, variance_of_mean)
            shares = (1 - EVEN_SHARE) * _evened(share_of_target, variance_of_share) + EVEN_SHARE / len(shares)
        return Proposal.around(shifts, shares)


def _pattern(means: Floats, shares: Floats, directions: Floats) -> Floats:
    """a·downturn + b·(the component's own direction), with one a and b by least squares for all but the first.

    Among many independent sectors the tail is a mild downturn with one sector far out. No component has the scenarios
    to find that alone. The first keeps its own distance along the downturn.
    """
    downturn = directions[0]
    along = np.einsum("cn,n->c", means, downturn)
    across = directions - np.einsum("cn,n->c", directions, downturn)[:, None] * downturn
    others = np.append(0, shares[1:])
    common = (others * along).sum() / max(others.sum(), SMALLEST_DIVISOR)
    own = np.einsum("c,cn,cn->", others, means, across) / max(np.einsum("c,cn,cn->", others, across, across), PARALLEL)
    pattern = common * downturn + own * across
    pattern[0] = along[0] * downturn
    return np.asarray(pattern)


def _evened(shares: Floats, variance: Floats) -> Floats:
    """All shares but the first, drawn to their mean as far as their noise explains their spread."""
    others = shares[1:]
    if not len(others):
        return shares
    spread = ((others - others.mean()) ** 2).sum()
    kept = max(1 - variance[1:].sum() / max(spread, SMALLEST_DIVISOR), 0)
    return np.append(shares[0], kept * others + (1 - kept) * others.mean())


def _density_ratios(normals: Floats, shifts: Floats, shares: Floats) -> Floats:
    """π_j · exp(μ_j·z − |μ_j|² / 2), as scenarios × components."""
    return np.asarray(shares * np.exp(multiply(normals, shifts.T) - (shifts**2).sum(axis=1) / 2))


def _nearer(points: Floats, first: Floats, second: Floats) -> Floats:
    """Row by row, whichever of `first` and `second` is nearer to the point."""
    to_first = ((points - first) ** 2).sum(axis=1, keepdims=True)
    to_second = ((points - second) ** 2).sum(axis=1, keepdims=True)
    return np.where(to_first <= to_second, first, second)


def _flattened(weights: Floats) -> Floats:
    """Flatten weights until enough scenarios count, so that a few lucky ones do not set the shifts.

    Weights that sum to 1 are worth 1 / Σ w² equal scenarios. A small sample need only be worth half its size.
    """
    enough = min(LEAST_EFFECTIVE_SAMPLE, len(weights) / 2)
    for _ in range(MOST_FLATTENINGS):
        weights = weights / weights.sum()
        if (weights**2).sum() * enough <= 1:
            break
        weights = weights**FLATTENING_POWER
    return np.asarray(weights / weights.sum())


def _shrunk(means: Floats, variance: Floats) -> Floats:
    """Shrinkage of the James-Stein kind: each row m times (1 − d·variance / |m|²)⁺, in d dimensions.

    `variance` is that of one coordinate, by row. It pays because noise of squared length e in a shift multiplies
    the second moment of the weights by exp(e).
    """
    dimensions = means.shape[1]
    squared_length = np.maximum((means**2).sum(axis=1), SMALLEST_DIVISOR)
    kept = np.maximum(1 - dimensions * variance / squared_length, 0)
    return np.asarray(means * kept[:, None])
