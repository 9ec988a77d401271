"""What the CreditRisk+ engines share: the banded book, the figures, and the warnings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lossflow.errors import InputError
from lossflow.models.analytic.claims import LossModel, round_to_grid
from lossflow.models.analytic.panjer import cross_check
from lossflow.models.analytic.solver import Solution, solve
from lossflow.models.core import wording
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.results import Risk
from lossflow.notes import Note, warning

NOTICEABLE = 0.01


def require_sectors(book: Book) -> None:
    if not book.sectors:
        raise InputError("this engine needs sectors, and the book has factor loadings alone", "Add a sector column")


def banded(book: Book, options: Options) -> Book:
    require_sectors(book)
    if options.loss_unit is None or options.banding == "split":
        return book
    return round_to_grid(book, options.loss_unit, options.banding)


def solved(model: LossModel, options: Options) -> tuple[Solution, dict[str, Any]]:
    solution = solve(model, options.levels, options.loss_unit)
    checks = {**solution.checks, "panjer_gap": cross_check(model)} if options.cross_check else solution.checks
    return solution, checks


def risks(solution: Solution, expected_loss: float) -> tuple[Risk, ...]:
    return tuple(Risk(f.level, f.var, f.es, f.var - expected_loss) for f in solution.figures)


def banding_warnings(solution: Solution, options: Options, variance: float, unbanded: float) -> list[Note]:
    """Say when a loss unit that the user chose is too coarse for the promised 0.1%."""
    if options.loss_unit is None:
        return []
    top = solution.figures[-1]
    lattice = top.tail.lattice
    change = math.sqrt((variance + lattice.banding_variance) / unbanded) - 1
    step = 0.0 if lattice.banding_variance <= 1e-9 * variance and abs(change) < 1e-9 else lattice.unit / top.es
    if max(abs(change), step) <= 1e-3:
        return []
    message = (
        f"The loss unit {wording.about(options.loss_unit)} is coarse: banding changes the deviation by "
        f"{change:+.2%}, and "
        f"one step is {lattice.unit / top.es:.2%} of the highest ES. Leave it unset for converged figures."
    )
    return [warning("coarse_loss_unit", message)]


def poisson_warnings(book: Book, solution: Solution, poisson: float, bernoulli: float) -> list[Note]:
    """Say where letting an obligor default more than once matters, and by how much."""
    warnings = []
    if poisson > (1 + NOTICEABLE) * bernoulli:
        warnings.append(
            "The Poisson approximation lets an obligor default more than once: it puts UL at "
            f"{wording.about(poisson)}, "
            f"where single defaults give {wording.about(bernoulli)} ({1 - bernoulli / poisson:.1%} less). "
            "The creditriskplus-mc engine measures the effect on the tail."
        )
    random_lgd = solution.whole.lattice.model.severity or book.loans.lgd_volatility is not None
    most = float((book.loans.ead if random_lgd else book.exposure).sum())
    top = solution.figures[-1]
    tail = top.tail if most <= top.var else solution.whole
    beyond = float(tail.exceedance(np.array([most]))[0])
    if beyond > (1e-12 if warnings else 1e-3 * (1 - top.level)):
        excess = f"; ES at {wording.level(top.level)} lies {top.es / most - 1:.1%} above it" if top.es > most else ""
        warnings.append(
            f"With probability {beyond:.2g} the model loses more than the {wording.about(most)} "
            f"that the performing obligors can lose{excess}."
        )
    return [warning("poisson_defaults", " ".join(warnings))] if warnings else []
