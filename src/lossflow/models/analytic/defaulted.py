"""The loss on loans that have already defaulted: Y = Σ_l ν_l·Λ_type(l), which is Kurth et al., eq. 7 with I_A = 1.

Its variance and its covariance with the performing loans are exact. Its distribution is lossflow's own reduction to
one factor, Y = fixed part + amount × Λ_Y, which is exact for one collateral type. The performing loans keep the
severity factor that they have without these loans, so that calm collateral on one side cannot dilute the other's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lossflow.models.analytic.claims import RecoveryRisk
from lossflow.models.analytic.euler import Contributions
from lossflow.models.analytic.moments import Variance, exposure_by_collateral
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.book import Book
from lossflow.models.core.parameters import Collateral, Parameters
from lossflow.models.core.results import Allocation, Curve, curve_points
from lossflow.models.formulas.marginals import Marginals
from lossflow.models.formulas.severity import SeverityFactor, main_collateral

# Collateral types that hedge each other exactly leave a variance of about 1e-16 of the squared exposure, by rounding.
NEGLIGIBLE_RELATIVE_VARIANCE = 1e-14
# A chart runs between these normal scores: from the first, to the second past that of the highest level.
CURVE_START = -4
CURVE_MARGIN = 0.6


@dataclass(frozen=True, eq=False)
class ByStatus:
    """A book's performing obligors, and those with PD 1. An array over both has the performing ones first."""

    performing: Book
    defaulted: Book
    is_defaulted: Bools

    @staticmethod
    def of(book: Book) -> ByStatus:
        is_defaulted = book.pd >= 1
        return ByStatus(book.select(~is_defaulted), book.select(is_defaulted), is_defaulted)

    def in_book_order(self, allocation: Allocation) -> Allocation:
        if not self.is_defaulted.any():
            return allocation
        place = np.argsort(np.argsort(self.is_defaulted, kind="stable"))
        return Allocation(allocation.unexpected_loss[place], allocation.var[:, place], allocation.es[:, place])


class DefaultedLoss:
    """The loss Y of a book of defaulted obligors, whose loans name collateral types.

    Attributes
    ----------
    covariance : array (obligors,)
        Each obligor's covariance with Y.
    variance : float
        Their sum.
    risk : RecoveryRisk or None
        The uncertain part of Y. None where collateral types hedge each other exactly.
    warnings : list of Note
    """

    def __init__(self, book: Book, parameters: Parameters) -> None:
        self._exposure = book.exposure
        self._by_type = exposure_by_collateral(book)[:, :-1]  # loans that name no type have no factor
        self._type_covariance = parameters.collateral_covariance(book.collateral_types)
        type_exposure = self._by_type.sum(axis=0)
        self._factor_covariance = self._type_covariance @ type_exposure  # Cov(Λ_r, Y)
        self.covariance: Floats = self._by_type @ self._factor_covariance
        self.variance = max(float(self.covariance.sum()), 0.0)
        types = parameters.collateral_factors(book.collateral_types)
        volatility = np.array([kind.severity_volatility for kind in types])
        main, self.warnings = main_collateral(types, type_exposure * volatility)
        self.risk = None
        if self.variance > NEGLIGIBLE_RELATIVE_VARIANCE * type_exposure.sum() ** 2:
            self.risk = _one_factor(main, volatility, type_exposure, self._factor_covariance)

    @property
    def fixed_part(self) -> float:
        """The part of the mean loss that no factor moves."""
        return float(self._exposure.sum()) - (self.risk.amount if self.risk else 0.0)

    def covariance_with(self, performing: Book) -> Floats:
        """Each performing obligor's covariance with Y: Σ_r p_i·ν_ir·Cov(Λ_r, Y)."""
        return np.asarray(performing.pd * (exposure_by_collateral(performing)[:, :-1] @ self._factor_covariance))

    def added_to(self, variance: Variance, performing: Book) -> Variance:
        """The `variance` of the performing obligors, with the defaulted ones after them. All of Y's is systematic."""
        of_performing = variance.systematic + self.covariance_with(performing)
        of_defaulted = self.covariance + self._covariance_with_loss_of(performing)
        return Variance(
            systematic=np.concatenate([of_performing, of_defaulted]),
            diversifiable=np.concatenate([variance.diversifiable, np.zeros_like(of_defaulted)]),
            poisson_excess=variance.poisson_excess,
        )

    def beside(self, performing: Book, severity: SeverityFactor | None) -> RecoveryRisk | None:
        """Y's factor, correlated with the performing loans' `severity` so that the two losses keep their covariance.

        That covariance is EL·Cov(Λ, Y). Where it needs a closer link than two such factors can have, they get the
        closest.
        """
        if self.risk is None or severity is None:
            return self.risk
        covariance_at_most = float(performing.expected_loss.sum()) * math.sqrt(severity.variance * self.variance)
        correlation = np.clip(self.covariance_with(performing).sum() / covariance_at_most, -1, 1)
        target = np.array([[1, correlation], [correlation, 1]])
        scores, _ = Marginals.of([severity, self.risk.factor]).normal_correlation(target)
        return replace(self.risk, score_correlation=float(scores[0, 1]))

    def contributions(self, of_factor: Contributions, performing: Book, of_performing: Contributions) -> Contributions:
        """The contributions of the performing obligors and then of the defaulted ones, as levels × obligors.

        `of_factor` is what the uncertain part of Y contributes, as levels × 1. Each defaulted obligor gets its own
        mean, and a share of the excess over Y's mean. To first order, the tail moves the collateral factors along
        their covariance with Y + k·L, where k is the performing loans' contribution over their expected loss. So
        the shares are in proportion to Cov(Y_i, Y + k·L). Where L hedges Y, those could sum to 0, and k is 0.
        """
        with_performing = self._covariance_with_loss_of(performing)
        if self.risk is None or with_performing.sum() < 0:
            with_performing = np.zeros_like(with_performing)
        by_measure = []
        for factor_part, performing_parts in zip(of_factor, of_performing, strict=True):
            tail_multiple = performing_parts.sum(axis=1, keepdims=True) / performing.expected_loss.sum()
            defaulted_parts = self._shared_out(factor_part, self.covariance + tail_multiple * with_performing)
            by_measure.append(np.hstack([performing_parts, defaulted_parts]))
        return Contributions(*by_measure)

    def _covariance_with_loss_of(self, performing: Book) -> Floats:
        """Each defaulted obligor's covariance with the performing loans' loss L."""
        expected_loss_by_type = performing.pd @ exposure_by_collateral(performing)[:, :-1]
        return np.asarray(self._by_type @ (self._type_covariance @ expected_loss_by_type))

    def _shared_out(self, of_factor: Floats, weights: Floats) -> Floats:
        """Levels × obligors: each one's mean, and its share by `weights` of what `of_factor` adds to Y's mean."""
        if self.risk is None:
            return np.tile(self._exposure, (len(of_factor), 1))
        share = weights / weights.sum(axis=-1, keepdims=True)
        return np.asarray(self._exposure + (of_factor - self.risk.amount) * share)

    def allocation_alone(self, levels: Sequence[float]) -> Allocation:
        """The contributions where Y is the whole loss. Its uncertain part has the VaR a·q and the ES a·E[Λ | Λ > q]."""
        level = np.array(levels)[:, None]
        if self.risk is None:
            certain = np.tile(self._exposure, (len(levels), 1))
            return Allocation(np.zeros_like(self._exposure), var=certain, es=certain)
        factor = self.risk.factor
        quantile = factor.from_normal(special.ndtri(level))
        # By the shortfall below the quantile, which stays right where a beta's quantile rounds to its maximum.
        shortfall = quantile * factor.partial_moment(quantile, 0) - factor.partial_moment(quantile, 1)
        mean_beyond = quantile + np.maximum(1 - quantile + shortfall, 0) / (1 - level)
        return Allocation(
            unexpected_loss=self.covariance / math.sqrt(self.variance),
            var=self._shared_out(self.risk.amount * quantile, self.covariance),
            es=self._shared_out(self.risk.amount * mean_beyond, self.covariance),
        )

    def curve_alone(self, highest_level: float) -> Curve:
        """P(Y > loss)."""
        if self.risk is None:
            return Curve(np.array([self.fixed_part]), np.zeros(1))
        scores = curve_points(CURVE_START, float(special.ndtri(highest_level)) + CURVE_MARGIN)
        return Curve(self.fixed_part + self.risk.amount * self.risk.factor.from_normal(scores), special.ndtr(-scores))


def _one_factor(main: Collateral, type_volatility: Floats, exposure: Floats, factor_covariance: Floats) -> RecoveryRisk:
    """The amount a and the factor that keep Y's variance and, to leading order in δ, a lognormal Y's skewness.

    With the exposures D_r by type and c_r = Cov(Λ_r, Y), that third moment is 3·Σ D_r·c_r². One factor has
    3·Var(Y)² / a, so its volatility is √Var(Y) / a = Σ D_r·c_r² / Var(Y)^1.5. A large, calm type thus joins the
    fixed part, where it would otherwise flatten the skew of a volatile one.

    The factor takes the family of the `main` type.
    """
    variance = float(exposure @ factor_covariance)
    matched_volatility = float(exposure @ factor_covariance**2) / variance**1.5
    # Only types that hedge each other can match a volatility above all of their own.
    volatility = min(matched_volatility, float(type_volatility[exposure > 0].max()))
    if main.family == "beta" and volatility**2 >= main.maximum - 1:
        volatility = main.severity_volatility  # no beta up to that maximum has the matched one
    return RecoveryRisk(math.sqrt(variance) / volatility, SeverityFactor(volatility**2, main.family, main.maximum))
