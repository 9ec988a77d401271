"""Loans to obligors: what must agree within an obligor, and the arrays that the engines take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from lossflow.ingest.tables.loans import LoanTable
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import NO_COLLATERAL, Book, Loans, one_sector_each
from lossflow.models.formulas.irb import IRB_CLASSES
from lossflow.schemas.inputs import PortfolioSettings
from lossflow.schemas.loans import LOADING, WEIGHT


def _prefixed(loans: pd.DataFrame, prefix: str) -> list[str]:
    return sorted(name for name in loans if name.startswith(prefix))


def note_conflicts(read: LoanTable, obligor: Ints) -> None:
    """The loans of one obligor default together, so they need one PD and one place in the economy."""
    loans, settings = read.loans, read.settings
    if obligor.max(initial=-1) + 1 == len(obligor):
        return
    must_agree = dict.fromkeys(["asset_correlation", *_prefixed(loans, LOADING)], "Give the obligor one value")
    if settings.pd_conflict == "refuse":
        must_agree["pd"] = "Give it one PD, or set portfolio.pd_conflict to highest or weighted"
    if settings.sector_conflict == "refuse":
        remedy = "Give it one sector, or set portfolio.sector_conflict to largest or weighted"
        must_agree |= dict.fromkeys(_prefixed(loans, WEIGHT) or ["sector"], remedy)
    sound = ~loans.index.isin([problem.row for problem in read.table.problems])
    for name in (name for name in must_agree if name in loans):
        values = pd.factorize(loans[name].fillna(0) if name.startswith((WEIGHT, LOADING)) else loans[name])[0]
        one = np.zeros(len(obligor), dtype=np.int64)
        one[obligor[sound]] = values[sound]
        torn = np.isin(obligor, obligor[sound & (values != one[obligor])])
        for row, identifier in loans["obligor_id"][torn].items():
            message = f"the loans of obligor '{identifier}' differ in {name}"
            read.table.complain([row], read.headers.get(name, name), message, must_agree[name])


def _codes(labels: pd.Series) -> tuple[Ints, tuple[str, ...]]:
    """Sorted names, so that row order changes nothing. A blank is −1."""
    codes, found = pd.factorize(labels)
    names = sorted(name for name in found if name)
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, NO_COLLATERAL) for name in found], dtype=np.int64)[codes], tuple(names)


def make_book(frame: pd.DataFrame, obligor: Ints, settings: PortfolioSettings) -> Book:
    """`obligor` numbers each loan's obligor from 0, in order of first appearance."""

    def column(name: str) -> Floats:
        return np.asarray(frame[name].to_numpy(np.float64))

    terms = {name: column(name) for name in ("maturity_years", "annual_sales") if name in frame}
    if "irb_class" in frame:
        terms["irb_class"] = np.maximum(pd.Index(IRB_CLASSES).get_indexer(frame["irb_class"]), 0).astype(np.float64)
    collateral, collateral_types = _codes(frame["collateral"]) if "collateral" in frame else (None, ())
    volatility = np.nan_to_num(column("lgd_volatility")) if "lgd_volatility" in frame else np.zeros(0)
    loans = Loans(
        obligor,
        column("ead"),
        column("lgd"),
        volatility if volatility.any() else None,
        collateral if collateral_types else None,
        terms,
    )
    weights, sectors = _loan_weights(frame)
    pds = column("pd")
    count = int(obligor.max(initial=-1)) + 1
    largest: Ints | slice = slice(None)
    worst = largest
    if count < len(obligor):
        largest, worst = _last_by(obligor, loans.exposure), _last_by(obligor, pds)
        share = Book(np.zeros(count), loans, weights, sectors).loan_shares()
        average = sparse.csr_array((share, (obligor, np.arange(len(obligor)))))
        weights = average @ weights if settings.sector_conflict == "weighted" else weights[largest]
        highest = pds[worst]
        # Taken as a shortfall from the highest, so that equal PDs, and a PD of 1, stay exact.
        pds = highest - average @ (highest[obligor] - pds) if settings.pd_conflict == "weighted" else highest
    book = Book(np.maximum(pds, 0), loans, sparse.csr_array(weights), sectors, collateral_types)
    if "asset_correlation" in frame and frame["asset_correlation"].notna().any():
        book = replace(book, asset_correlation=column("asset_correlation")[largest])
    if names := _prefixed(frame, LOADING):
        loadings = np.nan_to_num(frame[names].to_numpy(np.float64))[largest]
        book = replace(book, loadings=loadings, factors=tuple(name.removeprefix(LOADING) for name in names))
    if "rating" in frame:
        rating, ratings = _codes(frame["rating"])
        book = replace(book, rating=rating[worst], ratings=ratings)
    return book


def _last_by(obligor: Ints, values: Floats) -> Ints:
    """Each obligor's loan with the highest value."""
    highest = np.full(obligor.max() + 1, -np.inf)
    np.maximum.at(highest, obligor, values)
    rows = np.flatnonzero(values == highest[obligor])
    chosen = np.empty(len(highest), dtype=np.int64)
    chosen[obligor[rows]] = rows
    return chosen


def _loan_weights(frame: pd.DataFrame) -> tuple[sparse.csr_array, tuple[str, ...]]:
    if names := _prefixed(frame, WEIGHT):
        weights = np.nan_to_num(frame[names].to_numpy(np.float64))
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
        return sparse.csr_array(weights), tuple(name.removeprefix(WEIGHT) for name in names)
    if "sector" not in frame:
        return sparse.csr_array((len(frame), 0)), ()
    codes, sectors = _codes(frame["sector"])
    return one_sector_each(codes, len(sectors)), sectors
