"""An interval for each estimate, and what a run needs for intervals of its own.

An interval from a history is about the true value, whichever estimator gave the estimate. Where the estimate lies
outside it, as a volatility of 0 does, it is extended to the estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.calibration import link
from lossflow.calibration.bootstrap import percentile_bounds
from lossflow.calibration.correlation_intervals import correlation_bounds
from lossflow.calibration.draws import FactorDraws, SectorDraws
from lossflow.calibration.index import index_posterior
from lossflow.calibration.interval_basis import IntervalBasis
from lossflow.calibration.matrices import covariance_of, outer, ratio, split_covariance
from lossflow.calibration.moments import binomial_noise, estimate_moments
from lossflow.calibration.overrides import Stated, stated_of_collateral, stated_of_sectors
from lossflow.calibration.posterior import Doubt
from lossflow.calibration.results import Interval, Intervals, MatrixInterval
from lossflow.models.core.arrays import Bools, Floats
from lossflow.models.core.parameters import nested_map
from lossflow.models.core.resamples import FactorHistory, Resamples
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History


class Uncertain(NamedTuple):
    """A calibration without resamples has no intervals, and then neither of the last two."""

    intervals: Intervals
    basis: IntervalBasis | None = None
    resamples: Resamples | None = None


@dataclass(frozen=True, eq=False)
class FactorBounds:
    """Along each array's first axis lie the lower bound and the upper."""

    history: FactorHistory
    mean: Floats
    volatility: Floats
    correlation: Floats
    borrowed: list[str]
    doubts: dict[str, Doubt]


def uncertainty_of(
    sectors: SectorDraws,
    factor_correlation: Floats,
    collateral: FactorDraws,
    estimated_correlation: Floats,
    history: History | None,
    settings: CalibrationSettings,
) -> Uncertain:
    """From the finished estimates. `estimated_correlation` is that of the sectors before any override."""
    if not settings.bootstrap:
        return Uncertain(Intervals())
    stated = stated_of_sectors(settings.overrides, sectors.names)
    stated_types = stated_of_collateral(settings.overrides, collateral.names)
    lgd = 1 - history.recovery if history else pd.DataFrame()
    of_collateral = _bounds(collateral, lgd, None, stated_types, collateral.correlation[0], settings)
    of_sectors = None
    if history is not None and settings.route != "assets":
        without_noise = settings.remove_noise or settings.estimator == "likelihood"
        obligors = history.obligors if without_noise else None
        of_sectors = _bounds(sectors, history.rates, obligors, stated, estimated_correlation, settings)
        intervals = _of_history(sectors, factor_correlation[0], of_sectors, stated)
    else:
        intervals = _of_returns(sectors, factor_correlation, settings.confidence)
    if collateral.names:
        intervals = replace(
            intervals,
            severity_volatility=named_intervals(collateral.names, *of_collateral.volatility),
            collateral_correlation=_by_pair(collateral.names, of_collateral.correlation),
        )
    if intervals == Intervals():
        return Uncertain(intervals)

    parts = list(filter(None, (of_sectors, of_collateral)))
    has_returns = of_sectors is None and len(sectors.mean) > 1
    basis = IntervalBasis(
        method="resampled_returns" if has_returns else "simulated_posterior",
        stated=(*stated.names, *stated_types.names),
        borrowed=tuple(name for part in parts for name in part.borrowed),
        outside_assumptions={name: doubt for part in parts for name, doubt in part.doubts.items()},
    )
    if len(sectors.mean) == 1:
        return Uncertain(intervals, basis)
    resamples = replace(
        _packed(sectors, collateral, settings.confidence),
        sector_history=of_sectors.history if of_sectors else None,
        collateral_history=of_collateral.history,
        stated_asset_correlations=list(compress(sectors.names, stated.asset_correlation & ~stated.volatility)),
    )
    return Uncertain(intervals, basis, resamples)


def factor_history(
    rates: Floats,
    obligors: Floats | None,
    covariance: Floats,
    stated: Bools,
    settings: CalibrationSettings,
    *,
    from_drivers: bool = False,
) -> FactorHistory:
    """From years × series of rates, and of cohort sizes if noise is to be allowed for."""
    usable = estimate_moments(rates, min_years=settings.min_years).usable
    years = (1.0 - np.isnan(rates)).sum(axis=0)
    mean = np.where(usable, ratio(np.nansum(rates, axis=0), years), np.nan)
    noise = np.zeros(len(mean)) if obligors is None else ratio(binomial_noise(rates, obligors, years), mean**2)
    return FactorHistory(rates / mean, np.maximum(noise, 0), covariance, stated, from_drivers, settings.seed)


def named_intervals(names: list[str], low: Floats, high: Floats) -> dict[str, Interval]:
    return {name: (float(lower), float(upper)) for name, lower, upper in zip(names, low, high, strict=True)}


def _bounds(
    draws: FactorDraws,
    series: pd.DataFrame,
    obligors: pd.DataFrame | None,
    stated: Stated,
    estimated_correlation: Floats,
    settings: CalibrationSettings,
) -> FactorBounds:
    """Those of the sectors or of the collateral types. A name may lack a column in `series`."""
    volatility = draws.volatility[0]
    correlation = draws.correlation[0]
    rates = series.reindex(columns=draws.names).to_numpy(np.float64)
    history = factor_history(
        rates,
        None if obligors is None else obligors[draws.names].to_numpy(np.float64),
        covariance_of(np.where(stated.correlation, estimated_correlation, correlation), volatility),
        stated.volatility,
        settings,
        from_drivers=settings.route == "macro" and isinstance(draws, SectorDraws),
    )
    usable = history.usable
    mean_bounds, volatility_bounds = np.zeros((2, 2, len(usable)))
    doubts = {}
    # Series of like noise follow each other, so that each simulated table is made once.
    for position in sorted(np.flatnonzero(usable), key=lambda position: history.noise[position]):
        found = index_posterior(history, np.eye(len(usable))[position])
        mean_bounds[:, position] = np.nanmean(rates[:, position]) * percentile_bounds(
            found.mean_ratio, settings.confidence
        )
        volatility_bounds[:, position] = percentile_bounds(found.volatility, settings.confidence)
        if found.doubt and not stated.volatility[position]:
            doubts[draws.names[position]] = found.doubt
    if usable.any():
        for bounds in (mean_bounds, volatility_bounds):
            bounds[:, ~usable] = [[bounds[0, usable].min()], [bounds[1, usable].max()]]
    pair_bounds = correlation_bounds(history.factors, history.noise, settings.confidence)
    return FactorBounds(
        history,
        mean=np.minimum(mean_bounds, 1),
        volatility=_about(volatility, volatility_bounds, stated.volatility),
        correlation=_about(correlation, pair_bounds, stated.correlation),
        borrowed=[name for name, own in zip(draws.names, usable | stated.volatility, strict=True) if not own],
        doubts=dict(sorted(doubts.items())),
    )


def _of_history(sectors: SectorDraws, factor_correlation: Floats, bounds: FactorBounds, stated: Stated) -> Intervals:
    """The Gaussian model's bounds are the gamma model's through the Merton link, at the estimated mean rates."""
    names = sectors.names
    volatility = sectors.volatility[0]
    mean = np.tile(sectors.mean[0], (2, 1))
    asset_bounds = link.matching_correlation(mean, mean, bounds.volatility**2)
    linked = link.to_asset_correlations(mean, covariance_of(bounds.correlation, volatility))
    # The link says nothing of a sector whose σ is 0, and a bound of ±1 excludes nothing in either family.
    is_linked = (outer(volatility) > 0) & (np.abs(bounds.correlation) < 1)
    factor_bounds = np.where(is_linked, split_covariance(linked).correlation, bounds.correlation)
    asset_is_stated = stated.volatility | stated.asset_correlation
    return Intervals(
        mean_default_rate=named_intervals(names, *_about(sectors.mean[0], bounds.mean)),
        default_volatility=named_intervals(names, *bounds.volatility),
        asset_correlation=named_intervals(names, *_about(sectors.asset_correlation[0], asset_bounds, asset_is_stated)),
        sector_correlation=_by_pair(names, bounds.correlation),
        factor_correlation=_by_pair(names, _about(factor_correlation, factor_bounds, stated.correlation)),
    )


def _of_returns(sectors: SectorDraws, factor_correlation: Floats, confidence: float) -> Intervals:
    """The central range of the resamples, whose matrices are not repaired. A given matrix has none."""
    if len(sectors.mean) == 1:
        return Intervals()

    def central(samples: Floats) -> Floats:
        return _about(samples[0], percentile_bounds(samples[1:], confidence))

    return Intervals(
        mean_default_rate=named_intervals(sectors.names, *central(sectors.mean)),
        default_volatility=named_intervals(sectors.names, *central(sectors.volatility)),
        asset_correlation=named_intervals(sectors.names, *central(sectors.asset_correlation)),
        sector_correlation=_by_pair(sectors.names, central(sectors.correlation)),
        factor_correlation=_by_pair(sectors.names, central(factor_correlation)),
    )


def _about(estimate: Floats, bounds: Floats, is_stated: Bools | bool = False) -> Floats:
    """The bounds, extended to the estimate. Those of a stated value are that value."""
    extended = np.array([np.minimum(bounds[0], estimate), np.maximum(bounds[1], estimate)])
    return np.where(is_stated, estimate, extended)


def _by_pair(names: list[str], bounds: Floats) -> MatrixInterval:
    return MatrixInterval(nested_map(bounds[0], names), nested_map(bounds[1], names))


def _packed(sectors: SectorDraws, collateral: FactorDraws, confidence: float) -> Resamples:
    sector_covariance = covariance_of(sectors.correlation[1:], sectors.volatility[1:])
    collateral_covariance = covariance_of(collateral.correlation[1:], collateral.volatility[1:])
    return Resamples.packed(
        sectors.names, collateral.names, sector_covariance, collateral_covariance, confidence=confidence
    )
