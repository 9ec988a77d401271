"""The same book under other assumptions: Kurth's tables of sector correlation, and Frey's model risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lossflow.analysis.calculation import Calculation, Position, records
from lossflow.errors import InputError
from lossflow.models.scenarios.model_risk import same_default_correlations

CORRELATION_VIEWS = {"fully_correlated": 1.0, "as_estimated": None, "independent": 0.0}


def diversification(position: Position, *, by: str = "sector", level: float | None = None) -> dict[str, Any]:
    """Kurth et al.'s tables 1 and 2: `creditriskplus` VaR, shared in proportion to UL, under three correlations."""
    level = level or position.settings.headline_level
    totals, table = {}, None
    for view, correlation in CORRELATION_VIEWS.items():
        changes = {} if correlation is None else {"sector_correlation": correlation}
        other = replace(position, parameters=position.parameters.model_copy(update=changes))
        result = other.calc("creditriskplus", contributions=True, levels=[level])
        groups = result.contributions(by, method="ul")
        if table is None:
            table = groups.rename(columns={groups.columns[0]: "name"})[["name", "ead", "expected_loss"]]
        table[view], table[f"{view}_share_of_ead"] = (
            groups["var"],
            groups["var"] / groups["ead"].where(groups["ead"] > 0),
        )
        table["difference"] = (
            table.get("as_estimated", np.nan) / table["fully_correlated"].where(table["fully_correlated"] > 0) - 1
        )
        totals[view] = {
            "unexpected_loss": result.unexpected_loss,
            "var": result.levels[0].var,
            "es": result.levels[0].es,
        }
    return {"level": level, "by": by, "totals": totals, "groups": records(table)}


def model_risk(position: Position, *, df: Sequence[float] = (50, 10, 4)) -> dict[str, Any]:
    """VaR and ES of the t model as ratios to the Gaussian's, at fixed asset and at fixed default correlations."""
    gaussian = position.calc("gaussian")

    def against_gaussian(result: Calculation) -> list[dict[str, Any]]:
        levels = result.to_dict()["levels"]
        for own, base in zip(levels, gaussian.levels, strict=True):
            own |= {f"{name}_ratio": own[name] / x if (x := getattr(base, name)) else None for name in ("var", "es")}
        return list(levels)

    rows = []
    for degrees in df:
        row: dict[str, Any] = {
            "df": degrees,
            "fixed_asset_correlation": against_gaussian(position.calc("student-t", df=degrees)),
        }
        try:
            parameters = same_default_correlations(position.book, position.parameters, degrees)
        except InputError as error:
            row |= {"fixed_default_correlation": None, "no_solution": str(error)}
        else:
            row["fixed_default_correlation"] = against_gaussian(
                replace(position, parameters=parameters).calc("student-t", df=degrees)
            )
            row["asset_correlations"] = {name: sector.asset_correlation for name, sector in parameters.sectors.items()}
        rows.append(row)
    return {"gaussian": gaussian.to_dict(), "student_t": rows}


def diversification_of_run(position: Position) -> dict[str, Any] | None:
    wanted = "creditriskplus" in position.settings.engines and len(position.book.sectors) > 1
    return diversification(position) if wanted else None


def model_risk_of_run(position: Position) -> dict[str, Any] | None:
    degrees = position.settings.report.model_risk_df
    return model_risk(position, df=degrees) if degrees else None
