"""A book prepared for the default kernel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.formulas.marginals import Mixing
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.kernel import Buckets, Forcing, Losses, Tally, simulate
from lossflow.notes import Note, warning

NO_FLOATS, NO_INTS = np.zeros(0), np.zeros(0, dtype=np.int64)
FIXED = Losses(NO_FLOATS, NO_INTS, NO_FLOATS, NO_FLOATS, NO_FLOATS, NO_INTS, NO_FLOATS, NO_FLOATS)


@dataclass(frozen=True, eq=False)
class DefaultSampler:
    drivers: Drivers
    buckets: Buckets
    costs: Losses
    order: Ints

    def losses(self, rng: np.random.Generator, normals: Floats, tally: Tally, forcing: Forcing) -> Floats:
        return simulate(rng, self.buckets, self.costs, self.drivers.economy(normals), tally, forcing)


def default_sampler(job: Job, drivers: Drivers, buckets: Buckets, order: Ints) -> tuple[DefaultSampler, list[Note]]:
    """Add what a default costs: fixed, or with each loan's own LGD and its collateral's factor."""
    book, loans = job.book, job.book.loans
    warnings: list[Note] = []
    costs = FIXED._replace(exposure=book.exposure[order])
    collateral = np.zeros(len(loans.ead), dtype=np.int64)
    if has_collateral_risk(book, job.parameters) and loans.collateral is not None:
        drivers, miss = drivers.with_collateral(book, job.parameters)
        collateral = loans.collateral % (len(book.collateral_types) + 1)
        if miss > 0.01:
            message = f"These severity factors cannot have the stated correlations; the largest miss is {miss:.2f}."
            warnings.append(warning("collateral_correlation_missed", message))
    elif loans.lgd_volatility is None:
        return DefaultSampler(drivers, buckets, costs, order), warnings
    amount, shape_a, shape_b = _lgd_draws(book, warnings)
    place = np.argsort(order)[loans.obligor]
    by_place = np.lexsort((loans.ead, place))
    costs = costs._replace(
        first_loan=np.searchsorted(place[by_place], np.arange(len(book) + 1)),
        amount=amount[by_place],
        shape_a=shape_a[by_place],
        shape_b=shape_b[by_place],
        collateral=collateral[by_place],
    )
    return DefaultSampler(drivers, buckets, costs, order), warnings


def _lgd_draws(book: Book, warnings: list[Note]) -> tuple[Floats, Floats, Floats]:
    """Each loan's amount and shapes: a beta with its mean and deviation, or a gamma where none exists."""
    loans = book.loans
    amount = loans.exposure.copy()
    shape_a, shape_b = np.zeros((2, len(amount)))
    if loans.lgd_volatility is None:
        return amount, shape_a, shape_b
    random = np.flatnonzero((loans.lgd_volatility > 1e-8) & (amount > 0))
    lgd, variance = loans.lgd[random], loans.lgd_volatility[random] ** 2
    concentration = (1 - lgd) / (lgd * variance) - 1
    beta = concentration > 1e-9
    amount[random] = np.where(beta, loans.ead[random], amount[random] * variance)
    shape_a[random] = np.where(beta, lgd * concentration, 1 / variance)
    shape_b[random] = np.where(beta, (1 - lgd) * concentration, 0)
    if not beta.all():
        message = (
            f"No LGD between 0 and 1 has the mean and lgd_volatility of {int((~beta).sum()):,} loans. "
            "They draw from a gamma, and can lose more than their EAD."
        )
        warnings.append(warning("lgd_beyond_ead", message))
    return amount, shape_a, shape_b


def asset_value_losses(book: Book, mixing: Mixing, correlation: Floats, volatility: float, order: Ints) -> Losses:
    """Recovery in proportion to the assets left (Gersbach and Lipponer, footnote 6).

    Assets over debt are exp(volatility·(X − threshold)). The share of them that lenders get is set so that
    the mean LGD stays the loan's own, as far as a share of 1 allows.
    """
    threshold = mixing.threshold(book.pd)
    grid = np.unique(threshold)
    if len(grid) > 2000:
        grid = np.linspace(grid[0], grid[-1], 2000)
    scale, probability = mixing.nodes()
    cut, spread = grid[:, None] / scale, volatility * scale
    # E[exp(v·(S·Z − t)); S·Z < t], through erfcx because its exponential alone would overflow
    left = special.erfcx((spread - cut) / np.sqrt(2)).clip(max=1e300) * np.exp(-(cut**2) / 2) / 2
    mean_assets = (left * probability).sum(axis=1) / (special.ndtr(cut) * probability).sum(axis=1)
    share = np.minimum((1 - book.loans.lgd) / np.interp(threshold, grid, mean_assets)[book.loans.obligor], 1)
    return FIXED._replace(
        exposure=book.by_obligor(book.loans.ead)[order],
        recoverable=book.by_obligor(book.loans.ead * share)[order],
        asset_slope=volatility * np.sqrt(1 - correlation[order]),
    )
