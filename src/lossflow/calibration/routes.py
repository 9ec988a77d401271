"""The choice among the three routes from evidence to the sectors' parameters."""

from __future__ import annotations

from dataclasses import replace

from lossflow.calibration.draws import RouteFit
from lossflow.calibration.from_assets import from_assets
from lossflow.calibration.from_history import from_history
from lossflow.calibration.from_macro import from_macro
from lossflow.errors import InputError
from lossflow.models.core.arrays import Ints
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence


def fit_route(evidence: Evidence, rows: Ints, settings: CalibrationSettings) -> RouteFit:
    """The macro model is fitted whenever drivers are given, since stress tests use it on any route."""
    macro_fit = None
    if settings.macro and evidence.history and evidence.macro is not None:
        macro_fit = from_macro(evidence.history, evidence.macro, settings.macro.drivers, settings)
    if settings.route == "macro":
        if macro_fit is None:
            raise InputError("the macro route needs drivers", "Set calibration.macro")
        return macro_fit
    if settings.route == "assets" or evidence.history is None:
        fit = from_assets(evidence, settings)
    else:
        fit = from_history(evidence.history, rows, settings)
    if macro_fit is None:
        return fit
    warnings = [*fit.warnings, *macro_fit.warnings]
    return replace(fit, warnings=warnings, macro=macro_fit.macro, regressions=macro_fit.regressions)
