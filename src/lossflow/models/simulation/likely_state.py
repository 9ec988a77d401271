"""The state of the factors that is most likely behind a loss."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, distinct_rows, sum_by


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
