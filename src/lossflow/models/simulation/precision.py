"""Whether a simulation has enough scenarios, how many more it needs, and what to say when it has too few."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lossflow.models.core import wording
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.results import Risk
from lossflow.models.simulation.plan import CHUNK
from lossflow.models.simulation.sample import BLOCK, Sample
from lossflow.notes import Note, warning

# Where the search for a precision starts. It gives 100 blocks, and so knows its errors to about 7% if they are normal.
FIRST_SCENARIOS = 10 * CHUNK
# A book with a mass of small obligors has a smooth loss, whose errors show in fewer blocks.
FIRST_SCENARIOS_WITH_MASS = 3 * CHUNK
# A tail that is worth fewer equal scenarios than the first draws a warning. The search goes on to the second, so
# that it does not stop on an error that is small by chance. Both are judgements.
FEW_TAIL_SCENARIOS = 50
ENOUGH_TAIL_SCENARIOS = 4 * FEW_TAIL_SCENARIOS
# With fewer, an error is itself known to no better than 18%.
FEWEST_DEGREES_OF_FREEDOM = 15
# Tuning choices for the growth from one round to the next. The margin and the least growth save further rounds;
# the most keeps one poor estimate of the error from asking for far too many scenarios.
GROWTH_MARGIN = 1.1
LEAST_GROWTH = 1.3
MOST_GROWTH = 10
# An ES within this share of the book's exposure is the whole of it, but for rounding.
WHOLE_BOOK_TOLERANCE = 1e-9


def first_scenarios(options: Options, *, has_mass: bool) -> int:
    """The number of scenarios to begin with, in whole blocks."""
    first = FIRST_SCENARIOS_WITH_MASS if has_mass else FIRST_SCENARIOS
    return BLOCK * math.ceil((options.scenarios or first) / BLOCK)


def scenarios_wanted(sample: Sample, risks: Sequence[Risk], options: Options) -> int | None:
    """How many scenarios to have in all, or None when there are enough or no more are allowed.

    An error falls with the square root of their number, so they grow by (error / precision)².
    """
    done = len(sample.losses)
    is_finished = _is_enough(sample, risks, options) and not _is_precise_by_chance(sample, risks, options)
    if is_finished or done + CHUNK > options.max_scenarios:
        return None
    growth = GROWTH_MARGIN * (_relative_error(risks) / options.precision) ** 2
    growth = min(max(growth, LEAST_GROWTH), MOST_GROWTH)
    return CHUNK * min(math.ceil(done * growth / CHUNK), options.max_scenarios // CHUNK)


def _is_enough(sample: Sample, risks: Sequence[Risk], options: Options) -> bool:
    if options.scenarios is not None:
        return True
    is_precise = _relative_error(risks) <= options.precision
    return is_precise and sample.tail_scenarios(risks[-1]) >= ENOUGH_TAIL_SCENARIOS


def _is_precise_by_chance(sample: Sample, risks: Sequence[Risk], options: Options) -> bool:
    """Whether an error near the precision rests on a few blocks. Stopping on such errors would make them run low."""
    return options.scenarios is None and any(
        _relative_error([risk]) > options.precision / 2
        and sample.degrees_of_freedom(sample.excess_terms(risk.var, risk.level)) < FEWEST_DEGREES_OF_FREEDOM
        for risk in risks
    )


def _relative_error(risks: Sequence[Risk]) -> float:
    """The largest standard error of an ES, as a share of it. An ES of 0 counts as wholly unknown."""
    return max((risk.es_se or 0) / abs(risk.es) if risk.es else 1.0 for risk in risks)


def precision_warnings(sample: Sample, risks: Sequence[Risk], options: Options) -> list[Note]:
    """For a finished run: say if `max_scenarios` stopped it."""
    if _is_enough(sample, risks, options):
        return []
    message = (
        f"After {len(sample.losses):,} scenarios the standard error of ES is {_relative_error(risks):.2%}, "
        f"not {options.precision:.2%}."
    )
    return [warning("precision_not_reached", message)]


def thin_tail_warnings(sample: Sample, risk: Risk, book: Book) -> list[Note]:
    """Say if the tail holds too few scenarios for its errors to be trusted, or none though the book can lose more."""
    level = wording.level(risk.level)
    tail_scenarios = sample.tail_scenarios(risk)
    if tail_scenarios < FEW_TAIL_SCENARIOS:
        message = f"The tail at {level} rests on about {tail_scenarios:.0f} scenarios, so its errors are unsure."
        return [warning("thin_tail", f"{message} Simulate more.")]
    can_lose_more = risk.es < (1 - WHOLE_BOOK_TOLERANCE) * book.exposure.sum()
    if not risk.es_se and can_lose_more:
        message = f"None of the {len(sample.losses):,} scenarios lies beyond the VaR at {level}."
        return [warning("empty_tail", f"{message} Simulate more.")]
    return []
