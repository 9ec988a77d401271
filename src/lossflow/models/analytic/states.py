"""What a joint state of the economy does to a book (Kurth et al., 2.3 and 3.3)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.parameters import State, look_up


def probabilities(states: Sequence[State]) -> Floats:
    """The states' weights, scaled to sum to 1."""
    weights = [state.weight for state in states]
    return np.array(weights, dtype=np.float64) / sum(weights)


def default_factor(book: Book, state: State) -> Floats:
    """What the state multiplies each obligor's PD by. The weight that is in no sector stays at 1."""
    if isinstance(state.default_factor, dict):
        by_sector = np.array(look_up(state.default_factor, book.sectors, "sector", 1.0))
    else:
        by_sector = np.full(len(book.sectors), state.default_factor)
    return np.asarray(book.weights @ by_sector + book.specific_weight)


def severity_factor(book: Book, state: State) -> Floats | float:
    """What the state multiplies each loan's LGD by."""
    if not isinstance(state.severity_factor, dict):
        return state.severity_factor
    if book.loans.collateral is None:
        raise InputError(
            "the states give severity by collateral type, and no loan names one",
            "Add a collateral column, or set portfolio.fill.collateral",
        )
    by_type = look_up(state.severity_factor, book.collateral_types, "collateral type")
    # A loan that names no type has the index −1, and so reads the appended 1.
    return np.asarray(np.append(by_type, 1.0)[book.loans.collateral])


def exposure_in(book: Book, state: State) -> Floats:
    """Each obligor's mean loss at default in the state."""
    return book.by_obligor(book.loans.exposure * severity_factor(book, state))
