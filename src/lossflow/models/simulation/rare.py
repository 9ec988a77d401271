"""Importance sampling on the defaults of large, safe obligors.

One such default can outweigh the rest of the tail, and be too rare for any shift of the factors to show.
So a share of the scenarios picks one of these obligors and makes it default. Given the factors, the sampling
density over the true one is 1 − FORCED + FORCED·Σ chance_i / PD_i, summed over those that defaulted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import Book
from lossflow.models.core.results import Risk
from lossflow.notes import Note, warning

FORCED = 0.25
RARE_PD, LARGE_SHARE_OF_VAR, NEGLIGIBLE_SHARE_OF_ES = 0.005, 0.25, 0.001
FEWEST_DEFAULTS = 10


@dataclass(frozen=True, eq=False)
class RareDefaults:
    """`chance` is each obligor's probability of being picked, in the sampler's order."""

    chance: Floats
    members: Ints

    @classmethod
    def worth_forcing(cls, book: Book, order: Ints, risks: Sequence[Risk]) -> RareDefaults | None:
        """Each is picked in proportion to the share of ES that it could carry."""
        pd, exposure = book.pd[order], book.exposure[order]
        stake = np.zeros(len(order))
        for risk in risks:
            carried = pd * (pd < RARE_PD) * np.maximum(exposure - LARGE_SHARE_OF_VAR * risk.var, 0) / (1 - risk.level)
            stake += carried / (abs(risk.es) + carried.sum() or 1)
        return cls(stake / stake.sum(), np.flatnonzero(stake)) if stake.sum() > NEGLIGIBLE_SHARE_OF_ES else None

    def pick(self, rng: np.random.Generator, scenarios: int) -> Ints:
        """The obligor that must default in each scenario, or −1."""
        picked = rng.choice(self.members, scenarios, p=self.chance[self.members])
        return np.asarray(np.where(rng.random(scenarios) < FORCED, picked, -1))


def unseen_default_warnings(book: Book, risks: Sequence[Risk], scenarios: int) -> list[Note]:
    """For plain scenarios: an error taken from the sample cannot know of a default that never came."""
    rare = book.pd * scenarios < FEWEST_DEFAULTS
    for risk in reversed(risks):
        at_least = float(book.pd[rare] @ np.maximum(book.exposure[rare] - risk.var, 0)) / (1 - risk.level)
        if at_least > max(risk.es_se or 0, NEGLIGIBLE_SHARE_OF_ES * risk.es):
            message = (
                f"Obligors that seldom default in {scenarios:,} scenarios carry about {wording.about(at_least)} "
                "of ES at "
                f"{wording.level(risk.level)}, so ES, UL and their errors are unsure. Turn importance sampling on."
            )
            return [warning("unseen_defaults", message)]
    return []
