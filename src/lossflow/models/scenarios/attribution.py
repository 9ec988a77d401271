"""Books that lie between two snapshots, and Shapley's fair split of the change across them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import sparse

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import Book, Loans
from lossflow.models.core.correlation import nearest_correlation
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import ALL_COLLATERAL, SPECIFIC, Parameters, expand_correlation, nested_map

CAUSES = ("new_business", "exits", "exposure", "pd", "lgd", "sector", "calibration")


def shapley(causes: Sequence[str], value: Callable[[frozenset[str]], Floats]) -> dict[str, Floats]:
    """Each cause's effect, averaged over every order in which the causes could have come."""
    subsets = [frozenset(subset) for size in range(len(causes) + 1) for subset in combinations(causes, size)]
    values = {subset: value(subset) for subset in subsets}
    return {
        cause: np.sum(
            [
                (values[s | {cause}] - values[s]) / (len(causes) * math.comb(len(causes) - 1, len(s)))
                for s in subsets
                if cause not in s
            ],
            axis=0,
        )
        for cause in causes
    }


def _positions(names: Sequence[str], among: dict[str, str]) -> Ints:
    keys = list(among)
    return np.array([keys.index(name_key(name)) for name in names], dtype=np.int64)


def _stacked(old: Book, new: Book) -> Book:
    """The old book's obligors and loans, then the new book's, on common sectors and collateral types."""
    if old.factors != new.factors:
        raise InputError("the two snapshots load on different factors, so their change cannot be split")
    sectors, types = (
        {name_key(name): name for name in (*getattr(old, key), *getattr(new, key))}
        for key in ("sectors", "collateral_types")
    )
    books = (old, new)

    def both(part: Callable[[Book], Floats | None], size: Callable[[Book], int], absent: float) -> Floats | None:
        if all(part(book) is None for book in books):
            return None
        return np.concatenate(
            [np.full(size(book), absent) if (values := part(book)) is None else values for book in books]
        )

    def loan_count(book: Book) -> int:
        return len(book.loans.ead)

    collateral = [
        np.append(_positions(book.collateral_types, types), -1)[
            np.full(loan_count(book), -1) if book.loans.collateral is None else book.loans.collateral
        ]
        for book in books
    ]
    loans = Loans(
        np.append(old.loans.obligor, new.loans.obligor + len(old)),
        np.append(old.loans.ead, new.loans.ead),
        np.append(old.loans.lgd, new.loans.lgd),
        both(lambda book: book.loans.lgd_volatility, loan_count, 0),
        np.concatenate(collateral) if types else None,
    )
    weights = [
        sparse.csr_array(
            (b.weights.data, _positions(b.sectors, sectors)[b.weights.indices], b.weights.indptr),
            shape=(len(b), len(sectors)),
        )
        for b in books
    ]
    return Book(
        np.append(old.pd, new.pd),
        loans,
        sparse.csr_array(sparse.vstack(weights)),
        tuple(sectors.values()),
        tuple(types.values()),
        both(lambda book: book.asset_correlation, len, np.nan),
        both(lambda book: book.loadings, len, 0),
        old.factors,
    )


@dataclass(frozen=True, eq=False)
class Bridge:
    """`sides` has a row an obligor: its place in `book` in the old and in the new snapshot, or −1."""

    book: Book
    sides: Ints
    ead: Floats

    @classmethod
    def between(cls, old: Book, new: Book, match: Ints) -> Bridge:
        """`match` gives each new obligor's place in the old book, or −1. No exposure counts as absence."""
        book = _stacked(old, new)
        ead = book.by_obligor(book.loans.ead)
        gone = np.setdiff1d(np.arange(len(old)), match)
        sides = np.column_stack(
            [np.append(match, gone), np.append(np.arange(len(new)) + len(old), np.full(len(gone), -1))]
        )
        sides[ead[sides] == 0] = -1
        return cls(book, sides[(sides >= 0).any(axis=1)], ead)

    def causes(self) -> list[str]:
        """Those that changed anything in the book."""
        book, (old, new) = self.book, self.sides[(self.sides >= 0).all(axis=1)].T
        lgd = book.exposure / np.maximum(self.ead, 1e-300)
        risk = [book.asset_correlation, book.loadings]
        lgd_risk = book.loans.collateral is not None or book.loans.lgd_volatility is not None
        changed = {
            "new_business": (self.sides[:, 0] < 0).any(),
            "exits": (self.sides[:, 1] < 0).any(),
            "exposure": (self.ead[old] != self.ead[new]).any(),
            "pd": (book.pd[old] != book.pd[new]).any(),
            "lgd": lgd_risk or not np.allclose(lgd[old], lgd[new], rtol=1e-12, atol=0),
            "sector": (book.weights[old] != book.weights[new]).nnz
            or any(x is not None and not np.array_equal(x[old], x[new], equal_nan=True) for x in risk),
        }
        return [cause for cause, did in changed.items() if did]

    def book_after(self, causes: frozenset[str]) -> Book:
        """The old book with these changes made. An obligor's mix of loans moves with its LGD."""
        old, new = self.sides.T
        present = np.where(old < 0, "new_business" in causes, (new >= 0) | ("exits" not in causes))
        old, new, book = old[present], new[present], self.book

        def side(cause: str) -> Ints:
            return np.asarray(np.where((new >= 0) & ((old < 0) | (cause in causes)), new, old))

        owner = np.full(len(book), -1)
        owner[side("lgd")] = np.arange(len(old))
        loans = book.loans.select(owner[book.loans.obligor] >= 0)
        obligor = owner[loans.obligor]
        ead = loans.ead * (self.ead[side("exposure")] / self.ead[side("lgd")])[obligor]
        rows = side("sector")
        weights = book.weights[rows]
        held = np.unique(weights.indices)
        types, collateral = book.collateral_types, loans.collateral
        if collateral is not None:
            used = np.unique(collateral[collateral >= 0])
            types, collateral = (
                tuple(types[k] for k in used),
                np.where(collateral < 0, -1, np.searchsorted(used, collateral)),
            )
        return Book(
            book.pd[side("pd")],
            replace(loans, obligor=obligor, ead=ead, collateral=collateral if types else None),
            weights[:, held],
            tuple(book.sectors[k] for k in held),
            types,
            None if book.asset_correlation is None else book.asset_correlation[rows],
            None if book.loadings is None else book.loadings[rows],
            book.factors,
        )


def covering(parameters: Parameters, other: Parameters, book: Book) -> Parameters:
    """The parameters, with any of the book's sectors or collateral types that they lack taken from `other`.

    A pair that neither knows takes the mean correlation, and in each state a new name takes the mean factor.
    """

    def filled(factors: float | dict[str, float], names: Sequence[str]) -> float | dict[str, float]:
        if not isinstance(factors, dict):
            return factors
        known = set(map(name_key, factors)) | {SPECIFIC}
        return factors | {name: float(np.mean(list(factors.values()))) for name in names if name_key(name) not in known}

    states = [
        state.model_copy(
            update={
                "default_factor": filled(state.default_factor, book.sectors),
                "severity_factor": filled(state.severity_factor, book.collateral_types),
            }
        )
        for state in parameters.states
    ]
    parameters = parameters.model_copy(update={"states": tuple(states)})
    for section, names, keys in (
        ("sectors", book.sectors, ("sector_correlation", "factor_correlation")),
        ("collateral", book.collateral_types, ("collateral_correlation",)),
    ):
        own, others = (
            {name_key(name): value for name, value in getattr(side, section).items()} for side in (parameters, other)
        )
        names = tuple(name for name in names if name_key(name) != SPECIFIC)
        if not own or ALL_COLLATERAL in own or all(name_key(name) in own for name in names):
            continue
        changes = {section: {name: (others | own).get(name_key(name), {"severity_volatility": 0}) for name in names}}
        for key in keys:
            matrix = np.full((len(names), len(names)), np.nan)
            for side, known in ((other, others), (parameters, own)):
                held = [k for k, name in enumerate(names) if name_key(name) in known]
                if getattr(side, key) is not None:
                    matrix[np.ix_(held, held)] = expand_correlation(getattr(side, key), [names[k] for k in held], key)
            pairs = matrix[np.triu_indices(len(names), 1)]
            matrix[np.isnan(matrix)] = np.nanmean(pairs) if np.isfinite(pairs).any() else 1
            np.fill_diagonal(matrix, 1)
            changes[key] = nested_map(nearest_correlation(matrix), names)
        parameters = parameters.changed(**changes)
    return parameters
