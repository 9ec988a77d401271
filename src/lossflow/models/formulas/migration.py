"""Each obligor's possible ratings at the horizon, and what it loses in each.

Frey et al., section 2, describe such a model of several states. The valuation is lossflow's own.
"Performing" ratings are all but the last, which is default.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import VALUE, Book, Loans
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Migration, Parameters
from lossflow.models.core.ratings import find_rating

T = TypeVar("T")

# A published row is rounded, so it may miss 1 by 0.1 points. The last digit lets a miss of exactly that pass.
ROW_SUM_TOLERANCE = 1.001e-3
# In years. A longer duration is taken for a mistake, such as one given in months or days.
LONGEST_DURATION = 100


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What may become of each obligor. The columns are the ratings, from the best to default.

    Attributes
    ----------
    probability : ndarray of shape (obligors, ratings)
        Of ending in each rating. A row sums to 1.
    loss : ndarray of shape (obligors, ratings)
        In the book's currency. Gains are negative losses.
    """

    probability: Floats
    loss: Floats

    @property
    def expected_loss(self) -> Floats:
        """By obligor, from defaults and rating changes together."""
        return np.asarray((self.probability * self.loss).sum(axis=1))

    @property
    def migrates(self) -> bool:
        """Whether any obligor can gain or lose without defaulting."""
        return bool((self.probability * self.loss)[:, :-1].any())


def outcomes_of(book: Book, parameters: Parameters) -> Outcomes:
    """The probability and the loss of each obligor in each rating.

    The book's PD gives the default column, and the matrix's other entries are scaled to fill the rest.
    EAD is a loan's value if its rating stays, so a move loses EAD × (1 − new value / that value).
    Default loses EAD × LGD.

    Parameters
    ----------
    book : Book
        With a rating for every obligor.
    parameters : Parameters
        With a `migration` section.

    Returns
    -------
    Outcomes
        With a row for each obligor, and a column for each of `migration.ratings`.
    """
    migration = parameters.migration
    if migration is None:
        raise InputError(
            "this engine needs a transition matrix", "Add a `migration` section to the parameters or settings"
        )
    current = _current_ratings(book, migration)
    transitions = _transitions_given_survival(migration, held=np.unique(current))
    survival = 1 - book.pd[:, None]
    probability = np.column_stack([transitions[current] * survival, book.pd])

    relative_values = _relative_values(book.loans, migration, current[book.loans.obligor], transitions)
    migration_losses = [book.by_obligor(book.loans.ead * (1 - in_rating)) for in_rating in relative_values.T]
    return Outcomes(probability, np.column_stack([*migration_losses, book.exposure]))


def _entry_for(rating: str, table: Mapping[str, T], default: T) -> T:
    """A rating's entry in a table that may spell it another way."""
    name = find_rating(rating, table)
    return default if name is None else table[name]


def _current_ratings(book: Book, migration: Migration) -> Ints:
    """Each obligor's index among the performing ratings."""
    if book.rating is None or (book.rating < 0).any():
        raise InputError("migration needs a rating for every performing obligor", "Add or complete the rating column")
    performing = migration.ratings[:-1]
    index_of_code = np.full(len(book.ratings), -1)
    problems = []
    for code in np.unique(book.rating):
        name = find_rating(book.ratings[code], performing)
        if name is None or find_rating(name, migration.transitions) is None:
            remedy = "Map it with portfolio.rating_map, or give a matrix without names its `labels`"
            problems.append(Problem(f"the transition matrix has no row for '{book.ratings[code]}'", remedy))
        else:
            index_of_code[code] = performing.index(name)
    if problems:
        raise InputError(problems)
    return index_of_code[book.rating]


def _transitions_given_survival(migration: Migration, held: Ints) -> Floats:
    """P(to | from, no default) between performing ratings. Only the rows that the book holds are checked and filled."""
    performing = migration.ratings[:-1]
    matrix = np.zeros((len(performing), len(performing)))
    for row in held:
        given = _entry_for(performing[row], migration.transitions, {})
        if abs(sum(given.values()) - 1) > ROW_SUM_TOLERANCE or not set(given) <= set(migration.ratings):
            raise InputError(
                f"the transitions from {performing[row]} do not sum to 1 over the listed ratings",
                "Give them as fractions",
            )
        matrix[row] = [given.get(name, 0) for name in performing]
        if not matrix[row].any():
            # The matrix says that this rating always defaults. If the book's PD spares an obligor, it stays.
            matrix[row, row] = 1
        matrix[row] /= matrix[row].sum()
    return matrix


def _relative_values(loans: Loans, migration: Migration, current: Ints, transitions: Floats) -> Floats:
    """Loans × performing ratings: the value after a move over that in the `current` rating.

    A move that cannot happen needs no value, and gets 1.
    """
    performing = migration.ratings[:-1]
    values = _values(loans, migration)
    current_value = values[np.arange(len(current)), current]
    current_value = np.where(current_value > 0, current_value, np.nan)
    is_a_move = np.arange(len(performing)) != current[:, None]
    can_happen = is_a_move & (transitions[current] > 0)
    relative_values = np.where(can_happen, values / current_value[:, None], 1)
    lacks_value = np.isnan(relative_values).any(axis=0)
    if lacks_value.any():
        raise InputError(
            f"some loans cannot be valued after a move to {', '.join(np.array(performing)[lacks_value])}",
            "Give migration.values, or migration.spreads with a duration, or columns value_<rating>",
        )
    return relative_values


def _values(loans: Loans, migration: Migration) -> Floats:
    """Loans × performing ratings, NaN where unknown. Only ratios within a row matter.

    A loan's own columns come first, then `migration.values`, then exp(−duration × spread).
    """
    performing = migration.ratings[:-1]
    duration = _durations(loans, migration)
    own_columns = {name.removeprefix(VALUE): column for name, column in loans.terms.items() if name.startswith(VALUE)}
    unknown = np.full(len(loans.ead), np.nan)
    general = np.empty((len(loans.ead), len(performing)))
    own = np.empty_like(general)
    for index, rating in enumerate(performing):
        own[:, index] = _entry_for(rating, own_columns, unknown)
        if migration.values:
            general[:, index] = _entry_for(rating, migration.values, np.nan)
        else:
            general[:, index] = np.exp(-duration * _entry_for(rating, migration.spreads, np.nan))
    # A loan's own values may be in any unit, so they are never mixed with the general ones.
    has_no_own = np.isnan(own).all(axis=1, keepdims=True)
    return np.asarray(np.where(has_no_own, general, own))


def _durations(loans: Loans, migration: Migration) -> Floats:
    """In years: each loan's own, else `migration.duration`, else NaN."""
    duration = loans.terms.get("duration", np.full(len(loans.ead), np.nan))
    if migration.duration is not None:
        duration = np.where(np.isnan(duration), migration.duration, duration)
    if (duration < 0).any() or (duration > LONGEST_DURATION).any():
        raise InputError(f"a duration lies outside 0 to {LONGEST_DURATION} years", "Correct the duration column")
    return duration


def with_fixed_lgd(job: Job) -> Job:
    """The job without any randomness in its LGDs.

    A migration engine holds LGDs fixed. When it hands a book to a default engine, that one must not draw them.
    """
    book = replace(job.book, loans=replace(job.book.loans, lgd_volatility=None))
    parameters = job.parameters.model_copy(update={"collateral": {}})
    options = job.options.changed(recovery_asset_volatility=None)
    return replace(job, book=book, parameters=parameters, options=options)
