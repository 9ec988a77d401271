"""A book prepared for the default kernel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.job import Job
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.models.simulation.buckets import Buckets
from lossflow.models.simulation.costs import Costs, costs_by_loan, gamma_lgd_warnings, with_ties_broken
from lossflow.models.simulation.drivers import NOTABLE_CORRELATION_MISS, Drivers
from lossflow.models.simulation.kernel import default_losses
from lossflow.models.simulation.rare import Forcing
from lossflow.models.simulation.tally import Tally
from lossflow.models.simulation.versions import Versions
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
    variant_drivers
        Each variant's own, where collateral follows defaults. They differ from `drivers` only in the severity factors.
    """

    drivers: Drivers
    buckets: Buckets
    costs: Costs
    order: Ints
    variant_drivers: tuple[Drivers, ...] = ()

    def losses(
        self, rng: np.random.Generator, normals: Floats, versions: Versions, tally: Tally, forcing: Forcing
    ) -> Floats:
        economy = self.drivers.economy(normals)
        variant_severity = np.empty((len(self.variant_drivers), *economy.severity.shape))
        for variant, drivers in enumerate(self.variant_drivers):
            variant_severity[variant] = drivers.economy(normals).severity
        return default_losses(rng, self.buckets, self.costs, economy, variant_severity, versions, tally, forcing)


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
    variant_drivers: tuple[Drivers, ...] = ()
    if has_collateral_risk(book, job.parameters) and loans.collateral is not None:
        variant_drivers = _variant_drivers(job, drivers, buckets.linear)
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
    variants = job.variants
    loan_key = np.arange(len(loans.ead)) if variants is None else variants.loan_key
    obligor_key = np.arange(len(book)) if variants is None else variants.obligor_key
    # One draw for each obligor, as in Kurth et al., eq. 7, or one for each loan.
    draw = obligor_key[loans.obligor] if book.shares_lgd_draw else loan_key
    costs = costs_by_loan(book, collateral, draw, order, keep_draws=bool(variant_drivers))
    sampler = DefaultSampler(drivers, buckets, costs, order, variant_drivers)
    return Prepared(sampler, warnings + gamma_lgd_warnings(book, loan_key))


def _variant_drivers(job: Job, drivers: Drivers, gamma_sectors: bool) -> tuple[Drivers, ...]:
    """Collateral follows the downturn of the book that holds it, so each variant needs its own severity factors.

    A factor's importance is as the engines define it: a gamma sector's expected loss × its volatility, or the sum of
    expected loss × loading on a latent factor.
    """
    book = job.book
    parameters = job.parameters
    follows_defaults = any(kind.default_dependence for kind in parameters.collateral_factors(book.collateral_types))
    if job.variants is None or not follows_defaults or not drivers.importance.any():
        return ()
    if gamma_sectors:
        volatility = np.sqrt(np.diag(parameters.sector_covariance(book.sectors)))
        importances = [variant.by_sector(variant.expected_loss) * volatility for variant in job.books()]
    else:
        loadings = factor_model(book, parameters).loadings
        importances = [loadings.T @ variant.expected_loss for variant in job.books()]
    return tuple(replace(drivers, importance=each).with_collateral(book, parameters)[0] for each in importances)
