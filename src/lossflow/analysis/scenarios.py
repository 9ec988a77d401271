"""Applies a scenario to a book and its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lossflow.analysis.calculation import Position
from lossflow.calibration.from_macro import transformed
from lossflow.errors import InputError, Problem
from lossflow.ingest.sources.opening import Sources
from lossflow.ingest.tables.series import read_series
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import nearest_correlation
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import ALL_COLLATERAL, SPECIFIC, Parameters, nested_map
from lossflow.models.engines import ENGINES, find_engine
from lossflow.models.scenarios import conditioning, shocks
from lossflow.schemas.scenarios import FirmShock, Scenario

LATENT = tuple(name for name, engine in ENGINES.items() if engine.family == "latent")
MEANINGLESS_FOR = {
    # These measure losses from today's rating, so the loss in the downgrade itself would be left out.
    "downgrade": ("migration", "migration-analytic"),
    "volatility_multiplier": (*LATENT, "scenario-mixture"),
    "asset_correlation_multiplier": tuple(name for name in ENGINES if name not in LATENT),
    "correlation_uplift": ("scenario-mixture", "vasicek", "creditriskplus-independent"),
    "factors": ("scenario-mixture", "student-t", "hyperbolic", "migration", "migration-analytic"),
}


@dataclass(eq=False)
class Shocked:
    book: Book
    parameters: Parameters
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def indices_of(wanted: Any, known: Any, kind: str) -> Ints:
    """Where each wanted name stands among the known ones: exactly, or else in any case and spacing."""
    known, found = pd.Index(known), []
    for name in wanted:
        hits = np.flatnonzero(known == name)
        hits = hits if len(hits) else np.flatnonzero(known.map(name_key) == name_key(name))
        if len(hits) != 1:
            hint = suggestion(name, known) if len(known) < 20_000 else ""
            raise InputError([Problem(f"the portfolio has no single {kind} '{name}'{hint}", "Correct the name")])
        found.append(hits[0])
    return np.array(found, dtype=np.int64)


def shock(position: Position, scenario: Scenario, engine: str, sources: Sources) -> Shocked:
    family, book = find_engine(engine).family, position.book
    for key, engines in MEANINGLESS_FOR.items():
        if key in scenario.model_dump(exclude_defaults=True) and engine in engines:
            raise InputError(f"{key} has no meaning for the {engine} engine", "Choose another engine for this scenario")
    chosen, share = np.ones(len(book.sectors), dtype=bool), np.ones(len(book))
    if scenario.sectors:
        chosen = np.isin(np.arange(len(chosen)), indices_of(scenario.sectors, book.sectors, "sector"))
        share = book.weights @ chosen.astype(np.float64)
    state = Shocked(book, position.parameters)
    _shock_pds(state, position, scenario, chosen, share, sources)
    _shock_lgds(state, scenario, share)
    _shock_dependence(state, scenario, family, chosen, share)
    if scenario.factors:
        if find_engine(engine).simulated and any(
            factor.default_dependence for factor in state.parameters.collateral.values()
        ):
            raise InputError(
                "fixed factors would also move collateral that follows defaults, which this stress cannot do",
                "Set default_dependence to 0, and shock the collateral with collateral_change",
            )
        given = conditioning.given_latent_factors if family == "latent" else conditioning.given_gamma_factors
        if engine in ("vasicek", "creditriskplus-independent"):
            implied = {"factor_correlation": 1.0} if engine == "vasicek" else {"sector_correlation": 0.0}
            state.parameters = state.parameters.changed(**implied)
        indices_of(scenario.factors, book.factors if family == "latent" and book.factors else book.sectors, "sector")
        state.book, state.parameters = given(state.book, state.parameters, scenario.factors)
    if scenario.default:
        pds = state.book.pd.copy()
        pds[indices_of(scenario.default, position.portfolio.obligors["obligor_id"], "obligor")] = 1
        state.book = replace(state.book, pd=pds)
    return state


def _shock_pds(
    state: Shocked, position: Position, scenario: Scenario, chosen: np.ndarray, share: Floats, sources: Sources
) -> None:
    """An obligor partly in the chosen sectors takes that part of the change."""
    book, base = state.book, state.book.pd
    if scenario.downgrade:
        book = shocks.downgraded(book, position.portfolio.rating_scale, scenario.downgrade, share > 0)
    pds = shocks.shift_threshold(np.minimum(book.pd * scenario.pd_multiplier, 1), scenario.threshold_shift)
    if scenario.firm:
        pds = shocks.shift_threshold(pds, _firm_shift(state, position, scenario.firm))
    pds = np.where(base < 1, np.where(share < 1, base + share * (pds - base), pds), 1)
    if scenario.macro_file:
        pds = _macro_pds(state, scenario, pds, chosen, sources)
    state.book = replace(book, pd=pds)


def _firm_shift(state: Shocked, position: Position, firm: FirmShock) -> Floats:
    """The shock in standard deviations of the log asset value. It moves the book's own PDs."""
    book = state.book

    def value(name: str) -> Floats:
        values = np.full(len(book), np.nan)
        if (column := position.portfolio.numbers(name, "rate" if name == "rate" else "number")) is not None:
            values[book.loans.obligor[~np.isnan(column)]] = column[~np.isnan(column)]
        if (given := getattr(firm, name)) is not None:
            values[np.isnan(values)] = given
        valid = (values > -1) & (values <= 1) if name == "rate" else values > 0
        if not (valid.all() or (name == "debt" and np.isnan(values).all())):
            raise InputError(
                f"the firm shock lacks a valid {name} for {int((~valid).sum()):,} obligors",
                "Give it, or add it as a column",
            )
        return values

    mean, variance, debt, rate = map(value, ("asset_mean", "asset_variance", "debt", "rate"))
    if (rate + firm.rate_change <= -1).any():
        raise InputError("the interest rate falls to −100% or below")
    burden = (1 + rate + firm.rate_change) / (1 + rate) / (1 + firm.productivity_change)
    shift = np.log(burden) / shocks.log_asset_deviation(mean, variance)
    state.details["firm"] = {"mean_threshold_shift": float(shift.mean())}
    if not np.isnan(debt).any():
        implied = shocks.firm_default_probability(mean, variance, debt, rate)
        state.details["firm"] |= {
            "implied_pd": float(implied.mean()),
            "implied_pd_after": float(shocks.shift_threshold(implied, shift).mean()),
        }
        if not 0.5 < implied.mean() / max(book.pd.mean(), 1e-300) < 2:
            state.warnings.append(
                f"The firm data imply a mean PD of {implied.mean():.3%}, and the book has {book.pd.mean():.3%}. "
                "The shock moves the book's."
            )
    return shift


def _macro_pds(state: Shocked, scenario: Scenario, pds: Floats, chosen: np.ndarray, sources: Sources) -> Floats:
    model, book = state.parameters.macro, state.book
    if model is None or scenario.macro_file is None:
        raise InputError("the calibration has no macro model", "Calibrate with the setting calibration.macro")
    levels = read_series(scenario.macro_file, "macro scenario", sources, list(model.drivers)).yearly_mean(
        model.year_end_month
    )
    last = pd.DataFrame({name: driver.last_level for name, driver in model.drivers.items()}, [model.last_year])
    path = transformed(levels.combine_first(last), {name: driver.transform for name, driver in model.drivers.items()})
    path = path.reindex(levels.dropna().index)
    if skipped := path.index[path.isna().any(axis=1)].tolist():
        state.warnings.append(f"The macro scenario's year {skipped[0]} is left out: its changes need the year before.")
    path = path.dropna()
    if path.empty or scenario.macro_year not in (None, *path.index):
        raise InputError(
            f"the macro scenario has no such complete year; it has {path.index.tolist()}",
            source=scenario.macro_file.path,
        )
    by_year = {
        int(year): shocks.macro_pds(book, pds, model, row.to_dict(), chosen.tolist()) for year, row in path.iterrows()
    }
    losses = {year: float(values @ book.exposure) for year, values in by_year.items()}
    year = scenario.macro_year or max(losses, key=losses.__getitem__)
    state.details["macro"] = {
        "year": year,
        "drivers": path.loc[year].to_dict(),
        "expected_loss_by_year": {str(y): x for y, x in losses.items()},
    }
    return by_year[year]


def _shock_lgds(state: Shocked, scenario: Scenario, share: Floats) -> None:
    book, loans = state.book, state.book.loans
    lgd = np.minimum(loans.lgd * scenario.lgd_multiplier, 1)
    for name, change in scenario.collateral_change.items():
        hit = (
            True
            if name == ALL_COLLATERAL
            else loans.collateral == indices_of([name], book.collateral_types, "collateral type")[0]
        )
        lgd = np.where(hit, np.clip(1 - (1 - lgd) * (1 + change), 0, 1), lgd)
    state.book = replace(
        book, loans=replace(loans, lgd=np.clip(loans.lgd + share[loans.obligor] * (lgd - loans.lgd), 0, 1))
    )


def _shock_dependence(state: Shocked, scenario: Scenario, family: str, chosen: np.ndarray, share: Floats) -> None:
    book, parameters = state.book, state.parameters
    keys = {name_key(name) for name, hit in zip(book.sectors, chosen, strict=True) if hit}
    sectors = dict(parameters.sectors)
    for key, multiplier, cap in (
        ("default_volatility", scenario.volatility_multiplier, 20),
        ("asset_correlation", scenario.asset_correlation_multiplier, 1),
    ):
        for name, sector in sectors.items():
            if multiplier != 1 and name_key(name) in keys and getattr(sector, key) is not None:
                sectors[name] = sector.changed(**{key: min(getattr(sector, key) * multiplier, cap)})
    changes: dict[str, Any] = {"sectors": sectors}
    if scenario.asset_correlation_multiplier != 1:
        scale = 1 + share * (scenario.asset_correlation_multiplier - 1)
        if book.asset_correlation is not None:
            book = replace(book, asset_correlation=np.minimum(book.asset_correlation * scale, 1))
        if book.loadings is not None:
            explained = ((book.loadings @ parameters.matrix("factor_correlation", book.factors)) * book.loadings).sum(
                axis=1
            )
            book = replace(
                book, loadings=book.loadings * np.sqrt(np.minimum(scale, 1 / np.maximum(explained, 1e-300)))[:, None]
            )
    if scenario.correlation_uplift:
        key = "factor_correlation" if family == "latent" else "sector_correlation"
        names = [name for name in (family == "latent" and book.factors) or book.sectors if name_key(name) != SPECIFIC]
        matrix = parameters.matrix(key, names)
        moved = np.array([not scenario.sectors or name_key(name) in keys for name in names])
        if scenario.sectors and moved.sum() < 2:
            raise InputError(
                "correlation_uplift acts between the chosen sectors", "Choose two or more, or none for all"
            )
        raised = matrix + scenario.correlation_uplift * (1 - matrix) * np.outer(moved, moved)
        valid = nearest_correlation(raised)
        if valid is not raised:
            state.warnings.append(
                f"The raised correlations were repaired to a valid matrix, by up to {np.abs(valid - raised).max():.3f}."
            )
        changes[key] = nested_map(valid, names)
    state.book, state.parameters = book, parameters.model_copy(update=changes)
