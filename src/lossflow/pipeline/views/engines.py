"""One engine's stored result, with those of its details that the page shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lossflow.models.core.results import Curve, Result, Risk
from lossflow.records import Document


@dataclass(frozen=True)
class Simulation:
    scenarios: int
    seed: int
    tabulated_obligors: int
    tabulation_error: float


@dataclass(frozen=True)
class Supplements:
    """Amounts that stand beside an engine's figures, and are not added in."""

    granularity_adjustment: float | None
    irb_capital: float


@dataclass(frozen=True)
class MigrationLoss:
    """Expected loss in two parts. Net upgrades make the second negative."""

    from_defaults: float
    from_rating_changes: float


@dataclass(frozen=True, eq=False)
class EngineView:
    """`tail` is at the run's headline level. The fields after it are None for an engine that has no such thing."""

    name: str
    result: Result
    tail: Risk
    simulation: Simulation | None
    supplements: Supplements | None
    migration: MigrationLoss | None


def read_engine(document: Document, curve: Document, level: float) -> EngineView:
    result = Result.from_dict(document, Curve(np.array(curve["loss"]), np.array(curve["exceedance"])))
    details = result.details
    return EngineView(
        name=result.engine,
        result=result,
        tail=result.at(level),
        simulation=_simulation(details) if "scenarios" in details else None,
        supplements=_supplements(details, level),
        migration=_migration_loss(result),
    )


def _simulation(details: Document) -> Simulation:
    error = sum(details.get("checks", {}).values())
    return Simulation(details["scenarios"], details["seed"], details.get("tabulated_obligors", 0), error)


def _supplements(details: Document, level: float) -> Supplements | None:
    if "irb_capital" not in details:
        return None
    adjustments = {row["level"]: row["var"] for row in details["granularity_adjustment"]}
    return Supplements(adjustments[level], details["irb_capital"])


def _migration_loss(result: Result) -> MigrationLoss | None:
    if "expected_default_loss" not in result.details:
        return None
    # The engine never saw the obligors that have defaulted already.
    from_defaults = result.details["expected_default_loss"] + result.details.get("certain_loss", 0)
    return MigrationLoss(from_defaults, result.expected_loss - from_defaults)
