"""Each risk measure as a weight g(L) on the book's loss L, so that obligor i's contribution rests on E[L_i·g(L)].

The rows of a result are UL, each level's VaR, and each level's ES. For them, g is L less its mean; 1 within a window
about the VaR; and 1 beyond the VaR, with a share at it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.results import Risk
from lossflow.models.simulation.compiled import compiled
from lossflow.models.simulation.sample import Sample

# Two losses within this share of ES are one and the same, summed in another order.
SAME_LOSS = 1e-11


class Measures(NamedTuple):
    """`var`, `half_width` and `share_at_var` are by level. Losses within `margin` of each other count as equal."""

    mean: float
    var: Floats
    half_width: Floats
    share_at_var: Floats
    margin: float

    @classmethod
    def of(cls, sample: Sample, risks: Sequence[Risk]) -> Measures:
        margin = SAME_LOSS * max(abs(risk.es) for risk in risks)
        shares = []
        for risk in risks:
            beyond_var = sample.weights[sample.losses > risk.var + margin].sum()
            at_var = sample.weights[np.abs(sample.losses - risk.var) <= margin].sum()
            shares.append(np.clip((1 - risk.level - beyond_var) / at_var, 0, 1))
        return cls(
            mean=float((sample.weights * sample.losses).sum() / sample.weights.sum()),
            var=np.array([risk.var for risk in risks]),
            half_width=np.array([sample.var_window(risk) + margin for risk in risks]),
            share_at_var=np.array(shares),
            margin=margin,
        )

    @property
    def rows(self) -> int:
        return 1 + 2 * len(self.var)

    def weights(self, losses: Floats) -> Floats:
        """Measures × scenarios: g at each of the book's `losses`."""
        excess = losses - self.var[:, None]
        near_var = np.abs(excess) <= self.half_width[:, None]
        in_tail = np.where(excess > self.margin, 1, self.share_at_var[:, None] * (excess >= -self.margin))
        return np.vstack([losses - self.mean, near_var, in_tail])


@compiled
def add_outcome(
    measures: Measures, weights: Floats, losses: Floats, drawn: Floats, probability: Floats, loss: Floats, sums: Floats
) -> None:
    """Add Σ w·q·ℓ·g(L − drawn + ℓ) to `sums[0]`, and the same without the factor ℓ to `sums[1]`.

    The sums run over scenarios of the weights w and the book's losses L, and are measures × obligors. The obligors' own
    losses as `drawn` and the outcome's `probability` q are scenarios × obligors, and so is its `loss` ℓ, or one row.
    """
    mean, var, half_width, share_at_var, margin = measures
    levels = len(var)
    obligors = drawn.shape[1]
    total = np.empty(obligors)
    chance = np.empty(obligors)
    for scenario, weight in enumerate(weights):
        own = loss[scenario if len(loss) > 1 else 0]
        for obligor in range(obligors):
            total[obligor] = losses[scenario] - drawn[scenario, obligor] + own[obligor]
            chance[obligor] = weight * probability[scenario, obligor]
        _add_deviations(total, mean, chance, own, sums[0, 0], sums[1, 0])
        for level in range(levels):
            low = var[level] - half_width[level]
            high = var[level] + half_width[level]
            reaching = _count_from(total, low)
            if not reaching:
                continue
            row = 1 + level
            if reaching < obligors or _count_from(total, np.nextafter(high, np.inf)) < obligors:
                _add_steps(total, low, high, 1.0, 0.0, chance, own, sums[0, row], sums[1, row])
            row += levels
            at_var = var[level] - margin, var[level] + margin
            _add_steps(total, *at_var, share_at_var[level], 1.0, chance, own, sums[0, row], sums[1, row])


@compiled
def _count_from(values: Floats, lowest: float) -> int:
    count = 0
    for index in range(len(values)):
        count += values[index] >= lowest
    return count


@compiled
def _add_deviations(total: Floats, mean: float, chance: Floats, own: Floats, losses: Floats, chances: Floats) -> None:
    for obligor in range(len(total)):
        term = chance[obligor] * (total[obligor] - mean)
        losses[obligor] += term * own[obligor]
        chances[obligor] += term


@compiled
def _add_steps(
    total: Floats,
    low: float,
    high: float,
    within: float,
    above: float,
    chance: Floats,
    own: Floats,
    losses: Floats,
    chances: Floats,
) -> None:
    """For a g that is 0 below `low`, `within` up to `high`, and `above` beyond."""
    for obligor in range(len(total)):
        step = within if total[obligor] >= low else 0.0
        term = chance[obligor] * (above if total[obligor] > high else step)
        losses[obligor] += term * own[obligor]
        chances[obligor] += term
