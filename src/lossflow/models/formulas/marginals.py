"""Positive factors as increasing functions of standard normals.

With every source of systematic risk written this way, one importance sampler serves all engines.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import nearest_correlation
from lossflow.models.formulas import latent
from lossflow.models.formulas.severity import SeverityFactor

STEP = 1 / 512
# A normal passes ±10 with probability 1e-23. Linear interpolation of the logarithm at this step errs by
# about 1e-6 of the value.
NORMALS: Floats = np.linspace(-10, 10, 20 * 512 + 1)
WEIGHTS = special.softmax(-(NORMALS**2) / 2)
HERMITE_TERMS = 120


@dataclass(frozen=True, eq=False)
class Marginals:
    """Row k of `logs` is the logarithm of factor k at NORMALS."""

    logs: Floats

    @classmethod
    def of(cls, factors: Sequence[SeverityFactor]) -> Marginals:
        values = {f: f.from_normal(NORMALS) if f.variance > 1e-12 else np.ones(len(NORMALS)) for f in set(factors)}
        return cls(np.log(np.maximum([values[factor] for factor in factors], 1e-300)))

    def __call__(self, normals: Floats) -> Floats:
        position = np.clip((normals - NORMALS[0]) / STEP, 0, len(NORMALS) - 1.001)
        lower = position.astype(np.int64)
        rows = np.arange(len(self.logs))
        low, high = self.logs[rows, lower], self.logs[rows, lower + 1]
        return np.asarray(np.exp(low + (position - lower) * (high - low)))

    def normal_correlation(self, target: Floats) -> tuple[Floats, float]:
        """The normals' correlation that gives the factors the `target`, and the largest miss.

        By Mehler's formula the factors' correlation is a power series in that of the normals.
        """
        values = np.exp(self.logs)
        weighted = (values - (values * WEIGHTS).sum(axis=1, keepdims=True)) * WEIGHTS
        previous, hermite, columns = np.ones(len(NORMALS)), NORMALS, []
        for degree in range(1, HERMITE_TERMS + 1):
            columns.append((weighted * hermite).sum(axis=1))
            previous, hermite = (hermite, (NORMALS * hermite - math.sqrt(degree) * previous) / math.sqrt(degree + 1))
        terms = np.array(columns)
        norm = np.sqrt((terms**2).sum(axis=0))
        random = np.outer(norm > 1e-9, norm > 1e-9) & ~np.eye(len(norm), dtype=bool)
        terms /= np.maximum(norm, 1e-9)
        series = terms[:, :, None] * terms[:, None, :]

        def achieved(normal: Floats) -> Floats:
            return np.asarray(normal * np.polynomial.polynomial.polyval(normal, series, tensor=False))

        normal = np.zeros_like(target)
        for halving in range(1, 41):
            normal += np.sign(target - achieved(normal)) / 2**halving
        normal = nearest_correlation(np.where(random, normal, np.eye(len(norm))))
        return normal, float(np.abs(achieved(normal) - target).max(where=random, initial=0))


@dataclass(frozen=True, eq=False)
class Mixing:
    """The common scale S of a normal variance mixture X = S·Z (Frey et al., eq. 4)."""

    scale: Marginals | None
    threshold: Callable[[Floats], Floats]

    def nodes(self) -> tuple[Floats, Floats]:
        """Values of S and their probabilities, for integrals over it."""
        if self.scale is None:
            return np.ones(1), np.ones(1)
        return np.exp(self.scale.logs[0, ::32]), WEIGHTS[::32] / WEIGHTS[::32].sum()


GAUSSIAN = Mixing(None, latent.threshold)


def student_t(df: float) -> Mixing:
    """S = √(ν/W) with W chi-squared: Frey et al., eq. 5."""
    chi_squared_over_df = SeverityFactor(2 / df, "gamma").from_normal(-NORMALS)
    return Mixing(Marginals(-0.5 * np.log(chi_squared_over_df)[None]), lambda pd: latent.threshold(pd, df))


def hyperbolic(shape: float) -> Mixing:
    """S² is generalised inverse Gaussian with λ = 1 and √(χψ) = `shape`, scaled to mean 1."""
    reach = math.acosh(1 + 75 / shape)
    edges = np.linspace(-reach, reach, 200_001)
    middle = (edges[1:] + edges[:-1]) / 2
    mass = special.softmax(middle - shape * np.cosh(middle))
    below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[::-1][1:]
    scores = np.where(below < 0.5, special.ndtri(np.minimum(below, 1)), -special.ndtri(np.minimum(above, 1)))
    log_variance = np.interp(NORMALS, scores, edges[1:-1]) - math.log((mass * np.exp(middle)).sum())
    scale = Marginals(log_variance[None] / 2)
    values, probabilities = Mixing(scale, latent.threshold).nodes()
    depth = np.sinh(np.linspace(0, math.asinh(60), 6000))
    probit = special.ndtri((special.ndtr(-depth[:, None] / values) * probabilities).sum(axis=1))

    def threshold(pd: Floats) -> Floats:
        normal = special.ndtri(pd)
        return np.asarray(np.sign(normal) * np.interp(np.abs(normal), -probit, depth))

    return Mixing(scale, threshold)
