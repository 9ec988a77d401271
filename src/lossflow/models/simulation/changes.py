"""The change in each risk measure between two books on the same scenarios, and its error. The method is lossflow's own.

A difference is taken scenario by scenario, where most of the noise cancels. VaR has no such form: it is one scenario's
loss in each book, and the difference of the two is rough. So each book's quantiles are averaged over a window of tail
probabilities about that of the VaR. The weights are the same in both books, so if every scenario's loss rises by
between 0 and c, then so does that average.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import ChangeErrors, Comparison, Variant
from lossflow.models.simulation.sample import BLOCK, PROBABILITY_MARGIN, Sample

# Half-widths in the logarithm of the tail probability, from VaR itself up. A window is even in that logarithm, so it
# has no bias where the tail falls exponentially. A wider one has less noise, and more bias elsewhere.
WINDOWS = (0.0, 0.02, 0.05, 0.12, 0.3)
# A window is too wide once it differs from a narrower one by this many standard errors of their difference.
# A tuning choice: more keeps the steadier window more often, and lets more bias pass.
AGREEMENT = 3
# Resamples of the blocks, which know an error to about 7%. They have a seed of their own, so that a run repeats.
RESAMPLES = 100
RESAMPLING_SEED = 0


def compare(before: Sample, after: Sample, expected_losses: Floats, level: float) -> Comparison:
    """Both books' figures at `level`. `expected_losses` are their exact ones.

    The book with the lower ES keeps its own VaR, and the other's is that and the change. So a book that was
    sold whole has none.
    """
    old = _figures(before, float(expected_losses[0]), level)
    new = _figures(after, float(expected_losses[1]), level)
    var_change, var_change_se = _var_change(before, after, level)
    errors = ChangeErrors(
        unexpected_loss=before.error(after.deviation_terms() - before.deviation_terms()),
        var=var_change_se,
        es=before.error(after.excess_terms(new.var, level) - before.excess_terms(old.var, level)),
    )
    if old.es <= new.es:
        return Comparison(old, replace(new, var=old.var + var_change), errors)
    return Comparison(replace(old, var=new.var - var_change), new, errors)


def _figures(sample: Sample, expected_loss: float, level: float) -> Variant:
    risk = sample.risk(level)
    unexpected_loss, _ = sample.deviation()
    return Variant(expected_loss, unexpected_loss, risk.var, risk.es)


def _var_change(before: Sample, after: Sample, level: float) -> tuple[float, float]:
    """The change in VaR and its standard error, from the widest window that agrees with all the narrower ones.

    On a lumpy book a wide window crosses a gap between possible losses, and so disagrees. The error is the deviation
    over resamples, together with a bias: as much of the difference from the next narrower window as noise does not
    explain.

    The difference of the VaRs themselves has outliers too rare for the resamples to show, so it is no candidate,
    unless VaR moves in steps. Any window blurs those, so the bias is then the whole distance from that difference.
    """
    changes = _window_means(after, level) - _window_means(before, level)
    estimate = changes[0]
    resampled = changes[1:]
    # Windows × windows: how far apart two estimates are, and how far noise alone would put them.
    gap = np.abs(estimate[:, None] - estimate)
    noise = (resampled[:, :, None] - resampled[:, None, :]).std(axis=0, ddof=1)
    agrees = gap <= AGREEMENT * noise
    in_steps = _moves_in_steps(before, level) or _moves_in_steps(after, level)
    narrowest = 0 if in_steps else 1
    chosen = max(window for window in range(narrowest, len(WINDOWS)) if agrees[window, narrowest:window].all())
    if in_steps:
        squared_bias = gap[chosen, 0] ** 2
    else:
        squared_bias = max(gap[chosen, chosen - 1] ** 2 - noise[chosen, chosen - 1] ** 2, 0)
    return float(estimate[chosen]), math.sqrt(resampled[:, chosen].var(ddof=1) + squared_bias)


def _moves_in_steps(sample: Sample, level: float) -> bool:
    """Whether the scenarios that lose exactly the VaR, but for the heaviest, would fill the narrowest window."""
    var = sample.exceeded_with(1 - level)
    weights = sample.weights[sample.losses == var]
    return bool(var and weights.sum() - weights.max() > 2 * WINDOWS[1] * (1 - level))


def _window_means(sample: Sample, level: float) -> Floats:
    """(The sample, then its resamples) × WINDOWS: the mean quantile in each."""
    worst_first = np.argsort(-sample.losses, kind="stable")
    losses = sample.losses[worst_first]
    weights = sample.weights[worst_first]
    block = worst_first // BLOCK
    means = []
    for counts in _block_counts(len(losses) // BLOCK):
        exceedance = np.cumsum(weights * counts[block]) / (1 - level)
        means.append([_mean_quantile(losses, exceedance, half_width) for half_width in WINDOWS])
    return np.array(means)


def _block_counts(blocks: int) -> Iterator[Floats]:
    """How often each block counts: once in the sample itself, and then in each resample. Both books get the same."""
    yield np.ones(blocks)
    rng = np.random.default_rng(RESAMPLING_SEED)
    for _ in range(RESAMPLES):
        yield np.bincount(rng.integers(blocks, size=blocks), minlength=blocks).astype(np.float64)


def _mean_quantile(losses: Floats, exceedance: Floats, half_width: float) -> float:
    """The mean of the quantiles at the tail probabilities (1 − α)·exp(s), for s from −`half_width` to `half_width`.

    `losses` descend, and `exceedance` is the weight up to and including each, over 1 − α.
    """
    ends = np.exp([-half_width, half_width]) * (1 + PROBABILITY_MARGIN)
    first, last = np.minimum(np.searchsorted(exceedance, ends, side="right"), len(losses) - 1)
    if first == last:
        return float(losses[first])
    # The quantile starts at the first loss, and each step down holds for the rest of the window.
    steps = np.diff(losses[first : last + 1])
    rest_of_window = np.log(ends[1] / exceedance[first:last]) / (2 * half_width)
    return float(losses[first] + (steps * rest_of_window).sum())
