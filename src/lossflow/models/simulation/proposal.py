"""Importance sampling: a mixture of shifted normals, fitted to the tail by the cross-entropy method.

One component stays unshifted, so no weight exceeds 1 / UNSHIFTED. A direction that the fit misses is
therefore still sampled, and the estimate is unbiased whatever the fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.simulation.compiled import multiply

# Each block of scenarios is stratified on its own, so blocks are independent and give honest errors.
BLOCK = 200
UNSHIFTED = 0.25
EVEN_SHARE = 0.2
LEAST_EFFECTIVE_SAMPLE = 60


@dataclass(frozen=True, eq=False)
class Proposal:
    """Component j has probability `shares[j]` and mean `shifts[j]`, and is stratified along `axes[j]`."""

    shares: Floats
    shifts: Floats
    axes: Floats

    @classmethod
    def around(cls, shifts: Floats, shares: Floats) -> Proposal:
        shifts = np.vstack([np.zeros(shifts.shape[1]), shifts])
        shares = np.append(UNSHIFTED, (1 - UNSHIFTED) * shares / shares.sum())
        axes = shifts.copy()
        axes[0] = (shares[:, None] * shifts).sum(axis=0)
        axes[~axes.any(axis=1), 0] = 1
        return cls(shares, shifts, axes / np.sqrt((axes**2).sum(axis=1, keepdims=True)))

    def draw(self, rng: np.random.Generator, scenarios: int) -> tuple[Floats, Floats]:
        """Normals and their likelihood ratios. One stratified uniform picks both component and depth."""
        uniform = (np.arange(scenarios) % BLOCK + rng.random(scenarios)) / BLOCK
        starts = np.cumsum(self.shares) - self.shares
        component = np.searchsorted(starts, uniform, side="right") - 1
        depth = special.ndtri(np.clip((uniform - starts[component]) / self.shares[component], 1e-16, 1 - 1e-16))
        normals = rng.standard_normal((scenarios, self.shifts.shape[1]))
        axes = self.axes[component]
        normals += axes * (depth - np.einsum("ij,ij->i", normals, axes))[:, None] + self.shifts[component]
        return normals, 1 / _density_ratios(normals, self.shifts, self.shares).sum(axis=1)

    def refitted(self, normals: Floats, target: Floats) -> Proposal:
        """Move the components towards the scenarios that `target` weights, by expectation-maximisation."""
        normals, target = normals[target > 0], _tempered(target[target > 0])
        if len(target) < 20:
            return self
        shifts, shares = self.shifts[1:], self.shares[1:]
        centre = _shrunk(multiply(target[None], normals), (target**2).sum())
        for _ in range(3):
            membership = _density_ratios(normals, shifts, shares)
            membership *= (target / membership.sum(axis=1))[:, None]
            found = membership.sum(axis=0)
            membership /= np.maximum(found, 1e-300)
            means, noise = multiply(membership.T, normals), (membership**2).sum(axis=0)
            # A noisy mean falls back on where the component was, or on the tail's centre if that is nearer.
            distances = [((means - anchor) ** 2).sum(axis=1, keepdims=True) for anchor in (self.shifts[1:], centre)]
            anchor = np.where(distances[0] <= distances[1], self.shifts[1:], centre)
            shifts = anchor + _shrunk(means - anchor, noise)
            # No component dies out: a direction that this pilot saw little of may still hold part of the tail.
            shares = (1 - EVEN_SHARE) * found + EVEN_SHARE / len(found)
        return Proposal.around(shifts, shares)


def _density_ratios(normals: Floats, shifts: Floats, shares: Floats) -> Floats:
    return np.asarray(shares * np.exp(multiply(normals, shifts.T) - (shifts**2).sum(axis=1) / 2))


def _tempered(weights: Floats) -> Floats:
    """Flatten weights until enough scenarios count, so that a few lucky ones do not set the shifts."""
    for _ in range(20):
        weights = weights / weights.sum()
        if (weights**2).sum() * min(LEAST_EFFECTIVE_SAMPLE, len(weights) / 2) <= 1:
            break
        weights = weights**0.8
    return np.asarray(weights / weights.sum())


def _shrunk(means: Floats, noise: Floats) -> Floats:
    """James-Stein shrinkage. Noise of squared length e in a shift multiplies the variance by exp(e)."""
    length = np.maximum((means**2).sum(axis=1), 1e-300)
    return np.asarray(means * np.maximum(1 - means.shape[1] * noise / length, 0)[:, None])
