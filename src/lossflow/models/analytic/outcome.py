"""What the CreditRisk+ engines share: the banded book, the figures, the checks and the warnings."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

import numpy as np

from lossflow.errors import InputError
from lossflow.models.analytic.chernoff import UNCOVERED_MASS
from lossflow.models.analytic.grid import round_to_grid
from lossflow.models.analytic.lattice import GridErrors
from lossflow.models.analytic.panjer import cross_check
from lossflow.models.analytic.solver import Solution
from lossflow.models.core import wording
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.results import Grid, Risk
from lossflow.notes import Note, warning

# The accuracy of the automatic grid. A loss unit that may do worse gets a warning.
PROMISED_ACCURACY = 1e-3
# Banding that changes the variance and the deviation by no more than this share is exact but for rounding.
EXACT_BANDING = 1e-9
# Repeated defaults get a warning when they raise UL by more than this share.
NOTICEABLE_UL_EXCESS = 0.01
# So does a loss above all that the book can lose, when its probability passes this share of the tail's.
NOTICEABLE_TAIL_SHARE = 1e-3
# Beside a warning on UL, that probability is given whenever it stands out from the FFT's rounding.
SMALLEST_REPORTED_PROBABILITY = 1e-12


@dataclass(frozen=True, kw_only=True)
class Checks(GridErrors):
    """The errors of the grid that covers the distribution, and what else a validator needs to judge the figures.

    Attributes
    ----------
    wrapped_mass : float
        A bound on the probability beyond that grid, which the FFT wraps round to its start.
    banding_variance : float
        What splitting the exposures on that grid adds to the variance, as a share of it.
    grids : tuple of Grid
        The grid from which each level was read.
    panjer_gap : float or None
        The largest gap in cumulative probability to the Panjer recursion, if the cross-check was asked for.
    """

    wrapped_mass: float
    banding_variance: float
    grids: tuple[Grid, ...]
    panjer_gap: float | None = None


def require_sectors(book: Book) -> None:
    """Raise `InputError` for a book without sectors, to which gamma factors cannot be attached."""
    if not book.sectors:
        raise InputError("this engine needs sectors, and the book has factor loadings alone", "Add a sector column")


def banded(book: Book, options: Options) -> Book:
    """The book with its exposures rounded, if the options ask for that. Splitting is left to the grid."""
    require_sectors(book)
    if options.loss_unit is None or options.banding == "split":
        return book
    return round_to_grid(book, options.loss_unit, options.banding)


def checks(solution: Solution, options: Options) -> Checks:
    """The solution's checks. This runs the cross-check if it is asked for, which raises if it fails."""
    lattice = solution.whole.lattice
    return Checks(
        **asdict(solution.errors),
        wrapped_mass=UNCOVERED_MASS,
        banding_variance=lattice.banding_variance / lattice.model.variance,
        grids=solution.grids,
        panjer_gap=cross_check(lattice.model) if options.cross_check else None,
    )


def risks(solution: Solution, expected_loss: float) -> tuple[Risk, ...]:
    return tuple(
        Risk(figure.level, figure.var, figure.es, capital=figure.var - expected_loss) for figure in solution.figures
    )


def banding_warnings(solution: Solution, options: Options, variance: float, unbanded_variance: float) -> list[Note]:
    """Say when a loss unit that the user chose is too coarse for the promised 0.1%.

    The two variances are those of the loss after and before `banded` rounded the book.
    """
    if options.loss_unit is None:
        return []
    highest = solution.figures[-1]
    lattice = highest.tail.lattice
    deviation_change = math.sqrt((variance + lattice.banding_variance) / unbanded_variance) - 1
    # Where every exposure is a whole number of units, even a long step is exact.
    if lattice.banding_variance <= EXACT_BANDING * variance and abs(deviation_change) < EXACT_BANDING:
        return []
    relative_step = lattice.unit / highest.es
    if max(abs(deviation_change), relative_step) <= PROMISED_ACCURACY:
        return []
    message = (
        f"The loss unit {wording.about(options.loss_unit)} is coarse: banding changes the deviation by "
        f"{deviation_change:+.2%}, and one step is {relative_step:.2%} of the highest ES. "
        "Leave it unset for converged figures."
    )
    return [warning("coarse_loss_unit", message)]


def poisson_warnings(
    book: Book, solution: Solution, poisson_ul: float, bernoulli_ul: float, fixed_loss: float = 0.0
) -> list[Note]:
    """Say where letting an obligor default more than once matters, and by how much.

    The loss of `book` is that of the `solution` plus `fixed_loss`.
    """
    highest = solution.figures[-1]
    sentences = []
    worth_reporting = NOTICEABLE_TAIL_SHARE * (1 - highest.level)
    if poisson_ul > (1 + NOTICEABLE_UL_EXCESS) * bernoulli_ul:
        sentences.append(
            "The Poisson approximation lets an obligor default more than once: it puts UL at "
            f"{wording.about(poisson_ul)}, where single defaults give {wording.about(bernoulli_ul)} "
            f"({1 - bernoulli_ul / poisson_ul:.1%} less). The creditriskplus-mc engine measures the effect on the tail."
        )
        worth_reporting = SMALLEST_REPORTED_PROBABILITY

    greatest_loss = _greatest_loss(book, solution)
    # The highest level's grid is the finer one, but it may end soon after the VaR.
    tail = highest.tail if greatest_loss <= highest.var + fixed_loss else solution.whole
    probability_beyond = float(tail.exceedance(np.array([greatest_loss - fixed_loss]))[0])
    if probability_beyond > worth_reporting:
        sentence = (
            f"With probability {probability_beyond:.2g} the model loses more than the {wording.about(greatest_loss)} "
            f"that the {'obligors at risk' if (book.pd >= 1).any() else 'performing obligors'} can lose"
        )
        sentences.append(f"{sentence}.")
    return [warning("poisson_defaults", " ".join(sentences))] if sentences else []


def _greatest_loss(book: Book, solution: Solution) -> float:
    """The loss if every obligor defaults once: the whole EAD where LGDs are random, and otherwise EAD × LGD."""
    has_severity_factor = solution.whole.lattice.model.severity is not None
    if has_severity_factor or book.loans.lgd_volatility is not None or (book.pd >= 1).any():
        return float(book.loans.ead.sum())
    return float(book.exposure.sum())
