"""From evidence to parameters for both model families, with their intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import ValidationError

from lossflow.calibration import diagnostics, link
from lossflow.calibration.draws import Draws, with_original
from lossflow.calibration.from_assets import from_assets
from lossflow.calibration.from_history import from_history
from lossflow.calibration.from_macro import from_macro
from lossflow.calibration.moments import block_resamples, ratio
from lossflow.calibration.results import Diagnostics, Estimate
from lossflow.calibration.severity import joint_states, severity_draws
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import nearest_correlation, smallest_eigenvalue
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import Collateral, MacroModel, Parameters, Sector, look_up, nested_map
from lossflow.models.core.resamples import Resamples
from lossflow.notes import as_notes, warning
from lossflow.schemas.calibration import CalibrationSettings, Override
from lossflow.schemas.history import Evidence

__all__ = ["Estimate", "estimate"]

# Factor correlations need a root for each pair in each resample; this many pairs take a second or two.
PAIRS_SOLVED = 1_000_000


def estimate(evidence: Evidence, settings: CalibrationSettings) -> Estimate:
    try:
        return _estimate(evidence, settings)
    except ValidationError as failure:
        raise InputError(
            Problem(
                f"an estimate is out of range: {'.'.join(map(str, error['loc']))} {error['msg']}",
                "Override it, or change the settings",
            )
            for error in failure.errors()
        ) from None


def _estimate(evidence: Evidence, settings: CalibrationSettings) -> Estimate:
    history = evidence.history
    years = 1 if history is None else len(history.rates)
    rows = with_original(block_resamples(years, settings.bootstrap, settings.block_years, settings.seed))
    sectors, macro = _by_route(evidence, rows, settings)
    collateral = severity_draws(history, rows, settings)
    # A new σ resets ρ, so overrides that state ρ come last.
    in_order = sorted(settings.overrides, key=lambda override: override.asset_correlation is not None)
    overrides = [_override(sectors, collateral, override) for override in in_order]
    pooled = sectors.correlation[0].copy()

    if history is not None and any(
        override.default_volatility or override.severity_volatility for override in in_order
    ):
        sectors.warnings.append(
            warning(
                "states_not_overridden",
                "The states of scenario-mixture are the history's years: an override cannot widen them.",
            )
        )
    repairs: dict[str, dict[str, Any]] = {}
    warnings = [*sectors.warnings, *collateral.warnings]

    def repaired(key: str, matrix: Floats, names: list[str], scale: Floats) -> Floats:
        """Names without variance take no part, so that they do not bend the others."""
        matrix = np.where(np.outer(scale > 0, scale > 0), matrix, np.eye(len(names)))
        nearest = nearest_correlation(matrix)
        if nearest is not matrix:
            i, j = np.unravel_index(np.abs(nearest - matrix).argmax(), matrix.shape)
            repairs[key] = {"smallest_eigenvalue": smallest_eigenvalue(matrix), "before": nested_map(matrix, names)}
            warnings.append(
                warning(
                    "correlation_repaired",
                    f"{key} was not a valid matrix, and is repaired to the nearest one. The largest change is "
                    f"from {matrix[i, j]:.3f} to {nearest[i, j]:.3f}, for '{names[i]}' and '{names[j]}'.",
                )
            )
        return nearest

    names = sectors.names
    sectors.correlation[0] = repaired("sector_correlation", sectors.correlation[0], names, sectors.volatility[0])
    factor_correlation = _complete_latent(sectors, warnings)
    if sectors.factor_correlation is None:
        # The link says nothing of a sector whose σ is 0, yet it may have an asset correlation of its own.
        calm = sectors.volatility[0] == 0
        factor_correlation[0] = np.where(calm[:, None] | calm, pooled, factor_correlation[0])
    factor_correlation[0] = repaired("factor_correlation", factor_correlation[0], names, sectors.asset_correlation[0])
    collateral.correlation[0] = repaired(
        "collateral_correlation", collateral.correlation[0], collateral.names, collateral.volatility[0]
    )

    parameters = Parameters(
        sectors={
            name: Sector(default_volatility=volatility, asset_correlation=rho, mean_default_rate=mean)
            for name, volatility, rho, mean in zip(
                names, sectors.volatility[0], sectors.asset_correlation[0], sectors.mean[0], strict=True
            )
        },
        sector_correlation=nested_map(sectors.correlation[0], names),
        factor_correlation=nested_map(factor_correlation[0], names),
        collateral={
            name: Collateral(severity_volatility=volatility, family=settings.severity_family)
            for name, volatility in zip(collateral.names, collateral.volatility[0], strict=True)
        },
        collateral_correlation=nested_map(collateral.correlation[0], collateral.names) or None,
        states=joint_states(history, dict(zip(names, sectors.volatility[0], strict=True))) if history else (),
        macro=macro,
    )
    facts = {
        "route": settings.route,
        "estimator": settings.estimator,
        "data_end": evidence.end and evidence.end.isoformat(),
        "readings": [str(note) for note in evidence.readings],
        **sectors.facts,
        "severity": collateral.facts,
        "repairs": repairs,
        "overrides": overrides,
        "confidence": settings.confidence,
        "intervals": _intervals(sectors, factor_correlation, collateral, settings.confidence),
    }
    if history is not None:
        described = diagnostics.describe_series(history, settings)
        warnings += diagnostics.series_warnings(described)
        facts |= {"series": described, "backtest": diagnostics.backtest(history, settings)}
    return Estimate(
        parameters,
        tuple(warnings),
        Diagnostics.from_dict(facts),
        _resamples(sectors, collateral, settings.confidence),
        readings=as_notes(evidence.readings, "reading"),
    )


def _by_route(evidence: Evidence, rows: np.ndarray, settings: CalibrationSettings) -> tuple[Draws, MacroModel | None]:
    """The macro model is fitted whenever drivers are given, since stress tests use it on any route."""
    fitted, macro = None, None
    if settings.macro and evidence.history and evidence.macro is not None:
        fitted, macro = from_macro(evidence.history, evidence.macro, settings.macro.drivers, settings)
    if settings.route == "macro":
        if fitted is None:
            raise InputError("the macro route needs drivers", "Set calibration.macro")
        return fitted, macro
    if settings.route == "assets" or evidence.history is None:
        draws = from_assets(evidence, settings)
    else:
        draws = from_history(evidence.history, rows, settings)
    draws.facts |= fitted.facts if fitted else {}
    return draws, macro


def _override(sectors: Draws, collateral: Draws, override: Override) -> dict[str, Any]:
    """An expert's value holds in every resample, so it carries no interval."""
    estimated = {}
    if override.sector is not None:
        position = {name: index for index, name in enumerate(sectors.names)}
        k, *others = look_up(position, [override.sector, *override.correlations], "sector")
        estimated["default_volatility"] = float(sectors.volatility[0, k])
        if override.default_volatility is not None:
            sectors.volatility[:, k], sectors.asset_correlation[:, k] = override.default_volatility, np.nan
        if override.asset_correlation is not None:
            sectors.asset_correlation[:, k] = override.asset_correlation
        for other, value in zip(others, override.correlations.values(), strict=True):
            if other == k:
                raise InputError(f"an override sets the correlation of '{override.sector}' with itself")
            sectors.correlation[:, k, other] = sectors.correlation[:, other, k] = value
            sectors.factor_correlation = None
    if override.collateral is not None:
        keys = [name_key(name) for name in collateral.names]
        if name_key(override.collateral) not in keys:
            # A type without a history moves with the others as they do with each other, or fully.
            pairs = collateral.correlation[0][np.triu_indices(len(collateral.names), 1)]
            collateral.names.append(override.collateral)
            collateral.volatility = np.pad(collateral.volatility, ((0, 0), (0, 1)))
            collateral.correlation = np.pad(
                collateral.correlation, ((0, 0), (0, 1), (0, 1)), constant_values=pairs.mean() if len(pairs) else 1
            )
            collateral.correlation[:, -1, -1] = 1
        k = [*keys, name_key(override.collateral)].index(name_key(override.collateral))
        estimated["severity_volatility"] = float(collateral.volatility[0, k])
        collateral.volatility[:, k] = override.severity_volatility
    return {**override.model_dump(exclude_defaults=True), "estimated": estimated}


def _complete_latent(sectors: Draws, warnings: list[str]) -> Floats:
    """Fill in the asset correlations that the link gives, and return the factor correlations."""
    derived = np.isnan(sectors.asset_correlation)
    if derived.any():
        linked = link.matching_correlation(sectors.mean, sectors.mean, sectors.volatility**2)
        sectors.asset_correlation[derived] = linked[derived]
        warnings += [
            warning(
                "asset_correlation_capped",
                f"No asset correlation up to {link.HIGHEST} gives the volatility of '{name}'; it is capped there.",
            )
            for name, capped in zip(sectors.names, derived[0] & (linked[0] > link.HIGHEST - 1e-4), strict=True)
            if capped
        ]
    if sectors.factor_correlation is not None:
        return sectors.factor_correlation
    some = slice(max(PAIRS_SOLVED * 2 // len(sectors.names) ** 2, 100))
    latent = link.to_latent_covariance(
        sectors.mean[some], link.scaled(sectors.correlation[some], sectors.volatility[some])
    )
    loading = np.sqrt(np.diagonal(latent, axis1=1, axis2=2))
    correlation = ratio(latent, link.scaled(np.ones(1), loading))
    if cut := int((np.abs(correlation[0]) > 1 + 1e-4).sum()) // 2:
        warnings.append(
            warning(
                "factor_correlations_cut",
                f"{cut} pairs of sectors would need a factor correlation beyond ±1, and are cut there.",
            )
        )
    return link.unscaled(latent)[1]


def _intervals(sectors: Draws, factor_correlation: Floats, collateral: Draws, confidence: float) -> dict[str, Any]:
    """Percentile intervals: [low, high] by name, and for matrices a nested map of each bound."""
    intervals: dict[str, Any] = {}
    for key, names, values in (
        ("mean_default_rate", sectors.names, sectors.mean),
        ("default_volatility", sectors.names, sectors.volatility),
        ("asset_correlation", sectors.names, sectors.asset_correlation),
        ("sector_correlation", sectors.names, sectors.correlation),
        ("factor_correlation", sectors.names, factor_correlation),
        ("severity_volatility", collateral.names, collateral.volatility),
        ("collateral_correlation", collateral.names, collateral.correlation),
    ):
        if len(values) > 1 and names:
            low, high = np.quantile(values[1:], [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
            if values.ndim == 2:
                intervals[key] = dict(zip(names, np.column_stack([low, high]).tolist(), strict=True))
            else:
                intervals[key] = {"low": nested_map(low, names), "high": nested_map(high, names)}
    return intervals


def _resamples(sectors: Draws, collateral: Draws, confidence: float) -> Resamples | None:
    if len(sectors.mean) == 1:
        return None
    matrices = (link.scaled(draws.correlation[1:], draws.volatility[1:]) for draws in (sectors, collateral))
    return Resamples.packed(sectors.names, collateral.names, *matrices, confidence=confidence)
