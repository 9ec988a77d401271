"""From evidence to parameters for both model families: the steps of a calibration, in order."""

from __future__ import annotations

from typing import NamedTuple

from pydantic import ValidationError

from lossflow.calibration.backtest import backtest
from lossflow.calibration.bootstrap import sample_rows
from lossflow.calibration.comparison.verdict import judge_models
from lossflow.calibration.draws import FactorDraws, RouteFit, SectorDraws
from lossflow.calibration.gaussian_family import factor_correlation_of, fill_asset_correlations
from lossflow.calibration.intervals import uncertainty_of
from lossflow.calibration.overrides import apply_overrides, state_warnings
from lossflow.calibration.repairs import Repairs
from lossflow.calibration.results import Diagnostics, Estimate, Repair
from lossflow.calibration.review import review_warnings
from lossflow.calibration.routes import fit_route
from lossflow.calibration.series import describe_series, series_warnings
from lossflow.calibration.severity import fit_severity
from lossflow.calibration.severity_link import link_severity
from lossflow.calibration.states import joint_states
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import Collateral, Parameters, Sector, nested_map
from lossflow.notes import Note, as_notes, of_weight
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence, History

__all__ = ["Estimate", "estimate"]


def estimate(evidence: Evidence, settings: CalibrationSettings) -> Estimate:
    """Estimate the parameters of CreditRisk+ and of the Gaussian model.

    A route fits the sectors, and the recoveries the collateral types, on the data and on each resample of it.
    Overrides then replace estimates, the Merton link fills in what is missing, and invalid matrices are repaired.
    The intervals come last.

    Parameters
    ----------
    evidence : Evidence
        Yearly default and recovery rates as fractions, and whatever else the route needs.
    settings : CalibrationSettings
        The route, the estimator, the bootstrap and the overrides.

    Returns
    -------
    Estimate
        The parameters, with their notes, diagnostics and resamples.

    Raises
    ------
    InputError
        If the evidence is too little for the settings, or an estimate is outside its parameter's range.
    NumericalError
        If the likelihood has no clear maximum.
    """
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
    # The history route and the recoveries share these resamples, so that a year's defaults and LGDs stay together.
    years = len(history.rates) if history else 1
    rows = sample_rows(years, settings.bootstrap, settings.block_years, settings.seed)
    route = fit_route(evidence, rows, settings)
    severity = fit_severity(history, rows, settings)
    estimated_correlation = route.sectors.correlation[0].copy()
    overrides = apply_overrides(settings.overrides, route.sectors, severity.collateral)
    completed = _link_and_repair(route.sectors, severity.collateral, settings)
    parameters = _parameters(route, completed.factor_correlation[0], severity.collateral, history, settings)
    linked = link_severity(parameters, severity.descriptions, evidence, settings)
    judged = judge_models(history, linked.parameters, settings)
    parameters = judged.parameters
    uncertain = uncertainty_of(
        route.sectors, completed.factor_correlation, severity.collateral, estimated_correlation, history, settings
    )
    notes_of_files = as_notes(evidence.readings, "reading")
    readings = of_weight(notes_of_files, "reading")

    diagnostics = Diagnostics(
        route=settings.route,
        estimator=settings.estimator,
        data_end=evidence.end.isoformat() if evidence.end else None,
        readings=tuple(str(reading) for reading in readings),
        shrinkage=route.shrinkage,
        noise_removed=route.noise_removed,
        regressions=route.regressions,
        severity=linked.descriptions,
        repairs=completed.repairs,
        overrides=overrides,
        confidence=settings.confidence,
        intervals=uncertain.intervals,
        interval_basis=uncertain.basis,
        series=describe_series(history, settings) if history else None,
        backtest=backtest(history, settings) if history else None,
        model_comparison=judged.comparison,
    )
    warnings = (
        *of_weight(notes_of_files, "warning"),
        *route.warnings,
        *(state_warnings(settings.overrides) if history else ()),
        *severity.warnings,
        *completed.warnings,
        *series_warnings(diagnostics.series or {}),
        *linked.warnings,
        *judged.warnings,
        *review_warnings(parameters, diagnostics),
        *(uncertain.basis.warnings() if uncertain.basis else ()),
    )
    return Estimate(parameters, warnings, diagnostics, uncertain.resamples, readings=readings)


class Completed(NamedTuple):
    factor_correlation: Floats
    repairs: dict[str, Repair]
    warnings: list[Note]


def _link_and_repair(sectors: SectorDraws, collateral: FactorDraws, settings: CalibrationSettings) -> Completed:
    """Complete the Gaussian model, and make the estimate's three matrices valid. The draws change in place.

    The sector correlations are repaired before the link, so that both families rest on the same matrix.
    """
    warnings: list[Note] = []
    repairs = Repairs(warnings)
    unrepaired = sectors.correlation[0].copy()
    sectors.correlation[0] = repairs.valid("sector_correlation", unrepaired, sectors.names, sectors.volatility[0])

    warnings.extend(fill_asset_correlations(sectors))
    factor_correlation, cut_warnings = factor_correlation_of(sectors, unrepaired, resampled=settings.route == "assets")
    warnings.extend(cut_warnings)
    factor_correlation[0] = repairs.valid(
        "factor_correlation", factor_correlation[0], sectors.names, sectors.asset_correlation[0]
    )
    collateral.correlation[0] = repairs.valid(
        "collateral_correlation", collateral.correlation[0], collateral.names, collateral.volatility[0]
    )
    return Completed(factor_correlation, repairs.made, warnings)


def _parameters(
    route: RouteFit,
    factor_correlation: Floats,
    collateral: FactorDraws,
    history: History | None,
    settings: CalibrationSettings,
) -> Parameters:
    """Those of sample 0, the data itself."""
    sectors = route.sectors
    volatility = dict(zip(sectors.names, sectors.volatility[0], strict=True))
    return Parameters(
        sectors={
            name: Sector(
                default_volatility=volatility[name],
                asset_correlation=sectors.asset_correlation[0, sector],
                mean_default_rate=sectors.mean[0, sector],
            )
            for sector, name in enumerate(sectors.names)
        },
        sector_correlation=nested_map(sectors.correlation[0], sectors.names),
        factor_correlation=nested_map(factor_correlation, sectors.names),
        collateral={
            name: Collateral(severity_volatility=severity_volatility, family=settings.severity_family)
            for name, severity_volatility in zip(collateral.names, collateral.volatility[0], strict=True)
        },
        collateral_correlation=nested_map(collateral.correlation[0], collateral.names) or None,
        states=joint_states(history, volatility) if history else (),
        macro=route.macro,
    )
