"""The variance of CreditRisk+ with correlated sectors and severities, in closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats, sum_by
from lossflow.models.core.book import Book, quadratic_forms


@dataclass(frozen=True, eq=False)
class Variance:
    """Each obligor's covariance with the whole loss, in two parts; together they sum to UL².

    This is the Poisson form (Bürgisser et al., eqs. 12 and 15). Bernoulli defaults (Kurth et al., eqs. 2
    and 8) take `poisson_excess` off the diversifiable part.
    """

    systematic: Floats
    diversifiable: Floats
    poisson_excess: float

    @property
    def by_obligor(self) -> Floats:
        return self.systematic + self.diversifiable

    @property
    def total(self) -> float:
        return max(float(self.systematic.sum() + self.diversifiable.sum()), 0.0)

    def split(self) -> dict[str, dict[str, float]]:
        """UL and its parts in both forms. The parts add up in squares."""
        systematic, poisson = max(float(self.systematic.sum()), 0.0), float(self.diversifiable.sum())
        return {
            form: {
                "systematic": math.sqrt(systematic),
                "diversifiable": math.sqrt(diversifiable),
                "total": math.sqrt(systematic + diversifiable),
            }
            for form, diversifiable in (("poisson", poisson), ("bernoulli", max(poisson - self.poisson_excess, 0)))
        }


def exposure_by_collateral(book: Book) -> Floats:
    """Obligors × collateral types, with a last column for loans that name none."""
    types = len(book.collateral_types) + 1
    if book.loans.collateral is None:
        return book.exposure[:, None]
    cell = book.loans.obligor * types + book.loans.collateral % types
    return sum_by(cell, book.loans.exposure, len(book) * types).reshape(-1, types)


def own_lgd_variance(book: Book, loan_scale: Floats | float = 1.0) -> Floats:
    """The variance of each obligor's loss at default that its loans' independent LGDs cause."""
    if book.loans.lgd_volatility is None:
        return np.zeros(len(book))
    return book.by_obligor((book.loans.exposure * book.loans.lgd_volatility) ** 2 * loan_scale)


def loss_variance(book: Book, sectors: Floats, collateral: Floats | None = None) -> Variance:
    """The variance given the covariance matrices of the default factors and of the severity factors.

    With one sector and one collateral type the systematic part is (σ² + σ²δ² + δ²)·EL², Kurth et al.'s
    eq. 8. In general each pair of obligors adds p·p'·ν·ν'·[(1 + Cov γ)(1 + Cov Λ) − 1].
    """
    if collateral is None:
        exposure, severity = book.exposure[:, None], np.zeros((1, 1))
        own = own_lgd_variance(book)
    else:
        exposure, severity = exposure_by_collateral(book), np.pad(collateral, (0, 1))
        own = own_lgd_variance(book, 1 + np.diag(severity)[book.loans.collateral])
    expected = book.pd[:, None] * exposure
    pull = book.weights @ (sectors @ book.by_sector(expected) @ (1 + severity)) + severity @ expected.sum(axis=0)
    square = np.einsum("ir,rs,is->i", exposure, 1 + severity, exposure)
    return Variance(
        systematic=np.einsum("ir,ir->i", expected, pull),
        diversifiable=book.pd * (square + own),
        poisson_excess=float((book.pd**2 * (1 + quadratic_forms(book.weights, sectors)) * square).sum()),
    )


def matched_severity(expected_loss: Floats, without: Variance, with_severity: Variance) -> tuple[float, Floats]:
    """The one δ² that keeps UL, and its Euler derivative by obligor.

    Scaling a loss by an independent Λ multiplies its second moment by 1 + δ², so δ² is the ratio of the
    two second moments less 1. It is never negative, and is δ² itself when there is one collateral type.
    """
    mean = float(expected_loss.sum())
    second_moment = without.total + mean**2
    variance = max(with_severity.total - without.total, 0.0) / second_moment
    pull = with_severity.by_obligor - (1 + variance) * without.by_obligor - variance * mean * expected_loss
    return variance, 2 * pull / second_moment
