"""CreditRisk+ without its shortcuts: correlated gamma sectors, and obligors that default once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from lossflow.models.analytic.outcome import require_sectors
from lossflow.models.core.correlation import matrix_root, to_correlation
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.engines import creditriskplus
from lossflow.models.formulas.marginals import Marginals
from lossflow.models.formulas.severity import SeverityFactor
from lossflow.models.simulation.buckets import make_buckets
from lossflow.models.simulation.defaults import DefaultSampler, default_sampler
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.runner import simulate
from lossflow.notes import Note, warning


def prepare(job: Job) -> tuple[DefaultSampler, list[Note]]:
    """A Gaussian copula joins the gammas, tuned so that their own correlations are the stated ones."""
    book = job.book
    require_sectors(book)
    covariance = job.parameters.sector_covariance(book.sectors)
    gammas = Marginals.of([SeverityFactor(float(variance), "gamma") for variance in np.diag(covariance)])
    correlation, miss = gammas.normal_correlation(to_correlation(covariance))
    slopes = sparse.csr_array(sparse.diags_array(book.pd) @ book.weights).sorted_indices()
    buckets, order = make_buckets(book.pd * book.specific_weight, slopes, book.exposure, linear=True)
    importance = (slopes[order].T @ book.exposure[order]) * np.sqrt(np.diag(covariance))
    sampler, warnings = default_sampler(job, Drivers(matrix_root(correlation), importance, gammas), buckets, order)
    if miss > 0.01:
        message = f"Gammas of these volatilities cannot have the stated correlations; the largest miss is {miss:.2f}."
        warnings.append(warning("sector_correlation_missed", message))
    return sampler, warnings


def economy(job: Job) -> DefaultSampler:
    return prepare(job)[0]


def run(job: Job) -> Result:
    """`analytic_excess` is what `creditriskplus` gives more: the cost of matching moments and of Poisson defaults."""
    result = simulate(job, *prepare(job))
    analytic = creditriskplus.correlated(replace(job, allocate=False))
    cost = {
        "unexpected_loss": analytic.unexpected_loss - result.unexpected_loss,
        "levels": [
            {"level": own.level, "var": other.var - own.var, "es": other.es - own.es}
            for own, other in zip(result.levels, analytic.levels, strict=True)
        ],
    }
    return replace(result, details={**result.details, "analytic_excess": cost})
