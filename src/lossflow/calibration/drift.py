"""What changed between two calibrations, and whether it needs approval."""

from __future__ import annotations

from typing import Any

import numpy as np

from lossflow.models.core.parameters import Parameters, expand_correlation
from lossflow.schemas.calibration import DriftLimits

# Below this a relative change says little: σ from 0.01 to 0.02 is no news.
SMALL_VOLATILITY = 0.1
PAIRS_LISTED = 10


def changes(old: Parameters, new: Parameters, limits: DriftLimits) -> list[dict[str, Any]]:
    """Every volatility and asset correlation, the correlations that moved most, and names that came or went."""
    found: list[dict[str, Any]] = []

    def note(parameter: str, name: str, before: float | None, after: float | None, limit: float) -> None:
        breach = before is None or after is None or abs(after - before) > limit
        found.append({"parameter": parameter, "name": name, "before": before, "after": after, "breach": bool(breach)})

    for section, volatility, matrix in (
        ("sectors", "default_volatility", "sector_correlation"),
        ("collateral", "severity_volatility", "collateral_correlation"),
    ):
        were, are = getattr(old, section), getattr(new, section)
        shared = [name for name in are if name in were]
        for name in {**are, **were}:
            before, after = (getattr(side.get(name), volatility, None) for side in (were, are))
            note(volatility, name, before, after, limits.volatility * max(before or 0, SMALL_VOLATILITY))
            if section == "sectors" and name in shared:
                note(
                    "asset_correlation",
                    name,
                    were[name].asset_correlation,
                    are[name].asset_correlation,
                    limits.asset_correlation,
                )
        first, second = (expand_correlation(getattr(side, matrix), shared, matrix) for side in (old, new))
        rows, columns = np.triu_indices(len(shared), 1)
        for pair in np.argsort(-np.abs(second - first)[rows, columns], kind="stable")[:PAIRS_LISTED]:
            i, j = rows[pair], columns[pair]
            note(matrix, f"{shared[i]} and {shared[j]}", float(first[i, j]), float(second[i, j]), limits.correlation)
    return found
