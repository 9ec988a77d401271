"""Default rates and a transition matrix from the cohorts of some records, and how they read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer, frame_of
from lossflow.calibration.rating_moves import (
    MatrixEstimate,
    Method,
    aalen_johansen_matrix,
    cohort_matrix,
    duration_matrix,
    exposure_of,
)
from lossflow.errors import InputError
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records.counting import Counted
from lossflow.models.core.arrays import Floats
from lossflow.models.core.ratings import is_default
from lossflow.notes import Note, Notes, distinct, warning
from lossflow.reports.formats import percent
from lossflow.reports.summaries import Block, Table
from lossflow.schemas.history import year_end
from lossflow.schemas.inputs import Withdrawals
from lossflow.schemas.records import WITHDRAWAL_WEIGHTS

Matrix = dict[str, dict[str, float]]
# With fewer obligor-years than this, one move changes a row by over three points.
FEW_AT_RISK = 30
# Beyond so many rows the terminal shows each sector's totals, and leaves the years to the file.
ROWS_SHOWN = 40


@dataclass(frozen=True)
class CohortRate:
    """One sector's year. `obligors` is the rate's denominator: those `at_start`, less what `withdrawals` take out."""

    period: int
    sector: str
    at_start: int
    withdrawals: int
    obligors: float
    defaults: int
    default_rate: float


@dataclass(frozen=True, eq=False)
class Cohorts(Answer):
    """Sector default rates with their counts, and a one-year transition matrix.

    Attributes
    ----------
    form : {"changes", "snapshots"}
        How the rows were read.
    rows, obligors : int
        How many the records hold.
    year_end_month : int or None
        None if times are numbers without a calendar. The periods are then numbered from 1.
    rates : tuple of CohortRate
    ratings : tuple of str
        From the best to default. Empty if the records have no ratings, as the next two then are.
    transitions : dict
        `transitions[from][to]`, as fractions. With `ratings`, it fits the section `migration` of parameters.
    at_risk : dict
        The obligor-years behind each row.
    generator : dict or None
        By the duration method: `generator[from][to]`, in moves a year.
    """

    form: str
    rows: int
    obligors: int
    year_end_month: int | None
    withdrawals: str
    rates: tuple[CohortRate, ...]
    method: str
    ratings: tuple[str, ...]
    transitions: Matrix
    at_risk: dict[str, float]
    generator: Matrix | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each year and sector: the long history that `calibrate` reads."""
        frame = frame_of(self.rates, (field.name for field in fields(CohortRate)))
        if (month := self.year_end_month) is None:
            return frame
        return frame.assign(cohort_end=[year_end(rate.period, month).isoformat() for rate in self.rates])

    def matrix(self) -> pd.DataFrame:
        """The transitions, with a row for each rating that a year starts in."""
        if not self.transitions:
            raise InputError("the records hold no ratings, so they give no transition matrix", "Add a column rating")
        return matrix_frame(self.transitions)

    def blocks(self) -> Iterator[Block]:
        frame = self.to_frame()
        counts = ["at_start", "withdrawals", "obligors", "defaults"]
        if len(frame) > ROWS_SHOWN:
            periods = frame.groupby("sector")["period"]
            spans = periods.min().map(str) + " to " + periods.max().map(str)
            frame = frame.groupby("sector")[counts].sum().assign(period=spans).reset_index()
        rows = [
            [
                str(row.period),
                row.sector,
                *(f"{getattr(row, name):,.10g}" for name in counts),
                percent(row.defaults / row.obligors, 2),
            ]
            for row in frame.itertuples()
        ]
        yield Table(["Year", "Sector", "At start", "Withdrawals", "Obligors", "Defaults", "Default rate"], rows)
        if self.transitions:
            yield f"Transitions in one year, by the {self.method} method:"
            rows = [
                [name, *(percent(share, 2) for share in self.transitions[name].values()), f"{years:,.1f}"]
                for name, years in self.at_risk.items()
            ]
            yield Table(["From", *self.ratings, "Obligor-years"], rows)


def matrix_frame(matrix: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(list(matrix.values()), pd.Index(list(matrix), name="from"))


def cohorts_of(counted: Counted, method: Method, withdrawals: Withdrawals, notes: Notes = ()) -> Cohorts:
    """A rating that nobody holds gets no row, for a row of the identity would say that it never defaults."""
    paths = counted.paths
    fit = _fit(counted, method, withdrawals)
    names = [*paths.ratings, "Default" if any(map(is_default, paths.ratings)) else "D"]
    is_held = fit.at_risk > 0
    has_row = np.append(is_held[:-1], is_held.any())
    has_column = has_row | (fit.matrix[has_row] > 0).any(axis=0)

    def named(values: Floats) -> Matrix:
        columns = np.flatnonzero(has_column)
        return {names[i]: {names[j]: float(values[i, j]) for j in columns} for i in np.flatnonzero(has_row)}

    at_risk = {names[state]: float(fit.at_risk[state]) for state in np.flatnonzero(is_held)}
    transitions = named(fit.matrix)
    return Cohorts(
        form=counted.form,
        rows=counted.rows,
        obligors=int(np.count_nonzero(paths.is_first)),
        year_end_month=counted.years.end_month if counted.has_calendar else None,
        withdrawals=withdrawals,
        rates=tuple(CohortRate(**row) for row in counted.rates.to_dict("records")),
        method=method,
        ratings=tuple(names[state] for state in np.flatnonzero(has_column)),
        transitions=transitions,
        at_risk=at_risk,
        generator=None if fit.generator is None or not transitions else named(fit.generator),
        notes=distinct(notes, counted.notes, _matrix_warnings(names, transitions, at_risk, method)),
    )


def _fit(counted: Counted, method: Method, withdrawals: Withdrawals) -> MatrixEstimate:
    if method == "cohort":
        return cohort_matrix(counted.tally.moves, counted.tally.exits, WITHDRAWAL_WEIGHTS[withdrawals])
    exposure = exposure_of(counted.paths, counted.years, counted.is_wanted)
    if method == "duration":
        return duration_matrix(exposure)
    return aalen_johansen_matrix(exposure, counted.years.places(counted.paths.clock))


def _matrix_warnings(
    names: list[str], transitions: Matrix, at_risk: dict[str, float], method: Method
) -> Iterator[Note]:
    *ratings, default = names
    if unseen := [name for name in ratings if name not in at_risk]:
        message = f"The matrix has no row for {quoted(unseen)}, in which the years counted have nobody at risk."
        yield warning("ratings_without_row", f"{message} Merge such a rating with history.records.rating_map.")
    if thin := [name for name, years in at_risk.items() if years < FEW_AT_RISK]:
        yield warning("thin_ratings", f"Fewer than {FEW_AT_RISK} obligor-years lie behind the rows {quoted(thin)}.")
    if safe := [name for name in at_risk if transitions[name][default] == 0]:
        advice = " The duration method also counts the ways to default through other ratings." * (method != "duration")
        yield warning("zero_default_probability", f"The matrix gives {quoted(safe)} a PD of 0.{advice}")
