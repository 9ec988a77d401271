"""What the parameters keep of the history's verdict on the models."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import Field

from lossflow.models.core.fields import Strict, with_fields_in_help

ModelName = Literal["gamma", "probit-normal", "t"]
DegreesOfFreedom = Annotated[float, Field(ge=1)]


@with_fields_in_help
class ModelChoice(Strict):
    """The t model that fits the default history, and the models that the history rejects."""

    df: DegreesOfFreedom | None = Field(
        default=None, description="The fitted t's degrees of freedom. Unset for infinity, which is the Gaussian model"
    )
    df_low: DegreesOfFreedom | None = Field(default=None, description="The lower end of their 95% interval")
    df_high: DegreesOfFreedom | None = Field(
        default=None, description="The upper end. Unset where the interval is open towards the Gaussian"
    )
    rejected: tuple[ModelName, ...] = Field(default=(), description="Any of gamma, probit-normal and t")

    def to_dict(self) -> dict[str, Any]:
        """As in a JSON document."""
        return self.model_dump(mode="json")

    def in_words(self) -> str:
        """The fitted t and its interval, as sentences."""
        fit = "is the Gaussian model itself" if self.df is None else f"has {self.df:g} degrees of freedom"
        if self.df_low is None:
            return f"The t model that fits best {fit}."
        allowed = f"{self.df_low:g} or more" if self.df_high is None else f"{self.df_low:g} to {self.df_high:g}"
        return f"The t model that fits best {fit}; at 95% confidence the history allows {allowed} degrees of freedom."
