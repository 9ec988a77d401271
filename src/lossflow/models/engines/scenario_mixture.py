"""The weighted average of loss distributions conditional on joint states (Kurth et al. 2.3 and 3.3)."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lossflow.errors import InputError
from lossflow.models.analytic import euler, outcome
from lossflow.models.analytic.claims import LossModel, Stream, make_stream
from lossflow.models.analytic.moments import own_lgd_variance
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import State, look_up
from lossflow.models.core.results import Allocation, Result, mean_loss_warnings
from lossflow.models.engines.certain import without_risk
from lossflow.notes import warning


def run(job: Job) -> Result:
    states = job.parameters.states
    if not states:
        raise InputError(
            "scenario-mixture needs the states of the economy",
            "Calibrate on a history, or list `states` in the parameters",
        )
    book = outcome.banded(job.book, job.options)
    probabilities = np.array([state.weight for state in states]) / sum(state.weight for state in states)

    def conditional(book: Book = book) -> Iterator[tuple[float, Floats, Floats, Floats]]:
        for probability, state in zip(probabilities, states, strict=True):
            yield float(probability), *_given(book, state)

    def streams() -> Iterator[tuple[float, list[Stream]]]:
        for probability, pd, exposure, own in conditional():
            yield probability, [make_stream(0.0, slice(None), pd, exposure, own)]

    means = np.array([(pd * exposure).sum() for _, pd, exposure, _ in conditional()])
    mean = float(probabilities @ means)
    if mean == 0:
        return without_risk(job)
    mean_loss, covariance = np.zeros((2, len(book)))
    repeats = 0.0
    for (probability, pd, exposure, own), state_mean in zip(conditional(), means, strict=True):
        mean_loss += probability * pd * exposure
        covariance += probability * pd * (exposure * (state_mean - mean) + exposure**2 + own)
        repeats += probability * float((np.minimum(pd, 1) * pd * exposure**2).sum())
    variance = float(covariance.sum())
    systematic = float(probabilities @ (means - mean) ** 2)
    unbanded = systematic + sum(p * float((pd * (x**2 + own)).sum()) for p, pd, x, own in conditional(job.book))

    solution, checks = outcome.solved(LossModel(streams, mean, variance), job.options)
    expected_loss, unexpected_loss = float(book.expected_loss.sum()), math.sqrt(variance)
    warnings = [
        *mean_loss_warnings(mean, expected_loss),
        *outcome.banding_warnings(solution, job.options, variance, unbanded),
        *outcome.poisson_warnings(job.book, solution, unexpected_loss, math.sqrt(max(variance - repeats, 0))),
    ]
    if probabilities[means.argmax()] > 1 - job.options.levels[-1]:
        message = (
            f"The worst of the {len(states)} states has probability {probabilities[means.argmax()]:.2g}, so at "
            f"{wording.level(job.options.levels[-1])} the tail holds no economy worse than that state."
        )
        warnings.append(warning("tail_beyond_states", message))
    allocation = None
    if job.allocate:
        allocation = Allocation(covariance / unexpected_loss, *euler.tail_contributions(solution, mean_loss))
    details = {"states": len(states), "mean_loss": mean, "checks": checks}
    levels = outcome.risks(solution, expected_loss)
    return Result(
        job.engine,
        expected_loss,
        unexpected_loss,
        levels,
        solution.curve,
        tuple(warnings),
        details,
        allocation,
        grids=solution.grids,
    )


def _given(book: Book, state: State) -> tuple[Floats, Floats, Floats]:
    """Each obligor's default intensity, exposure, and variance of that exposure in one state."""
    if isinstance(state.default_factor, dict):
        by_sector = np.array(look_up(state.default_factor, book.sectors, "sector", 1.0))
    else:
        by_sector = np.full(len(book.sectors), state.default_factor)
    severity: Floats | float = 1.0
    if not isinstance(state.severity_factor, dict):
        severity = state.severity_factor
    elif book.loans.collateral is not None:
        by_type = look_up(state.severity_factor, book.collateral_types, "collateral type")
        severity = np.append(by_type, 1.0)[book.loans.collateral]
    else:
        raise InputError(
            "the states give severity by collateral type, and no loan names one",
            "Add a collateral column, or set portfolio.fill.collateral",
        )
    pd = book.pd * (book.weights @ by_sector + book.specific_weight)
    return pd, book.by_obligor(book.loans.exposure * severity), own_lgd_variance(book, severity**2)
