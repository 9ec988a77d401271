"""Estimates in the making. Along each array's first axis, sample 0 is the data itself and the rest are resamples.

Overrides, the Merton link and repairs change these arrays in place.
"""

from __future__ import annotations

from dataclasses import dataclass

from lossflow.calibration.results import Regression
from lossflow.models.core.arrays import Floats
from lossflow.models.core.parameters import MacroModel
from lossflow.notes import Note


@dataclass(eq=False)
class FactorDraws:
    """Factors of mean 1: those of the collateral types' LGDs, or of the sectors' default rates.

    Attributes
    ----------
    names : list of str
    volatility : (samples, names) array
        Each factor's standard deviation.
    correlation : (samples, names, names) array
    """

    names: list[str]
    volatility: Floats
    correlation: Floats


@dataclass(eq=False)
class SectorDraws(FactorDraws):
    """The sectors' factors, with their mean default rates and the Gaussian model's parameters.

    Attributes
    ----------
    mean : (samples, names) array
        The one-year default rate, as a fraction.
    asset_correlation : (samples, names) array
        NaN where it is yet to follow from the Merton link.
    factor_correlation : (samples, names, names) array or None
        None if it is to follow from the Merton link.
    """

    mean: Floats
    asset_correlation: Floats
    factor_correlation: Floats | None = None


@dataclass(frozen=True, eq=False)
class RouteFit:
    """What a route gives. Each route fills in only its own optional fields, most of which go to `Diagnostics`."""

    sectors: SectorDraws
    warnings: list[Note]
    shrinkage: float | None = None
    noise_removed: bool | None = None
    macro: MacroModel | None = None
    regressions: dict[str, Regression] | None = None
