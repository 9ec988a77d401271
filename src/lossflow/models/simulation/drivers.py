"""From independent standard normals to the state of the economy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import is_valid, matrix_root, to_correlation
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas.marginals import Marginals
from lossflow.models.formulas.severity import SeverityFactor
from lossflow.models.simulation.compiled import multiply
from lossflow.models.simulation.kernel import Economy

MOST_DIRECTIONS = 40


@dataclass(frozen=True, eq=False)
class Drivers:
    """The normals are, in order, those of the default factors, of the common scale, and of collateral.

    `root` (factors × normals) correlates the default factors, and `importance` says how much the book
    depends on each. `severity_root` spans all the normals, so collateral can follow defaults.
    """

    root: Floats
    importance: Floats
    factor_marginals: Marginals | None = None
    scale: Marginals | None = None
    severity_root: Floats | None = None
    severity_marginals: Marginals | None = None

    @property
    def dimensions(self) -> int:
        if self.severity_root is not None:
            return int(self.severity_root.shape[1])
        return int(self.root.shape[1]) + (self.scale is not None)

    @property
    def may_move_the_mean(self) -> bool:
        """A PD capped at 1, or collateral that follows defaults, moves the mean off Σ PD·EAD·LGD."""
        follows = self.severity_root is not None and self.severity_root[:, : self.root.shape[1]].any()
        return bool(follows) or self.factor_marginals is not None

    def downturn(self) -> Floats:
        """The unit vector of normals along which the default factors raise this book's loss fastest."""
        direction = np.zeros(self.dimensions)
        direction[: self.root.shape[1]] = (self.importance[:, None] * self.root).sum(axis=0)
        if not np.abs(direction).max() > 1e-12 * np.abs(self.importance).max():
            return np.eye(1, self.dimensions).ravel()
        return np.asarray(direction / np.sqrt((direction**2).sum()))

    def directions(self) -> Floats:
        """Where to look for the tail first: the downturn, the scale, and the weightiest factors."""
        rank = self.root.shape[1]
        heaviest = np.argsort(-np.abs(self.importance), kind="stable")[:MOST_DIRECTIONS]
        factors = np.pad(self.root[heaviest], ((0, 0), (0, self.dimensions - rank)))
        found = [self.downturn(), *(factors * np.where(self.importance[heaviest] < 0, -1, 1)[:, None])]
        if self.scale is not None:
            scale = np.eye(self.dimensions)[rank]
            found += [scale, (scale + found[0]) / np.sqrt(2)]
        return np.array(found)

    def economy(self, normals: Floats) -> Economy:
        rank = self.root.shape[1]
        factor = multiply(normals[:, :rank], self.root.T)
        if self.factor_marginals is not None:
            factor = self.factor_marginals(factor)
        shock = np.ones(len(normals)) if self.scale is None else 1 / self.scale(normals[:, rank, None])[:, 0]
        # The last column serves loans without collateral.
        severity = np.ones((len(normals), 1))
        if self.severity_root is not None and self.severity_marginals is not None:
            severity = np.hstack([self.severity_marginals(multiply(normals, self.severity_root.T)), severity])
        return Economy(np.ascontiguousarray(factor), shock, severity)

    def with_collateral(self, book: Book, parameters: Parameters) -> tuple[Drivers, float]:
        """Add the collateral factors. Also returns the largest miss of their correlations."""
        types = parameters.collateral_factors(book.collateral_types)
        marginals = Marginals.of([SeverityFactor(t.severity_volatility**2, t.family, t.maximum) for t in types])
        target = to_correlation(parameters.collateral_covariance(book.collateral_types))
        correlation, miss = marginals.normal_correlation(target)
        dependence = np.array([t.default_dependence if t.severity_volatility else 0.0 for t in types])
        own = correlation - np.outer(dependence, dependence)
        if not is_valid(own):
            raise InputError(
                "collateral types that follow defaults this closely cannot be as little correlated as stated",
                "Raise collateral_correlation or lower default_dependence",
            )
        root = np.hstack([np.outer(dependence, self.downturn()), matrix_root(own)])
        return replace(self, severity_root=root, severity_marginals=marginals), miss
