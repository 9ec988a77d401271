"""CreditRisk+ without its shortcuts: correlated gamma sectors, and obligors that default once.

Sector k scales its default rate by γ_k, of mean 1, as in Bürgisser et al. Given the factors, obligor i defaults
independently of the others, with the probability

    min(p_i·(w_i0 + Σ_k w_ik·γ_k), 1),

where p_i is its PD, w_ik its weight in sector k and w_i0 its specific weight. The paper needs only the factors'
covariance. Their joint distribution here is lossflow's own choice: gammas joined by a Gaussian copula.
"""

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
from lossflow.models.simulation.defaults import DefaultSampler, Prepared, default_sampler
from lossflow.models.simulation.drivers import NOTABLE_CORRELATION_MISS, Drivers
from lossflow.models.simulation.runner import simulate
from lossflow.notes import warning
from lossflow.records import Document


def run(job: Job) -> Result:
    """`analytic_excess` is what `creditriskplus` gives more: the cost of matching moments and of Poisson defaults."""
    sampler, warnings = _prepare(job)
    simulated = simulate(job, sampler, warnings)
    analytic = creditriskplus.correlated(replace(job, allocate=False))
    return replace(simulated, details={**simulated.details, "analytic_excess": _excess(analytic, simulated)})


def economy(job: Job) -> DefaultSampler:
    return _prepare(job).sampler


def _prepare(job: Job) -> Prepared:
    """The copula's correlations are tuned so that those of the gammas themselves are the stated ones."""
    book = job.book
    require_sectors(book)
    covariance = job.parameters.sector_covariance(book.sectors)
    variances = np.diag(covariance)
    gammas = Marginals.of([SeverityFactor(float(variance), "gamma") for variance in variances])
    copula_correlation, miss = gammas.normal_correlation(to_correlation(covariance))

    specific_pd = book.pd * book.specific_weight
    pd_by_sector = sparse.csr_array(sparse.diags_array(book.pd) @ book.weights).sorted_indices()
    buckets, order = make_buckets(specific_pd, pd_by_sector, book.exposure, linear=True)
    # Summed in the sampler's order, so that the file's row order does not change a bit of the result.
    sector_expected_loss = pd_by_sector[order].T @ book.exposure[order]
    importance = sector_expected_loss * np.sqrt(variances)
    drivers = Drivers(matrix_root(copula_correlation), importance, factor_marginals=gammas)

    sampler, warnings = default_sampler(job, drivers, buckets, order)
    if miss > NOTABLE_CORRELATION_MISS:
        message = f"Gammas of these volatilities cannot have the stated correlations; the largest miss is {miss:.2f}."
        warnings.append(warning("sector_correlation_missed", message))
    return Prepared(sampler, warnings)


def _excess(analytic: Result, simulated: Result) -> Document:
    """The analytic figures less the simulated ones."""
    levels = [
        {"level": risk.level, "var": analytic_risk.var - risk.var, "es": analytic_risk.es - risk.es}
        for analytic_risk, risk in zip(analytic.levels, simulated.levels, strict=True)
    ]
    return {"unexpected_loss": analytic.unexpected_loss - simulated.unexpected_loss, "levels": levels}
