"""An expert's values in place of estimates. Each is taken as certain, so its interval has no width."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossflow.calibration.draws import FactorDraws, SectorDraws
from lossflow.calibration.results import AppliedOverride, EstimatedValues
from lossflow.errors import InputError
from lossflow.models.core.arrays import Bools
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import look_up
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import Override


class Stated(NamedTuple):
    """The sectors or collateral types that have an expert's value, and by position which values those are."""

    names: list[str]
    volatility: Bools
    asset_correlation: Bools
    correlation: Bools


def apply_overrides(
    overrides: Sequence[Override], sectors: SectorDraws, collateral: FactorDraws
) -> tuple[AppliedOverride, ...]:
    """Change `sectors` and `collateral` in place, and return what was done."""
    # A new σ resets ρ, so overrides that state ρ come last.
    in_order = sorted(overrides, key=lambda override: override.asset_correlation is not None)
    applied = []
    for override in in_order:
        estimated = EstimatedValues(
            default_volatility=_override_sector(sectors, override),
            severity_volatility=_override_collateral(collateral, override),
        )
        applied.append(AppliedOverride(**override.model_dump(exclude_defaults=True), estimated=estimated))
    return tuple(applied)


def stated_of_sectors(overrides: Sequence[Override], names: list[str]) -> Stated:
    stated = _nothing_stated(len(names))
    positions = {name: position for position, name in enumerate(names)}
    for override in overrides:
        if override.sector is not None:
            sector, *others = look_up(positions, [override.sector, *override.correlations], "sector")
            stated.volatility[sector] |= override.default_volatility is not None
            stated.asset_correlation[sector] |= override.asset_correlation is not None
            stated.correlation[sector, others] = True
            stated.correlation[others, sector] = True
    has_any = stated.volatility | stated.asset_correlation | stated.correlation.any(axis=0)
    return stated._replace(names=[names[sector] for sector in np.flatnonzero(has_any)])


def stated_of_collateral(overrides: Sequence[Override], names: list[str]) -> Stated:
    keys = {name_key(each.collateral or "") for each in overrides if each.severity_volatility is not None}
    volatility = np.array([name_key(name) in keys for name in names], dtype=bool)
    own = [names[position] for position in np.flatnonzero(volatility)]
    return _nothing_stated(len(names))._replace(names=own, volatility=volatility)


def _nothing_stated(count: int) -> Stated:
    return Stated([], np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), np.zeros((count, count), dtype=bool))


def state_warnings(overrides: Sequence[Override]) -> list[Note]:
    """For a calibration that has joint states, which an overridden volatility may not reach."""
    if any(override.default_volatility or override.severity_volatility for override in overrides):
        message = "The states of scenario-mixture are the history's years: an override cannot widen them."
        return [warning("states_not_overridden", message)]
    return []


def _override_sector(sectors: SectorDraws, override: Override) -> float | None:
    """Return the sector's σ as it was, or None if the override names no sector."""
    if override.sector is None:
        return None
    positions = {name: position for position, name in enumerate(sectors.names)}
    sector, *others = look_up(positions, [override.sector, *override.correlations], "sector")
    estimated = float(sectors.volatility[0, sector])
    if override.default_volatility is not None:
        sectors.volatility[:, sector] = override.default_volatility
        sectors.asset_correlation[:, sector] = np.nan
    if override.asset_correlation is not None:
        sectors.asset_correlation[:, sector] = override.asset_correlation
    for other, correlation in zip(others, override.correlations.values(), strict=True):
        if other == sector:
            raise InputError(f"an override sets the correlation of '{override.sector}' with itself")
        sectors.correlation[:, sector, other] = correlation
        sectors.correlation[:, other, sector] = correlation
        sectors.factor_correlation = None
    return estimated


def _override_collateral(collateral: FactorDraws, override: Override) -> float | None:
    """Return the type's δ as it was, which is 0 for a new type, or None if the override gives no δ."""
    if override.collateral is None or override.severity_volatility is None:
        return None
    keys = [name_key(name) for name in collateral.names]
    if name_key(override.collateral) in keys:
        position = keys.index(name_key(override.collateral))
    else:
        position = len(keys)
        _add_type(collateral, override.collateral)
    estimated = float(collateral.volatility[0, position])
    collateral.volatility[:, position] = override.severity_volatility
    return estimated


def _add_type(collateral: FactorDraws, name: str) -> None:
    """A type without a history moves with the others as they do with each other, or fully if they have no pairs."""
    pairs = collateral.correlation[0][np.triu_indices(len(collateral.names), 1)]
    with_the_others = pairs.mean() if len(pairs) else 1
    collateral.names.append(name)
    collateral.volatility = np.pad(collateral.volatility, ((0, 0), (0, 1)))
    collateral.correlation = np.pad(collateral.correlation, ((0, 0), (0, 1), (0, 1)), constant_values=with_the_others)
    collateral.correlation[:, -1, -1] = 1
