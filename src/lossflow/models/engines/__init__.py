"""The registry of engines, and the one way to run them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Literal

import numpy as np

from lossflow.errors import InputError, NumericalError
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.book import Book
from lossflow.models.core.job import Job
from lossflow.models.core.names import suggestion
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Allocation, Curve, Result, Risk
from lossflow.models.formulas.severity import with_catch_all_collateral


@dataclass(frozen=True)
class Engine:
    """`function` names a `Job -> Result` in this package, imported on use so that numba loads late."""

    function: str
    family: Literal["actuarial", "latent"]
    simulated: bool = False
    default_only: bool = True


ENGINES = {
    "creditriskplus": Engine("creditriskplus:correlated", "actuarial"),
    "creditriskplus-independent": Engine("creditriskplus:independent", "actuarial"),
    "creditriskplus-factors": Engine("creditriskplus:fitted_factors", "actuarial"),
    "creditriskplus-mc": Engine("gamma_sectors:run", "actuarial", simulated=True),
    "scenario-mixture": Engine("scenario_mixture:run", "actuarial"),
    "vasicek": Engine("vasicek:run", "latent"),
    "gaussian": Engine("latent:run", "latent", simulated=True),
    "student-t": Engine("latent:run", "latent", simulated=True),
    "hyperbolic": Engine("latent:run", "latent", simulated=True),
    "migration": Engine("migration:run", "latent", simulated=True, default_only=False),
    "migration-analytic": Engine("migration_analytic:run", "actuarial", default_only=False),
}


def find_engine(name: str) -> Engine:
    if name not in ENGINES:
        raise InputError(f"there is no engine '{name}'{suggestion(name, ENGINES)}", f"Choose from {', '.join(ENGINES)}")
    return ENGINES[name]


def compute(
    engine: str,
    book: Book,
    parameters: Parameters,
    options: Options,
    *,
    allocate: bool = False,
    variants: Floats | None = None,
) -> Result:
    """Run an engine. Obligors with PD 1 are a certain loss; those with PD 0 or no exposure add no risk."""
    module, function = find_engine(engine).function.split(":")
    at_risk = book.at_risk
    if not find_engine(engine).default_only:
        at_risk = (book.pd < 1) & (book.by_obligor(book.loans.ead) > 0)
    variants = None if variants is None else variants[at_risk]
    job = Job(
        engine, with_catch_all_collateral(book.select(at_risk), parameters), parameters, options, allocate, variants
    )
    run = getattr(import_module(f"{__name__}.{module}"), function) if at_risk.any() else without_risk
    result: Result = run(job)
    figures = [result.unexpected_loss, *(x for risk in result.levels for x in (risk.var, risk.es))]
    if not all(map(math.isfinite, figures)):
        raise NumericalError(f"The {engine} engine gave a figure that is not finite, so it gives none.")
    if at_risk.all():
        return result
    return _with_certain_losses(result, np.where(book.pd >= 1, book.exposure, 0.0), at_risk)


def without_risk(job: Job) -> Result:
    nothing = np.zeros((len(job.options.levels), len(job.book)))
    return Result(
        job.engine,
        0.0,
        0.0,
        tuple(Risk(level, 0.0, 0.0, 0.0) for level in job.options.levels),
        Curve(np.zeros(1), np.zeros(1)),
        ("No obligor is at risk: each has PD 0, PD 1 or no exposure.",),
        allocation=Allocation(nothing[0], nothing, nothing) if job.allocate else None,
    )


def _with_certain_losses(result: Result, certain: Floats, at_risk: Bools) -> Result:
    def widened(part: Allocation, base: Floats) -> Allocation:
        unexpected_loss = np.zeros(len(base))
        var, es = np.tile(base, (2, len(result.levels), 1))
        unexpected_loss[at_risk], var[:, at_risk], es[:, at_risk] = part.unexpected_loss, part.var, part.es
        mean = None
        if part.expected_loss is not None:
            mean = base.copy()
            mean[at_risk] = part.expected_loss
        return Allocation(unexpected_loss, var, es, part.errors and widened(part.errors, np.zeros(len(base))), mean)

    total = float(certain.sum())
    details = {**result.details, "certain_loss": total}
    if "mean_loss" in details:
        details["mean_loss"] += total
    return replace(
        result,
        expected_loss=result.expected_loss + total,
        levels=tuple(risk.shifted(total) for risk in result.levels),
        draw_curve=lambda: result.curve.shifted(total),
        details=details,
        allocation=result.allocation and widened(result.allocation, certain),
    )
