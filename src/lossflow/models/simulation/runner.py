"""Runs a sampler, from the pilot to the result."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.job import Job
from lossflow.models.core.results import Result, Risk, Variant, mean_loss_warnings
from lossflow.models.simulation import precision
from lossflow.models.simulation.contributions import allocate
from lossflow.models.simulation.execution import in_order
from lossflow.models.simulation.pilot import with_importance_sampling
from lossflow.models.simulation.plan import Chunk, Plan, Sampler, chunks_for, in_pieces
from lossflow.models.simulation.rare import unseen_default_warnings
from lossflow.models.simulation.sample import Sample
from lossflow.notes import Note

progress = logging.getLogger("lossflow.progress")


@dataclass(frozen=True, eq=False)
class _Run:
    """All scenarios of a run: the book's sample, its risk at each level, and a sample for each variant."""

    sample: Sample
    risks: tuple[Risk, ...]
    variants: list[Sample]


def simulate(
    job: Job, sampler: Sampler, warnings: Sequence[Note] = (), expected_losses: Floats | None = None
) -> Result:
    """Simulate a job's loss distribution.

    Parameters
    ----------
    job
        Its options give the levels, the seed, and the number of scenarios or the precision.
    sampler
        The job's book in the engine's model.
    warnings
        Those that arose while the sampler was prepared.
    expected_losses
        By obligor in the book's order, where they are not PD·EAD·LGD.

    Returns
    -------
    Result
        In the unit of the exposures. Its expected loss is exact, and `details` has the simulated mean.
    """
    options = job.options
    if expected_losses is None:
        expected_losses = job.book.expected_loss
    expected_loss = float(expected_losses.sum())

    plan = _make_plan(job, sampler)
    run = _draw_until_precise(job, plan, expected_loss)
    mean_loss, mean_loss_se = run.sample.mean()
    unexpected_loss, unexpected_loss_se = run.sample.deviation()

    allocation = None
    if job.allocate:
        progress.info("%s: contributions", job.engine)
        allocation = allocate(plan, run.sample.coefficients(run.risks), expected_losses, options)
    variants: tuple[Variant, ...] = ()
    if job.variants is not None:
        variants = _variant_figures(run.variants, expected_losses @ job.variants, options.levels[-1])

    return Result(
        job.engine,
        expected_loss,
        unexpected_loss,
        levels=run.risks,
        draw_curve=run.sample.curve(run.risks[-1]),
        warnings=(*warnings, *_run_warnings(job, sampler, run, expected_loss)),
        details={
            "scenarios": len(run.sample.losses),
            "seed": options.seed,
            "importance_sampling": options.importance_sampling,
            "mean_loss": mean_loss,
            "mean_loss_se": mean_loss_se,
            "unexpected_loss_se": unexpected_loss_se,
        },
        allocation=allocation,
        variants=variants,
    )


def _make_plan(job: Job, sampler: Sampler) -> Plan:
    variant_size = np.zeros((0, 0)) if job.variants is None else np.ascontiguousarray(job.variants[sampler.order])
    plan = Plan(sampler, job.options.seed, variant_size)
    return with_importance_sampling(plan, job) if job.options.importance_sampling else plan


def _draw_until_precise(job: Job, plan: Plan, expected_loss: float) -> _Run:
    """Add rounds of scenarios until there are enough. Each round keeps those before it."""
    options = job.options
    tables = []
    chunks_done = 0
    scenarios = precision.first_scenarios(options)
    while True:
        chunks = chunks_for(scenarios)
        pieces = in_pieces(chunks[chunks_done:])
        for done, table in enumerate(in_order(partial(_draw_piece, plan), pieces, options.threads), start=1):
            tables.append(table)
            progress.info("%s: %d%% of %s scenarios", job.engine, 100 * done / len(pieces), f"{scenarios:,}")
        chunks_done = len(chunks)

        weights, book_losses, *variant_losses = np.concatenate(tables).T.copy()
        sample = Sample(book_losses, weights)
        risks = tuple(sample.risk(level, expected_loss) for level in options.levels)
        wanted = precision.scenarios_wanted(sample, risks, options)
        if wanted is None:
            return _Run(sample, risks, [Sample(losses, weights) for losses in variant_losses])
        scenarios = wanted


def _draw_piece(plan: Plan, chunks: Sequence[Chunk]) -> Floats:
    """Scenarios × (weight, the book's loss, each variant's loss). The normals are dropped, to save memory."""
    tables = []
    for chunk in chunks:
        drawn = plan.run(chunk)
        tables.append(np.column_stack([drawn.weights, drawn.losses]))
    return np.concatenate(tables)


def _run_warnings(job: Job, sampler: Sampler, run: _Run, expected_loss: float) -> list[Note]:
    options = job.options
    warnings = precision.precision_warnings(run.sample, run.risks, options)
    # In any other model a gap between the two means is sampling error alone.
    if options.recovery_asset_volatility or sampler.drivers.may_move_the_mean:
        mean_loss, mean_loss_se = run.sample.mean()
        warnings += mean_loss_warnings(mean_loss, expected_loss, mean_loss_se)
    warnings += precision.thin_tail_warnings(run.sample, run.risks[-1], job.book)
    if not options.importance_sampling:
        warnings += unseen_default_warnings(job.book, run.risks, len(run.sample.losses))
    return warnings


def _variant_figures(samples: Sequence[Sample], expected_losses: Floats, level: float) -> tuple[Variant, ...]:
    """Each variant's figures, with the error of its ES difference from the first.

    All rest on the same defaults, so the difference is taken scenario by scenario, where most of the noise cancels.
    """
    first = samples[0]
    first_excess = first.excess_terms(first.risk(level).var, level)
    variants = []
    for sample, expected_loss in zip(samples, expected_losses, strict=True):
        risk = sample.risk(level)
        unexpected_loss, _ = sample.deviation()
        es_change_se = sample.error(sample.excess_terms(risk.var, level) - first_excess)
        variants.append(Variant(float(expected_loss), unexpected_loss, risk.var, risk.es, es_change_se))
    return tuple(variants)
