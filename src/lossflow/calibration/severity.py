"""Collateral factors, from the history of recoveries.

A collateral type's factor scales its LGDs and has the mean 1 (Kurth et al. 2002, section 3.2). So its volatility δ
is estimated as the standard deviation of the type's yearly LGD over its mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lossflow.calibration.draws import FactorDraws
from lossflow.calibration.fallback import refuse_or_warn
from lossflow.calibration.moments import estimate_moments
from lossflow.calibration.results import SeverityDescription
from lossflow.calibration.states import over_mean
from lossflow.models.core.arrays import Ints
from lossflow.notes import Note
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

# Any two years have a correlation of ±1.
FEWEST_SHARED_YEARS = 3


@dataclass(frozen=True, eq=False)
class SeverityFit:
    collateral: FactorDraws
    warnings: list[Note]
    descriptions: dict[str, SeverityDescription]


def fit_severity(history: History | None, rows: Ints, settings: CalibrationSettings) -> SeverityFit:
    """By moments. `rows` is (samples, years): the history's rows that make up each sample."""
    if history is None or history.recovery.columns.empty:
        no_types = FactorDraws([], volatility=np.zeros((len(rows), 0)), correlation=np.zeros((len(rows), 0, 0)))
        return SeverityFit(no_types, warnings=[], descriptions={})
    lgd = 1 - history.recovery
    moments = estimate_moments(lgd.to_numpy(np.float64)[rows], min_years=settings.min_years)
    warnings = refuse_or_warn(lgd, moments, settings)
    mean_default_factor = over_mean(history.rates).mean(axis=1)
    descriptions = {name: SeverityDescription(_correlation(lgd[name], mean_default_factor)) for name in lgd}
    return SeverityFit(FactorDraws(list(lgd.columns), moments.volatility, moments.correlation), warnings, descriptions)


def _correlation(first: pd.Series, second: pd.Series) -> float:
    """Pearson's, or 0 if either is constant or they share too few years."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nan_to_num(first.corr(second, min_periods=FEWEST_SHARED_YEARS)))
