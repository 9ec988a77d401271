"""The order of a rating scale's grades, and moves down it. The rules are lossflow's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.ratings import agency_notch, is_default, is_moodys, is_unrated, uses_agency_grades


@dataclass(frozen=True)
class Move:
    """Where a downgrade ends, how many notches it went, and the PDs of the grades at its ends.

    `new_grade_pd` is the highest on the way: an observed default rate may fall from one grade to the next.
    """

    grade: str
    notches: int
    old_grade_pd: float
    new_grade_pd: float

    def applied_to(self, pd: Floats) -> Floats:
        """PDs move in proportion to their grade's, up to 1. From a grade whose PD is 0 they rise to the new one's."""
        if self.old_grade_pd == 0:
            return np.maximum(pd, self.new_grade_pd)
        if self.new_grade_pd == self.old_grade_pd:
            return pd
        return np.minimum(pd / self.old_grade_pd * self.new_grade_pd, 1)


@dataclass(frozen=True, eq=False)
class Ladder:
    """The performing grades of a rating scale. Default is none, nor are NR, WR and the like.

    Attributes
    ----------
    pd : dict
        By grade.
    agency_notches : tuple of tuple of str
        The agencies' grades in the agencies' order, whatever their PDs. A notch holds each spelling of its grade.
    internal_grades : tuple of str
        The others, by PD and then in the order listed.
    """

    pd: dict[str, float]
    agency_notches: tuple[tuple[str, ...], ...]
    internal_grades: tuple[str, ...]

    @classmethod
    def of(cls, scale: Mapping[str, float]) -> Ladder:
        pd = {name: value for name, value in scale.items() if value < 1 and not is_unrated(name)}
        spellings: dict[int, list[str]] = {}
        if uses_agency_grades(pd):
            # On an internal scale, a D whose PD is below 1 is a grade like any other.
            pd = {name: value for name, value in pd.items() if not is_default(name)}
            for name in pd:
                notch = agency_notch(name)
                if notch is not None:
                    spellings.setdefault(notch, []).append(name)
        agency_notches = tuple(tuple(spellings[notch]) for notch in sorted(spellings))
        agency_grades = {name for names in agency_notches for name in names}
        internal_grades = sorted((name for name in pd if name not in agency_grades), key=pd.__getitem__)
        return cls(pd, agency_notches, tuple(internal_grades))

    @classmethod
    def as_listed(cls, scale: Mapping[str, float]) -> Ladder:
        """For the rows of a transition matrix, which run from the best to the worst whatever their default rates."""
        pd = {name: value for name, value in scale.items() if value < 1 and not is_unrated(name)}
        return cls(pd, (), tuple(pd))

    @property
    def side_ladder(self) -> tuple[str, ...]:
        """The internal grades that lie among the agencies' by PD. No downgrade leads from one kind to the other."""
        if not self.agency_notches:
            return ()
        highest_pd = self._highest_pd_down_to(len(self.agency_notches) - 1)
        return tuple(name for name in self.internal_grades if self.pd[name] <= highest_pd)

    def __contains__(self, rating: str) -> bool:
        return rating in self.pd

    def downgraded(self, grade: str, notches: int) -> Move:
        """The move of this many notches, or as far as the ladder goes."""
        path = [grade, *self._below(grade)[:notches]]
        return Move(path[-1], len(path) - 1, self.pd[grade], max(self.pd[name] for name in path))

    def _below(self, grade: str) -> Sequence[str]:
        """The grades below, one a notch. Under the agencies' lowest come any others with a higher PD than theirs."""
        if grade in self.internal_grades:
            return self.internal_grades[self.internal_grades.index(grade) + 1 :]
        step = self._agency_step(grade)
        lower = [_spelt_like(grade, names) for names in self.agency_notches[step + 1 :]]
        highest_pd = self._highest_pd_down_to(len(self.agency_notches) - 1)
        return [*lower, *(name for name in self.internal_grades if self.pd[name] > highest_pd)]

    def standing(self, grade: str) -> tuple[float, int]:
        """Sorts grades from the best to the worst, and is equal for two spellings of one.

        Between an agency's grade and an internal one, the PD decides.
        """
        if grade in self.internal_grades:
            return self.pd[grade], len(self.agency_notches) + self.internal_grades.index(grade)
        step = self._agency_step(grade)
        return self._highest_pd_down_to(step), step

    def _agency_step(self, grade: str) -> int:
        return next(step for step, names in enumerate(self.agency_notches) if grade in names)

    def _highest_pd_down_to(self, step: int) -> float:
        return max(self.pd[name] for names in self.agency_notches[: step + 1] for name in names)


def _spelt_like(grade: str, spellings: Sequence[str]) -> str:
    """The spelling of the same agency as the grade's, if there is one."""
    return next((name for name in spellings if is_moodys(name) == is_moodys(grade)), spellings[0])
