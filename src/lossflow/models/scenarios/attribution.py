"""Shapley's fair split of a change, and parameters for the books that lie between two snapshots."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import nearest_correlation
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import ALL_COLLATERAL, SPECIFIC, Parameters, State, expand_correlation, nested_map


def shapley(causes: Sequence[str], value: Callable[[frozenset[str]], Floats]) -> dict[str, Floats]:
    """Each cause's effect, averaged over every order in which the causes could have come.

    Of n causes, the effect of c is Σ_S (value(S ∪ {c}) − value(S)) / (n·C(n − 1, |S|)) over the subsets S without
    c. The effects add up to value(all) − value(none).
    """
    count = len(causes)
    subsets = [frozenset(subset) for size in range(count + 1) for subset in combinations(causes, size)]
    values = {subset: value(subset) for subset in subsets}

    def effect(cause: str) -> Floats:
        steps = [
            (values[earlier | {cause}] - values[earlier]) / (count * math.comb(count - 1, len(earlier)))
            for earlier in subsets
            if cause not in earlier
        ]
        return np.asarray(np.sum(steps, axis=0))

    return {cause: effect(cause) for cause in causes}


def covering(parameters: Parameters, other: Parameters, book: Book) -> Parameters:
    """The parameters, with any of the book's sectors or collateral types that they lack taken from `other`.

    A pair that neither knows takes the mean correlation, and in each state a new name takes the mean factor.
    """
    states = tuple(_state_covering(state, book) for state in parameters.states)
    parameters = parameters.model_copy(update={"states": states})
    for section, names, matrices in (
        ("sectors", book.sectors, ("sector_correlation", "factor_correlation")),
        ("collateral", book.collateral_types, ("collateral_correlation",)),
    ):
        own = _by_key(parameters, section)
        names = tuple(name for name in names if name_key(name) != SPECIFIC)
        if not own or ALL_COLLATERAL in own or all(name_key(name) in own for name in names):
            continue
        known = _by_key(other, section) | own
        entries = {name: known.get(name_key(name), {"severity_volatility": 0}) for name in names}
        correlations = {key: _matrix_covering(parameters, other, section, key, names) for key in matrices}
        parameters = parameters.changed(**{section: entries}, **correlations)
    return parameters


def _by_key(parameters: Parameters, section: str) -> dict[str, object]:
    return {name_key(name): entry for name, entry in getattr(parameters, section).items()}


def _state_covering(state: State, book: Book) -> State:
    def filled(factors: float | dict[str, float], names: Sequence[str]) -> float | dict[str, float]:
        if not isinstance(factors, dict):
            return factors
        known = {*map(name_key, factors), SPECIFIC}
        mean = float(np.mean(list(factors.values())))
        return factors | {name: mean for name in names if name_key(name) not in known}

    changes = {
        "default_factor": filled(state.default_factor, book.sectors),
        "severity_factor": filled(state.severity_factor, book.collateral_types),
    }
    return state.model_copy(update=changes)


def _matrix_covering(
    parameters: Parameters, other: Parameters, section: str, key: str, names: Sequence[str]
) -> dict[str, dict[str, float]]:
    """Each pair's correlation from `parameters`, or failing that from `other`, made into a valid matrix."""
    matrix = np.full((len(names), len(names)), np.nan)
    for side in (other, parameters):
        known = _by_key(side, section)
        held = [k for k, name in enumerate(names) if name_key(name) in known]
        if getattr(side, key) is not None:
            matrix[np.ix_(held, held)] = expand_correlation(getattr(side, key), [names[k] for k in held], key)
    pairs = matrix[np.triu_indices(len(names), 1)]
    # With no pair to learn from, independence would flatter the book.
    matrix[np.isnan(matrix)] = np.nanmean(pairs) if np.isfinite(pairs).any() else 1
    np.fill_diagonal(matrix, 1)
    return nested_map(nearest_correlation(matrix), names)
