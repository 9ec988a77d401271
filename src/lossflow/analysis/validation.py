"""Every problem in one input, without computing anything."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Literal, get_args

import pandas as pd

from lossflow.analysis.answers import Answer, frame_of
from lossflow.analysis.arguments import Kind as ArgumentKind
from lossflow.analysis.arguments import public
from lossflow.analysis.positions import Params, read_settled_parameters
from lossflow.analysis.settings import Config, find_settings, load_settings
from lossflow.errors import InputError, Problem
from lossflow.ingest.documents import parse_document
from lossflow.ingest.formats.headers import known_headers, match_headers
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.portfolio import PortfolioSummary
from lossflow.ingest.tables.snapshot import read_portfolio
from lossflow.models.core.parameters import MATRIX_KEYS, Parameters
from lossflow.notes import as_notes, distinct
from lossflow.records import Document
from lossflow.reports.formats import amount, words
from lossflow.reports.summaries import Block, Table
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.loans import LOAN_COLUMNS
from lossflow.schemas.settings import Settings

Kind = Literal["portfolio", "history", "parameters", "settings"]
REJECTED_SHOWN = 50


@dataclass(frozen=True)
class RejectedRow:
    row: int
    reason: str


@dataclass(frozen=True, eq=False)
class Validation(Answer):
    """Every problem in one input, or how it was read.

    A valid portfolio gives `portfolio` and `rejected`; a history `sectors` and its first and last `years`; a
    parameter file `sectors`. In JSON, the keys of `portfolio` stand at the top level.
    """

    valid: bool
    kind: str | None
    problems: tuple[Problem, ...] = ()
    portfolio: PortfolioSummary | None = None
    rejected: tuple[RejectedRow, ...] | None = None
    sectors: tuple[str, ...] | None = None
    years: tuple[int, int] | None = None

    def to_dict(self) -> Document:
        document = super().to_dict()
        return {**document.pop("portfolio", {}), **document}

    def to_frame(self) -> pd.DataFrame:
        """A row for each problem."""
        return frame_of(self.problems, (field.name for field in fields(Problem)))

    def blocks(self) -> Iterator[Block]:
        if self.problems:
            yield from str(InputError(self.problems)).splitlines()
        if self.portfolio is not None:
            lines = self.portfolio.reconciliation.items()
            yield Table(["", "Rows", "Exposure"], [[words(k), f"{x['rows']:,}", amount(x["ead"])] for k, x in lines])
        if self.sectors and self.years:
            yield f"{len(self.sectors)} sectors, {self.years[0]} to {self.years[1]}."
        for rejected in (self.rejected or ())[:REJECTED_SHOWN]:
            yield f"In quarantine, row {rejected.row}: {rejected.reason}"

    def closing(self) -> Iterator[str]:
        count = len(self.problems)
        yield f"Valid as {self.kind}." if self.valid else f"{count:,} problem{'s' if count > 1 else ''}."


@public(
    kind=ArgumentKind(
        f"one of {', '.join(get_args(Kind))}", lambda kind: isinstance(kind, str) and kind in get_args(Kind)
    )
)
def validate(
    given: TableInput, *, kind: Kind | None = None, params: Params | None = None, config: Config = None
) -> Validation:
    """Check an input, and list its problems without raising.

    Parameters
    ----------
    given : DataFrame, path or URL
        A portfolio, a history, a parameter file or a settings file.
    kind : {"portfolio", "history", "parameters", "settings"}, optional
        Inferred if unset.
    params : Estimate, Parameters, dict or path, optional
        Also check a portfolio's sectors and collateral types against these.
    config : path, dict or Settings, optional
        The settings. If unset, the workspace's lossflow.yaml is read where there is one, and the result says so.

    Returns
    -------
    Validation
    """
    if kind in ("parameters", "settings") and isinstance(given, pd.DataFrame):
        raise InputError(f"a DataFrame cannot be checked as {kind}", "Give a file")
    found = find_settings(config)
    notes = found.notes(for_frame=isinstance(given, pd.DataFrame))
    sources = Sources(found.settings.input_limits)
    try:
        kind = kind or _kind_of(given, found.settings, sources)
        valid = _read(given, kind, params, found.settings, sources)
    except InputError as error:
        return Validation(False, kind, error.problems, notes=notes)
    return replace(valid, notes=distinct(notes, valid.notes))


def _kind_of(given: TableInput, settings: Settings, sources: Sources) -> Kind:
    if not isinstance(given, pd.DataFrame):
        if os.path.isdir(given):  # noqa: PTH112 (it may be a URL)
            return "history"
        if os.fspath(given).lower().endswith((".yaml", ".yml", ".json")):
            keys = set(parse_document(sources.open(given, "document"), [])) - {"migration"}
            return "parameters" if keys & set(Parameters.model_fields) else "settings"
    named = settings.portfolio.columns
    known = known_headers(LOAN_COLUMNS | HISTORY_COLUMNS, named.values())
    try:
        headers = read_table(given, "input", settings.portfolio, sources, known).headers
    except InputError:
        if "history" in settings.model_fields_set and "portfolio" not in settings.model_fields_set:
            return "history"
        raise
    found = match_headers(headers, LOAN_COLUMNS, {name: x for name, x in named.items() if isinstance(x, str)}, "", [])
    return "portfolio" if {"obligor_id", "ead", "lgd", "pd"} & set(found) else "history"


def _read(given: TableInput, kind: Kind, params: Params | None, settings: Settings, sources: Sources) -> Validation:
    if kind == "portfolio":
        parameters = None if params is None else read_settled_parameters(params, settings, sources)[0]
        portfolio = read_portfolio(given, settings.portfolio, sources, parameters)
        rejected = tuple(RejectedRow(row, reason) for row, reason in portfolio.rejections().items())
        return Validation(True, kind, portfolio=portfolio.summary(), rejected=rejected, notes=portfolio.notes)
    if kind == "history":
        history = read_history([given], settings.history, sources)
        years = int(history.rates.index[0]), int(history.rates.index[-1])
        readings = as_notes(history.readings, "reading")
        return Validation(True, kind, sectors=tuple(history.rates.columns), years=years, notes=readings)
    if kind == "settings":
        load_settings(given)
        return Validation(True, kind)
    parameters, notes = read_settled_parameters(given, Settings(), sources)
    _check_matrices(parameters)
    return Validation(True, kind, sectors=tuple(parameters.sectors), notes=notes)


def _check_matrices(parameters: Parameters) -> None:
    """An engine checks only the part of a matrix that its book needs. This checks the whole."""
    for key in MATRIX_KEYS:
        matrix = getattr(parameters, key)
        if isinstance(matrix, dict):
            parameters.matrix(key, list(dict.fromkeys(name for first, row in matrix.items() for name in (first, *row))))
        elif matrix is not None:
            parameters.matrix(
                key, list(parameters.collateral if key == "collateral_correlation" else parameters.sectors)
            )
