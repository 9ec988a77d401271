"""The obligors and groups that carry most of the capital."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer, frame_of, rows_of
from lossflow.analysis.calculation import Calculation
from lossflow.ingest.tables.lookups import CROSS
from lossflow.notes import Notes
from lossflow.records import Document, typed
from lossflow.reports.formats import amount, level, words
from lossflow.reports.summaries import Block, Summarised, Table

OBLIGORS_SHOWN = 25
GROUPS_SHOWN = 40
AMOUNTS = ["ead", "expected_loss", "unexpected_loss", "var", "es", "capital"]


@dataclass(frozen=True)
class Contributor:
    """An obligor, a group, or with `rest` all the others together, and its Euler contributions."""

    name: str
    ead: float
    expected_loss: float
    unexpected_loss: float
    var: float
    es: float
    capital: float
    rest: bool | None = None
    grouping: str | None = None
    sector: str | None = None
    pd: float | None = None
    # These have a key, and a null in it, for an analytic engine too.
    unexpected_loss_se: float | None = field(default_factory=lambda: None)
    var_se: float | None = field(default_factory=lambda: None)
    es_se: float | None = field(default_factory=lambda: None)


@dataclass(frozen=True, eq=False)
class Largest(Answer):
    """The headline engine's largest contributors at the headline level. Capital is `measure` less expected loss."""

    measure: str
    obligors: tuple[Contributor, ...]
    groups: dict[str, tuple[Contributor, ...]]

    def to_frame(self) -> pd.DataFrame:
        """A row for each of the largest obligors, and one for the rest."""
        return frame_of(self.obligors, ["name", *AMOUNTS])

    def blocks(self) -> Iterator[Block]:
        for column, rows in {**self.groups, "obligor_id": self.obligors}.items():
            cells = [[row.name, *(amount(getattr(row, name)) for name in AMOUNTS)] for row in rows]
            yield Table([words(name) for name in (column, *AMOUNTS)], cells)


@dataclass(frozen=True, eq=False)
class GroupedCalculation(Summarised):
    """A calculation with its contributions by group."""

    result: Calculation
    groups: pd.DataFrame

    @property
    def notes(self) -> Notes:
        return self.result.notes

    def to_dict(self) -> Document:
        return {**self.result.to_dict(), "groups": rows_of(self.groups)}

    def blocks(self) -> Iterator[Block]:
        yield from self.result.blocks()
        amounts = {name: self.groups[name].map(amount) for name in self.groups.select_dtypes("float")}
        yield Table.of(rows_of(self.groups.assign(**amounts | {"level": self.groups["level"].map(level)})))


def named_contributions(
    result: Calculation, by: str | Sequence[str], method: Literal["euler", "ul"] = "euler"
) -> pd.DataFrame:
    """Contributions by group, with each group's label under `name` and its exposure under `ead`."""
    table = result.contributions(by, method)
    if "ead" not in table:
        book = result.position.book
        table["ead"] = np.tile(book.by_obligor(book.loans.ead), len(result.levels))
    first, *further = table.columns[: 1 if isinstance(by, str) else table.columns.get_loc("ead")]
    if further:
        table[first] = table[first].str.cat(table[further], sep=CROSS)
    return table.rename(columns={first: "name"})


def headline_contributions(result: Calculation, column: str) -> pd.DataFrame:
    """Those at the headline level, with each group's share of `capital`."""
    settings = result.position.settings
    level = settings.headline_level
    if column == "obligor_id":
        # The other levels' rows would be most of the work, on a large book.
        book = result.position.book
        obligors = result.position.portfolio.obligors.rename(columns={column: "name"})
        table = obligors.assign(level=level, **result.by_obligor(level), ead=book.by_obligor(book.loans.ead))
    else:
        table = named_contributions(result, column)
        table = table[table["level"] == level]
    return table.assign(capital=table[settings.capital_measure] - table["expected_loss"])


def largest_contributors(result: Calculation) -> Largest:
    settings = result.position.settings
    obligors = headline_contributions(result, "obligor_id").assign(pd=result.position.book.pd)
    groups = {
        column: _top(headline_contributions(result, column).assign(grouping=column), GROUPS_SHOWN)
        for column in ("sector", *settings.report.group_by)
    }
    return Largest(settings.capital_measure, _top(obligors, OBLIGORS_SHOWN), groups, notes=result.notes)


def _top(table: pd.DataFrame, count: int) -> tuple[Contributor, ...]:
    shown = table.nlargest(count, "capital")
    rows = rows_of(shown)
    if len(others := table[AMOUNTS].drop(shown.index)):
        rows.append({"name": f"{len(others):,} others", "rest": True, **others.sum().to_dict()})
    return tuple(typed(Contributor, row) for row in rows)
