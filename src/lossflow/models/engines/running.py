"""The one way to run an engine."""

from __future__ import annotations

import math
from dataclasses import replace

from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Result
from lossflow.models.engines.certain import run_on
from lossflow.models.engines.registry import find_engine
from lossflow.models.engines.unused import unused_input_notes
from lossflow.models.formulas.severity import with_catch_all_collateral


def compute(
    name: str,
    book: Book,
    parameters: Parameters,
    options: Options,
    *,
    allocate: bool = False,
    variants: Floats | None = None,
) -> Result:
    """Run an engine. Obligors with PD 1 are a certain loss; those with PD 0 or no exposure add no risk."""
    engine = find_engine(name)
    # Under migration an obligor that cannot default may still lose value.
    at_risk = book.at_risk if engine.default_only else (book.pd < 1) & (book.by_obligor(book.loans.ead) > 0)

    def run_with_notes(job: Job) -> Result:
        job = replace(job, book=with_catch_all_collateral(job.book, parameters))
        return engine.run(job).with_notes(after=unused_input_notes(engine, job))

    result = run_on(at_risk, run_with_notes, Job(name, book, parameters, options, allocate, variants))
    figures = [result.unexpected_loss, *(figure for risk in result.levels for figure in (risk.var, risk.es))]
    if not all(map(math.isfinite, figures)):
        raise NumericalError(f"The {name} engine gave a figure that is not finite, so it gives none.")
    return result
