"""Mark-to-market losses from rating changes, by simulation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from lossflow.models.core.job import Job
from lossflow.models.core.results import Result
from lossflow.models.engines.certain import run_on
from lossflow.models.engines.latent import gaussian, latent_drivers
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.formulas.migration import outcomes_of, with_fixed_lgd
from lossflow.models.simulation.buckets import padded
from lossflow.models.simulation.ratings import Ladder, RatingSampler
from lossflow.models.simulation.runner import simulate


def run(job: Job) -> Result:
    book = job.book
    outcomes = outcomes_of(book, job.parameters)
    if not outcomes.migrates:
        return run_on(book.at_risk, gaussian, with_fixed_lgd(job))
    model = factor_model(book, job.parameters)
    own_deviation = np.sqrt(1 - model.asset_correlation)
    column, slope = padded(sparse.csr_array(sparse.diags_array(1 / own_deviation) @ model.loadings).sorted_indices())
    probability, loss = outcomes.probability[:, ::-1], outcomes.loss[:, ::-1]
    below, above = np.cumsum(probability, axis=1)[:, :-1], np.cumsum(outcomes.probability, axis=1)[:, -2::-1]
    # Each cut comes from its nearer tail, so that a rating which cannot be reached never is.
    inner = np.where(below < 0.5, special.ndtri(np.minimum(below, 1)), -special.ndtri(np.minimum(above, 1)))
    cuts = np.pad(inner / own_deviation[:, None], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    order = np.lexsort((*loss.T, *slope.T, book.pd, *column.T))
    ladder = Ladder(*(np.ascontiguousarray(x[order]) for x in (column, slope, cuts, loss, probability.argmax(axis=1))))
    drivers = latent_drivers(model, (probability * np.abs(loss)).sum(axis=1), order)
    result = simulate(job, RatingSampler(drivers, ladder, order), [], outcomes.expected_loss)
    return replace(result, details={**result.details, "expected_default_loss": float(book.expected_loss.sum())})
