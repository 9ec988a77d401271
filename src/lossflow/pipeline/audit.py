"""The auditor's tools: verify, replay and query."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from lossflow.analysis import views
from lossflow.analysis.calculation import Position
from lossflow.analysis.deals import apply_deal
from lossflow.analysis.limits import limits
from lossflow.analysis.stress import apply_scenario
from lossflow.calibration.estimate import estimate
from lossflow.errors import InputError
from lossflow.ingest.sources.opening import Location, Sources
from lossflow.ingest.tables.evidence import read_evidence
from lossflow.models.core.resamples import Resamples
from lossflow.pipeline import running
from lossflow.pipeline.attempts import environment
from lossflow.pipeline.loading import open_store, stored_position
from lossflow.schemas.settings import Settings
from lossflow.store import queries
from lossflow.store import verify as chain
from lossflow.store.archive import archived_inputs
from lossflow.store.bundle import opened_bundle
from lossflow.store.database import Store
from lossflow.store.queries import Document

# In another environment an analytic figure may land on a neighbouring grid, each within 0.1% of the truth,
# and a simulation may draw other numbers.
RELATIVE_TOLERANCE, STANDARD_ERRORS, PARAMETER_TOLERANCE = 2e-3, 4, 1e-5
DIFFERENCES_LISTED = 30


@contextmanager
def _opened(workspace: Location | None) -> Iterator[Store]:
    if workspace is not None and Path(workspace).is_file():
        with opened_bundle(Path(workspace)) as store:
            yield store
    else:
        yield open_store(workspace)


def verify(workspace: Location | None = None, *, head: str | None = None) -> dict[str, Any]:
    """Check a workspace, or a bundle's file, against its chain. `head` is a hash that was kept elsewhere."""
    with _opened(workspace) as store, store.session() as session:
        return chain.verify(session, head).to_dict()


def sql(query: str, workspace: Location | None = None) -> pd.DataFrame:
    """One read-only query, which can reach no file but the store."""
    with open_store(workspace).session(sealed=True) as session:
        try:
            statements = duckdb.extract_statements(query)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise InputError("only one SELECT is allowed", "The store is never changed by hand")
            return session.frame(query)
        except duckdb.Error as error:
            raise InputError(str(error).strip().removesuffix("."), "`lossflow sql` alone lists the tables") from None


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}.{key}" if path else str(key))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _leaves(item, f"{path}[{index}]")
    else:
        yield path, value


def _differences(stored: Any, again: Any) -> list[Document]:
    first, second = dict(_leaves(stored)), dict(_leaves(again))
    return [
        {"figure": path, "stored": x, "replayed": second.get(path)}
        for path, x in first.items()
        if x != second.get(path)
    ]


def _close(stored: Document, again: Document) -> bool:
    def agree(name: str, first: Document, second: Document, errors: list[float | None]) -> bool:
        allowed = RELATIVE_TOLERANCE * abs(first[name]) + STANDARD_ERRORS * math.hypot(
            *(error or 0 for error in errors)
        )
        return bool(abs(first[name] - second[name]) <= allowed)

    pairs = list(zip(stored["levels"], again["levels"], strict=True))
    return (
        math.isclose(stored["expected_loss"], again["expected_loss"], rel_tol=1e-9)
        and agree(
            "unexpected_loss", stored, again, [side["details"].get("unexpected_loss_se") for side in (stored, again)]
        )
        and all(agree(name, *pair, [side[f"{name}_se"] for side in pair]) for pair in pairs for name in ("var", "es"))
    )


def replay(run: str = queries.LATEST, workspace: Location | None = None) -> dict[str, Any]:
    """Recompute a run, and its calibration, from the archive alone, and compare with what is stored.

    `ok` asks for the same bits in the same environment, and otherwise for agreement within `tolerance`.
    """
    with _opened(workspace) as store:
        found, position = stored_position(store, run)
        with store.session() as session:
            stored = queries.run_document(session, found["run_id"])
            tables = {
                name: session.of_record(name, found["record"]) for name in ("contributions", "group_contributions")
            }
            sources = Sources(position.settings.input_limits, archived_inputs(session, found["attempt_id"]))
            calibration = found["calibration_id"] and queries.find_calibration(session, found["calibration_id"])
            calibrated = calibration and queries.attempt_document(session, calibration["attempt_id"])
            evidence = calibration and archived_inputs(session, calibration["attempt_id"])
    results = [position.calc(engine, contributions=True) for engine in position.settings.engines]
    again = [result.to_dict() for result in results]
    sections = _sections(position, sources, calibration)
    differences = _differences({"results": stored["results"]}, {"results": again})
    differences += _differences(
        {name: stored["sections"][name] for name in sections if name in stored["sections"]}, sections
    )
    for name, table in running.contribution_tables(found["run_id"], results).items():
        columns = table.select_dtypes("number").columns
        if len(table) != len(tables[name]) or not np.array_equal(table[columns], tables[name][columns], equal_nan=True):
            differences.append({"figure": name, "stored": "some rows", "replayed": "differ"})
    stressed = [[test["stressed"] for test in side.get("stress", [])] for side in (stored["sections"], sections)]
    close = all(map(_close, [*stored["results"], *stressed[0]], [*again, *stressed[1]]))
    environments = [stored["attempt"]["environment"]]
    if calibration:
        moved = _differences(
            {"calibration": calibration["parameters"]}, {"calibration": _recalibrated(calibrated, evidence)}
        )
        close &= all(
            isinstance(d["replayed"], float) and abs(d["stored"] - d["replayed"]) <= PARAMETER_TOLERANCE for d in moved
        )
        differences += moved
        environments.append(calibrated["environment"])
    changed = {
        name: {"then": x, "now": environment().get(name)}
        for then in environments
        for name, x in then.items()
        if x != environment().get(name)
    }
    return {
        "run_id": found["run_id"],
        "ok": not differences or (bool(changed) and close),
        "identical": not differences,
        "within_tolerance": close,
        "tolerance": {
            "relative": RELATIVE_TOLERANCE,
            "standard_errors": STANDARD_ERRORS,
            "parameters": PARAMETER_TOLERANCE,
        },
        "environment_changes": changed,
        "differences": differences[:DIFFERENCES_LISTED],
    }


def _sections(position: Position, sources: Sources, calibration: Document | None) -> Document:
    """All of a run's analyses but the change since the run before, which needs that run's archive."""
    basis = running.Basis(position.parameters)
    if calibration and calibration["resamples"]:
        basis = replace(basis, resamples=Resamples.from_bytes(calibration["resamples"]))
    return {
        "uncertainty": running.uncertainty(position, basis),
        "limits": limits(position),
        "diversification": views.diversification_of_run(position),
        "model_risk": views.model_risk_of_run(position),
        "stress": [apply_scenario(position, scenario, sources) for scenario in position.settings.scenarios],
        "deals": [apply_deal(position, deal, sources) for deal in position.settings.deals],
    }


def _recalibrated(attempt: Document, archived: dict[str, bytes]) -> Document:
    settings = Settings.model_validate(attempt["settings"])
    # A folder is replayed as the files that it then held.
    files = [given["location"] for given in attempt["inputs"] if given["role"] == "history"]
    evidence = read_evidence(files, settings.history, settings.calibration, Sources(settings.input_limits, archived))
    return estimate(evidence, settings.calibration).parameters.to_dict()
