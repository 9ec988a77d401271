"""The sections of a parameter file."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from lossflow.models.core.fields import (
    Coefficient,
    Fraction,
    NonNegative,
    Positive,
    Scaling,
    Strict,
    with_fields_in_help,
)

# Not limits of the models: a larger value is taken for a mistake, such as a percentage in place of a ratio.
HIGHEST_DEFAULT_VOLATILITY = 20
HIGHEST_SEVERITY_VOLATILITY = 3

Transform = Literal["level", "change", "growth"]
# The way in which a macro driver moves in a bad year.
Adverse = Literal["rise", "fall", "either"]


@with_fields_in_help
class Sector(Strict):
    """How much the defaults of one sector move together."""

    default_volatility: Annotated[float, Field(ge=0, le=HIGHEST_DEFAULT_VOLATILITY)] | None = Field(
        default=None,
        description="σ, for CreditRisk+: the standard deviation of the yearly default rate over its mean, "
        "as a ratio (0.75 for 75%)",
    )
    asset_correlation: Fraction | None = Field(
        default=None,
        description="ρ, for latent engines: the correlation of two obligors' latent variables, from 0 to 1. "
        "It is not the loading √ρ",
    )
    mean_default_rate: Fraction | None = Field(
        default=None, description="The mean yearly default rate in the calibration's history, as a fraction"
    )


@with_fields_in_help
class Collateral(Strict):
    """The systematic factor Λ that scales the LGD of one collateral type. Its mean is 1 (Kurth et al., 3.2)."""

    severity_volatility: Annotated[float, Field(ge=0, le=HIGHEST_SEVERITY_VOLATILITY)] = Field(
        description="δ: the standard deviation of the yearly LGD over its mean, as a ratio (0.2 for 20%)"
    )
    family: Literal["lognormal", "gamma", "beta"] = Field(
        default="lognormal", description="The distribution of the factor: lognormal, gamma or beta"
    )
    maximum: Annotated[float, Field(gt=1)] = Field(
        default=2.0, description="The largest value of a beta factor, as a multiple of the mean LGD"
    )
    default_dependence: Coefficient = Field(
        default=0.0,
        description="The correlation of the factor's normal score with the book's downturn, from −1 to 1. "
        "Above 0, LGDs rise with defaults",
    )
    omitted_dependence: Coefficient = Field(
        default=0.0,
        description="The default_dependence that a calibration measured and left out. It moves no figure; a warning "
        "says how much it would",
    )

    @model_validator(mode="after")
    def _beta_exists(self) -> Self:
        # No factor of mean 1 on [0, maximum] varies more than one that takes only those two ends.
        highest_variance = self.maximum - 1
        if self.family == "beta" and self.severity_volatility**2 >= highest_variance:
            raise ValueError("a beta factor needs severity_volatility² below maximum − 1")
        return self


@with_fields_in_help
class State(Strict):
    """One joint state of the economy: multipliers on PDs by sector and on LGDs by collateral type."""

    name: str | None = Field(default=None, description="A label, such as the year")
    weight: Positive = Field(default=1.0, description="The state's probability, relative to the other states' weights")
    default_factor: Scaling = Field(
        default=1.0, description="The multiplier on PDs: one number, or one for each sector"
    )
    severity_factor: Scaling = Field(
        default=1.0, description="The multiplier on LGDs: one number, or one for each collateral type"
    )


@with_fields_in_help
class Driver(Strict):
    """One series of the economy in the macro model."""

    transform: Transform = Field(description="How the series enters: its level, or its yearly change or growth")
    mean: float = Field(description="The mean of the transformed series, in that series' unit")
    last_level: float = Field(description="The plain series' mean in the model's last year, in its own unit")
    adverse: Adverse | None = Field(
        default=None, description="Whether its rise or its fall is bad, or either; told from its name if unset"
    )


@with_fields_in_help
class SectorResponse(Strict):
    """Φ⁻¹(default rate) moves by Σ slope × (driver − its mean), plus a residual."""

    slopes: dict[str, float] = Field(
        description="By driver: the change in Φ⁻¹(default rate) for one unit of the transformed series"
    )
    variance: NonNegative = Field(description="The variance of Φ⁻¹(default rate), from the drivers and the residual")
    residual_variance: NonNegative = Field(description="The part of that variance which the drivers do not explain")


@with_fields_in_help
class SeverityResponse(Strict):
    """LGDs are multiplied by 1 + Σ slope × (driver − its mean) (Kurth et al., 3.3)."""

    slopes: dict[str, float] = Field(
        description="By driver: the relative change in LGD for one unit of the transformed series (0.05 for 5%)"
    )


@with_fields_in_help
class MacroModel(Strict):
    """Regressions of the sectors' yearly default rates, and of collateral types' LGDs, on series of the economy."""

    drivers: dict[str, Driver] = Field(description="The series, by name")
    sectors: dict[str, SectorResponse] = Field(description="Each sector's regression, by name")
    last_year: int = Field(description="The last year of the drivers' history")
    year_end_month: int = Field(default=12, ge=1, le=12, description="The month in which a year ends, from 1 to 12")
    collateral: dict[str, SeverityResponse] = Field(
        default_factory=dict, description="Each collateral type's regression, by name. Without one, LGDs stay"
    )

    @model_validator(mode="after")
    def _slopes_have_drivers(self) -> Self:
        for responses in (self.sectors, self.collateral):
            for name, response in responses.items():
                if unknown := sorted(response.slopes.keys() - self.drivers.keys()):
                    raise ValueError(f"'{name}' has a slope for '{unknown[0]}', which is not among the drivers")
        return self


@with_fields_in_help
class Migration(Strict):
    """How ratings change in a year, and what a loan is worth in each.

    A loan's value in each rating is in `values`, or follows from `spreads` and the loan's `duration`.
    Columns `value_<rating>` of the portfolio override both.
    """

    ratings: tuple[str, ...] = Field(min_length=2, description="The ratings, from the best to default")
    transitions: dict[str, dict[str, Fraction]] = Field(
        description="transitions[from][to]: the one-year probability, as a fraction. Each row sums to 1"
    )
    values: dict[str, NonNegative] = Field(
        default_factory=dict, description="By rating: a loan's value, in any one unit. Only the ratios matter"
    )
    spreads: dict[str, Fraction] = Field(
        default_factory=dict, description="By rating: the credit spread a year, as a fraction (0.01 for 100 bp)"
    )
    duration: NonNegative | None = Field(default=None, description="In years, for loans that give none of their own")
