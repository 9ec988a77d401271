"""Draws rating changes: one latent variable an obligor, cut at several thresholds (Frey et al. 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.simulation.compiled import compiled
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.kernel import Forcing, Tally, record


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
def _simulate(rng: np.random.Generator, ladder: Ladder, factor: Floats, tally: Tally, forcing: Forcing) -> Floats:
    column, slope, cuts, loss, home = ladder
    forced, chance, ratio = forcing
    found, lost = np.empty(len(home), dtype=np.uint32), np.empty(len(home))
    totals = np.zeros((len(factor), 1 + tally.scale.shape[1]))
    for scenario in range(len(factor)):
        count = 0
        for obligor in range(len(home)):
            systematic = 0.0
            for m in range(column.shape[1]):
                systematic += slope[obligor, m] * factor[scenario, column[obligor, m]]
            latent, rung = rng.standard_normal() - systematic, home[obligor]
            while latent < cuts[obligor, rung]:
                rung -= 1
            while latent >= cuts[obligor, rung + 1]:
                rung += 1
            if len(forced) and chance[obligor] > 0 and (rung == 0 or forced[scenario] == obligor):
                pd = 0.5 * math.erfc(-(cuts[obligor, 1] + systematic) * math.sqrt(0.5))
                rung = 0
                ratio[scenario] += chance[obligor] / max(pd, 1e-100)
            found[count], lost[count] = obligor, loss[obligor, rung]
            count += loss[obligor, rung] != 0
        record(tally, scenario, found[:count], lost[:count], totals[scenario])
    return totals


@dataclass(frozen=True, eq=False)
class RatingSampler:
    drivers: Drivers
    ladder: Ladder
    order: Ints

    def losses(self, rng: np.random.Generator, normals: Floats, tally: Tally, forcing: Forcing) -> Floats:
        return _simulate(rng, self.ladder, self.drivers.economy(normals).factor, tally, forcing)
