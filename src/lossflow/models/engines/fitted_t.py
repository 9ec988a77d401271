"""The t model with the degrees of freedom that fit the default history, and with correlations of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.engines import latent
from lossflow.models.formulas.fitted_t import (
    OWN_CORRELATIONS,
    FittedT,
    excess_deviation,
    fitted_t,
    has_own_correlations,
    required_choice,
)
from lossflow.models.simulation.defaults import DefaultSampler
from lossflow.notes import Note, reading, warning

# From this size a gap in UL moves VaR and ES well beyond their simulation error.
NOTICEABLE_EXCESS = 0.05


def run(job: Job) -> Result:
    if required_choice(job.parameters).df is None:
        message = "No t model fits the history better than the Gaussian, so the fitted t is the Gaussian model."
        return latent.gaussian(job).with_notes(after=(reading("fitted_t_is_gaussian", message),))
    model = fitted_t(job.parameters, job.book.sectors)
    # The shock makes the history's bad years as the factors do, and may leave them nothing. So LGDs follow it too.
    result = latent.student_t(_as_student_t(job, model), collateral_follows_scale=True)
    correlations = dict(zip(model.sectors, model.asset_correlation.tolist(), strict=True))
    result = replace(result, details={**result.details, "asset_correlations": correlations})
    return result.with_notes(after=tuple(_warnings(job, model)))


def economy(job: Job) -> DefaultSampler:
    if required_choice(job.parameters).df is None:
        return latent.gaussian_economy(job)
    return latent.student_t_economy(_as_student_t(job, fitted_t(job.parameters, job.book.sectors)))


def _as_student_t(job: Job, model: FittedT) -> Job:
    # A book's own loadings name factors of their own, whose correlations no history of sectors has fitted.
    parameters = job.parameters if job.book.loadings is not None else model.in_place_of_the_gaussian(job.parameters)
    return replace(job, parameters=parameters, options=job.options.changed(df=model.df))


def _warnings(job: Job, model: FittedT) -> Iterator[Note]:
    book = job.book
    if has_own_correlations(book):
        yield warning(
            OWN_CORRELATIONS,
            "The book gives asset correlations or loadings of its own, which are not refitted for the t model. "
            "Its shock comes on top of them, so for those obligors it is a stress and not a fit.",
        )
        return
    if job.fixed_factors:
        yield warning(
            "fitted_t_shock_not_fixed",
            "The fitted t moves part or all of each sector's variance from its factor to a common shock, which stays "
            "random. The same fixed factors are therefore a milder stress than in the gaussian engine, or none at all.",
        )
    expected_loss = book.expected_loss * book.at_risk
    by_name = dict(zip(book.sectors, book.by_sector(expected_loss), strict=True))
    in_sectors = np.array([by_name[name] for name in model.sectors])
    excess = excess_deviation(model, job.parameters, in_sectors, float(expected_loss.sum()))
    if abs(excess) > NOTICEABLE_EXCESS:
        size = f"is {excess:+.0%} from the Gaussian's" if math.isfinite(excess) else "is positive, and the Gaussian's 0"
        yield warning(
            "fitted_t_not_matched",
            "No valid correlations give the fitted t the calibrated default correlations, since its shock acts on "
            f"every obligor alike. At the history's default rates, its systematic unexpected loss {size}.",
        )
