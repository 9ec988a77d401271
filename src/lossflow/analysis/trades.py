"""Applies a deal to a position's loans, as a user would edit the file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lossflow.analysis.calculation import Position
from lossflow.analysis.lookup import indices_of
from lossflow.errors import InputError
from lossflow.frames import TEXT
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.deals import read_deal
from lossflow.ingest.tables.joining import refuse_conflicts, stacked
from lossflow.ingest.tables.obligors import prefixed
from lossflow.ingest.tables.portfolio import Portfolio, value_term
from lossflow.ingest.tables.ratings import worst_rated_loans
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.ratings import is_unrated
from lossflow.notes import Notes
from lossflow.schemas.loans import WEIGHT
from lossflow.schemas.scenarios import Deal


@dataclass(frozen=True, eq=False)
class Side:
    """The book on one side of a deal: which of the trade's loans it holds, and each loan's EAD in it."""

    held: Bools
    ead: Floats


@dataclass(frozen=True, eq=False)
class Trade:
    """The book's loans and then the deal's, in one table, with their sizes before and after.

    `multiplier` is the deal's on each loan, and infinite on a new one. `notes` say how the deal's loans were read.
    """

    position: Position
    loans: pd.DataFrame
    before: Side
    after: Side
    multiplier: Floats
    notes: Notes = ()

    def position_of(self, side: Side) -> Position:
        # A book needs a row, so one that was sold whole keeps its rows without exposure.
        rows = side.held if side.held.any() else ~side.held
        return self.position.edited(self.loans.assign(ead=side.ead)[rows])

    def alone(self, side: Side) -> Position:
        """Some loans as a book of their own. One without a rating keeps that of its obligor's other loans."""
        if "rating" not in self.loans or not self.position.listed_ratings:
            return self.position_of(side)
        ratings = self.loans["rating"].astype(TEXT)
        obligor, _ = pd.factorize(self.loans["obligor_id"])
        scale = self.position.portfolio.rating_scale
        worst = worst_rated_loans(self.loans, obligor, scale, self.position.listed_ratings)[obligor]
        is_unrated_loan = ratings.isin([name for name in ratings.unique() if is_unrated(name)])
        rated = self.loans.assign(rating=ratings.mask(is_unrated_loan, ratings.to_numpy()[worst]))
        return replace(self, loans=rated).position_of(side)

    @cached_property
    def position_after(self) -> Position:
        return self.position_of(self.after)

    @property
    def ead_change(self) -> float:
        return float(self.after.ead.sum() - self.before.ead.sum())

    def bought_and_sold(self) -> tuple[Side, Side]:
        """A loan without exposure counts too: it can decide its obligor's PD."""
        bought = np.maximum(self.after.ead - self.before.ead, 0)
        sold = np.maximum(self.before.ead - self.after.ead, 0)
        return Side(self.multiplier > 1, bought), Side(self.multiplier < 1, sold)


def make_trade(position: Position, deal: Deal, add: TableInput | None, sources: Sources) -> Trade:
    if add is None and not (deal.sell or deal.resize or deal.sell_sectors or deal.resize_sectors):
        raise InputError("the deal changes nothing", "Add, sell or resize something")
    ead = position.book.loans.ead
    multiplier = _multipliers(position, deal)
    before = Side(np.ones(len(ead), dtype=bool), ead)
    after = Side(multiplier > 0, ead * multiplier)
    if add is None:
        return Trade(position, position.loans, before, after, multiplier)
    new = replace(position, portfolio=read_deal(add, deal.add_file, position.portfolio, position.parameters, sources))
    loans = stacked([position.loans, _in_the_books_columns(new, position)])
    is_new = np.ones(len(new.loans), dtype=bool)
    before = Side(np.append(before.held, ~is_new), np.append(before.ead, np.zeros(len(is_new))))
    after = Side(np.append(after.held, is_new), np.append(after.ead, new.book.loans.ead))
    refuse_conflicts(loans[after.held], position.portfolio.settings, "the deal")
    multiplier = np.append(multiplier, np.full(len(is_new), np.inf))
    return Trade(position, loans, before, after, multiplier, new.portfolio.notes)


def _in_the_books_columns(new: Position, position: Position) -> pd.DataFrame:
    """The deal's loans as they would be pasted under the book's, where `Duration` and `duration` are one column."""
    loans = new.loans
    if not position.book.sectors:
        loans = loans.drop(columns=["sector", *prefixed(loans, WEIGHT)], errors="ignore")
    elif not new.book.sectors:
        raise InputError("the book's loans have sectors, and the deal's have none", "Add a sector column to the deal")
    if not position.parameters.migration:
        return loans
    header_of = {value_term(header): header for header in position.portfolio.value_columns()}
    own_headers = new.portfolio.value_columns()
    return loans.rename(columns={header: header_of.get(value_term(header), header) for header in own_headers})


def _multipliers(position: Position, deal: Deal) -> Floats:
    """The multiplier on each loan's EAD. A loan that lies partly in a sector takes that part of its change."""
    book = position.book
    by_sector = {**deal.resize_sectors, **dict.fromkeys(deal.sell_sectors, 0.0)}
    change = np.zeros(len(book.sectors))
    change[indices_of(by_sector, book.sectors, "sector")] = np.array(list(by_sector.values())) - 1
    multiplier: Floats = np.maximum(1 + position.portfolio.sector_weights_by_loan() @ change, 0)
    for name, value in {**deal.resize, **dict.fromkeys(deal.sell, 0.0)}.items():
        multiplier[_loans_named(position.portfolio, name)] *= value
    return multiplier


def _loans_named(portfolio: Portfolio, name: str) -> Bools:
    """A name is an obligor's, or failing that, a loan's."""
    for column in ("obligor_id", "loan_id"):
        if column in portfolio.loans and (named := (portfolio.loans[column] == name).to_numpy()).any():
            return np.asarray(named)
    [obligor] = indices_of([name], portfolio.obligors["obligor_id"], "obligor or loan")
    return np.asarray(portfolio.book.loans.obligor == obligor)
