"""Concentration, and limits on the share of a name or a group."""

from __future__ import annotations

from typing import Any

import pandas as pd

from lossflow.analysis.calculation import Calculation, Position
from lossflow.models.core.names import name_key
from lossflow.schemas.scenarios import Limit

BREACHES_LISTED = 100


def limits(position: Position, *, engine: str | None = None) -> dict[str, Any]:
    """Concentration by obligor and sector, and each of the settings' limits with its use and breaches."""
    result, settings = position.calc(engine, contributions=True), position.settings
    columns = dict.fromkeys(["obligor_id", "sector", *(limit.by for limit in settings.limits)])
    shares = {column: _shares(result, column) for column in columns}
    uses, breaches = [], []
    for limit in settings.limits:
        for measure in ("exposure_share", "capital_share"):
            if (bound := getattr(limit, measure)) is not None:
                used = _limited(shares[limit.by], limit)[measure].sort_values(ascending=False)
                over = used[used > bound * (1 + 1e-12)]
                common = {"by": limit.by, "measure": measure, "limit": bound}
                uses.append(
                    {
                        **common,
                        "name": next(iter(used.index), limit.name),
                        "share": float(used.max()) if len(used) else None,
                        "breaches": len(over),
                    }
                )
                words = measure.removesuffix("_share")
                breaches += [
                    {
                        **common,
                        "name": name,
                        "share": share,
                        "message": f"Limit breached: {name} holds {share:.2%} of {words}; the limit is {bound:.2%}.",
                    }
                    for name, share in over.head(BREACHES_LISTED).items()
                ]
    return {
        "engine": result.engine,
        "level": settings.headline_level,
        "capital_measure": settings.capital_measure,
        "concentration": {column: _concentration(table) for column, table in shares.items()},
        "limits": uses,
        "breaches": breaches,
    }


def _shares(result: Calculation, column: str) -> pd.DataFrame:
    settings, book = result.position.settings, result.position.book
    table = result.contributions(column)
    table = table[table["level"] == settings.headline_level].set_index(table.columns[0])
    amounts = {
        "exposure_share": table["ead"] if "ead" in table else pd.Series(book.by_obligor(book.loans.ead), table.index),
        "capital_share": table[settings.capital_measure] - table["expected_loss"],
    }
    return pd.DataFrame(
        {name: amount / amount.sum() if amount.sum() > 0 else amount * 0 for name, amount in amounts.items()}
    )


def _limited(shares: pd.DataFrame, limit: Limit) -> pd.DataFrame:
    """A named group that the book does not hold gives no row, and shows as absent."""
    if limit.name is None:
        return shares
    if limit.by == "obligor_id" and limit.name in shares.index:
        return shares.loc[[limit.name]]
    return shares[shares.index.map(name_key) == name_key(limit.name)]


def _concentration(shares: pd.DataFrame) -> dict[str, Any]:
    """Herfindahl's index is Σ share²; its inverse is the number of equal names that would match it."""
    exposure = shares["exposure_share"]
    index = float((exposure**2).sum())
    return {
        "count": len(shares),
        "herfindahl": index,
        "effective_number": 1 / index if index else 0.0,
        "largest_share": float(exposure.max()),
        "top_ten_share": float(exposure.nlargest(10).sum()),
        "top_ten_capital_share": float(shares["capital_share"].nlargest(10).sum()),
    }
