"""Takes out the obligors whose loss is certain, so that an engine sees only those at risk, and puts them back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.job import Job
from lossflow.models.core.results import Allocation, Comparison, Curve, Result, Risk
from lossflow.notes import warning


def run_on(at_risk: Bools, run: Callable[[Job], Result], job: Job) -> Result:
    """Of the other obligors, those with PD 1 lose their exposure, and the rest lose nothing."""
    book = job.book
    variants = None if job.variants is None else job.variants.select(book, at_risk)
    narrowed = replace(job, book=book.select(at_risk), variants=variants)
    result = run(narrowed) if at_risk.any() else without_risk(narrowed)
    if at_risk.all():
        return result
    is_lost = (book.pd >= 1) & ~at_risk
    certain_losses = [np.where(is_lost, each.exposure, 0.0) for each in job.books()]
    if result.comparison is not None:
        totals = [float(losses.sum()) for losses in certain_losses]
        result = replace(result, comparison=result.comparison.shifted(*totals))
    return _with_certain_losses(result, certain_losses[0], at_risk)


def without_risk(job: Job) -> Result:
    nothing = np.zeros((len(job.options.levels), len(job.book)))
    return Result(
        job.engine,
        expected_loss=0.0,
        unexpected_loss=0.0,
        levels=tuple(Risk(level, 0.0, 0.0, 0.0) for level in job.options.levels),
        draw_curve=Curve(np.zeros(1), np.zeros(1)),
        warnings=(warning("no_risk", "No obligor is at risk: each has PD 0, PD 1 or no exposure."),),
        allocation=Allocation(nothing[0], nothing, nothing) if job.allocate else None,
        comparison=None if job.variants is None else Comparison(),
    )


def _with_certain_losses(result: Result, certain_loss: Floats, at_risk: Bools) -> Result:
    total = float(certain_loss.sum())
    details = {**result.details, "certain_loss": total}
    if "mean_loss" in details:
        details["mean_loss"] += total
    return replace(
        result,
        expected_loss=result.expected_loss + total,
        levels=tuple(risk.shifted(total) for risk in result.levels),
        draw_curve=lambda: result.curve.shifted(total),
        details=details,
        allocation=result.allocation and _for_all_obligors(result.allocation, certain_loss, at_risk),
    )


def _for_all_obligors(part: Allocation, certain_loss: Floats, at_risk: Bools) -> Allocation:
    """A certain loss contributes itself to the mean, VaR and ES, and nothing to UL or to any error."""
    nothing = np.zeros(len(at_risk))

    def widened(values: Floats, others: Floats) -> Floats:
        whole = np.tile(others, (*values.shape[:-1], 1))
        whole[..., at_risk] = values
        return whole

    return Allocation(
        unexpected_loss=widened(part.unexpected_loss, nothing),
        var=widened(part.var, certain_loss),
        es=widened(part.es, certain_loss),
        errors=part.errors and _for_all_obligors(part.errors, nothing, at_risk),
        expected_loss=None if part.expected_loss is None else widened(part.expected_loss, certain_loss),
    )
