"""The weighted average of loss distributions conditional on joint states (Kurth et al., 2.3 and 3.3).

A state fixes the default factors and the severity factors together, so recoveries can fall when defaults rise.
Given the state, the loss is compound Poisson (Bürgisser et al., eq. 3).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.errors import InputError
from lossflow.models.analytic import euler, outcome
from lossflow.models.analytic.claims import EVERY_OBLIGOR, LossModel, Stream, make_stream
from lossflow.models.analytic.moments import own_lgd_variance
from lossflow.models.analytic.solver import solve
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import State, look_up
from lossflow.models.core.results import Allocation, Result, mean_loss_warnings
from lossflow.models.engines.certain import without_risk
from lossflow.notes import Note, warning
from lossflow.records import plain


@dataclass(frozen=True)
class Details:
    """The number of states, the mixture's own mean, which need not be Σ PD·EAD·LGD, and the grid's checks."""

    states: int
    mean_loss: float
    checks: outcome.Checks


class _BookInState(NamedTuple):
    """A state's probability and, by obligor, the default intensity and the mean and variance of the loss at default."""

    probability: float
    intensity: Floats
    exposure: Floats
    own_variance: Floats


@dataclass(frozen=True, eq=False)
class _Moments:
    """The first two moments of the mixture.

    Attributes
    ----------
    state_means : array (states,)
        The mean loss in each state.
    mean : float
    obligor_means, covariance : array (obligors,)
        Each obligor's mean loss, and its covariance with the whole loss.
    poisson_excess : float
        The part of the variance that comes from letting an obligor default more than once.
    """

    state_means: Floats
    mean: float
    obligor_means: Floats
    covariance: Floats
    poisson_excess: float

    @property
    def variance(self) -> float:
        return float(self.covariance.sum())


def run(job: Job) -> Result:
    """The mixture's figures. Expected loss stays Σ PD·EAD·LGD, so any excess of the mixture's mean is capital."""
    states = job.parameters.states
    if not states:
        raise InputError(
            "scenario-mixture needs the states of the economy",
            "Calibrate on a history, or list `states` in the parameters",
        )
    options = job.options
    book = outcome.banded(job.book, options)
    moments = _moments(book, states)
    if moments.mean == 0:
        return without_risk(job)
    model = LossModel(lambda: _streams(book, states), moments.mean, moments.variance)
    solution = solve(model, options.levels, options.loss_unit)
    checks = outcome.checks(solution, options)

    expected_loss = float(book.expected_loss.sum())
    unexpected_loss = math.sqrt(moments.variance)
    bernoulli_ul = math.sqrt(max(moments.variance - moments.poisson_excess, 0))
    warnings = (
        *mean_loss_warnings(moments.mean, expected_loss),
        *outcome.banding_warnings(solution, options, moments.variance, _unbanded_variance(job.book, states, moments)),
        *outcome.poisson_warnings(job.book, solution, unexpected_loss, bernoulli_ul),
        *_worst_state_warnings(states, moments, options.levels[-1]),
    )
    allocation = None
    if job.allocate:
        tail = euler.tail_contributions(solution, moments.obligor_means)
        allocation = Allocation(moments.covariance / unexpected_loss, tail.var, tail.es)
    return Result(
        job.engine,
        expected_loss,
        unexpected_loss,
        levels=outcome.risks(solution, expected_loss),
        draw_curve=solution.curve,
        warnings=warnings,
        details=plain(Details(len(states), moments.mean, checks)),
        allocation=allocation,
        grids=checks.grids,
    )


def _probabilities(states: Sequence[State]) -> Floats:
    weights = [state.weight for state in states]
    return np.array(weights, dtype=np.float64) / sum(weights)


def _in_each_state(book: Book, states: Sequence[State]) -> Iterator[_BookInState]:
    """The book in one state after another, so that only one is in memory."""
    for probability, state in zip(_probabilities(states), states, strict=True):
        default_factor = _default_factor(book, state)
        severity_factor = _severity_factor(book, state)
        yield _BookInState(
            float(probability),
            intensity=book.pd * default_factor,
            exposure=book.by_obligor(book.loans.exposure * severity_factor),
            own_variance=own_lgd_variance(book, severity_factor),
        )


def _default_factor(book: Book, state: State) -> Floats:
    """What the state multiplies each obligor's PD by. The weight that is in no sector stays at 1."""
    if isinstance(state.default_factor, dict):
        by_sector = np.array(look_up(state.default_factor, book.sectors, "sector", 1.0))
    else:
        by_sector = np.full(len(book.sectors), state.default_factor)
    return np.asarray(book.weights @ by_sector + book.specific_weight)


def _severity_factor(book: Book, state: State) -> Floats | float:
    """What the state multiplies each loan's LGD by."""
    if not isinstance(state.severity_factor, dict):
        return state.severity_factor
    if book.loans.collateral is None:
        raise InputError(
            "the states give severity by collateral type, and no loan names one",
            "Add a collateral column, or set portfolio.fill.collateral",
        )
    by_type = look_up(state.severity_factor, book.collateral_types, "collateral type")
    # A loan that names no type has the index −1, and so reads the appended 1.
    return np.asarray(np.append(by_type, 1.0)[book.loans.collateral])


def _streams(book: Book, states: Sequence[State]) -> Iterator[tuple[float, list[Stream]]]:
    """Each state's probability, with its one Poisson stream."""
    for state in _in_each_state(book, states):
        yield state.probability, [make_stream(0.0, EVERY_OBLIGOR, state.intensity, state.exposure, state.own_variance)]


def _moments(book: Book, states: Sequence[State]) -> _Moments:
    """The moments, by the law of total covariance over the states s:

    Cov(L_i, L) = Σ_s P(s)·p_is·[ν_is·(E[L | s] − E[L]) + ν_is² + Var(loss at default | s)].
    """
    state_means = np.array([(state.intensity * state.exposure).sum() for state in _in_each_state(book, states)])
    mean = float(_probabilities(states) @ state_means)
    obligor_means = np.zeros(len(book))
    covariance = np.zeros(len(book))
    poisson_excess = 0.0
    for state, state_mean in zip(_in_each_state(book, states), state_means, strict=True):
        expected_defaults = state.probability * state.intensity
        between_states = state.exposure * (state_mean - mean)
        obligor_means += expected_defaults * state.exposure
        covariance += expected_defaults * (between_states + state.exposure**2 + state.own_variance)
        # A single default has the variance p·(1 − p) in place of p, and none once p reaches 1.
        excess_count_variance = np.minimum(state.intensity, 1) * state.intensity
        poisson_excess += state.probability * float((excess_count_variance * state.exposure**2).sum())
    return _Moments(state_means, mean, obligor_means, covariance, poisson_excess)


def _unbanded_variance(unbanded: Book, states: Sequence[State], moments: _Moments) -> float:
    """The variance before rounding. Rounding keeps each state's mean, so only the part within states differs."""
    between_states = float(_probabilities(states) @ (moments.state_means - moments.mean) ** 2)
    within_states = sum(
        state.probability * float((state.intensity * (state.exposure**2 + state.own_variance)).sum())
        for state in _in_each_state(unbanded, states)
    )
    return between_states + within_states


def _worst_state_warnings(states: Sequence[State], moments: _Moments, highest_level: float) -> list[Note]:
    """Say when the worst state is likelier than the tail, which then shows no rarer economy."""
    probability = _probabilities(states)[moments.state_means.argmax()]
    if probability <= 1 - highest_level:
        return []
    message = (
        f"The worst of the {len(states)} states has probability {probability:.2g}, so at "
        f"{wording.level(highest_level)} the tail holds no economy worse than that state."
    )
    return [warning("tail_beyond_states", message)]
