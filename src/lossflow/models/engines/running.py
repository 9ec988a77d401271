"""The one way to run an engine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from lossflow.errors import InputError, NumericalError
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Result
from lossflow.models.engines.certain import run_on
from lossflow.models.engines.declaration import Engine, Input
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
    fixed_factors: Mapping[str, float] | None = None,
) -> Result:
    """Run an engine. Obligors with PD 1 are a certain loss; those with PD 0 or no exposure add no risk.

    With `fixed_factors`, the figures are conditional on those values of the sectors' factors.
    """
    engine = find_engine(name)
    job = Job(name, with_catch_all_collateral(book, parameters), parameters, options, allocate, variants)
    notes = tuple(unused_input_notes(engine, replace(job, book=job.book.select(_at_risk(engine, book)))))
    if fixed_factors:
        job = _given_factors(engine, job, fixed_factors)
    result = run_on(_at_risk(engine, job.book), engine.run, job).with_notes(after=notes)
    if result.allocation is not None and result.allocation.expected_loss is None:
        result = replace(result, allocation=replace(result.allocation, expected_loss=job.book.expected_loss))
    figures = [result.unexpected_loss, *(figure for risk in result.levels for figure in (risk.var, risk.es))]
    if not all(map(math.isfinite, figures)):
        raise NumericalError(f"The {name} engine gave a figure that is not finite, so it gives none.")
    return result


def _at_risk(engine: Engine, book: Book) -> Bools:
    """Under migration, an obligor that cannot default may still lose value."""
    return book.at_risk if engine.default_only else (book.pd < 1) & (book.by_obligor(book.loans.ead) > 0)


def _given_factors(engine: Engine, job: Job, fixed: Mapping[str, float]) -> Job:
    if engine.given_factors is None:
        raise InputError(
            f"factors has no meaning for the {job.engine} engine", "Choose another engine for this scenario"
        )
    follows_defaults = any(factor.default_dependence for factor in job.parameters.collateral.values())
    if follows_defaults and Input.COLLATERAL_DEPENDENCE in engine.uses:
        raise InputError(
            "fixed factors would also move collateral that follows defaults, which this stress cannot do",
            "Set default_dependence to 0, and shock the collateral with collateral_change",
        )
    book, parameters = engine.given_factors(*engine.simplified(job.book, job.parameters), fixed)
    return replace(job, book=book, parameters=parameters)
