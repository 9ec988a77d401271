"""Settings that say how to estimate, and when a new calibration needs approval."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossflow.models.core.parameter_sections import Adverse
from lossflow.models.core.parameters import Coefficient, Fraction, NonNegative, Positive, Strict, Transform
from lossflow.schemas.inputs import TableFile


class Override(Strict):
    """An expert's value in place of an estimate."""

    reason: str = Field(min_length=1, description="Why; stored with the calibration")
    sector: str | None = Field(None, description="The sector whose values are set")
    default_volatility: Annotated[float, Field(ge=0, le=20)] | None = Field(
        None, description="σ; ρ follows unless given"
    )
    asset_correlation: Annotated[float, Field(ge=0, le=0.95)] | None = Field(None, description="ρ")
    correlations: dict[str, Coefficient] = Field(default_factory=dict, description="With other sectors' default rates")
    collateral: str | None = Field(None, description="The collateral type whose values are set; a δ may add one")
    severity_volatility: Annotated[float, Field(ge=0, le=3)] | None = Field(None, description="δ")
    default_dependence: Coefficient | None = Field(None, description="The link of that type's LGD to defaults")

    @model_validator(mode="after")
    def _names_its_target(self) -> Self:
        of_sector = self.default_volatility is not None or self.asset_correlation is not None or bool(self.correlations)
        of_collateral = self.severity_volatility is not None or self.default_dependence is not None
        if (self.sector is not None, self.collateral is not None) != (of_sector, of_collateral) or not (
            of_sector or of_collateral
        ):
            raise ValueError("an override names a sector or a collateral type, and gives a value for it")
        return self


class AssetSettings(Strict):
    correlations_file: TableFile | None = Field(
        None, description="Sector matrix whose diagonal is ρ within each sector"
    )
    returns_file: TableFile | None = Field(None, description="A date column, then a column of asset returns a firm")
    firms: dict[str, str] = Field(default_factory=dict, description="Each firm's sector")
    default_rates: dict[str, Annotated[float, Field(gt=0, lt=1)]] = Field(
        default_factory=dict, description="Each sector's mean default rate; else from the history"
    )


class MacroSettings(Strict):
    history_file: TableFile = Field(description="A period column, then a column a driver")
    drivers: dict[str, Transform] = Field(
        min_length=1, description="Each driver's yearly mean as level, change or growth"
    )
    adverse: dict[str, Adverse] = Field(
        default_factory=dict, description="By driver: which move is bad, to check slopes by; else told from its name"
    )

    @model_validator(mode="after")
    def _directions_have_drivers(self) -> Self:
        if unknown := sorted(self.adverse.keys() - self.drivers.keys()):
            raise ValueError(f"adverse names '{unknown[0]}', which is not among the drivers")
        return self


class DriftLimits(Strict):
    volatility: Positive = Field(0.25, description="Relative change in any σ or δ, taken as at least 0.1")
    correlation: Positive = Field(0.25, description="Absolute change in any sector or collateral correlation")
    asset_correlation: Positive = Field(0.05, description="Absolute change in any asset correlation")
    default_dependence: Positive = Field(0.25, description="Absolute change in any link of LGD to defaults")


class CalibrationSettings(Strict):
    name: str = Field("default", min_length=1, description="Calibrations of one name succeed each other")
    route: Literal["history", "assets", "macro"] = Field("history", description="Bürgisser et al.'s three routes")
    estimator: Literal["moments", "likelihood"] = Field("moments", description="`likelihood` needs cohort sizes")
    remove_noise: bool = Field(True, description="Take binomial noise out where cohort sizes are known")
    correct_autocorrelation: bool = Field(False, description="Undo the low bias that persistence gives a variance")
    min_years: int = Field(5, ge=3, description="Fewest years of a series, and of overlap for a correlation")
    fallback: Literal["refuse", "pooled"] = Field("refuse", description="For a short, constant or all-zero series")
    shrinkage: Fraction | Literal["auto"] = Field(0.0, description="Weight that pulls correlations to their mean")
    bootstrap: Annotated[int, Field(ge=0, le=20_000)] = Field(
        500, description="Resamples of returns and macro slopes; 0 for no intervals at all"
    )
    block_years: Annotated[int, Field(ge=1)] | None = Field(
        None, description="Of the bootstrap; cube root of the years if unset"
    )
    confidence: float = Field(0.9, gt=0, lt=1, description="Of the intervals")
    seed: int = Field(1, ge=0, description="Of the intervals")
    backtest_level: float = Field(0.95, gt=0.5, lt=1, description="The quantile that realised rates are held against")
    backtest_years: int = Field(10, ge=3, description="Years to fit on before the first test")
    severity_family: Literal["lognormal", "gamma", "beta"] = Field("lognormal", description="Of the collateral factors")
    lgd_follows_defaults: bool = Field(
        False, description="Let LGDs move with defaults, and with macro scenarios, as they did in the history"
    )
    assets: AssetSettings = AssetSettings()
    macro: MacroSettings | None = Field(
        None, description="Such as {history_file: macro.csv, drivers: {Unemployment: level}}"
    )
    overrides: tuple[Override, ...] = Field(
        (), description="Such as [{sector: Energy, default_volatility: 1, reason: Thin data}]"
    )
    drift: DriftLimits = DriftLimits()
    stale_months: NonNegative = Field(18, description="A run warns when the data ends longer before its snapshot")
