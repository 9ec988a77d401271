"""Gersbach and Lipponer's correlation effect, exactly and for mixed books."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas import latent
from lossflow.models.formulas.loadings import factor_model
from lossflow.models.formulas.pair_sums import gamma_pair_sums, latent_pair_sums
from lossflow.models.scenarios.model_risk import sector_pds


def correlation_effect(
    before: tuple[Book, Parameters], after: tuple[Book, Parameters], *, df: float | None = math.inf
) -> dict[str, Any]:
    """Split the rise in UL between two states of one book. A `df` of None means gamma sectors.

    The adjusted UL has the stressed PDs and exposures, and every pair's default correlation as before.
    The effect is (after − adjusted) / (after − before). `granular` is the same for infinitely many small
    obligors. LGDs count at their means.
    """

    def deviation(book: Book) -> Floats:
        return np.sqrt(book.pd * (1 - book.pd))

    def deviations(state: tuple[Book, Parameters], like: Book) -> tuple[float, float]:
        risk, own_risk = like.exposure * deviation(like), deviation(state[0])
        amount = np.divide(risk, own_risk, out=np.zeros(len(risk)), where=own_risk > 0)
        every, own = gamma_pair_sums(*state, amount) if df is None else latent_pair_sums(*state, amount, df)
        return math.sqrt(max(every - own + float(risk @ risk), 0)), math.sqrt(max(every, 0))

    def split(first: float, adjusted: float, last: float) -> dict[str, Any]:
        effect = (last - adjusted) / (last - first) if abs(last - first) > 1e-9 * last else None
        parts = {"from_pds": adjusted - first, "from_correlations": last - adjusted, "effect": effect}
        return {"before": first, "adjusted": adjusted, "after": last, **parts}

    whole, granular = zip(
        deviations(before, before[0]), deviations(before, after[0]), deviations(after, after[0]), strict=True
    )
    model = "creditriskplus" if df is None else "gaussian" if df == math.inf else "student-t"
    sectors = [] if df is None else _adjusted_asset_correlations(before, after, df)
    return {"model": model, **split(*whole), "granular": split(*granular), "sectors": sectors}


def _adjusted_asset_correlations(
    before: tuple[Book, Parameters], after: tuple[Book, Parameters], df: float
) -> list[dict[str, Any]]:
    """By sector, at its mean PD and asset correlation: the ρ that takes default correlation back."""

    def means(book: Book, parameters: Parameters) -> tuple[Floats, Floats]:
        rho = book.by_sector(book.exposure * factor_model(book, parameters).asset_correlation)
        return sector_pds(book), np.clip(rho / np.maximum(book.by_sector(book.exposure), 1e-300), 0, 1)

    (old_pd, old_rho), (new_pd, new_rho) = means(*before), means(*after)
    old, new = (
        latent.default_correlation(old_pd, old_pd, old_rho, df),
        latent.default_correlation(new_pd, new_pd, new_rho, df),
    )
    adjusted, attained = latent.attainable_asset_correlation(new_pd, new_pd, old, df)
    return [
        {
            "sector": name,
            "pd_before": old_pd[k].item(),
            "pd_after": new_pd[k].item(),
            "default_correlation_before": old[k].item(),
            "default_correlation_after": new[k].item(),
            "asset_correlation": new_rho[k].item(),
            "adjusted_asset_correlation": adjusted[k].item() if attained[k] else None,
        }
        for k, name in enumerate(before[0].sectors)
        if old_pd[k] > 0 and new_pd[k] > 0
    ]
