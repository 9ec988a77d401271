"""What a deal does to the book: adding, selling or resizing loans."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lossflow.analysis.calculation import Position
from lossflow.analysis.scenarios import indices_of
from lossflow.errors import InputError
from lossflow.ingest.documents import anchored, validated
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.portfolio import Portfolio, joined, read_portfolio
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.results import Result
from lossflow.models.engines import compute, find_engine
from lossflow.reports.formats import split_currency
from lossflow.schemas.inputs import Reading
from lossflow.schemas.scenarios import Deal

# A deal is often far smaller than a step of the usual grid.
STEPS_TO_VAR = 20_000
Figures = dict[str, float]


def whatif(position: Position, *, add: TableInput | None = None, **changes: Any) -> dict[str, Any]:
    """The change in the book's figures, the deal's stand-alone figures, and the spread that pays for it.

    `add` is a table of new loans. `changes` are the keys of the settings' `deals`: `sell`, `resize`,
    `sell_sectors`, `resize_sectors`, `hurdle_rate` and `engine`. The break-even spread is
    (change in expected loss + hurdle rate × change in capital) / change in EAD.
    """
    return apply_deal(
        position, validated(Deal, anchored(changes, Path.cwd()), None), Sources(position.settings.input_limits), add
    )


def apply_deal(position: Position, deal: Deal, sources: Sources, add: TableInput | None = None) -> dict[str, Any]:
    engine, level = deal.engine or position.settings.engines[0], position.settings.headline_level
    by_name = {**deal.resize, **dict.fromkeys(deal.sell, 0.0)}
    by_sector = {**deal.resize_sectors, **dict.fromkeys(deal.sell_sectors, 0.0)}
    add = deal.add_file.path if deal.add_file else add
    if add is None and not by_name and not by_sector:
        raise InputError("the deal changes nothing", "Add, sell or resize something")
    portfolio, settings = position.portfolio, position.settings
    before = position.book.loans.ead
    after = before * _factors(portfolio, by_name, by_sector)
    book = position.book
    if add is not None:
        loans = _read_loans(add, deal, position, sources)
        if (
            split_currency(loans.currency)[1] != split_currency(portfolio.currency)[1]
            and loans.headers.get("ead") != "ead"
        ):
            raise InputError(
                f"the deal is in {loans.currency}, and the book in {portfolio.currency}", "Give both in one unit"
            )
        book = replace(position, portfolio=joined(portfolio, loans)).book
        before, after = np.append(before, np.zeros(len(loans.loans))), np.append(after, loans.book.loans.ead)
        if (book.pd[: len(position.book)] != position.book.pd).any():
            raise InputError(
                "the deal changes the PD of an obligor that the book holds", "Give its loans the book's PD"
            )
    options = settings.options.changed(levels=[level], cross_check=False)
    if find_engine(engine).simulated:
        old, new, error = _on_common_defaults(position, engine, book, before, after, level)
    else:
        old, new, error = _on_one_grid(position, engine, book.with_ead(after), level)
    alone = dict.fromkeys(old, 0.0)
    for sign in (1, -1):
        if (part := np.maximum(sign * (after - before), 0)).any():
            figures = _figures(compute(engine, book.with_ead(part), position.parameters, options))
            alone = {name: alone[name] + sign * figures[name] for name in alone}
    change, ead = {name: new[name] - old[name] for name in old}, float(after.sum() - before.sum())
    cost = change["expected_loss"] + deal.hurdle_rate * change["capital"]
    warnings = []
    if engine == "creditriskplus" and (after >= before).all() and min(change["var"], change["es"]) < -1e-4 * old["es"]:
        warnings.append(
            "Adding loans lowers the tail here, by diluting the matched volatility. Try creditriskplus-factors."
        )
    return {
        "warnings": warnings,
        "name": deal.name,
        "engine": engine,
        "level": level,
        "ead_change": ead,
        "before": old,
        "after": new,
        "change": change,
        "es_change_se": error,
        "stand_alone": alone,
        "diversification_benefit": alone["capital"] - change["capital"],
        "hurdle_rate": deal.hurdle_rate,
        "annual_cost": cost,
        "break_even_spread": cost / ead if abs(ead) > 1e-12 * before.sum() else None,
    }


def _read_loans(add: TableInput, deal: Deal, position: Position, sources: Sources) -> Portfolio:
    """The deal may use the book's headers or lossflow's own. A bad row in it is never set aside."""
    settings = position.settings.portfolio.changed(
        quarantine=0, ratings=position.portfolio.rating_scale, ratings_file=None
    )
    shared = settings.changed(
        exclude={},
        sheet=None,
        header_row=None,
        table=None,
        query=None,
        currency=settings.currency or split_currency(position.portfolio.currency)[0] or None,
    )
    if deal.add_file:
        shared = shared.changed(**deal.add_file.model_dump(include=set(Reading.model_fields), exclude_defaults=True))
    try:
        return read_portfolio(add, shared, sources, position.parameters, "deal")
    except InputError as error:
        if not any("portfolio.columns" in (problem.remedy or "") for problem in error.problems):
            raise
    return read_portfolio(add, shared.changed(columns={}, weights=()), sources, position.parameters, "deal")


def _factors(portfolio: Portfolio, by_name: Mapping[str, float], by_sector: Mapping[str, float]) -> Floats:
    """The multiplier on each loan. A name is an obligor's, or failing that, a loan's."""
    book, loans = portfolio.book, portfolio.loans
    change = np.zeros(len(book.sectors))
    change[indices_of(by_sector, book.sectors, "sector")] = np.array(list(by_sector.values())) - 1
    factor = np.maximum(1 + book.weights @ change, 0)[book.loans.obligor]
    for name, value in by_name.items():
        hit = (loans["obligor_id"] == name).to_numpy()
        if not hit.any() and "loan_id" in loans:
            hit = (loans["loan_id"] == name).to_numpy()
        if not hit.any():
            hit = book.loans.obligor == indices_of([name], portfolio.obligors["obligor_id"], "obligor or loan")[0]
        factor[hit] *= value
    return np.asarray(factor)


def _figures(result: Result, var: float | None = None) -> Figures:
    [risk] = result.levels
    var = risk.var if var is None else var
    figures = {"expected_loss": result.expected_loss, "unexpected_loss": result.unexpected_loss}
    return {**figures, "var": var, "es": risk.es, "capital": var - result.expected_loss}


def _on_one_grid(position: Position, engine: str, after: Book, level: float) -> tuple[Figures, Figures, None]:
    """Both books on one grid with VaR read between its points, so that the grid's error cancels."""
    base = position.calc(engine, levels=[level], cross_check=False)
    grids = base.details.get("checks", {}).get("grids")
    if grids and base.options.loss_unit is None:
        unit = grids[0]["loss_unit"]
        span = base.levels[0].es + abs(float(after.exposure.sum() - position.book.exposure.sum()))
        if span < 50 * base.levels[0].es:
            base = position.calc(
                engine,
                levels=[level],
                cross_check=False,
                loss_unit=unit / math.ceil(unit * STEPS_TO_VAR / base.levels[0].es),
            )

    def smooth(result: Result) -> Figures:
        offset = result.details.get("checks", {}).get("grids", [{}])[0].get("var_offset", 0.0)
        return _figures(result, result.levels[0].var + offset)

    result = compute(engine, after, position.parameters, base.options)
    if result.levels[0].es < base.levels[0].es / 2:
        # What is left is too small for the old book's grid.
        result = compute(
            engine, after, position.parameters, base.options.changed(loss_unit=position.settings.options.loss_unit)
        )
    return smooth(base), smooth(result), None


def _changes_a_mix(position: Position, engine: str, book: Book, before: Floats, after: Floats) -> bool:
    """Whether an obligor's loans change out of proportion where they differ in more than their mean loss.

    One scale for each obligor cannot value that, so the two books are then simulated apart.
    """
    alike = book.loans.lgd_volatility is None and not position.parameters.collateral
    if alike and find_engine(engine).default_only and position.settings.options.recovery_asset_volatility is None:
        return False
    old, new = (book.by_obligor(ead)[book.loans.obligor] for ead in (before, after))
    return not np.allclose(before * new, after * old, rtol=1e-9, atol=0)


def _on_common_defaults(
    position: Position, engine: str, book: Book, before: Floats, after: Floats, level: float
) -> tuple[Figures, Figures, float | None]:
    """One simulation of both books' obligors, in which each default is valued twice."""
    both = book.with_ead((before + after) / 2)
    sides = [book.with_ead(ead) for ead in (before, after)]
    options = position.settings.options.changed(levels=[level])
    if _changes_a_mix(position, engine, book, before, after):
        old, new = (compute(engine, side, position.parameters, options) for side in sides)
        return _figures(old), _figures(new), math.hypot(*(side.levels[0].es_se or 0 for side in (old, new)))
    size = both.by_obligor(both.loans.ead * (both.loans.lgd + 1e-12))
    variants = np.column_stack(
        [side.by_obligor(side.loans.ead * (side.loans.lgd + 1e-12)) / np.maximum(size, 1e-300) for side in sides]
    )
    result = compute(engine, both, position.parameters, options, variants=variants)
    riskless = {"unexpected_loss": 0.0, "var": 0.0, "es": 0.0}
    figures = []
    for index, side in enumerate(sides):
        variant = vars(result.variants[index]) if result.variants else riskless
        certain = float(side.exposure[side.pd >= 1].sum())
        mean, var = (
            variant.get("expected_loss", float(side.expected_loss.sum()) - certain) + certain,
            variant["var"] + certain,
        )
        figures.append(
            {
                "expected_loss": mean,
                "unexpected_loss": variant["unexpected_loss"],
                "var": var,
                "es": variant["es"] + certain,
                "capital": var - mean,
            }
        )
    return figures[0], figures[1], variant.get("es_change_se")
