"""What the comparison of the models gives. A field that defaults to None has no key in JSON while it is None."""

from __future__ import annotations

from dataclasses import dataclass

from lossflow.models.core.model_choice import ModelChoice, ModelName


@dataclass(frozen=True)
class JudgedModel:
    """One model at its maximum, against the best of the three.

    Attributes
    ----------
    log_likelihood : float
        Of all years and sectors together. Only differences between the models have a meaning.
    behind : float
        The best model's log-likelihood less this one's.
    needed : float
        How far behind it would have to lie to be rejected.
    """

    model: ModelName
    log_likelihood: float
    behind: float
    needed: float
    rejected: bool


@dataclass(frozen=True)
class ProfilePoint:
    """The t's highest log-likelihood at these degrees of freedom. None stands for infinity."""

    df: float | None
    log_likelihood: float


@dataclass(frozen=True, kw_only=True)
class FittedTModel:
    """The fitted t. None stands for infinity, which is the Gaussian model.

    Attributes
    ----------
    df, df_low, df_high : float or None
        Its degrees of freedom, and their interval by profile likelihood.
    asset_correlation, factor_correlation : dict
        Its own, by sector: those that give the calibration's default correlations.
    """

    df: float | None
    df_low: float
    df_high: float | None
    profile: tuple[ProfilePoint, ...]
    asset_correlation: dict[str, float]
    factor_correlation: dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class ModelComparison:
    """The gamma, probit-normal and t models on the default history, or why they could not be compared.

    Attributes
    ----------
    not_possible : str or None
        A sentence that says why there is no comparison. The other fields are then empty.
    confidence : float or None
        Of the rejections and of the interval.
    sectors, left_out : tuple of str
        The series that judged, and those that did not.
    counts, rates, zeros : int
        The observations taken as default counts, as rates, and as rates below the sector's lowest.
    persistence_factor : float or None
        By how much persistence widens the bounds on the log-likelihood; 1 for independent years.
    """

    not_possible: str | None = None
    confidence: float | None = None
    sectors: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    counts: int = 0
    rates: int = 0
    zeros: int = 0
    persistence_factor: float | None = None
    models: tuple[JudgedModel, ...] = ()
    t: FittedTModel | None = None

    @property
    def choice(self) -> ModelChoice | None:
        """What the parameters keep of it."""
        if self.t is None:
            return None
        rejected = tuple(model.model for model in self.models if model.rejected)
        return ModelChoice(df=self.t.df, df_low=self.t.df_low, df_high=self.t.df_high, rejected=rejected)
