"""Draws defaults in time proportional to their number, not to the number of obligors.

Obligors are sorted into buckets of like risk. In each scenario a bucket gets an upper bound on its
members' conditional PDs. One exponential clock runs across all buckets and rings at each obligor with
that probability; a candidate then defaults with probability (own PD) / (bound). The bound only costs
time when it is loose: each obligor defaults with exactly its conditional PD.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.models.arrays import Floats, Ints
from lossflow.models.simulation.compiled import compiled

# Above this bound, a draw for every obligor is cheaper than the clock.
DENSE = 0.35
STEPS, REACH = 128, 9
LAST = 2 * STEPS * REACH + 2
_PROBITS = np.concatenate([[-np.inf], np.arange(-STEPS * REACH, STEPS * REACH + 1) / STEPS, [np.inf]])
PROBABILITY = special.ndtr(_PROBITS)
HAZARD = np.abs(special.log_ndtr(-_PROBITS))


class Buckets(NamedTuple):
    """Obligor i of bucket b has the score threshold[i]·shock + Σ_m slope[i, m]·factor[column[b, m]].

    Its conditional PD is Φ(score), or the score itself, capped at 1, when `linear`.
    """

    start: Ints
    column: Ints
    highest_threshold: Floats
    lowest_slope: Floats
    highest_slope: Floats
    threshold: Floats
    slope: Floats
    linear: bool


class Losses(NamedTuple):
    """What a default costs, by obligor in bucket order. Unused arrays are empty.

    With `first_loan`, each loan loses `amount` × its collateral's factor × a draw that is beta(a, b),
    gamma(a) where b is 0, or 1 where a is 0. With `recoverable`, recovery follows the asset value.
    """

    exposure: Floats
    first_loan: Ints
    amount: Floats
    shape_a: Floats
    shape_b: Floats
    collateral: Ints
    recoverable: Floats
    asset_slope: Floats


class Economy(NamedTuple):
    """One row a scenario. High factors and a low shock bring defaults."""

    factor: Floats
    shock: Floats
    severity: Floats


class Tally(NamedTuple):
    """What to record besides each scenario's loss. Unused arrays have no columns.

    For each measure m with coefficient g, `sums[m, i]` gathers Σ g·L_i, Σ g²·L_i and Σ g²·L_i².
    `scale[i, v]` multiplies obligor i's loss in the v-th variant of the book.
    """

    coefficient: Floats
    sums: Floats
    scale: Floats


@compiled
def _cell(score: float) -> int:
    """The index c with PROBABILITY[c] ≤ Φ(score) ≤ PROBABILITY[c + 1]."""
    return int(min(max((score + REACH) * STEPS + 1, 0.0), LAST - 1.0))


@compiled
def _draw_candidates(
    rng: np.random.Generator, buckets: Buckets, factor: Floats, shock: float, work: Floats, found: Ints, homes: Ints
) -> int:
    """Ring the clock along all obligors laid end to end, each as long as its bucket's hazard.

    The three loops are kept apart so that none has to wait on an unpredictable branch of another.
    """
    start, column, highest_threshold, lowest_slope, highest_slope, _, _, linear = buckets
    ends, spacings, ceilings = work[0], work[1], work[2]
    total = 0.0
    for bucket in range(len(highest_threshold)):
        bound = highest_threshold[bucket] * shock
        for m in range(column.shape[1]):
            value = factor[column[bucket, m]]
            bound += max(lowest_slope[bucket, m] * value, highest_slope[bucket, m] * value)
        if linear:
            ceiling = min(bound, 1.0)
            hazard = -math.log1p(-ceiling)
        else:
            cell = _cell(bound) + 1
            ceiling, hazard = PROBABILITY[cell], HAZARD[cell]
        if ceiling > DENSE:
            ceiling, hazard = 1.0, 0.0
        total += (start[bucket + 1] - start[bucket]) * hazard
        ends[bucket + 1], spacings[bucket], ceilings[bucket] = total, hazard, ceiling
    count, bucket, last = 0, 0, -1
    clock = rng.standard_exponential()
    while clock < total:
        while ends[bucket + 1] <= clock:
            bucket += 1
        obligor = min(start[bucket] + int((clock - ends[bucket]) / spacings[bucket]), start[bucket + 1] - 1)
        found[count], homes[count] = obligor, bucket
        count += obligor != last
        last = obligor
        clock += rng.standard_exponential()
    for bucket in range(len(highest_threshold)):
        if ceilings[bucket] == 1:
            for obligor in range(start[bucket], start[bucket + 1]):
                found[count], homes[count] = obligor, bucket
                count += 1
    return count


@compiled
def _draw_defaults(
    rng: np.random.Generator,
    buckets: Buckets,
    factor: Floats,
    shock: float,
    work: Floats,
    found: Ints,
    homes: Ints,
    scores: Floats,
) -> int:
    column, threshold, slope, linear = buckets.column, buckets.threshold, buckets.slope, buckets.linear
    count = 0
    for candidate in range(_draw_candidates(rng, buckets, factor, shock, work, found, homes)):
        obligor, bucket = found[candidate], homes[candidate]
        score = threshold[obligor] * shock
        for m in range(column.shape[1]):
            score += slope[obligor, m] * factor[column[bucket, m]]
        draw = rng.random() * work[2, bucket]
        if linear:
            defaults = draw < score
        else:
            # The table settles nearly every case; erfc decides those that fall between two entries.
            cell = _cell(score)
            defaults = draw < PROBABILITY[cell]
            if defaults != (draw < PROBABILITY[cell + 1]):
                defaults = draw < 0.5 * math.erfc(-score * math.sqrt(0.5))
        found[count], scores[count] = obligor, score
        count += defaults
    return count


@compiled
def _depth_below(rng: np.random.Generator, score: float) -> float:
    """score − ε for a standard normal ε given ε < score, by Robert's (1995) exponential rejection."""
    while score > 0:
        depth = score - rng.standard_normal()
        if depth > 0:
            return depth
    rate = (math.sqrt(score * score + 4) - score) / 2
    while True:
        depth = rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (depth - score - rate) ** 2:
            return depth


@compiled
def _draw_loan_losses(rng: np.random.Generator, losses: Losses, severity: Floats, found: Ints, lost: Floats) -> None:
    _, first_loan, amount, shape_a, shape_b, collateral, _, _ = losses
    for hit, obligor in enumerate(found):
        total = 0.0
        for loan in range(first_loan[obligor], first_loan[obligor + 1]):
            loss = amount[loan] * severity[collateral[loan]]
            if shape_b[loan] > 0:
                loss *= rng.beta(shape_a[loan], shape_b[loan])
            elif shape_a[loan] > 0:
                loss *= rng.standard_gamma(shape_a[loan])
            total += loss
        lost[hit] = total


@compiled
def record(tally: Tally, scenario: int, found: Ints, lost: Floats, totals: Floats) -> None:
    """Add one scenario's losses by obligor to its totals and to the tally."""
    coefficient, sums, scale = tally
    totals[0] = lost.sum()
    for variant in range(scale.shape[1]):
        for hit, obligor in enumerate(found):
            totals[variant + 1] += lost[hit] * scale[obligor, variant]
    if coefficient.shape[1] == 0:
        return
    for measure in range(coefficient.shape[1]):
        weight = coefficient[scenario, measure]
        for hit in range(len(found) if weight else 0):
            obligor, term = np.uint64(found[hit]), weight * lost[hit]
            sums[measure, obligor, 0] += term
            sums[measure, obligor, 1] += term * weight
            sums[measure, obligor, 2] += term * term


@compiled
def simulate(rng: np.random.Generator, buckets: Buckets, losses: Losses, economy: Economy, tally: Tally) -> Floats:
    """Each scenario's loss, as scenarios × (the book and its variants)."""
    exposure, recoverable, asset_slope = losses.exposure, losses.recoverable, losses.asset_slope
    found, homes = np.empty(len(exposure) + 1, dtype=np.int64), np.empty(len(exposure) + 1, dtype=np.int64)
    work = np.zeros((3, len(buckets.start)))
    scores, lost = np.empty(len(exposure) + 1), np.empty(len(exposure))
    totals = np.zeros((len(economy.shock), 1 + tally.scale.shape[1]))
    for scenario, shock in enumerate(economy.shock):
        count = _draw_defaults(rng, buckets, economy.factor[scenario], shock, work, found, homes, scores)
        if len(losses.first_loan):
            _draw_loan_losses(rng, losses, economy.severity[scenario], found[:count], lost)
        else:
            for hit in range(count):
                lost[hit] = exposure[found[hit]]
        if len(recoverable):
            for hit in range(count):
                fall = asset_slope[found[hit]] * _depth_below(rng, scores[hit]) / shock
                lost[hit] -= recoverable[found[hit]] * math.exp(-fall)
        record(tally, scenario, found[:count], lost[:count], totals[scenario])
    return totals
