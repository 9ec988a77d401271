"""What is kept of the resamples: an interval for each estimate, and the covariances for a run's intervals."""

from __future__ import annotations

from lossflow.calibration.bootstrap import percentile_bounds
from lossflow.calibration.draws import FactorDraws, SectorDraws
from lossflow.calibration.matrices import covariance_of
from lossflow.calibration.results import Interval, Intervals, MatrixInterval
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import nested_map
from lossflow.models.core.resamples import Resamples


def percentile_intervals(
    sectors: SectorDraws, factor_correlation: Floats, collateral: FactorDraws, confidence: float
) -> Intervals:
    """The central range that holds the share `confidence` of the resamples, whose matrices are not repaired."""
    return Intervals(
        mean_default_rate=_by_name(sectors.names, sectors.mean, confidence),
        default_volatility=_by_name(sectors.names, sectors.volatility, confidence),
        asset_correlation=_by_name(sectors.names, sectors.asset_correlation, confidence),
        sector_correlation=_by_pair(sectors.names, sectors.correlation, confidence),
        factor_correlation=_by_pair(sectors.names, factor_correlation, confidence),
        severity_volatility=_by_name(collateral.names, collateral.volatility, confidence),
        collateral_correlation=_by_pair(collateral.names, collateral.correlation, confidence),
    )


def kept_resamples(sectors: SectorDraws, collateral: FactorDraws, confidence: float) -> Resamples | None:
    """Each resample's covariances, or None if the sectors have no resamples."""
    if len(sectors.mean) == 1:
        return None
    sector_covariance = covariance_of(sectors.correlation[1:], sectors.volatility[1:])
    collateral_covariance = covariance_of(collateral.correlation[1:], collateral.volatility[1:])
    return Resamples.packed(
        sectors.names, collateral.names, sector_covariance, collateral_covariance, confidence=confidence
    )


def named_intervals(names: list[str], low: Floats, high: Floats) -> dict[str, Interval]:
    return {name: (float(lower), float(upper)) for name, lower, upper in zip(names, low, high, strict=True)}


def _by_name(names: list[str], samples: Floats, confidence: float) -> dict[str, Interval] | None:
    if len(samples) == 1 or not names:
        return None
    low, high = percentile_bounds(samples[1:], confidence)
    return named_intervals(names, low, high)


def _by_pair(names: list[str], samples: Floats, confidence: float) -> MatrixInterval | None:
    if len(samples) == 1 or not names:
        return None
    low, high = percentile_bounds(samples[1:], confidence)
    return MatrixInterval(nested_map(low, names), nested_map(high, names))
