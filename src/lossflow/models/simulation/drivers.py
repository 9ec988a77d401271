"""From independent standard normals to the state of the economy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import EIGENVALUE_TOLERANCE, is_valid, matrix_root, to_correlation
from lossflow.models.core.parameters import Parameters, look_up
from lossflow.models.formulas.marginals import Marginals, MatchedCorrelation
from lossflow.models.formulas.severity import SeverityFactor
from lossflow.models.scenarios.conditioning import GivenGammas, GivenScores
from lossflow.models.simulation.compiled import multiply

# So many factors get a direction of their own. Each adds a component to the density of every scenario, and shares
# the pilot's scenarios with the others.
MOST_DIRECTIONS = 200
# A downturn this much shorter than the largest importance is what rounding left of factors that cancel.
NEGLIGIBLE_DOWNTURN = 1e-12
# Skewed factors cannot have every correlation. A miss draws a warning once it shows in the second decimal.
NOTABLE_CORRELATION_MISS = 0.01


class Economy(NamedTuple):
    """The systematic state, with one row for each scenario.

    Attributes
    ----------
    factor
        Scenarios × default factors. High values bring defaults: a factor is a gamma sector's multiplier γ,
        or −Θ for the Θ of Frey et al., eq. 2.
    inverse_scale
        1 / S, for the common scale S of Frey et al., eq. 4. It is 1 in a model without one.
    severity
        Scenarios × (collateral types + 1): the multipliers Λ on losses. The last is 1, for loans without collateral.
    """

    factor: Floats
    inverse_scale: Floats
    severity: Floats

    def select(self, scenarios: Ints | slice) -> Economy:
        return Economy(self.factor[scenarios], self.inverse_scale[scenarios], self.severity[scenarios])


@dataclass(frozen=True, eq=False)
class Drivers:
    """All systematic risk, as a function of one vector of independent standard normals.

    The normals are, in order, those of the default factors, of the common scale, and of collateral.

    Attributes
    ----------
    root
        Default factors × their normals: a square root of the correlation of the factors' normal scores.
    importance
        By default factor: roughly how much the book's loss rises with it. Only the ratios matter.
    factor_marginals
        From the factors' normal scores to their values. None if the factors are normal.
    scale
        From its normal to the common scale S. None if the model has none.
    severity_root
        Collateral types × all the normals, so that collateral can follow defaults.
    severity_marginals
        From the normal scores of the collateral types to their factors Λ.
    factor_mean, severity_mean
        The means of the two kinds of score, where fixed factors have moved them from 0.
    scale_importance
        The same as `importance` for the scale's normal, where collateral is to follow the scale too.
    """

    root: Floats
    importance: Floats
    factor_marginals: Marginals | None = None
    scale: Marginals | None = None
    severity_root: Floats | None = None
    severity_marginals: Marginals | None = None
    factor_mean: Floats | None = None
    severity_mean: Floats | None = None
    scale_importance: float = 0.0

    @property
    def _factor_normals(self) -> int:
        """How many normals drive the default factors. It is also the index of the scale's normal."""
        return int(self.root.shape[1])

    @property
    def dimensions(self) -> int:
        """How many normals a scenario needs."""
        if self.severity_root is not None:
            return int(self.severity_root.shape[1])
        return self._factor_normals if self.scale is None else self._factor_normals + 1

    @property
    def collateral_types(self) -> int:
        """How many have a factor."""
        return 0 if self.severity_root is None else len(self.severity_root)

    @property
    def may_move_the_mean(self) -> bool:
        """A PD capped at 1, or collateral that follows defaults, moves the mean off Σ PD·EAD·LGD."""
        if self.factor_marginals is not None:
            return True
        if self.severity_mean is not None and self.severity_mean.any():
            return True
        default_normals = self._factor_normals + (self.scale is not None)
        return self.severity_root is not None and bool(self.severity_root[:, :default_normals].any())

    def downturn(self) -> Floats:
        """The unit vector of normals along which the default factors raise this book's loss fastest.

        It is proportional to rootᵀ · importance. Where that vanishes, the first normal stands in.
        """
        direction = np.zeros(self.dimensions)
        direction[: self._factor_normals] = (self.importance[:, None] * self.root).sum(axis=0)
        if np.abs(direction).max() > NEGLIGIBLE_DOWNTURN * np.abs(self.importance).max():
            return np.asarray(direction / np.sqrt((direction**2).sum()))
        return self._unit_vector(0)

    def _followed_by_collateral(self) -> Floats:
        """The downturn, turned towards a high scale as far as that has importance."""
        if not self.scale_importance:
            return self.downturn()
        direction = np.append((self.importance[:, None] * self.root).sum(axis=0), self.scale_importance)
        return np.asarray(direction / np.sqrt((direction**2).sum()))

    def directions(self) -> Floats:
        """Where to look for the tail first, as directions × normals.

        They are the `factor_directions` and, where there is a common scale, a high one alone and with the downturn.
        """
        directions = self.factor_directions()
        if self.scale is None:
            return directions
        return np.vstack([directions, self.high_scale(), (self.high_scale() + directions[0]) / np.sqrt(2)])

    def factor_directions(self) -> Floats:
        """The downturn, and the bad side of each of the weightiest factors."""
        downturn = self.downturn()
        by_importance = np.argsort(-np.abs(self.importance), kind="stable")
        is_random = np.count_nonzero(self.root, axis=1) > 0
        weightiest = by_importance[is_random[by_importance]][:MOST_DIRECTIONS]
        bad_side = np.where(self.importance[weightiest] < 0, -1, 1)
        along_factors = np.zeros((len(weightiest), self.dimensions))
        along_factors[:, : self._factor_normals] = self.root[weightiest]
        return np.vstack([downturn, along_factors * bad_side[:, None]])

    def high_scale(self) -> Floats:
        return self._unit_vector(self._factor_normals)

    def _unit_vector(self, normal: int) -> Floats:
        vector = np.zeros(self.dimensions)
        vector[normal] = 1
        return vector

    def economy(self, normals: Floats) -> Economy:
        """The economy at `normals`, which is scenarios × normals. Those past `dimensions` are the sampler's own."""
        scenarios = len(normals)
        factor = multiply(normals[:, : self._factor_normals], self.root.T)
        if self.factor_mean is not None:
            factor += self.factor_mean
        if self.factor_marginals is not None:
            factor = self.factor_marginals(factor)

        inverse_scale = np.ones(scenarios)
        if self.scale is not None:
            inverse_scale = 1 / self.scale(normals[:, self._factor_normals, None])[:, 0]

        severity = np.ones((scenarios, 1))
        if self.severity_root is not None and self.severity_marginals is not None:
            scores = multiply(normals[:, : self.dimensions], self.severity_root.T)
            if self.severity_mean is not None:
                scores += self.severity_mean
            severity = np.hstack([self.severity_marginals(scores), severity])
        return Economy(np.ascontiguousarray(factor), inverse_scale, severity)

    def with_collateral(self, book: Book, parameters: Parameters) -> tuple[Drivers, float]:
        """Add the collateral factors. Also returns the largest miss of their correlations.

        Kurth et al. (3.2) keep severity independent of defaults; the link is lossflow's own. Type r's normal score is
        d_r·(the normals along the downturn) + a part of its own, where d is `default_dependence`. For the scores to
        have the correlation C, the own parts must have the covariance C − d·dᵀ.
        """
        types = parameters.collateral_factors(book.collateral_types)
        marginals, (score_correlation, miss) = _severity_scores(parameters, book.collateral_types)
        dependence = np.array([kind.default_dependence if kind.severity_volatility else 0.0 for kind in types])
        own_covariance = score_correlation - np.outer(dependence, dependence)
        if not is_valid(own_covariance):
            own_covariance = _among_all_types(parameters, book.collateral_types) - np.outer(dependence, dependence)
        if not is_valid(own_covariance):
            raise InputError(
                "collateral types that follow defaults this closely cannot be as little correlated as stated",
                "Raise collateral_correlation or lower default_dependence",
            )
        root = np.hstack([np.outer(dependence, self._followed_by_collateral()), matrix_root(own_covariance)])
        return replace(self, severity_root=root, severity_marginals=marginals), miss

    def given(self, scores: GivenScores) -> Drivers:
        """The drivers when some factors' scores are fixed. Collateral must have been added before.

        Fixing them is a linear condition A·z = c on the factors' normals z. Given it, z is distributed as
        A⁺·c + (I − A⁺·A)·z, where A⁺ is the pseudo-inverse. That is put into every score that depends on z,
        so collateral that follows defaults moves with the fixed factors.
        """
        condition = self.root[scores.fixed]
        # A root's singular values are the roots of its matrix's eigenvalues.
        inverse = np.linalg.pinv(condition, rcond=np.sqrt(EIGENVALUE_TOLERANCE))
        normals_mean = inverse @ scores.mean[scores.fixed]
        projection = np.eye(self._factor_normals) - inverse @ condition
        # What rounding leaves of a fixed factor's row would count as a direction.
        root = self.root @ projection * scores.is_free[:, None]
        drivers = replace(self, root=root, factor_mean=scores.mean)
        if self.severity_root is None:
            return drivers
        on_factors, on_the_rest = np.hsplit(self.severity_root, [self._factor_normals])
        severity_root = np.hstack([on_factors @ projection, on_the_rest])
        return replace(drivers, severity_root=severity_root, severity_mean=on_factors @ normals_mean)

    def given_gammas(self, gammas: GivenGammas) -> Drivers:
        """The same for gamma sectors. Their conditional tables take standardised scores."""
        drivers = self.given(gammas.scores)
        deviation = np.where(gammas.scores.is_free, gammas.scores.deviation, 1)
        root = drivers.root / deviation[:, None]
        return replace(drivers, root=root, factor_mean=None, factor_marginals=gammas.marginals)


def _severity_scores(parameters: Parameters, names: Sequence[str]) -> tuple[Marginals, MatchedCorrelation]:
    """The collateral types' factors as functions of normal scores, and the correlation of those scores."""
    types = parameters.collateral_factors(names)
    factors = tuple(SeverityFactor(kind.severity_volatility**2, kind.family, kind.maximum) for kind in types)
    stated = to_correlation(parameters.collateral_covariance(names))
    return _matched(factors, tuple(map(tuple, stated)))


# What moved simulates dozens of books on the same two calibrations.
@lru_cache(maxsize=4)
def _matched(
    factors: tuple[SeverityFactor, ...], correlation: tuple[tuple[float, ...], ...]
) -> tuple[Marginals, MatchedCorrelation]:
    marginals = Marginals.of(factors)
    return marginals, marginals.normal_correlation(np.array(correlation))


def _among_all_types(parameters: Parameters, held: Sequence[str]) -> Floats:
    """The correlation of the `held` types' scores, when it is matched for all the parameters' types together.

    Where matching needs a repair, this differs a little from that of the held types alone. A calibration keeps its
    dependences valid for this one, since it cannot know which types a book will hold.
    """
    names = list(parameters.collateral)
    _, (correlation, _) = _severity_scores(parameters, names)
    positions = look_up({name: position for position, name in enumerate(names)}, held, "collateral type")
    return correlation[np.ix_(positions, positions)]
