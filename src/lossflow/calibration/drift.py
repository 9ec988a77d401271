"""What changed between two calibrations, and whether it needs approval. The limits are lossflow's own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lossflow.models.core.parameters import Parameters, expand_correlation
from lossflow.schemas.calibration import DriftLimits

# Below this a relative change says little: σ from 0.01 to 0.02 is no news.
SMALL_VOLATILITY = 0.1
# Pairs grow with the square of the names. Those that moved most are listed, so any breach shows among them.
PAIRS_LISTED = 10


@dataclass(frozen=True)
class ParameterChange:
    """One parameter in two calibrations.

    Attributes
    ----------
    parameter : str
        Its key in the parameter file, such as "default_volatility".
    name : str
        The sector or collateral type, or a pair of them.
    before, after : float or None
        None where that calibration lacks it.
    breach : bool
        Whether it came, went, or moved by more than its drift limit.
    """

    parameter: str
    name: str
    before: float | None
    after: float | None
    breach: bool


def changes(old: Parameters, new: Parameters, limits: DriftLimits) -> tuple[ParameterChange, ...]:
    """Every volatility, asset correlation and link, the correlations that moved most, and names that came or went.

    Parameters
    ----------
    old, new : Parameters
        Of the calibration in force, and of the one that would succeed it.
    limits : DriftLimits
        The largest changes that need no approval: relative for volatilities, absolute for correlations.

    Returns
    -------
    tuple of ParameterChange
        Those of the sectors, then those of the collateral types.
    """
    return (*_sector_changes(old, new, limits), *_collateral_changes(old, new, limits))


def _sector_changes(old: Parameters, new: Parameters, limits: DriftLimits) -> Iterator[ParameterChange]:
    for name in {**new.sectors, **old.sectors}:
        was = old.sectors.get(name)
        now = new.sectors.get(name)
        before = was.default_volatility if was else None
        after = now.default_volatility if now else None
        yield _volatility_change("default_volatility", name, before, after, limits)
        if was and now:
            yield _change(
                "asset_correlation", name, was.asset_correlation, now.asset_correlation, limits.asset_correlation
            )
    shared = [name for name in new.sectors if name in old.sectors]
    yield from _correlation_changes("sector_correlation", shared, old, new, limits)


def _collateral_changes(old: Parameters, new: Parameters, limits: DriftLimits) -> Iterator[ParameterChange]:
    for name in {**new.collateral, **old.collateral}:
        was = old.collateral.get(name)
        now = new.collateral.get(name)
        before = was.severity_volatility if was else None
        after = now.severity_volatility if now else None
        yield _volatility_change("severity_volatility", name, before, after, limits)
        if was and now and (was.default_dependence or now.default_dependence):
            yield _change(
                "default_dependence", name, was.default_dependence, now.default_dependence, limits.default_dependence
            )
    shared = [name for name in new.collateral if name in old.collateral]
    yield from _correlation_changes("collateral_correlation", shared, old, new, limits)


def _correlation_changes(
    matrix: str, names: list[str], old: Parameters, new: Parameters, limits: DriftLimits
) -> Iterator[ParameterChange]:
    """The pairs that moved most, the largest move first."""
    rows, columns = np.triu_indices(len(names), 1)
    before = expand_correlation(getattr(old, matrix), names, matrix)[rows, columns]
    after = expand_correlation(getattr(new, matrix), names, matrix)[rows, columns]
    largest_first = np.argsort(-np.abs(after - before), kind="stable")
    for pair in largest_first[:PAIRS_LISTED]:
        name = f"{names[rows[pair]]} and {names[columns[pair]]}"
        yield _change(matrix, name, float(before[pair]), float(after[pair]), limits.correlation)


def _volatility_change(
    parameter: str, name: str, before: float | None, after: float | None, limits: DriftLimits
) -> ParameterChange:
    largest_move = limits.volatility * max(before or 0, SMALL_VOLATILITY)
    return _change(parameter, name, before, after, largest_move)


def _change(
    parameter: str, name: str, before: float | None, after: float | None, largest_move: float
) -> ParameterChange:
    breach = before is None or after is None or abs(after - before) > largest_move
    return ParameterChange(parameter, name, before, after, bool(breach))
