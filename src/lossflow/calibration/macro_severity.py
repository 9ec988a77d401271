"""LGDs that follow the same macro drivers as defaults: the linear factor model of Kurth et al. (2002, section 3.3).

For each collateral type, least squares fits LGD = a + b·x + ε on the drivers x less their means over their whole
history. Its severity factor is then Λ = 1 + (b / a)·x, whose mean over that history is 1.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lossflow.calibration.bootstrap import percentile_bounds, sample_rows
from lossflow.calibration.from_macro import transformed
from lossflow.calibration.intervals import named_intervals
from lossflow.calibration.macro_regression import SPARE_YEARS, are_independent
from lossflow.calibration.results import Regression
from lossflow.models.core.parameter_sections import MacroModel, SeverityResponse
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence

# The slopes are divided by a. One below this share of the mean LGD is an extrapolation from years unlike the rest.
LEAST_LEVEL_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class MacroSeverity:
    """By collateral type."""

    responses: dict[str, SeverityResponse] = field(default_factory=dict)
    regressions: dict[str, Regression] = field(default_factory=dict)
    warnings: list[Note] = field(default_factory=list)


def fit_macro_severity(evidence: Evidence, model: MacroModel, settings: CalibrationSettings) -> MacroSeverity:
    """A type whose years cannot carry the regression is left out, with a warning."""
    fitted = MacroSeverity()
    if evidence.history is None or evidence.macro is None:
        return fitted
    drivers = transformed(evidence.macro, {name: driver.transform for name, driver in model.drivers.items()}).dropna()
    centred_drivers = drivers - drivers.mean()
    for name in evidence.history.recovery:
        lgd = (1 - evidence.history.recovery[name]).reindex(drivers.index).dropna()
        if fit := _regress(lgd, centred_drivers.loc[lgd.index], settings):
            fitted.responses[name], fitted.regressions[name] = fit
        else:
            message = (
                f"The LGDs of '{name}' have {len(lgd)} years that the drivers cover. They are too few or too much "
                "alike for a regression, so macro scenarios do not move them."
            )
            fitted.warnings.append(warning("macro_severity_not_fitted", message))
    return fitted


def _regress(
    lgd: pd.Series, drivers: pd.DataFrame, settings: CalibrationSettings
) -> tuple[SeverityResponse, Regression] | None:
    names = list(drivers.columns)
    design = np.column_stack([np.ones(len(lgd)), drivers])
    if len(lgd) < max(len(names) + SPARE_YEARS, settings.min_years) or lgd.nunique() < 2 or not are_independent(design):
        return None
    values = lgd.to_numpy(np.float64)
    rows = sample_rows(len(lgd), settings.bootstrap, settings.block_years, settings.seed)
    coefficients = (np.linalg.pinv(design[rows]) @ values[rows][:, :, None])[:, :, 0]
    level = coefficients[0, 0]
    if level < LEAST_LEVEL_SHARE * values.mean():
        return None
    slopes = coefficients[:, 1:] / level
    residual_variance = ((values - design @ coefficients[0]) ** 2).sum() / (len(lgd) - design.shape[1])
    low, high = percentile_bounds(slopes, settings.confidence)
    regression = Regression(
        years=len(lgd),
        adjusted_r_squared=float(1 - residual_variance / values.var(ddof=1)),
        slope_intervals=named_intervals(names, low, high) if settings.bootstrap else {},
    )
    return SeverityResponse(slopes=dict(zip(names, slopes[0], strict=True))), regression
