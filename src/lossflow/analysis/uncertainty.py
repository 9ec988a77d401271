"""Carries a calibration's resamples through the analytic engine to an interval on VaR and ES."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lossflow.models.analytic.moments import exposure_by_collateral
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.options import Options
from lossflow.models.core.parameters import SPECIFIC, Parameters, Sector
from lossflow.models.core.resamples import Resamples
from lossflow.models.engines import compute
from lossflow.models.formulas.severity import has_collateral_risk, with_catch_all_collateral

VOLATILITY_NODES, SEVERITY_NODES = 7, 3


def _deviations(triangles: np.ndarray, names: Sequence[str], held: Sequence[str], loss: Floats) -> Floats:
    """√(xᵀ·C·x) for each resample's C, where x is the expected loss by name."""
    by_key = dict(zip(map(name_key, held), loss, strict=True))
    x = np.array([by_key.get(name_key(name), 0.0) for name in names])
    rows, columns = np.triu_indices(len(x))
    return np.asarray(np.sqrt(np.maximum(triangles @ (x[rows] * x[columns] * (2 - (rows == columns))), 0)))


def parameter_intervals(
    book: Book, parameters: Parameters, resamples: Resamples, options: Options
) -> dict[str, Any] | None:
    """Percentile intervals of `creditriskplus` over the resamples.

    A resample reaches that engine only through the matched σ and δ. So the engine runs on a small grid
    of the two, and each resample's figures are interpolated.
    """
    from scipy.interpolate import PchipInterpolator

    book = with_catch_all_collateral(book, parameters)
    performing = book.pd * (book.pd < 1)
    sector_loss = book.by_sector(performing * book.exposure) * [name_key(name) != SPECIFIC for name in book.sectors]
    if not sector_loss.sum() > 0:
        return None
    volatility = (
        _deviations(resamples.sector_covariance, resamples.sectors, book.sectors, sector_loss) / sector_loss.sum()
    )
    severity = np.ones(len(volatility))
    if has_collateral_risk(book, parameters):
        loss = (performing @ exposure_by_collateral(book))[:-1]
        if (point := loss @ parameters.collateral_covariance(book.collateral_types) @ loss) > 0:
            severity = _deviations(
                resamples.collateral_covariance, resamples.collateral, book.collateral_types, loss
            ) / np.sqrt(point)

    def figures(sigma: float, scale: float) -> list[float]:
        moved = {
            "sectors": {name: Sector(default_volatility=sigma * (name_key(name) != SPECIFIC)) for name in book.sectors},
            "sector_correlation": 1.0,
            "collateral": {
                name: factor.model_copy(update={"severity_volatility": factor.severity_volatility * scale})
                for name, factor in parameters.collateral.items()
            },
        }
        result = compute(
            "creditriskplus", book, parameters.model_copy(update=moved), options.changed(cross_check=False)
        )
        return [value for risk in result.levels for value in (risk.var, risk.es)]

    def nodes(values: Floats, count: int) -> Floats:
        return np.linspace(values.min(), values.max(), count if np.ptp(values) > 1e-6 else 1)

    sigmas, scales = nodes(volatility, VOLATILITY_NODES), nodes(severity, SEVERITY_NODES)
    grid = np.array([[figures(sigma, scale) for scale in scales] for sigma in sigmas])
    along = PchipInterpolator(sigmas, grid)(volatility) if len(sigmas) > 1 else grid.repeat(len(volatility), axis=0)
    shares = np.polyfit(scales, np.eye(len(scales)), len(scales) - 1).T @ np.vander(severity, len(scales)).T
    tails = [(1 - resamples.confidence) / 2, (1 + resamples.confidence) / 2]
    bounds = np.quantile(np.einsum("sd,dsf->df", shares, along), tails, axis=0).T.tolist()
    expected_loss = float(book.expected_loss.sum())
    return {
        "engine": "creditriskplus",
        "confidence": resamples.confidence,
        "resamples": len(volatility),
        "levels": [
            {
                "level": level,
                "var": bounds[2 * i],
                "es": bounds[2 * i + 1],
                "capital": [x - expected_loss for x in bounds[2 * i]],
            }
            for i, level in enumerate(options.levels)
        ],
    }
