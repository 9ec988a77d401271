"""The steps of a portfolio run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lossflow.analysis.calculation import Calculation, Position, read_settled_parameters, records
from lossflow.analysis.uncertainty import parameter_intervals
from lossflow.errors import InputError, Problem, StoreError
from lossflow.ingest.formats.table import Table
from lossflow.ingest.tables.portfolio import read_snapshot, snapshot_date, validate_snapshot
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.resamples import Resamples
from lossflow.pipeline.attempts import Attempt, new_id
from lossflow.pipeline.loading import choose_calibration
from lossflow.schemas import gates
from lossflow.store import queries
from lossflow.store.database import to_json
from lossflow.store.queries import Document

LARGEST_SHOWN, GROUPS_SHOWN = 25, 40


@dataclass(frozen=True, eq=False)
class Basis:
    """The parameters of a run, and where they came from."""

    parameters: Parameters
    calibration_id: str | None = None
    resamples: Resamples | None = None
    warnings: Sequence[str] = field(default=())


def ingest(attempt: Attempt, portfolio: str) -> Table:
    table = read_snapshot(portfolio, attempt.settings.portfolio, attempt.sources)
    attempt.archive_inputs()
    return table


def choose_parameters(attempt: Attempt, snapshot: Table, calibration: str | None, params: str | None) -> Basis:
    settings = attempt.settings
    if params is not None:
        parameters, readings = read_settled_parameters(params, settings, attempt.sources)
        return Basis(parameters, warnings=readings)
    found, warnings = choose_calibration(
        attempt.store, calibration, snapshot_date(snapshot, settings.portfolio), settings
    )
    parameters, readings = read_settled_parameters(found["parameters"], settings, attempt.sources)
    resamples = found["resamples"] and Resamples.from_bytes(found["resamples"])
    return Basis(parameters, found["calibration_id"], resamples, [*warnings, *readings])


def validate(attempt: Attempt, snapshot: Table, basis: Basis) -> Position:
    portfolio = validate_snapshot(snapshot, attempt.settings.portfolio, attempt.sources, basis.parameters)
    # A misspelt column should refuse the run now, not after the engines.
    for column in {*attempt.settings.report.group_by, *(limit.by for limit in attempt.settings.limits)}:
        portfolio.column(column)
    return Position(portfolio, basis.parameters, attempt.settings)


def previous_run(attempt: Attempt, position: Position) -> Document | None:
    with attempt.store.session() as session:
        return queries.previous_run(session, position.portfolio.name, position.portfolio.as_of)


def gate(attempt: Attempt, position: Position, previous: Document | None) -> list[str]:
    suite = gates.portfolio_suite(
        gates.book_facts(position.book), previous and previous["summary"]["facts"], attempt.settings.checks
    )
    outcomes = gates.judge("portfolio", suite)
    attempt.record_checks(outcomes)
    failures = gates.failure_messages(outcomes)
    if failures and attempt.settings.checks.refuse_snapshot:
        raise InputError(
            Problem(failure.removesuffix("."), "Correct the snapshot, or the limit under `checks`")
            for failure in failures
        )
    return failures


def uncertainty(position: Position, basis: Basis) -> dict[str, Any] | None:
    if basis.resamples is None or not position.book.sectors:
        return None
    return parameter_intervals(position.book, position.parameters, basis.resamples, position.settings.options)


def contribution_tables(run_id: str, results: Sequence[Calculation]) -> dict[str, pd.DataFrame]:
    groupings = dict.fromkeys(["sector", *results[0].position.settings.report.group_by])
    groups = []
    for result in results:
        for grouping in groupings:
            table = result.contributions(grouping)
            groups.append(
                table.rename(columns={table.columns[0]: "name"}).assign(engine=result.engine, grouping=grouping)
            )
    obligors = [result.contributions().assign(engine=result.engine) for result in results]
    tables = {"contributions": obligors, "group_contributions": groups}
    return {name: pd.concat(parts, ignore_index=True).assign(run_id=run_id) for name, parts in tables.items()}


def _largest(result: Calculation, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """The headline engine's largest contributors, for the report, with the rest in one line."""
    settings, book = result.position.settings, result.position.book

    def top(table: pd.DataFrame, count: int) -> list[dict[str, Any]]:
        table = table.assign(capital=table[settings.capital_measure] - table["expected_loss"])
        shown = table.nlargest(count, "capital")
        rest = table.drop(shown.index)[["ead", "expected_loss", "unexpected_loss", "var", "es", "capital"]]
        others = [{"name": f"{len(rest):,} others", "rest": True, **rest.sum().to_dict()}] if len(rest) else []
        return records(shown.drop(columns=["run_id", "engine", "level"])) + others

    obligors, groups = (
        t[(t["engine"] == result.engine) & (t["level"] == settings.headline_level)] for t in tables.values()
    )
    obligors = obligors.rename(columns={"obligor_id": "name"}).assign(ead=book.by_obligor(book.loans.ead), pd=book.pd)
    return {
        "measure": settings.capital_measure,
        "obligors": top(obligors, LARGEST_SHOWN),
        "groups": {name: top(table, GROUPS_SHOWN) for name, table in groups.groupby("grouping", sort=False)},
    }


def store_run(
    attempt: Attempt,
    basis: Basis,
    results: Sequence[Calculation],
    sections: Mapping[str, Any],
    failed_checks: Sequence[str],
) -> Document:
    """Store the whole run in one transaction, and return its JSON document."""
    run_id, headline = new_id("run"), results[0]
    position, level = headline.position, attempt.settings.headline_level
    portfolio, book = position.portfolio, position.book
    contributions = contribution_tables(run_id, results)
    sections = {name: content for name, content in sections.items() if content}
    breaches = [breach["message"] for breach in sections.get("limits", {}).get("breaches", [])]
    warnings = [*basis.warnings, *failed_checks, *portfolio.warnings, *breaches]
    facts = {name: value if np.isfinite(value) else None for name, value in gates.book_facts(book).items()}
    summary = {**portfolio.summary(), "sectors": book.sectors, "facts": facts}
    run = {
        **{key: summary[key] for key in ("as_of", "currency", "ead")},
        "attempt_id": attempt.id,
        "portfolio": portfolio.name,
        "calibration_id": basis.calibration_id,
        "engine": headline.engine,
        "level": level,
        "capital": headline.at(level).capital,
        "parameters": position.parameters.to_dict(),
        "summary": summary,
        "warnings": warnings,
    }
    loans = portfolio.loans.filter(["obligor_id", "loan_id", "ead", "lgd", "pd"]).rename_axis("file_row").reset_index()
    loans["sector"] = portfolio.obligors["sector"].array.take(book.loans.obligor)
    cells = portfolio.rejected.iloc[:, 1:].to_dict("index")
    rows: dict[str, list[dict[str, Any]]] = {
        "runs": [run],
        "results": [
            {
                **result.to_dict(),
                "document": result.to_dict(),
                "curve": {key: x.tolist() for key, x in vars(result.curve).items()},
            }
            for result in results
        ],
        "levels": [{"engine": result.engine, **asdict(risk)} for result in results for risk in result.levels],
        "rejected_rows": [
            {"file_row": row, "reason": why, "cells": cells[row]} for row, why in portfolio.rejections().items()
        ],
        "sections": [
            {"name": name, "content": to_json(content)}
            for name, content in {**sections, "largest": _largest(headline, contributions)}.items()
        ],
    }
    tables = {name: [{**row, "run_id": run_id} for row in part] for name, part in rows.items()}
    attempt.archive_inputs()
    stored = attempt.record("run", run_id, {**tables, "loans": loans.assign(run_id=run_id), **contributions})
    attempt.subject = run_id
    if not stored:
        raise StoreError(
            f"Another program holds {attempt.store.workspace.database}. The finished run {run_id} is kept in the "
            "workspace: "
            f"close that program and run `lossflow report {run_id}` to store it and write its report."
        )
    return {
        "run_id": run_id,
        "calibration_id": basis.calibration_id,
        "portfolio": portfolio.summary(),
        "warnings": warnings,
        "results": [result.to_dict() for result in results],
        **sections,
    }
