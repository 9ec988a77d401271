"""Moves ratings down a scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats, Ints

OFF_THE_LADDER = -1


@dataclass(frozen=True, eq=False)
class Ladder:
    """The performing grades of a rating scale, from the best to the worst, with their PDs."""

    grades: tuple[str, ...]
    pd: Floats

    @classmethod
    def of(cls, scale: Mapping[str, float]) -> Ladder:
        grades = sorted((name for name in scale if scale[name] < 1), key=scale.__getitem__)
        return cls(tuple(grades), np.array([scale[name] for name in grades]))

    def step_of(self, rating: str) -> int:
        return self.grades.index(rating) if rating in self.grades else OFF_THE_LADDER

    def downgraded(self, steps: Ints, pd: Floats, notches: int) -> tuple[Ints, Floats]:
        """The new steps and PDs. The last step is as far as it goes, and a PD moves in proportion to its grade's."""
        new_steps = np.minimum(steps + notches, len(self.grades) - 1)
        old_grade_pd = self.pd[steps]
        new_grade_pd = self.pd[new_steps]
        relative_pd = np.divide(pd, old_grade_pd, out=np.zeros(len(pd)), where=old_grade_pd > 0)
        # From a grade whose PD is 0 there is no proportion to keep.
        new_pd = np.where(old_grade_pd > 0, relative_pd * new_grade_pd, np.maximum(pd, new_grade_pd))
        return new_steps, np.minimum(new_pd, 1)
