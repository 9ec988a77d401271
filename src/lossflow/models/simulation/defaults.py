"""A book prepared for the default kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.job import Job
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.models.simulation.buckets import Buckets
from lossflow.models.simulation.costs import Costs, costs_by_loan, gamma_lgd_warnings, with_ties_broken
from lossflow.models.simulation.drivers import NOTABLE_CORRELATION_MISS, Drivers
from lossflow.models.simulation.kernel import default_losses
from lossflow.models.simulation.rare import Forcing
from lossflow.models.simulation.tally import Tally
from lossflow.notes import Note, warning


@dataclass(frozen=True, eq=False)
class DefaultSampler:
    """The `plan.Sampler` of the models in which only a default causes a loss.

    Attributes
    ----------
    drivers
        From standard normals to the economy.
    buckets
        From the economy to each obligor's conditional PD.
    costs
        From a default to its loss.
    order
        The book's index of each obligor in `buckets` and `costs`.
    """

    drivers: Drivers
    buckets: Buckets
    costs: Costs
    order: Ints

    def losses(self, rng: np.random.Generator, normals: Floats, tally: Tally, forcing: Forcing) -> Floats:
        return default_losses(rng, self.buckets, self.costs, self.drivers.economy(normals), tally, forcing)


class Prepared(NamedTuple):
    """A sampler, with warnings about the inputs that it could not follow."""

    sampler: DefaultSampler
    warnings: list[Note]


def default_sampler(job: Job, drivers: Drivers, buckets: Buckets, order: Ints) -> Prepared:
    """Add what a default costs: fixed, or with each loan's own LGD and its collateral's factor.

    `drivers` has no collateral factors yet. `buckets` and `order` come from `make_buckets`.
    """
    book = job.book
    loans = book.loans
    warnings: list[Note] = []
    if has_collateral_risk(book, job.parameters) and loans.collateral is not None:
        drivers, miss = drivers.with_collateral(book, job.parameters)
        if miss > NOTABLE_CORRELATION_MISS:
            message = f"These severity factors cannot have the stated correlations; the largest miss is {miss:.2f}."
            warnings.append(warning("collateral_correlation_missed", message))
        # Loans without collateral take the column of ones that follows the types in `Economy.severity`.
        collateral = np.where(loans.collateral < 0, len(book.collateral_types), loans.collateral)
    elif loans.lgd_volatility is not None:
        collateral = np.zeros(len(loans.ead), dtype=np.int64)
    else:
        return Prepared(DefaultSampler(drivers, buckets, Costs(book.exposure[order]), order), warnings)
    order = with_ties_broken(book, collateral, buckets, order)
    costs = costs_by_loan(book, collateral, _lgd_draws(job), order)
    return Prepared(DefaultSampler(drivers, buckets, costs, order), warnings + gamma_lgd_warnings(costs))


def _lgd_draws(job: Job) -> Ints:
    """The number of each loan's draw: one for each obligor, as in Kurth et al., eq. 7, or one for each loan."""
    book = job.book
    return book.loans.obligor if book.shares_lgd_draw else np.arange(len(book.loans.ead))
