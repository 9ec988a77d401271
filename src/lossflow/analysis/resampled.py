"""Figures by resample, for a calibration that kept only its block bootstrap.

Stored runs on such calibrations must replay to the bit, so this arithmetic stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lossflow.analysis.calculation import Position
from lossflow.models.analytic.moments import exposure_by_collateral
from lossflow.models.analytic.uncertain_factors import lagrange_weights, monotone_cubic
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import SPECIFIC, Parameters, Sector
from lossflow.models.core.resamples import Resamples
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.notes import Note, Notes, new_kinds

# The figures are smooth in σ and nearly quadratic in δ. A test holds these counts against running every resample.
VOLATILITY_NODES = 7
SEVERITY_NODES = 3
# Resamples that spread less than this are all the same, as under an override.
SMALLEST_SPREAD = 1e-6


def figures_by_resample(position: Position, book: Book, resamples: Resamples, engine: str) -> tuple[Floats, Notes]:
    """Resamples × levels × (VaR, ES), and the kinds of note that only the resamples draw.

    A resample reaches the matched-gamma engine only through the matched σ and δ. So the engine runs on a small grid
    of the two, and each resample's figures are interpolated: by a monotone cubic in σ, and a parabola in δ.
    """
    volatility = _matched_volatilities(book, resamples)
    severity_scale = _severity_scales(book, position.parameters, resamples)
    options = position.options(cross_check=False)
    notes: list[Note] = []

    def figures(volatility_node: float, severity_node: float) -> Floats:
        """Levels × (VaR, ES)."""
        moved = _with_matched(position.parameters, book.sectors, volatility_node, severity_node)
        result = position.edited(parameters=moved).evaluate(engine, options)
        notes.extend(result.notes)
        return np.array([(risk.var, risk.es) for risk in result.levels])

    volatility_nodes = _nodes(volatility, VOLATILITY_NODES)
    severity_nodes = _nodes(severity_scale, SEVERITY_NODES)
    grid = np.array([[figures(first, second) for second in severity_nodes] for first in volatility_nodes])
    at_severity_nodes = monotone_cubic(volatility_nodes, grid, volatility)
    by_resample = np.einsum("rn,rnlf->rlf", lagrange_weights(severity_nodes, severity_scale), at_severity_nodes)
    return by_resample, new_kinds(notes, position.calc(engine).notes, "a resample")


def _matched_volatilities(book: Book, resamples: Resamples) -> Floats:
    """By resample: σ = √(Σ Cov(γ_k, γ_l)·EL_k·EL_l) / Σ EL_k (Bürgisser et al., eq. 13), over the real sectors."""
    is_real = [name_key(name) != SPECIFIC for name in book.sectors]
    sector_loss = book.by_sector(book.pd * (book.pd < 1) * book.exposure) * is_real
    deviation = resampled_deviations(resamples.sector_covariance, resamples.sectors, book.sectors, sector_loss)
    return np.asarray(deviation / sector_loss.sum())


def _severity_scales(book: Book, parameters: Parameters, resamples: Resamples) -> Floats:
    """By resample: the deviation that collateral adds to the expected loss, over that at the estimates."""
    unchanged = np.ones(len(resamples.sector_covariance))
    if not has_collateral_risk(book, parameters):
        return unchanged
    type_loss = ((book.pd * (book.pd < 1)) @ exposure_by_collateral(book))[:-1]
    estimated_variance = type_loss @ parameters.collateral_covariance(book.collateral_types) @ type_loss
    if not estimated_variance > 0:
        return unchanged
    deviation = resampled_deviations(
        resamples.collateral_covariance, resamples.collateral, book.collateral_types, type_loss
    )
    return np.asarray(deviation / np.sqrt(estimated_variance))


def resampled_deviations(triangles: np.ndarray, names: Sequence[str], held: Sequence[str], loss: Floats) -> Floats:
    """√(xᵀ·C·x) for each resample's C, given as its upper triangle over `names`. x is `loss` by the `held` names."""
    by_key = dict(zip(map(name_key, held), loss, strict=True))
    ordered = np.array([by_key.get(name_key(name), 0.0) for name in names])
    rows, columns = np.triu_indices(len(ordered))
    times_counted = np.where(rows == columns, 1, 2)
    return np.asarray(np.sqrt(np.maximum(triangles @ (ordered[rows] * ordered[columns] * times_counted), 0)))


def _with_matched(
    parameters: Parameters, sectors: Sequence[str], volatility: float, severity_scale: float
) -> Parameters:
    """Fully correlated sectors of one volatility, which is then the matched one, and every δ scaled."""
    changes = {
        "sectors": {name: Sector(default_volatility=volatility * (name_key(name) != SPECIFIC)) for name in sectors},
        "sector_correlation": 1.0,
        "collateral": {
            name: factor.model_copy(update={"severity_volatility": factor.severity_volatility * severity_scale})
            for name, factor in parameters.collateral.items()
        },
    }
    return parameters.model_copy(update=changes)


def _nodes(values: Floats, count: int) -> Floats:
    return np.linspace(values.min(), values.max(), count if np.ptp(values) > SMALLEST_SPREAD else 1)
