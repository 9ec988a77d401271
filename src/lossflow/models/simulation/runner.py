"""Runs a sampler: the pilot, the scenarios, and a second pass over the same ones for contributions."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.job import Job
from lossflow.models.core.options import Options
from lossflow.models.core.results import Allocation, Result, Risk, Variant, mean_loss_warnings
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.execution import in_order, on_threads
from lossflow.models.simulation.kernel import NO_FORCING, Forcing, Tally
from lossflow.models.simulation.proposal import BLOCK, Proposal
from lossflow.models.simulation.rare import FORCED, RareDefaults, unseen_default_warnings
from lossflow.models.simulation.sample import Sample
from lossflow.notes import Note, warning

progress = logging.getLogger("lossflow.progress")

# Each chunk has a random stream of its own, and sums are added piece by piece in order. Neither size
# depends on the machine, which is what makes a seed give the same bits everywhere.
CHUNK = 10 * BLOCK
PIECES = 32
PILOT_ROUNDS, PILOT_CHUNKS, PILOT_CHUNK = 3, 2, 5 * BLOCK
FIRST_TRY = 10 * CHUNK
FEW_TAIL_SCENARIOS = 50


class Sampler(Protocol):
    @property
    def drivers(self) -> Drivers: ...

    @property
    def order(self) -> Ints:
        """The book's obligors in the order in which the sampler tallies them."""

    def losses(self, rng: np.random.Generator, normals: Floats, tally: Tally, forcing: Forcing) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Chunk:
    """Stream 0 gives the result; the pilot's rounds have others, so their fit cannot bias it."""

    index: int
    scenarios: int
    stream: int = 0
    coefficient: Floats | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to run any chunk."""

    sampler: Sampler
    seed: int
    scale: Floats
    proposal: Proposal | None = None
    rare: RareDefaults | None = None

    def run(self, chunk: Chunk, sums: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """The chunk's normals, weights and losses."""
        seeds = np.random.SeedSequence(self.seed, spawn_key=(chunk.stream, chunk.index))
        rng = np.random.Generator(np.random.SFC64(seeds))
        if self.proposal is None:
            normals = rng.standard_normal((chunk.scenarios, self.sampler.drivers.dimensions))
            weights = np.ones(chunk.scenarios)
        else:
            normals, weights = self.proposal.draw(rng, chunk.scenarios)
        tally = Tally(np.zeros((0, 0)), np.zeros((0, 0, 0)), self.scale)
        if sums is not None and chunk.coefficient is not None:
            tally = tally._replace(coefficient=chunk.coefficient, sums=sums)
        if self.rare is None:
            return normals, weights, self.sampler.losses(rng, normals, tally, NO_FORCING)
        forcing = Forcing(self.rare.pick(rng, chunk.scenarios), self.rare.chance, np.zeros(chunk.scenarios))
        losses = self.sampler.losses(rng, normals, tally, forcing)
        return normals, weights / (1 - FORCED + FORCED * forcing.ratio), losses


def simulate(job: Job, sampler: Sampler, warnings: list[Note], means: Floats | None = None) -> Result:
    """`means` are the obligors' expected losses, where they are not PD·EAD·LGD."""
    means = job.book.expected_loss if means is None else means
    options, expected_loss = job.options, float(means.sum())
    scale = np.zeros((0, 0)) if job.variants is None else np.ascontiguousarray(job.variants[sampler.order])
    plan = Plan(sampler, options.seed, scale)
    if options.importance_sampling:
        plan = _with_fitted_proposal(plan, job)

    chunks: list[Chunk] = []
    drawn = []
    wanted = BLOCK * math.ceil((options.scenarios or FIRST_TRY) / BLOCK)
    while True:
        new = [Chunk(i, min(CHUNK, wanted - i * CHUNK)) for i in range(len(chunks), math.ceil(wanted / CHUNK))]
        chunks += new
        pieces = _pieces(new)
        for done, part in enumerate(in_order(partial(_draw, plan), pieces, options.threads), start=1):
            drawn.append(part)
            progress.info("%s: %d%% of %s scenarios", job.engine, 100 * done / len(pieces), f"{wanted:,}")
        weights, *losses = np.concatenate(drawn).T.copy()
        sample = Sample(losses[0], weights)
        risks = tuple(sample.risk(level, expected_loss) for level in options.levels)
        further = _scenarios_for_precision(sample, risks, options, warnings)
        if further is None:
            break
        wanted = further

    mean_loss, mean_error = sample.mean()
    unexpected_loss, unexpected_loss_se = sample.deviation()
    if job.options.recovery_asset_volatility or sampler.drivers.may_move_the_mean:
        warnings += mean_loss_warnings(mean_loss, expected_loss, mean_error)
    if (effective := sample.tail_scenarios(risks[-1])) < FEW_TAIL_SCENARIOS or not risks[-1].es_se:
        warnings += _thin_tail_warnings(effective, sample, risks[-1], job)
    if not options.importance_sampling:
        warnings += unseen_default_warnings(job.book, risks, wanted)
    details: dict[str, object] = {
        "scenarios": wanted,
        "seed": options.seed,
        "importance_sampling": options.importance_sampling,
        "mean_loss": mean_loss,
        "mean_loss_se": mean_error,
        "unexpected_loss_se": unexpected_loss_se,
    }
    variants: tuple[Variant, ...] = ()
    if job.variants is not None:
        variants = _variants([Sample(x, weights) for x in losses[1:]], means @ job.variants, options.levels[-1])
    allocation = _allocate(job, plan, chunks, sample.coefficients(risks), means) if job.allocate else None
    curve = sample.curve(risks[-1])
    return Result(
        job.engine,
        expected_loss,
        unexpected_loss,
        risks,
        curve,
        tuple(warnings),
        details,
        allocation,
        variants=variants,
    )


def _pieces(chunks: list[Chunk]) -> list[list[Chunk]]:
    return [[chunks[index] for index in part] for part in np.array_split(range(len(chunks)), min(PIECES, len(chunks)))]


def _draw(plan: Plan, chunks: list[Chunk]) -> Floats:
    return np.concatenate([np.column_stack(plan.run(chunk)[1:]) for chunk in chunks])


def _tally(plan: Plan, measures: int, chunks: list[Chunk]) -> Floats:
    sums = np.zeros((measures, len(plan.sampler.order), 3))
    for chunk in chunks:
        plan.run(chunk, sums)
    return sums


def _with_fitted_proposal(plan: Plan, job: Job) -> Plan:
    """Aim at every level at once, at both the probability of its tail and the size of its excess."""
    options = job.options
    directions = plan.sampler.drivers.directions()
    depth = max(0.85 * float(special.ndtri(options.levels[-1])), 0.5)
    proposal = Proposal.around(depth * directions, np.append(len(directions) / 2, np.ones(len(directions) - 1)))
    for stream in range(1, PILOT_ROUNDS + 1):
        chunks = [Chunk(index, PILOT_CHUNK, stream) for index in range(PILOT_CHUNKS)]
        parts = on_threads(replace(plan, proposal=proposal).run, chunks, options.threads)
        normals, weights, losses = (np.concatenate(part) for part in zip(*parts, strict=True))
        sample, target = Sample(losses[:, 0], weights), np.zeros(len(weights))
        for level in options.levels:
            excess = np.maximum(sample.losses - sample.exceeded_with(1 - level), 0)
            for wanted in (weights * (excess > 0), weights * excess):
                target += wanted / (wanted.sum() or 1)
        proposal = proposal.refitted(normals, target)
        if stream == 1:
            risks = [sample.risk(level, 0.0) for level in options.levels]
            plan = replace(plan, rare=RareDefaults.worth_forcing(job.book, plan.sampler.order, risks))
    return replace(plan, proposal=proposal)


def _scenarios_for_precision(
    sample: Sample, risks: tuple[Risk, ...], options: Options, warnings: list[Note]
) -> int | None:
    """How many scenarios to have in all, or None when there are enough."""
    if options.scenarios is not None:
        return None
    done = len(sample.losses)
    error = max((risk.es_se or 0) / abs(risk.es) if risk.es else 1.0 for risk in risks)
    if error <= options.precision and sample.tail_scenarios(risks[-1]) >= 4 * FEW_TAIL_SCENARIOS:
        return None
    if done + CHUNK > options.max_scenarios:
        message = f"After {done:,} scenarios the standard error of ES is {error:.2%}, not {options.precision:.2%}."
        warnings.append(warning("precision_not_reached", message))
        return None
    growth = min(max(1.1 * (error / options.precision) ** 2, 1.3), 10)
    return CHUNK * min(math.ceil(done * growth / CHUNK), options.max_scenarios // CHUNK)


def _thin_tail_warnings(effective: float, sample: Sample, risk: Risk, job: Job) -> list[Note]:
    level = wording.level(risk.level)
    if effective < FEW_TAIL_SCENARIOS:
        message = f"The tail at {level} rests on about {effective:.0f} scenarios, so its errors are unsure."
        return [warning("thin_tail", f"{message} Simulate more.")]
    if risk.es < (1 - 1e-9) * job.book.exposure.sum():
        message = f"None of the {len(sample.losses):,} scenarios lies beyond the VaR at {level}."
        return [warning("empty_tail", f"{message} Simulate more.")]
    return []


def _variants(samples: list[Sample], means: Floats, level: float) -> tuple[Variant, ...]:
    """Each variant's figures on the same defaults, with the error of its ES difference from the first."""
    risks = [sample.risk(level, 0.0) for sample in samples]
    excess = [
        sample.weights * np.maximum(sample.losses - risk.var, 0) / (1 - level)
        for sample, risk in zip(samples, risks, strict=True)
    ]
    return tuple(
        Variant(float(mean), sample.deviation()[0], risk.var, risk.es, es_change_se=sample.error(terms - excess[0]))
        for sample, risk, mean, terms in zip(samples, risks, means, excess, strict=True)
    )


def _allocate(job: Job, plan: Plan, chunks: list[Chunk], coefficients: Floats, means: Floats) -> Allocation:
    """Replay the scenarios, now that each one's weight in each measure is known."""
    progress.info("%s: contributions", job.engine)
    levels, measures = len(job.options.levels), coefficients.shape[1]
    chunks = [replace(c, coefficient=coefficients[c.index * CHUNK :][: c.scenarios]) for c in chunks]
    parts = in_order(partial(_tally, plan, measures), _pieces(chunks), job.options.threads)
    sums = next(parts)
    for part in parts:
        sums += part
    value, cross, square = np.moveaxis(sums[:, np.argsort(plan.sampler.order)], 2, 0)
    # The error is that of Σ g·(L_i − c). The centre c, which the estimated mean or VaR brings in, is the
    # obligor's expected loss for UL and its VaR contribution for the tail measures.
    centre = np.vstack([means, value[1 : levels + 1], value[1 : levels + 1]])
    variance = square - 2 * centre * cross + centre**2 * (coefficients**2).sum(axis=0)[:, None]
    variance -= (value - centre * coefficients.sum(axis=0)[:, None]) ** 2 / len(coefficients)
    error = np.sqrt(np.maximum(variance, 0))
    errors = Allocation(error[0], error[1 : levels + 1], error[levels + 1 :])
    return Allocation(value[0], value[1 : levels + 1], value[levels + 1 :], errors, means)
