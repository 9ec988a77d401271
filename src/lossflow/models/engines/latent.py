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
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.models.simulation.buckets import make_buckets
from lossflow.models.simulation.defaults import DefaultSampler, asset_value_losses, default_sampler
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.runner import simulate


def run(job: Job) -> Result:
    result = simulate(job, *prepare(job))
    shape = {"student-t": {"df": job.options.df}, "hyperbolic": {"shape": job.options.hyperbolic_shape}}
    return replace(result, details={**shape.get(job.engine, {}), **result.details})


def prepare(job: Job) -> tuple[DefaultSampler, list[str]]:
    book, options = job.book, job.options
    mixing = marginals.GAUSSIAN
    if job.engine == "student-t":
        mixing = marginals.student_t(options.df)
    elif job.engine == "hyperbolic":
        mixing = marginals.hyperbolic(options.hyperbolic_shape)
    model = factor_model(book, job.parameters)
    own_deviation = np.sqrt(1 - model.asset_correlation)
    slopes = sparse.csr_array(sparse.diags_array(1 / own_deviation) @ model.loadings).sorted_indices()
    pds, grade = np.unique(book.pd, return_inverse=True)
    buckets, order = make_buckets(mixing.threshold(pds)[grade] / own_deviation, slopes, book.exposure, linear=False)
    drivers = replace(latent_drivers(model, book.expected_loss, order), scale=mixing.scale)
    if options.recovery_asset_volatility is None:
        sampler, warnings = default_sampler(job, drivers, buckets, order)
    else:
        costs = asset_value_losses(book, mixing, model.asset_correlation, options.recovery_asset_volatility, order)
        sampler, warnings = DefaultSampler(drivers, buckets, costs, order), []
        if book.loans.lgd_volatility is not None or has_collateral_risk(book, job.parameters):
            warnings.append("Recoveries follow the asset value, in place of lgd_volatility and collateral risk.")
    return sampler, warnings


def latent_drivers(model: FactorModel, risk: np.ndarray, order: np.ndarray) -> Drivers:
    # Summed in the sampler's order, so that the file's row order does not change a bit of the result.
    importance = model.loadings[order].T @ risk[order]
    if not model.names:
        return Drivers(np.ones((1, 1)), np.zeros(1))
    return Drivers(matrix_root(model.correlation), importance)
