"""What a calibration gives: parameters, and the diagnostics that a validator asks for.

Rates, volatilities and correlations are fractions. A field that defaults to None has no key in the JSON document
while it is None.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from lossflow.calibration.comparison.results import ModelComparison
from lossflow.calibration.interval_basis import METHODS, IntervalBasis
from lossflow.models.core.parameters import Parameters
from lossflow.models.core.resamples import Resamples
from lossflow.models.core.wording import level
from lossflow.notes import Notes, as_notes, notes_document
from lossflow.records import Document, Record, plain

# The lower bound, then the upper.
Interval = tuple[float, float]
# A matrix by the name of its row, then of its column.
NamedMatrix = dict[str, dict[str, float]]


@dataclass(frozen=True)
class SeriesDescription:
    """How much one sector's history can tell.

    Attributes
    ----------
    years : int
        The number of years that have a rate.
    first_year, last_year : int
        The first and the last of them.
    gaps : tuple of int
        The years in between that have none.
    autocorrelation : float
        Of the rates, at a lag of one year.
    effective_years : float
        The number of independent years that would fix the mean rate as well.
    decisive_year : int
        The year whose removal moves the moment estimate of the volatility most.
    volatility_without_it : float
        That estimate without the decisive year.
    decisive_change : float
        Its change, as a share of the estimate from all years.
    """

    years: int
    first_year: int
    last_year: int
    gaps: tuple[int, ...]
    autocorrelation: float
    effective_years: float
    decisive_year: int
    volatility_without_it: float
    decisive_change: float


@dataclass(frozen=True)
class SeriesBacktest:
    """One series' rates, each held against the quantile fitted on the years before it.

    Attributes
    ----------
    years, realised, quantile : tuple
        The years tested, the default rate of each, and the rate that it was held against.
    exceedances : tuple of int
        The years whose rate lay above the quantile.
    expected : float
        The mean number of exceedances if the quantiles are right.
    p_value : float
        The chance of at least so many exceedances if the quantiles are right and the years independent.
    """

    years: tuple[int, ...]
    realised: tuple[float, ...]
    quantile: tuple[float, ...]
    exceedances: tuple[int, ...]
    expected: float
    p_value: float


@dataclass(frozen=True)
class Backtest:
    """The test at the quantile `level`, for each sector whose history is long enough, and for their mean."""

    level: float
    sectors: dict[str, SeriesBacktest]


@dataclass(frozen=True)
class MatrixInterval:
    """The bounds of each entry of a correlation matrix. Neither need be a valid matrix itself."""

    low: NamedMatrix
    high: NamedMatrix


@dataclass(frozen=True)
class Intervals:
    """Intervals by sector or collateral type. Each is None without resamples, or without such names."""

    mean_default_rate: dict[str, Interval] | None = None
    default_volatility: dict[str, Interval] | None = None
    asset_correlation: dict[str, Interval] | None = None
    sector_correlation: MatrixInterval | None = None
    factor_correlation: MatrixInterval | None = None
    severity_volatility: dict[str, Interval] | None = None
    collateral_correlation: MatrixInterval | None = None


@dataclass(frozen=True)
class Repair:
    """An estimated matrix that was no valid correlation matrix, as it was before its repair."""

    smallest_eigenvalue: float
    before: NamedMatrix


@dataclass(frozen=True)
class EstimatedValues:
    """The volatility of an override's sector or collateral type, as it stood before that override."""

    default_volatility: float | None = None
    severity_volatility: float | None = None


@dataclass(frozen=True, kw_only=True)
class AppliedOverride:
    """An expert's values as the settings give them, beside what was estimated."""

    reason: str
    sector: str | None = None
    default_volatility: float | None = None
    asset_correlation: float | None = None
    correlations: dict[str, float] | None = None
    collateral: str | None = None
    severity_volatility: float | None = None
    default_dependence: float | None = None
    estimated: EstimatedValues


@dataclass(frozen=True)
class Regression:
    """The fit of a sector's probit default rate, or of a collateral type's LGD, on the macro drivers.

    `slope_intervals` is by driver, and empty without resamples. The last two fields are set for a sector that has
    years without defaults; any other fit is by least squares.
    """

    years: int
    adjusted_r_squared: float
    slope_intervals: dict[str, Interval]
    method: Literal["binomial", "fractional"] | None = None
    years_without_defaults: int | None = None


@dataclass(frozen=True)
class SeverityDescription:
    """How a collateral type's yearly LGD moved with defaults.

    Attributes
    ----------
    correlation_with_defaults : float
        Pearson's, with the mean over the sectors of each rate over its own mean. 0 where it is unknown.
    default_dependence : float or None
        The engines' parameter that gives that correlation, whether or not it is in force.
    regression : Regression or None
        On the macro drivers, where scenarios move this type's LGD.
    """

    correlation_with_defaults: float
    default_dependence: float | None = None
    regression: Regression | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostics(Record):
    """How the parameters were estimated, and how far they can be trusted.

    Attributes
    ----------
    route, estimator : str
        As in the settings.
    data_end : str or None
        The last day that the data covers, as an ISO date.
    readings : tuple of str
        How the inputs were understood.
    shrinkage : float or None
        The weight that drew the sector correlations to their mean. Only on the history route.
    noise_removed : bool or None
        Whether binomial noise was taken out. Only on the history route.
    regressions : dict or None
        By sector, on any route if there are macro drivers.
    severity : dict
        By collateral type that has a history.
    repairs : dict
        By the name of each matrix that was repaired, such as "sector_correlation".
    overrides : tuple
        In the order in which they were applied.
    confidence : float
        Of the intervals.
    intervals : Intervals
        Of each estimate.
    interval_basis : IntervalBasis or None
        What they rest on. Intervals without it are the block bootstrap's of an older calibration.
    series : dict or None
        By sector, if there is a default history.
    backtest : Backtest or None
        If there is a default history.
    model_comparison : ModelComparison or None
        Which models the history rejects, and the fitted t. Older calibrations have none.
    """

    route: Literal["history", "assets", "macro"]
    estimator: Literal["moments", "likelihood"]
    data_end: str | None
    readings: tuple[str, ...]
    shrinkage: float | None = None
    noise_removed: bool | None = None
    regressions: dict[str, Regression] | None = None
    severity: dict[str, SeverityDescription]
    repairs: dict[str, Repair]
    overrides: tuple[AppliedOverride, ...]
    confidence: float
    intervals: Intervals
    interval_basis: IntervalBasis | None = None
    series: dict[str, SeriesDescription] | None = None
    backtest: Backtest | None = None
    model_comparison: ModelComparison | None = None

    @property
    def interval_caption(self) -> str | None:
        """What a reader must know of the intervals, if there are any."""
        if self.intervals == Intervals():
            return None
        sentences = self.interval_basis.sentences() if self.interval_basis else [METHODS["block_bootstrap"]]
        return " ".join([f"The intervals are at {level(self.confidence)} confidence.", *sentences])


@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters, with what a validator asks about them.

    Attributes
    ----------
    parameters : Parameters
        For both model families.
    warnings : tuple of str
        Why an estimate may mislead.
    diagnostics : Diagnostics
        The intervals, each series' description, repairs, overrides and the backtest.
    resamples : Resamples or None
        The history and the bootstrap's covariances, from which a run puts intervals on its figures.
    readings : tuple of Note
        How the inputs were understood.
    """

    parameters: Parameters = field(repr=False)
    warnings: tuple[str, ...]
    diagnostics: Diagnostics = field(repr=False)
    resamples: Resamples | None = field(default=None, repr=False)
    readings: Notes = field(default=(), kw_only=True, repr=False)

    @property
    def notes(self) -> Notes:
        """The readings, then the warnings, each with its code."""
        return (*as_notes(self.readings, "reading"), *as_notes(self.warnings, "warning"))

    def to_dict(self) -> Document:
        """The parameter file's structure, with the notes and `diagnostics` beside it."""
        return {**self.parameters.to_dict(), **notes_document(self.notes), "diagnostics": plain(self.diagnostics)}
