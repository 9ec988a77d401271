"""One engine on one portfolio, and its contributions as tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from lossflow.analysis.settings import Config, load_settings, option_overrides
from lossflow.errors import InputError
from lossflow.ingest.documents import read_parameters, validated
from lossflow.ingest.sources.opening import Location, Sources, TableInput
from lossflow.ingest.tables.portfolio import Portfolio, read_portfolio
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.results import Allocation, Result
from lossflow.models.engines import compute, find_engine
from lossflow.schemas.settings import Settings

Params = Parameters | Mapping[str, Any] | Location
MEASURES = ("expected_loss", "unexpected_loss", "var", "es")


@dataclass(frozen=True, eq=False)
class Position:
    """A portfolio with its parameters and settings: what every analysis starts from."""

    portfolio: Portfolio
    parameters: Parameters = field(repr=False)
    settings: Settings = field(repr=False)
    warnings: tuple[str, ...] = ()

    @cached_property
    def _results(self) -> dict[tuple[str, Options], Calculation]:
        # Not a field: Prefect walks a task argument's fields while other tasks may be adding to this.
        return {}

    @cached_property
    def book(self) -> Book:
        return self.portfolio.book_with_values() if self.parameters.migration else self.portfolio.book

    def calc(self, engine: str | None = None, *, contributions: bool = False, **options: Any) -> Calculation:
        """Run an engine, by default the settings' first. Results are remembered."""
        engine = engine or self.settings.engines[0]
        changes = option_overrides(options).get("options", {})
        chosen = validated(Options, {**dict(self.settings.options), **changes}, None)
        known = self._results.get((engine, chosen))
        if known is None or (contributions and known.allocation is None):
            result = compute(engine, self.book, self.parameters, chosen, allocate=contributions)
            values = {item.name: getattr(result, item.name) for item in fields(result)}
            values["draw_curve"] = result.curve  # drawn now, so that the engine's grids can be freed
            values["warnings"] = (*self.warnings, *self.portfolio.warnings, *result.warnings)
            known = self._results[engine, chosen] = Calculation(**values, position=self, options=chosen)
        return known


@dataclass(frozen=True, eq=False, kw_only=True)
class Calculation(Result):
    """An engine's result, which can also share its figures out over the portfolio."""

    position: Position = field(repr=False)
    options: Options = field(repr=False)

    def contributions(
        self, by: str | Sequence[str] | None = None, method: Literal["euler", "ul"] = "euler"
    ) -> pd.DataFrame:
        """A row for each level and obligor, or for each level and group of the columns `by`.

        `euler` gives each measure's own Euler contributions. `ul` shares VaR and ES in proportion to the
        contributions to unexpected loss, as the papers do. Either way they add up to their totals.
        """
        if method not in ("euler", "ul"):
            raise InputError(f"there is no allocation method '{method}'", "Choose euler or ul")
        portfolio = self.position.portfolio
        allocation = (
            self.allocation or self.position.calc(self.engine, contributions=True, **dict(self.options)).allocation
        )
        parts = self._by_obligor(allocation, method)
        keys = portfolio.obligors
        if by is not None and by != "obligor_id":
            keys, shares = portfolio.groups([by] if isinstance(by, str) else by)
            parts = {name: (shares @ np.atleast_2d(parts[name]).T).T for name in MEASURES}
        count = len(self.levels)
        columns = {name: np.broadcast_to(values, (count, len(keys))).ravel() for name, values in parts.items()}
        levels = np.repeat([risk.level for risk in self.levels], len(keys))
        return pd.concat([keys] * count, ignore_index=True).assign(level=levels, **columns)

    def _by_obligor(self, allocation: Allocation | None, method: str) -> dict[str, Floats]:
        if allocation is None:
            raise InputError(f"the {self.engine} engine gave no contributions")
        book = self.position.book
        expected_loss = book.expected_loss if allocation.expected_loss is None else allocation.expected_loss
        parts = {"expected_loss": expected_loss, **{name: getattr(allocation, name) for name in MEASURES[1:]}}
        if method == "ul":
            certain, share = (book.exposure * (book.pd >= 1), allocation.unexpected_loss / (self.unexpected_loss or 1))
            for name in ("var", "es"):
                parts[name] = certain + np.outer([getattr(risk, name) - certain.sum() for risk in self.levels], share)
        elif allocation.errors is not None:
            parts |= {f"{name}_se": getattr(allocation.errors, name) for name in MEASURES[1:]}
        return parts


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, in which NaN is null."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def read_settled_parameters(params: Params, settings: Settings, sources: Sources) -> tuple[Parameters, list[str]]:
    """The parameters with the settings' migration section, and what was inferred or repaired."""
    readings: list[str] = []
    return read_parameters(params, sources, readings, settings.migration), readings


def make_position(
    portfolio: TableInput | Portfolio, params: Params, settings: Settings, sources: Sources | None = None
) -> Position:
    sources = sources or Sources(settings.input_limits)
    parameters, readings = read_settled_parameters(params, settings, sources)
    if not isinstance(portfolio, Portfolio):
        portfolio = read_portfolio(portfolio, settings.portfolio, sources, parameters)
    return Position(portfolio, parameters, settings, tuple(readings))


def calc(
    portfolio: TableInput | Portfolio,
    params: Params,
    engine: str | None = None,
    *,
    config: Config = None,
    **options: Any,
) -> Calculation:
    """Run one engine at once, with nothing stored.

    `portfolio` is a DataFrame, a file or a URL. `params` is a parameter file, its content, or
    `estimate(...).parameters`. `options` are those of the settings' `options` section, such as `levels`.
    """
    settings = load_settings(config, None, option_overrides(options))
    find_engine(engine or settings.engines[0])
    return make_position(portfolio, params, settings).calc(engine)
