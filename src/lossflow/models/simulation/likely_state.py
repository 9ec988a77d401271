"""The state of the factors that is most likely behind a loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, Ints, distinct_rows, sum_by
from lossflow.models.simulation.defaults import DefaultSampler

# Standard deviations. The tables of non-normal factors end at ±10, and beyond them the search would see no slope.
FURTHEST_NORMAL = 9.5
# Where a search starts along its direction, in standard deviations: on the bad side if the loss exceeds the mean
# loss at the origin, and otherwise on the good side. Both are only first guesses.
BAD_START = 2
GOOD_START = -1
# Tuning choices, which trade the time of a search against its accuracy. The last is the step of the finite
# differences that give the constraint's gradient.
OBJECTIVE_TOLERANCE = 1e-10
MOST_ITERATIONS = 300
DIFFERENCE_STEP = 1e-5
# A search counts as a solution if its mean loss is within this share of the given loss.
LOSS_TOLERANCE = 1e-6
# In a very good state every PD underflows to 0, which has no logarithm.
SMALLEST_LOSS = 1e-300


@dataclass(frozen=True, eq=False)
class LikelyEconomy:
    """The most likely state in which the mean loss is a given amount.

    Attributes
    ----------
    distance
        From the origin, in standard deviations. Negative if the state lies on the good side.
    scale
        The common scale S of the latent variables; 1 in a model without one.
    factors
        By factor: a gamma sector's multiplier, or a standard normal. High values bring defaults.
    pd
        By obligor, in the book's order: its PD in that state.
    """

    distance: float
    scale: float
    factors: Floats
    pd: Floats


@dataclass(frozen=True, eq=False)
class _Grades:
    """Obligors that have the same conditional PD in every state, so that the search computes it once.

    `grade_of` is by obligor in the sampler's order, and the other arrays have a row for each grade.
    """

    sampler: DefaultSampler
    grade_of: Ints
    exposure: Floats
    threshold: Floats
    slope: Floats
    factor_index: Ints

    @classmethod
    def of(cls, sampler: DefaultSampler, exposure: Floats) -> _Grades:
        buckets = sampler.buckets
        factor_index = np.repeat(buckets.factor_index.T, np.diff(buckets.start), axis=0)
        representative, grade_of = distinct_rows(buckets.threshold, *buckets.slope, *factor_index.T)
        return cls(
            sampler,
            grade_of,
            exposure=sum_by(grade_of, exposure[sampler.order], len(representative)),
            threshold=buckets.threshold[representative],
            slope=buckets.slope.T[representative],
            factor_index=factor_index[representative].astype(np.int64),
        )

    def conditional_pd(self, normals: Floats) -> Floats:
        """By grade, as `Buckets` defines it."""
        economy = self.sampler.drivers.economy(normals[None])
        systematic = (self.slope * economy.factor[0][self.factor_index]).sum(axis=1)
        score = self.threshold * economy.inverse_scale[0] + systematic
        return np.asarray(np.minimum(score, 1) if self.sampler.buckets.linear else special.ndtr(score))

    def mean_loss(self, normals: Floats) -> float:
        return float(self.exposure @ self.conditional_pd(normals))


def most_likely_economy(sampler: DefaultSampler, exposure: Floats, loss: float) -> LikelyEconomy:
    """The state nearest the origin at which the conditional mean loss is `loss`.

    The method is lossflow's own. The economy is a function of independent standard normals z, whose density falls
    with |z|. So it minimises |z|² / 2 subject to Σ exposure_i · PD_i(z) = loss. That can have several local
    solutions, so a search starts along each direction in which the tail may lie.

    Parameters
    ----------
    sampler
        The book's performing obligors, as an engine prepared them.
    exposure
        EAD × LGD by obligor, in the book's order.
    loss
        In the unit of the exposures, and positive.

    Raises
    ------
    InputError
        If no search reaches that loss.
    """
    grades = _Grades.of(sampler, exposure)
    directions = sampler.drivers.directions()
    searches = [_search_along(direction, grades, loss) for direction in directions]
    solutions = [normals for normals in searches if normals is not None]
    if not solutions:
        raise InputError(
            f"no state of the factors gives a mean loss of {wording.about(loss)} on the performing loans",
            "Try another amount",
        )
    nearest = min(solutions, key=lambda normals: float(normals @ normals))
    distance = float(np.linalg.norm(nearest))
    on_the_bad_side = nearest @ directions.sum(axis=0) >= 0
    economy = sampler.drivers.economy(nearest[None])
    pd_in_sampler_order = grades.conditional_pd(nearest)[grades.grade_of]
    return LikelyEconomy(
        distance=distance if on_the_bad_side else -distance,
        scale=float(1 / economy.inverse_scale[0]),
        factors=economy.factor[0],
        pd=pd_in_sampler_order[np.argsort(sampler.order)],
    )


def _search_along(direction: Floats, grades: _Grades, loss: float) -> Floats | None:
    """The local solution that a search from this direction finds, if any."""
    from scipy import optimize

    def objective_and_gradient(normals: Floats) -> tuple[float, Floats]:
        return float(normals @ normals / 2), normals

    def log_loss_ratio(normals: Floats) -> float:
        """In logarithms, since the mean loss spans many orders of magnitude."""
        return float(np.log(max(grades.mean_loss(normals), SMALLEST_LOSS) / loss))

    origin = np.zeros_like(direction)
    start = BAD_START if log_loss_ratio(origin) < 0 else GOOD_START
    fit = optimize.minimize(
        objective_and_gradient,
        direction * start,
        jac=True,
        method="SLSQP",
        bounds=[(-FURTHEST_NORMAL, FURTHEST_NORMAL)] * len(direction),
        constraints={"type": "eq", "fun": log_loss_ratio},
        options={"ftol": OBJECTIVE_TOLERANCE, "maxiter": MOST_ITERATIONS, "eps": DIFFERENCE_STEP},
    )
    return np.asarray(fit.x) if abs(log_loss_ratio(fit.x)) < LOSS_TOLERANCE else None
