"""The model given the values of some factors, and the factor values most likely behind a loss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from lossflow.errors import InputError
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, distinct_rows, sum_by
from lossflow.models.core.book import Book, quadratic_forms
from lossflow.models.core.correlation import to_correlation, without_negative_eigenvalues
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


def given_gamma_factors(book: Book, parameters: Parameters, fixed: Mapping[str, float]) -> tuple[Book, Parameters]:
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


def given_latent_factors(book: Book, parameters: Parameters, fixed: Mapping[str, float]) -> tuple[Book, Parameters]:
    """Fix some Gaussian factors. The conditional model is exactly Gaussian again, with other PDs and loadings."""
    model = factor_model(book, parameters)
    mean, covariance = _condition(model.correlation, model.names, fixed, 0.0)
    deviation = np.sqrt(quadratic_forms(model.loadings, covariance) + 1 - model.asset_correlation)
    pd = special.ndtr((latent.threshold(book.pd) - model.loadings @ mean) / deviation)
    loadings = model.loadings.toarray() * np.sqrt(np.diag(covariance)) / deviation[:, None]
    conditional = replace(book, pd=pd, loadings=loadings, factors=model.names, asset_correlation=None)
    return conditional, parameters.changed(factor_correlation=nested_map(to_correlation(covariance), model.names))


def most_likely_economy(sampler: Any, exposure: Floats, loss: float) -> tuple[Floats, Any, Floats]:
    """The normals nearest the origin at which the conditional mean loss is `loss`.

    Returns them, the economy there, and each obligor's conditional PD. The search starts along each
    direction in which the tail may lie, since the problem can have several local solutions.
    """
    from scipy import optimize

    buckets = sampler.buckets
    column = np.repeat(buckets.column.T, np.diff(buckets.start), axis=0)
    first, grade = distinct_rows(buckets.threshold, *buckets.slope, *column.T)
    amount = sum_by(grade, exposure[sampler.order], len(first))
    threshold, slope, column = buckets.threshold[first], buckets.slope.T[first], column[first]

    def pds(normals: Floats) -> Floats:
        economy = sampler.drivers.economy(normals[None])
        score = threshold * economy.shock[0] + (slope * economy.factor[0][column]).sum(axis=1)
        return np.asarray(np.minimum(score, 1) if buckets.linear else special.ndtr(score))

    def gap(normals: Floats) -> float:
        return float(np.log(max(float(amount @ pds(normals)), 1e-300) / loss))

    solutions = []
    for direction in sampler.drivers.directions():
        fit = optimize.minimize(
            lambda z: (z @ z / 2, z),
            direction * (2 if gap(0 * direction) < 0 else -1),
            jac=True,
            method="SLSQP",
            bounds=[(-9.5, 9.5)] * len(direction),
            constraints={"type": "eq", "fun": gap},
            options={"ftol": 1e-10, "maxiter": 300, "eps": 1e-5},
        )
        if abs(gap(fit.x)) < 1e-6:
            solutions.append(fit.x)
    if not solutions:
        raise InputError(
            f"no state of the factors gives a mean loss of {wording.about(loss)} on the performing loans",
            "Try another amount",
        )
    normals = min(solutions, key=lambda z: float(z @ z))
    return normals, sampler.drivers.economy(normals[None]), pds(normals)[grade][np.argsort(sampler.order)]
