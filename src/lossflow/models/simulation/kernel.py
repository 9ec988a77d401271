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
from numpy.typing import NDArray
from scipy import special

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.simulation import draws
from lossflow.models.simulation.compiled import compiled

# Above this bound, a draw for every obligor is cheaper than the clock.
DENSE = 0.35
# Unsigned indices spare numba a test for negative ones at every access.
Indices = NDArray[np.uint32]
LOOK_AHEAD = 6
ONE = np.uint32(1)
STEPS, REACH = 128, 9
LAST = 2 * STEPS * REACH + 2
_PROBITS = np.concatenate([[-np.inf], np.arange(-STEPS * REACH, STEPS * REACH + 1) / STEPS, [np.inf]])
PROBABILITY = special.ndtr(_PROBITS)
HAZARD = np.abs(special.log_ndtr(-_PROBITS))


class Buckets(NamedTuple):
    """Obligor i of bucket b has the score threshold[i]·shock + Σ_m slope[m, i]·factor[column[m, b]].

    Its conditional PD is Φ(score), or the score itself, capped at 1, when `linear`.
    """

    start: Ints
    column: Indices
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


class Work(NamedTuple):
    """Scratch space: three arrays by bucket, then three by candidate."""

    ends: Floats
    spacing: Floats
    ceiling: Floats
    found: Indices
    home: Indices
    scores: Floats


class Tally(NamedTuple):
    """What to record besides each scenario's loss. Unused arrays have no columns.

    For each measure m with coefficient g, `sums[m, i]` gathers Σ g·L_i, Σ g²·L_i and Σ g²·L_i².
    `scale[i, v]` multiplies obligor i's loss in the v-th variant of the book.
    """

    coefficient: Floats
    sums: Floats
    scale: Floats


class Forcing(NamedTuple):
    """Obligor `forced[s]` defaults in scenario s, and `ratio[s]` receives Σ chance / conditional PD. May be empty."""

    forced: Ints
    chance: Floats
    ratio: Floats


NO_FORCING = Forcing(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


@compiled
def _cell(score: float) -> np.uint32:
    """The index c with PROBABILITY[c] ≤ Φ(score) ≤ PROBABILITY[c + 1]."""
    return np.uint32(np.int32(min(max((score + REACH) * STEPS + 1, 0.0), LAST - 1.0)))


@compiled
def _bound_buckets(buckets: Buckets, factor: Floats, shock: float, work: Work) -> None:
    """Lay all obligors end to end, each as long as the hazard of its bucket's highest conditional PD."""
    start, column, highest_threshold, lowest_slope, highest_slope, _, _, linear = buckets
    ends, spacing, ceiling = work.ends, work.spacing, work.ceiling
    for bucket in range(len(ceiling)):
        ceiling[bucket] = highest_threshold[bucket] * shock
    for m in range(column.shape[0]):
        for bucket in range(len(ceiling)):
            value = factor[column[m, bucket]]
            ceiling[bucket] += max(lowest_slope[m, bucket] * value, highest_slope[m, bucket] * value)
    total = 0.0
    for bucket in range(len(ceiling)):
        if linear:
            bound = min(ceiling[bucket], 1.0)
            hazard = -math.log1p(-bound)
        else:
            cell = _cell(ceiling[bucket]) + ONE
            bound, hazard = PROBABILITY[cell], HAZARD[cell]
        if bound > DENSE:
            bound, hazard = 1.0, 0.0
        total += (start[bucket + 1] - start[bucket]) * hazard
        ends[bucket + 1], spacing[bucket], ceiling[bucket] = total, hazard, bound


@compiled
def _draw_candidates(rng: np.random.Generator, start: Ints, work: Work) -> int:
    ends, spacing, ceiling, found, home, _ = work
    count, bucket, last, clock, total = np.uint64(0), np.uint64(0), -1, 0.0, ends[len(ceiling)]
    state = draws.new_state(rng)
    while True:
        state += draws.INCREMENT
        wait = draws.exponential(state)
        clock += wait if wait >= 0 else draws.finish_exponential(rng, state, wait)
        if clock >= total:
            break
        # The clock seldom passes more than a few buckets, and those steps need no branch.
        passed = np.uint64(0)
        for ahead in range(1, LOOK_AHEAD + 1):
            passed += np.uint64(ends[bucket + np.uint64(ahead)] <= clock)
        bucket += passed
        while ends[bucket + ONE] <= clock:
            bucket += ONE
        obligor = min(start[bucket] + int((clock - ends[bucket]) / spacing[bucket]), start[bucket + ONE] - 1)
        found[count], home[count] = obligor, bucket
        count += np.uint64(obligor != last)
        last = obligor
    for dense in range(len(ceiling)):
        if ceiling[dense] == 1:
            for obligor in range(start[dense], start[dense + 1]):
                found[count], home[count] = obligor, dense
                count += ONE
    return int(np.int64(count))


@compiled
def _thin(rng: np.random.Generator, buckets: Buckets, factor: Floats, shock: float, work: Work, candidates: int) -> int:
    """Keep each candidate with probability (its own PD) / (its bucket's bound), and return how many stay."""
    column, threshold, slope, linear = buckets.column, buckets.threshold, buckets.slope, buckets.linear
    _, _, ceiling, found, home, scores = work
    for k in range(candidates):
        scores[k] = threshold[found[k]] * shock
    for m in range(column.shape[0]):
        for k in range(candidates):
            scores[k] += slope[m, found[k]] * factor[column[m, home[k]]]
    count, state = np.uint64(0), draws.new_state(rng)
    for k in range(candidates):
        state += draws.INCREMENT
        score, draw = scores[k], draws.uniform(state) * ceiling[home[k]]
        if linear:
            defaults = draw < score
        else:
            # The table settles nearly every case; erfc decides those that fall between two entries.
            cell = _cell(score)
            defaults = draw < PROBABILITY[cell]
            if defaults != (draw < PROBABILITY[cell + ONE]):
                defaults = draw < 0.5 * math.erfc(-score * math.sqrt(0.5))
        found[count], scores[count] = found[k], score
        count += np.uint64(defaults)
    return int(np.int64(count))


@compiled
def _force(
    buckets: Buckets, factor: Floats, shock: float, work: Work, count: int, forcing: Forcing, scenario: int
) -> int:
    found, scores, forced = work.found, work.scores, forcing.forced[scenario]
    if forced >= 0 and not (found[:count] == forced).any():
        bucket = np.searchsorted(buckets.start, forced, side="right") - 1
        found[count], scores[count] = forced, buckets.threshold[forced] * shock
        for m in range(buckets.column.shape[0]):
            scores[count] += buckets.slope[m, forced] * factor[buckets.column[m, bucket]]
        count += 1
    for hit in range(count):
        if forcing.chance[found[hit]] > 0:
            pd = min(scores[hit], 1.0) if buckets.linear else 0.5 * math.erfc(-scores[hit] * math.sqrt(0.5))
            forcing.ratio[scenario] += forcing.chance[found[hit]] / max(pd, 1e-100)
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
def _draw_loan_losses(rng: np.random.Generator, losses: Losses, severity: Floats, found: Indices, lost: Floats) -> None:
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
def record(tally: Tally, scenario: int, found: Indices, lost: Floats, totals: Floats) -> None:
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
            obligor, term = found[hit], weight * lost[hit]
            sums[measure, obligor, 0] += term
            sums[measure, obligor, 1] += term * weight
            sums[measure, obligor, 2] += term * term


@compiled
def simulate(
    rng: np.random.Generator, buckets: Buckets, losses: Losses, economy: Economy, tally: Tally, forcing: Forcing
) -> Floats:
    """Each scenario's loss, as scenarios × (the book and its variants)."""
    exposure, recoverable, asset_slope = losses.exposure, losses.recoverable, losses.asset_slope
    size, count = len(exposure) + 1, len(buckets.highest_threshold)
    found, scores, lost = np.empty(size, dtype=np.uint32), np.empty(size), np.empty(size)
    ends = np.full(count + 1 + LOOK_AHEAD, np.inf)
    ends[0] = 0
    work = Work(ends, np.empty(count), np.empty(count), found, np.empty_like(found), scores)
    totals = np.zeros((len(economy.shock), 1 + tally.scale.shape[1]))
    for scenario, shock in enumerate(economy.shock):
        factor = economy.factor[scenario]
        _bound_buckets(buckets, factor, shock, work)
        count = _thin(rng, buckets, factor, shock, work, _draw_candidates(rng, buckets.start, work))
        if len(forcing.forced):
            count = _force(buckets, factor, shock, work, count, forcing, scenario)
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
