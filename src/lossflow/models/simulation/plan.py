"""Scenarios in chunks that can be run anywhere, and run again with the same result.

Each chunk has a random stream of its own, and sums are added piece by piece in order. Neither the chunks nor the
pieces depend on the machine, which is what makes a seed give the same bits everywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.simulation.drivers import Drivers
from lossflow.models.simulation.proposal import Proposal
from lossflow.models.simulation.rare import NO_FORCING, Forcing, RareDefaults
from lossflow.models.simulation.sample import BLOCK
from lossflow.models.simulation.tally import NO_TALLY, Tally
from lossflow.models.simulation.versions import Versions

# Scenarios for one call of a kernel. More would spread the cost of the call, and need more memory for the normals.
CHUNK = 10 * BLOCK
# A piece is the chunks that one worker takes at a time. More pieces would keep more workers busy, but each
# returns its own sums for all obligors.
MOST_PIECES = 32


class Sampler(Protocol):
    """A book in a model: what turns standard normals into losses."""

    @property
    def drivers(self) -> Drivers: ...

    @property
    def order(self) -> Ints:
        """The book's obligors in the order in which the sampler tallies them."""

    @property
    def own_normals(self) -> int:
        """How many normals it needs after those of the drivers."""

    def losses(
        self, rng: np.random.Generator, normals: Floats, versions: Versions, tally: Tally, forcing: Forcing
    ) -> Floats:
        """Scenarios × `Job.books`, for `normals` that are scenarios × normals.

        `rng` draws the obligors' own risk. It adds to `tally.sums` and `forcing.density_ratio`.
        """


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive scenarios with a random stream of their own.

    Attributes
    ----------
    index
        Its place among the chunks of its stream.
    scenarios
        How many it holds, in whole blocks.
    stream
        Stream 0 gives the result. The pilot's rounds have others, so that their fit cannot bias it.
    coefficient
        Its rows of `Sample.coefficients`, when it is run again for contributions.
    """

    index: int
    scenarios: int
    stream: int = 0
    coefficient: Floats | None = None


class Scenarios(NamedTuple):
    """One row for each: its normals, its likelihood ratio, and the loss of each of `Job.books`."""

    normals: Floats
    weights: Floats
    losses: Floats


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to run any chunk.

    Without `proposal` and `rare`, the scenarios are plain Monte Carlo.
    """

    sampler: Sampler
    seed: int
    versions: Versions
    proposal: Proposal | None = None
    rare: RareDefaults | None = None

    def generator(self, stream: int, index: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(stream, index))))

    def run(self, chunk: Chunk, tally: Tally = NO_TALLY) -> Scenarios:
        """Draw a chunk's scenarios, and fill `tally`."""
        rng = self.generator(chunk.stream, chunk.index)
        if self.proposal is None:
            normals = rng.standard_normal((chunk.scenarios, self.sampler.drivers.dimensions + self.sampler.own_normals))
            weights = np.ones(chunk.scenarios)
        else:
            normals, weights = self.proposal.draw(rng, chunk.scenarios)

        if self.rare is None:
            return Scenarios(normals, weights, self.sampler.losses(rng, normals, self.versions, tally, NO_FORCING))
        forcing = self.rare.draw(rng, chunk.scenarios)
        losses = self.sampler.losses(rng, normals, self.versions, tally, forcing)
        return Scenarios(normals, forcing.reweighted(weights), losses)


def chunks_for(scenarios: int) -> list[Chunk]:
    """The result's chunks. All but the last are full."""
    starts = range(0, scenarios, CHUNK)
    return [Chunk(index, min(CHUNK, scenarios - start)) for index, start in enumerate(starts)]


def in_pieces(chunks: Sequence[Chunk]) -> list[Sequence[Chunk]]:
    """Consecutive chunks, in pieces of nearly equal size."""
    parts = np.array_split(np.arange(len(chunks)), min(MOST_PIECES, len(chunks)))
    return [chunks[part[0] : part[-1] + 1] for part in parts]
