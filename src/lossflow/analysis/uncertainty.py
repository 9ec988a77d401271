"""Carries a calibration's resamples through the analytic engine to an interval on VaR and ES."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.analysis.answers import Answer
from lossflow.analysis.calculation import Position
from lossflow.models.analytic.moments import exposure_by_collateral
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import SPECIFIC, Parameters, Sector
from lossflow.models.core.resamples import Resamples
from lossflow.models.core.results import Interval
from lossflow.models.engines import Role, engine_for
from lossflow.models.formulas.severity import has_collateral_risk, with_catch_all_collateral
from lossflow.notes import Note, distinct, new_kinds
from lossflow.reports.formats import amount, level
from lossflow.reports.summaries import Block, Table

# The figures are smooth in σ and nearly quadratic in δ. A test holds these counts against running every resample.
VOLATILITY_NODES = 7
SEVERITY_NODES = 3
# Resamples that spread less than this are all the same, as under an override.
SMALLEST_SPREAD = 1e-6


@dataclass(frozen=True)
class LevelIntervals:
    level: float
    var: Interval
    es: Interval
    capital: Interval


@dataclass(frozen=True, eq=False)
class Uncertainty(Answer):
    """Percentile intervals of an engine's figures over a calibration's resamples, in the unit of the exposures."""

    engine: str
    confidence: float
    resamples: int
    levels: tuple[LevelIntervals, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each level and measure."""
        rows = [(row.level, name, *getattr(row, name)) for row in self.levels for name in ("var", "es", "capital")]
        return pd.DataFrame(rows, columns=["level", "measure", "low", "high"])

    def blocks(self) -> Iterator[Block]:
        rows = [
            [level(row.level), *(" to ".join(map(amount, bounds)) for bounds in (row.var, row.es, row.capital))]
            for row in self.levels
        ]
        yield Table([f"{self.engine}, {level(self.confidence)} intervals", "VaR", "ES", "Capital"], rows)


def parameter_intervals(position: Position, resamples: Resamples) -> Uncertainty | None:
    """None where no sector carries any expected loss.

    A resample reaches the matched-gamma engine only through the matched σ and δ. So the engine runs on a small grid
    of the two, and each resample's figures are interpolated: by a monotone cubic in σ, and a parabola in δ.
    """
    book = with_catch_all_collateral(position.book, position.parameters)
    volatility = _matched_volatilities(book, resamples)
    if volatility is None:
        return None
    severity_scale = _severity_scales(book, position.parameters, resamples)
    engine = engine_for(Role.MATCHED_GAMMA, position.settings.engines)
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
    at_severity_nodes = _monotone_cubic(volatility_nodes, grid, volatility)
    by_resample = np.einsum("rn,rnlf->rlf", _lagrange_weights(severity_nodes, severity_scale), at_severity_nodes)
    tails = [(1 - resamples.confidence) / 2, (1 + resamples.confidence) / 2]
    lows, highs = np.quantile(by_resample, tails, axis=0).tolist()
    expected_loss = float(book.expected_loss.sum())
    levels = tuple(
        LevelIntervals(at, (low_var, high_var), (low_es, high_es), (low_var - expected_loss, high_var - expected_loss))
        for at, (low_var, low_es), (high_var, high_es) in zip(options.levels, lows, highs, strict=True)
    )
    all_notes = distinct(position.notes, new_kinds(notes, position.calc(engine).notes, "a resample"))
    return Uncertainty(engine, resamples.confidence, len(volatility), levels, notes=all_notes)


def _matched_volatilities(book: Book, resamples: Resamples) -> Floats | None:
    """By resample: σ = √(Σ Cov(γ_k, γ_l)·EL_k·EL_l) / Σ EL_k (Bürgisser et al., eq. 13), over the real sectors."""
    is_real = [name_key(name) != SPECIFIC for name in book.sectors]
    sector_loss = book.by_sector(book.pd * (book.pd < 1) * book.exposure) * is_real
    if not sector_loss.sum() > 0:
        return None
    deviation = _deviations(resamples.sector_covariance, resamples.sectors, book.sectors, sector_loss)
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
    deviation = _deviations(resamples.collateral_covariance, resamples.collateral, book.collateral_types, type_loss)
    return np.asarray(deviation / np.sqrt(estimated_variance))


def _deviations(triangles: np.ndarray, names: Sequence[str], held: Sequence[str], loss: Floats) -> Floats:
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


def _monotone_cubic(nodes: Floats, values: Floats, points: Floats) -> Floats:
    """Interpolates along the first axis of `values`."""
    from scipy.interpolate import PchipInterpolator

    return np.asarray(
        PchipInterpolator(nodes, values)(points) if len(nodes) > 1 else values.repeat(len(points), axis=0)
    )


def _lagrange_weights(nodes: Floats, points: Floats) -> Floats:
    """Points × nodes: the polynomial through the nodes is Σ_j value_j·Π_{m≠j} (x − node_m) / (node_j − node_m)."""
    weights = np.ones((len(points), len(nodes)))
    for index, node in enumerate(nodes):
        for other in np.delete(nodes, index):
            weights[:, index] *= (points - other) / (node - other)
    return weights
