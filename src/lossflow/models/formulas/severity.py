"""The systematic severity factor Λ of Kurth et al. 3.2: positive, with mean 1 and deviation δ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import ALL_COLLATERAL, Parameters


@dataclass(frozen=True)
class SeverityFactor:
    """A lognormal, a gamma, or a beta on [0, `maximum`]."""

    variance: float
    family: str = "lognormal"
    maximum: float = 2.0

    @property
    def _log_deviation(self) -> float:
        return math.sqrt(math.log1p(self.variance))

    @property
    def _beta_shapes(self) -> tuple[float, float]:
        total = (self.maximum - 1) / self.variance - 1
        if total <= 0:
            raise InputError(
                f"no beta factor up to {self.maximum:g} has the volatility {math.sqrt(self.variance):.3g}",
                "Raise the collateral's `maximum`, or choose another family",
            )
        return total / self.maximum, total * (1 - 1 / self.maximum)

    def partial_moment(self, x: Floats, order: int) -> Floats:
        """E[Λ^order; Λ ≤ x] for order 0 (the distribution function) or 1."""
        if self.family == "gamma":
            return np.asarray(special.gammainc(1 / self.variance + order, x / self.variance))
        if self.family == "beta":
            a, b = self._beta_shapes
            return np.asarray(special.betainc(a + order, b, np.minimum(x / self.maximum, 1)))
        s = self._log_deviation
        return np.asarray(special.ndtr(np.log(np.maximum(x, 1e-300)) / s + s * (0.5 - order)))

    def from_normal(self, z: Floats) -> Floats:
        """The quantile at the probability Φ(z), accurate in both tails."""
        tail = special.ndtr(-np.abs(z))
        if self.family == "gamma":
            shape = 1 / self.variance
            low, high = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
            return np.asarray(np.where(z < 0, low, high) / shape)
        if self.family == "beta":
            low, high = special.betaincinv(*self._beta_shapes, tail), special.betainccinv(*self._beta_shapes, tail)
            return np.asarray(np.where(z < 0, low, high) * self.maximum)
        return np.exp(self._log_deviation * z - self._log_deviation**2 / 2)


def with_catch_all_collateral(book: Book, parameters: Parameters) -> Book:
    """A collateral type called `all` takes every loan whose own type the parameters do not list."""
    listed = set(map(name_key, parameters.collateral))
    if ALL_COLLATERAL not in listed:
        return book
    given = book.loans.collateral if book.loans.collateral is not None else np.full(len(book.loans.ead), -1)
    names = [name if name_key(name) in listed else ALL_COLLATERAL for name in (*book.collateral_types, ALL_COLLATERAL)]
    types, renumbered = np.unique(names, return_inverse=True)
    loans = replace(book.loans, collateral=renumbered[given])
    return replace(book, loans=loans, collateral_types=tuple(types.tolist()))


def has_collateral_risk(book: Book, parameters: Parameters) -> bool:
    return bool(parameters.collateral and book.collateral_types)
