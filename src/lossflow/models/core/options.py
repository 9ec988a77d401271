"""How an engine computes: the same options serve every engine, and each reads those that it needs."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from lossflow.models.core.parameters import Positive, Strict

# Beyond this, rounding in a sum of a million probabilities shows in expected shortfall.
HIGHEST_LEVEL = 0.9999999
Level = Annotated[float, Field(gt=0, le=HIGHEST_LEVEL)]


class Options(Strict):
    levels: tuple[Level, ...] = Field(
        (0.99, 0.999, 0.9997), min_length=1, description="Confidence levels, as fractions"
    )
    loss_unit: Positive | None = Field(
        None, description="Grid step of analytic engines, as an amount; automatic if unset"
    )
    banding: Literal["split", "nearest", "up"] = Field("split", description="How exposures meet the grid")
    cross_check: bool = Field(False, description="Check the FFT against the Panjer recursion")
    scenarios: Annotated[int, Field(ge=1000, le=200_000_000)] | None = Field(
        None, description="A fixed number of scenarios, rounded up to a multiple of 200"
    )
    precision: float = Field(
        0.005, gt=0, lt=1, description="Without `scenarios`, simulate until each ES has this relative standard error"
    )
    max_scenarios: int = Field(10_000_000, ge=20_000, description="Where the search for `precision` gives up")
    seed: int = Field(1, ge=0, description="One seed gives the same bits on any number of threads")
    threads: Annotated[int, Field(ge=1)] | None = Field(None, description="All available cores if unset")
    importance_sampling: bool = Field(True, description="Steer scenarios to the tail, and stratify them")
    simulation: Literal["conditional", "drawn"] = Field(
        "conditional",
        description="Tabulate the small obligors and take contributions from conditional PDs, or draw every default",
    )
    df: float = Field(10.0, ge=1, description="Degrees of freedom of `student-t`")
    hyperbolic_shape: float = Field(1.0, ge=0.01, le=1e4, description="ζ of `hyperbolic`; large is Gaussian")
    recovery_asset_volatility: Annotated[float, Field(gt=0, le=2)] | None = Field(
        None, description="Take recoveries from the simulated asset value, of this yearly volatility as a fraction"
    )
    lgd_draws: Literal["obligor", "loan"] = Field(
        "obligor", description="Under lgd_volatility: one draw that an obligor's loans share, or one for each loan"
    )
    defaulted_recovery_risk: bool = Field(False, description="Let defaulted loans' losses move with their collateral")

    @field_validator("levels")
    @classmethod
    def _in_order(cls, levels: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(levels)))

    @model_validator(mode="after")
    def _banding_has_a_unit(self) -> Self:
        if self.banding != "split" and self.loss_unit is None:
            raise ValueError(f"banding '{self.banding}' needs a loss unit")
        return self
