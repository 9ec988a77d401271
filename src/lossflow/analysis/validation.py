"""Every problem in one input, without computing anything."""

from __future__ import annotations

import os
from typing import Any, Literal

import pandas as pd

from lossflow.analysis.calculation import Params
from lossflow.analysis.settings import Config, load_settings
from lossflow.errors import InputError
from lossflow.ingest.documents import parse_document, read_parameters
from lossflow.ingest.formats.headers import known_headers, match_headers
from lossflow.ingest.formats.table import read_table
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.history import read_history
from lossflow.ingest.tables.portfolio import read_portfolio
from lossflow.models.core.parameters import MATRIX_KEYS, Parameters
from lossflow.schemas.history import HISTORY_COLUMNS
from lossflow.schemas.loans import LOAN_COLUMNS
from lossflow.schemas.settings import Settings

Kind = Literal["portfolio", "history", "parameters", "settings"]


def validate(
    given: TableInput, *, kind: Kind | None = None, params: Params | None = None, config: Config = None
) -> dict[str, Any]:
    """Check a portfolio, history, parameter file or settings file; the kind is inferred unless given.

    Returns `valid`, `kind` and `problems`, and for a valid input a summary of how it was read.
    """
    settings = load_settings(config)
    sources = Sources(settings.input_limits)
    try:
        kind = kind or _kind_of(given, settings, sources)
        return {"valid": True, "kind": kind, "problems": [], **_summary(given, kind, params, settings, sources)}
    except InputError as error:
        return {"valid": False, "kind": kind, "problems": [problem.to_dict() for problem in error.problems]}


def _kind_of(given: TableInput, settings: Settings, sources: Sources) -> Kind:
    if not isinstance(given, pd.DataFrame):
        if os.path.isdir(given):  # noqa: PTH112 (it may be a URL)
            return "history"
        if os.fspath(given).lower().endswith((".yaml", ".yml", ".json")):
            keys = set(parse_document(sources.open(given, "document"))) - {"migration"}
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


def _summary(
    given: TableInput, kind: Kind, params: Params | None, settings: Settings, sources: Sources
) -> dict[str, Any]:
    if kind == "portfolio":
        parameters = None if params is None else read_parameters(params, sources, [])
        portfolio = read_portfolio(given, settings.portfolio, sources, parameters)
        return {
            **portfolio.summary(),
            "rejected": [{"row": row, "reason": why} for row, why in portfolio.rejections().items()],
        }
    if kind == "history":
        history = read_history([given], settings.history, sources)
        years = [int(year) for year in history.rates.index[[0, -1]]]
        return {"sectors": list(history.rates.columns), "years": years, "readings": list(history.readings)}
    if kind == "settings":
        load_settings(given)
        return {"readings": []}
    readings: list[str] = []
    parameters = read_parameters(given, sources, readings)
    for key in MATRIX_KEYS:
        matrix = getattr(parameters, key)
        names = parameters.collateral if key == "collateral_correlation" else parameters.sectors
        if matrix is not None:
            parameters.matrix(
                key,
                list(
                    dict.fromkeys(n for first, row in matrix.items() for n in (first, *row))
                    if isinstance(matrix, dict)
                    else names
                ),
            )
    return {"sectors": list(parameters.sectors), "readings": readings}
