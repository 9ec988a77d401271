"""Each obligor's possible ratings at the horizon, and what it loses in each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import VALUE, Book
from lossflow.models.core.job import Job
from lossflow.models.core.parameters import Migration, Parameters
from lossflow.models.core.ratings import find_rating


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Obligors × ratings, from the best to default. Gains are negative losses."""

    probability: Floats
    loss: Floats

    @property
    def expected_loss(self) -> Floats:
        return np.asarray((self.probability * self.loss).sum(axis=1))

    @property
    def migrates(self) -> bool:
        return bool((self.probability * self.loss)[:, :-1].any())


def outcomes_of(book: Book, parameters: Parameters) -> Outcomes:
    """The book's PD gives the default column, and the matrix's other entries are scaled to fill the rest.

    EAD is a loan's value if its rating stays, so a move loses EAD × (1 − new value / that value).
    """
    migration = parameters.migration
    if migration is None:
        raise InputError(
            "this engine needs a transition matrix", "Add a `migration` section to the parameters or settings"
        )
    ratings = migration.ratings[:-1]
    current = _current_ratings(book, migration)
    matrix = np.zeros((len(ratings), len(ratings)))
    for row in np.unique(current):
        given = migration.transitions[find_rating(ratings[row], migration.transitions) or ""]
        if abs(sum(given.values()) - 1) > 1.001e-3 or not set(given) <= set(migration.ratings):
            raise InputError(
                f"the transitions from {ratings[row]} do not sum to 1 over the listed ratings", "Give them as fractions"
            )
        matrix[row] = [given.get(name, 0) for name in ratings]
        matrix[row, row] += not matrix[row].any()
        matrix[row] /= matrix[row].sum()
    probability = np.column_stack([matrix[current] * (1 - book.pd[:, None]), book.pd])
    loans, stays = book.loans, current[book.loans.obligor]
    values = _values(book, migration)
    held = values[np.arange(len(stays)), stays]
    possible = (matrix[stays] > 0) & (np.arange(len(ratings)) != stays[:, None])
    ratio = np.where(possible, values / np.where(held > 0, held, np.nan)[:, None], 1)
    if np.isnan(ratio).any():
        missing = ", ".join(np.array(ratings)[np.isnan(ratio).any(axis=0)])
        raise InputError(
            f"some loans cannot be valued after a move to {missing}",
            "Give migration.values, or migration.spreads with a duration, or columns value_<rating>",
        )
    return Outcomes(
        probability, np.column_stack([*(book.by_obligor(loans.ead * (1 - x)) for x in ratio.T), book.exposure])
    )


def _current_ratings(book: Book, migration: Migration) -> np.ndarray:
    if book.rating is None or (book.rating < 0).any():
        raise InputError("migration needs a rating for every performing obligor", "Add or complete the rating column")
    ratings = migration.ratings[:-1]
    found = {book.ratings[code]: find_rating(book.ratings[code], ratings) for code in np.unique(book.rating)}
    if missing := [
        name for name, own in found.items() if own is None or find_rating(own, migration.transitions) is None
    ]:
        raise InputError(
            Problem(
                f"the transition matrix has no row for '{name}'",
                "Map it with portfolio.rating_map, or give a matrix without names its `labels`",
            )
            for name in missing
        )
    return np.array([ratings.index(own) if (own := found.get(name)) else -1 for name in book.ratings])[book.rating]


def _values(book: Book, migration: Migration) -> Floats:
    """Loans × performing ratings, NaN where unknown. Only ratios within a row matter."""
    terms, count = book.loans.terms, len(book.loans.ead)
    duration = terms.get("duration", np.full(count, np.nan))
    duration = np.where(np.isnan(duration), np.nan if migration.duration is None else migration.duration, duration)
    if (duration < 0).any() or (duration > 100).any():
        raise InputError("a duration lies outside 0 to 100 years", "Correct the duration column")
    columns = {name.removeprefix(VALUE): values for name, values in terms.items() if name.startswith(VALUE)}
    general, own = np.full((2, count, len(migration.ratings) - 1), np.nan)
    for k, rating in enumerate(migration.ratings[:-1]):
        if migration.values:
            general[:, k] = migration.values.get(find_rating(rating, migration.values) or "", np.nan)
        else:
            general[:, k] = np.exp(
                -duration * migration.spreads.get(find_rating(rating, migration.spreads) or "", np.nan)
            )
        own[:, k] = columns.get(find_rating(rating, columns) or "", np.nan)
    # A loan's own values may be in any unit, so they are never mixed with the general ones.
    return np.asarray(np.where(np.isnan(own).all(axis=1, keepdims=True), general, own))


def with_fixed_lgd(job: Job) -> Job:
    """For a migration engine that hands a book to a default engine, which would draw LGDs that it does not."""
    book = replace(job.book, loans=replace(job.book.loans, lgd_volatility=None))
    parameters = job.parameters.model_copy(update={"collateral": {}})
    options = job.options.changed(recovery_asset_volatility=None)
    return replace(job, book=book, parameters=parameters, options=options)
