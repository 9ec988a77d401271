"""A credit portfolio as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lossflow.models.core.arrays import Bools, Floats, Ints, sum_by

NO_COLLATERAL = -1
VALUE = "value_"  # starts the name of a term that values a loan in one rating


@dataclass(frozen=True, eq=False)
class Loans:
    """One entry a loan.

    `obligor` indexes the book's obligors and `collateral` its collateral types. `lgd_volatility` is the
    deviation of the loan's own LGD over its mean (σ_A in Kurth et al.). `terms` holds optional columns
    that single engines use, such as `maturity_years`.
    """

    obligor: Ints
    ead: Floats
    lgd: Floats
    lgd_volatility: Floats | None = None
    collateral: Ints | None = None
    terms: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def exposure(self) -> Floats:
        """EAD × LGD: the mean loss if the loan defaults."""
        return self.ead * self.lgd

    def select(self, keep: Bools) -> Loans:
        return Loans(
            self.obligor[keep],
            self.ead[keep],
            self.lgd[keep],
            None if self.lgd_volatility is None else self.lgd_volatility[keep],
            None if self.collateral is None else self.collateral[keep],
            {name: values[keep] for name, values in self.terms.items()},
        )


@dataclass(frozen=True, eq=False)
class Book:
    """Obligors and their loans. The loans of one obligor default together.

    `weights` is a sparse obligors × sectors matrix; what a row lacks of 1 is specific risk.
    `asset_correlation` overrides the sector's where it is not NaN. `loadings` is an obligors × factors
    matrix (a_ij in Frey et al., eq. 2) that replaces the sectors in the latent-variable engines.
    `rating` indexes `ratings`.
    """

    pd: Floats
    loans: Loans
    weights: sparse.csr_array
    sectors: tuple[str, ...]
    collateral_types: tuple[str, ...] = ()
    asset_correlation: Floats | None = None
    loadings: Floats | None = None
    factors: tuple[str, ...] = ()
    rating: Ints | None = None
    ratings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.pd)

    def by_obligor(self, loan_values: Floats) -> Floats:
        return sum_by(self.loans.obligor, loan_values, len(self))

    @cached_property
    def exposure(self) -> Floats:
        """Each obligor's mean loss at default (ν_A in the papers)."""
        return self.by_obligor(self.loans.exposure)

    @cached_property
    def expected_loss(self) -> Floats:
        return self.pd * self.exposure

    @property
    def at_risk(self) -> Bools:
        """The obligors that may or may not default, and have something to lose."""
        return (self.pd > 0) & (self.pd < 1) & (self.exposure > 0)

    @cached_property
    def specific_weight(self) -> Floats:
        remainder: Floats = 1 - self.weights @ np.ones(len(self.sectors))
        remainder[remainder < 1e-12] = 0
        return remainder

    def loan_shares(self) -> Floats:
        """Each loan's share of its obligor's exposure; equal shares where there is none."""
        obligor = self.loans.obligor
        total = self.exposure[obligor]
        return np.asarray(np.divide(self.loans.exposure, total, out=1 / np.bincount(obligor)[obligor], where=total > 0))

    def by_sector(self, obligor_values: Floats) -> Floats:
        return np.asarray(self.weights.T @ obligor_values)

    def select(self, keep: Bools) -> Book:
        """The book of the chosen obligors."""
        if keep.all():
            return self
        loans = self.loans.select(keep[self.loans.obligor])
        return replace(
            self,
            pd=self.pd[keep],
            loans=replace(loans, obligor=(np.cumsum(keep) - 1)[loans.obligor]),
            weights=self.weights[np.flatnonzero(keep)],
            asset_correlation=None if self.asset_correlation is None else self.asset_correlation[keep],
            loadings=None if self.loadings is None else self.loadings[keep],
            rating=None if self.rating is None else self.rating[keep],
        )

    def with_ead(self, ead: Floats) -> Book:
        return replace(self, loans=replace(self.loans, ead=ead))


def one_sector_each(sector: Ints, sectors: int) -> sparse.csr_array:
    """The weights of obligors that each lie wholly in one sector."""
    count = len(sector)
    return sparse.csr_array((np.ones(count), sector, np.arange(count + 1)), shape=(count, sectors))


def quadratic_forms(rows: sparse.csr_array, matrix: Floats) -> Floats:
    """Return w·matrix·w for each row w, without a dense obligors × sectors product."""
    if np.diff(rows.indptr).max(initial=0) <= 1:
        return np.asarray(rows.power(2) @ np.diag(matrix))
    chunks = (rows[start : start + 50_000] for start in range(0, rows.shape[0], 50_000))
    return np.concatenate([np.asarray(chunk.multiply(chunk @ matrix).sum(axis=1)) for chunk in chunks])
