"""The generator of a one-year transition matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.arguments import TABLE, one_of, public
from lossflow.analysis.cohorts import Matrix, matrix_frame
from lossflow.analysis.settings import Config, find_settings
from lossflow.errors import InputError
from lossflow.ingest.advice.kinds import uses_in_settings
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.matrices import read_transitions
from lossflow.models.formulas.generators import GeneratorRepair, generator_of, matrix_of
from lossflow.notes import Note
from lossflow.reports.summaries import Block, Table
from lossflow.schemas.inputs import TableFile


@dataclass(frozen=True, eq=False)
class Generator(Answer):
    """`generator[from][to]` is Q, in moves a year. `distance` is Σ|P − exp(Q)|, which the repair causes."""

    repair: str
    generator: Matrix
    distance: float

    def to_frame(self) -> pd.DataFrame:
        """Q, with a row for each rating that is left."""
        return matrix_frame(self.generator)

    def blocks(self) -> Iterator[Block]:
        rows = [[name, *(f"{rate:.6f}" for rate in row.values())] for name, row in self.generator.items()]
        yield Table(["From", *self.generator], rows)
        yield f"After the {self.repair} repair, its exponential differs from the matrix by {self.distance:.6f} in all."


@public(matrix=TABLE, repair=one_of(get_args(GeneratorRepair)))
def generator(matrix: TableInput, *, repair: GeneratorRepair = "diagonal", config: Config = None) -> Generator:
    """The generator Q of a one-year transition matrix P, so that exp(tQ) is the matrix of t years.

    Parameters
    ----------
    matrix : DataFrame, path or URL
        Read as `migration.transitions_file` is.
    repair : {"diagonal", "proportional"}
        Where the negative rates of log P go: on the diagonal, or over the row in proportion to absolute size.
    config : path, dict or Settings, optional
        The settings. If unset, the workspace's lossflow.yaml is read where there is one, and the result says so.

    Returns
    -------
    Generator
    """
    found = find_settings(config)
    named = {use.kind: use.file for use in uses_in_settings(matrix, found.settings)}
    notes: list[Note] = [*found.notes()]
    sources = Sources(found.settings.input_limits)
    frame = read_transitions(named.get("transitions") or TableFile(path=""), sources, notes, given=matrix)
    names = list(frame.columns)
    if missing := [name for name in names[:-1] if name not in frame.index]:
        raise InputError(f"the matrix has no row for {quoted(missing)}", "A generator needs one for every rating")
    probabilities = np.vstack([frame.loc[names[:-1]].to_numpy(np.float64), np.eye(len(names))[-1]])
    rates = generator_of(probabilities, repair)
    return Generator(
        repair=repair,
        generator={name: dict(zip(names, row.tolist(), strict=True)) for name, row in zip(names, rates, strict=True)},
        distance=float(np.abs(probabilities - matrix_of(rates)).sum()),
        notes=tuple(notes),
    )
