"""The multi-factor latent-variable models of Frey et al.: Gaussian, Student t and symmetric hyperbolic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from lossflow.models.core.correlation import matrix_root
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.formulas import marginals
from lossflow.models.formulas.loadings import FactorModel, factor_model
from lossflow.models.formulas.marginals import Mixing
from lossflow.models.simulation.buckets import make_buckets
from lossflow.models.simulation.defaults import DefaultSampler, asset_value_losses, default_sampler
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.runner import simulate
from lossflow.notes import Note


def gaussian(job: Job) -> Result:
    return simulate(job, *_prepare(job, marginals.GAUSSIAN))


def student_t(job: Job) -> Result:
    result = simulate(job, *_prepare(job, marginals.student_t(job.options.df)))
    return replace(result, details={"df": job.options.df, **result.details})


def hyperbolic(job: Job) -> Result:
    result = simulate(job, *_prepare(job, marginals.hyperbolic(job.options.hyperbolic_shape)))
    return replace(result, details={"shape": job.options.hyperbolic_shape, **result.details})


def gaussian_economy(job: Job) -> DefaultSampler:
    return _prepare(job, marginals.GAUSSIAN)[0]


def student_t_economy(job: Job) -> DefaultSampler:
    return _prepare(job, marginals.student_t(job.options.df))[0]


def hyperbolic_economy(job: Job) -> DefaultSampler:
    return _prepare(job, marginals.hyperbolic(job.options.hyperbolic_shape))[0]


def _prepare(job: Job, mixing: Mixing) -> tuple[DefaultSampler, list[Note]]:
    book, options = job.book, job.options
    model = factor_model(book, job.parameters)
    own_deviation = np.sqrt(1 - model.asset_correlation)
    slopes = sparse.csr_array(sparse.diags_array(1 / own_deviation) @ model.loadings).sorted_indices()
    pds, grade = np.unique(book.pd, return_inverse=True)
    buckets, order = make_buckets(mixing.threshold(pds)[grade] / own_deviation, slopes, book.exposure, linear=False)
    drivers = replace(latent_drivers(model, book.expected_loss, order), scale=mixing.scale)
    if options.recovery_asset_volatility is None:
        return default_sampler(job, drivers, buckets, order)
    costs = asset_value_losses(book, mixing, model.asset_correlation, options.recovery_asset_volatility, order)
    return DefaultSampler(drivers, buckets, costs, order), []


def latent_drivers(model: FactorModel, risk: np.ndarray, order: np.ndarray) -> Drivers:
    # Summed in the sampler's order, so that the file's row order does not change a bit of the result.
    importance = model.loadings[order].T @ risk[order]
    if not model.names:
        return Drivers(np.ones((1, 1)), np.zeros(1))
    return Drivers(matrix_root(model.correlation), importance)
