"""Draws rating changes: one latent variable an obligor, cut at several thresholds (Frey et al. 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.models.arrays import Floats, Ints
from lossflow.models.simulation.compiled import compiled
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.kernel import Tally, record


class Ladder(NamedTuple):
    """By obligor. It lands on rung r when its latent variable is between `cuts[r]` and `cuts[r + 1]`.

    Rung 0 is default, and `home` is today's rating. Cuts and slopes are in units of the obligor's own risk.
    """

    column: Ints
    slope: Floats
    cuts: Floats
    loss: Floats
    home: Ints


@compiled
def _simulate(rng: np.random.Generator, ladder: Ladder, factor: Floats, tally: Tally) -> Floats:
    column, slope, cuts, loss, home = ladder
    found, lost = np.empty(len(home), dtype=np.uint32), np.empty(len(home))
    totals = np.zeros((len(factor), 1 + tally.scale.shape[1]))
    for scenario in range(len(factor)):
        count = 0
        for obligor in range(len(home)):
            latent = rng.standard_normal()
            for m in range(column.shape[1]):
                latent -= slope[obligor, m] * factor[scenario, column[obligor, m]]
            rung = home[obligor]
            while latent < cuts[obligor, rung]:
                rung -= 1
            while latent >= cuts[obligor, rung + 1]:
                rung += 1
            found[count], lost[count] = obligor, loss[obligor, rung]
            count += loss[obligor, rung] != 0
        record(tally, scenario, found[:count], lost[:count], totals[scenario])
    return totals


@dataclass(frozen=True, eq=False)
class RatingSampler:
    drivers: Drivers
    ladder: Ladder
    order: Ints

    def losses(self, rng: np.random.Generator, normals: Floats, tally: Tally) -> Floats:
        return _simulate(rng, self.ladder, self.drivers.economy(normals).factor, tally)
