"""The model given the values of some factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book, quadratic_forms
from lossflow.models.core.correlation import to_correlation, without_negative_eigenvalues
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Parameters, Sector, look_up, nested_map
from lossflow.models.formulas import latent
from lossflow.models.formulas.loadings import factor_model


def _condition(
    covariance: Floats, names: Sequence[str], fixed: Mapping[str, float], centre: float
) -> tuple[Floats, Floats]:
    """The factors' mean and covariance given some of them, by linear regression on those."""
    chosen = look_up({name: index for index, name in enumerate(names)}, fixed, "sector")
    values = np.array(list(fixed.values())) - centre
    slopes = covariance[:, chosen] @ np.linalg.pinv(covariance[np.ix_(chosen, chosen)], hermitian=True)
    mean, rest = slopes @ values, without_negative_eigenvalues(covariance - slopes @ covariance[chosen])
    if np.abs(mean[chosen] - values).max() > 1e-6:
        raise InputError(
            "the factors cannot take these values together: they are fully correlated, or do not vary",
            "Fix fewer of them",
        )
    free = np.diag(rest) > 1e-12
    return centre + mean, rest * np.outer(free, free)


def gamma_moments_given(job: Job, fixed: Mapping[str, float]) -> Job:
    book, parameters = _given_gamma_factors(job.book, job.parameters, fixed)
    return replace(job, book=book, parameters=parameters)


def gaussian_model_given(job: Job, fixed: Mapping[str, float]) -> Job:
    book, parameters = _given_latent_factors(job.book, job.parameters, fixed)
    return replace(job, book=book, parameters=parameters)


def _given_gamma_factors(book: Book, parameters: Parameters, fixed: Mapping[str, float]) -> tuple[Book, Parameters]:
    """Fix γ of some sectors. The others move with them, to first order, and keep the variance that is left."""
    if min(fixed.values()) < 0:
        raise InputError(
            "a default-rate factor γ cannot be negative", "Give it as a multiple of the mean rate, such as 3"
        )
    mean, covariance = _condition(parameters.sector_covariance(book.sectors), book.sectors, fixed, 1.0)
    mean = np.maximum(mean, 0)
    multiplier = book.weights @ mean + book.specific_weight
    weights = sparse.diags_array(1 / np.maximum(multiplier, 1e-300)) @ book.weights @ sparse.diags_array(mean)
    volatility = np.minimum(np.sqrt(np.diag(covariance)) / np.maximum(mean, 1e-9), 20)
    pd = np.where(book.pd < 1, np.minimum(book.pd * multiplier, 1), 1)
    return replace(book, pd=pd, weights=sparse.csr_array(weights)), parameters.changed(
        sectors={name: Sector(default_volatility=sigma) for name, sigma in zip(book.sectors, volatility, strict=True)},
        sector_correlation=nested_map(to_correlation(covariance), book.sectors),
    )


def _given_latent_factors(book: Book, parameters: Parameters, fixed: Mapping[str, float]) -> tuple[Book, Parameters]:
    """Fix some Gaussian factors. The conditional model is exactly Gaussian again, with other PDs and loadings."""
    model = factor_model(book, parameters)
    mean, covariance = _condition(model.correlation, model.names, fixed, 0.0)
    deviation = np.sqrt(quadratic_forms(model.loadings, covariance) + 1 - model.asset_correlation)
    pd = special.ndtr((latent.threshold(book.pd) - model.loadings @ mean) / deviation)
    loadings = model.loadings.toarray() * np.sqrt(np.diag(covariance)) / deviation[:, None]
    conditional = replace(book, pd=pd, loadings=loadings, factors=model.names, asset_correlation=None)
    return conditional, parameters.changed(factor_correlation=nested_map(to_correlation(covariance), model.names))
