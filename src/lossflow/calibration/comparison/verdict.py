"""Which models the default history rejects.

The models are not nested, so a model is rejected only if it trails the best one by two tests at once:

    twice the gap in log-likelihood passes the chi-squared's quantile for one degree of freedom, and
    the gap passes its own standard error, taken from the years' gaps, by the normal quantile (Vuong's test).

The first fails if sectors depend on each other in ways that the models lack, and the second if the models are
nearly alike. Both bounds are widened for persistence.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lossflow.calibration.comparison.fitting import Fit
from lossflow.calibration.comparison.observations import Observations, observe
from lossflow.calibration.comparison.profile import Profile, fit_profile
from lossflow.calibration.comparison.results import FittedTModel, JudgedModel, ModelComparison, ProfilePoint
from lossflow.calibration.moments import autocorrelation
from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats, Ints
from lossflow.models.core.model_choice import ModelChoice, ModelName
from lossflow.models.core.parameters import Parameters, nested_map
from lossflow.models.formulas.fitted_t import fitted_t
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

CONFIDENCE = 0.95
# A sector has three parameters before its shape can be seen. Fewer years, or fewer distinct rates, show none.
FEWEST_YEARS = 10
FEWEST_POSITIVE_RATES = 4
# Time grows with the sectors, and the evidence on a shock that they all share only with the years.
MOST_SECTORS = 16
# The allowance for persistence has no bound as the autocorrelation nears 1.
HIGHEST_AUTOCORRELATION = 0.9


class Judged(NamedTuple):
    """The parameters with their `model_choice`, if there is one."""

    parameters: Parameters
    comparison: ModelComparison
    warnings: list[Note]


def judge_models(history: History | None, parameters: Parameters, settings: CalibrationSettings) -> Judged:
    """Compare the models on the history as it is. Overrides reach only the fitted t's correlations."""
    if history is None or settings.route == "assets":
        reason = "The assets route does not take its correlations from a default history, so none judges the models."
        comparison = ModelComparison(not_possible=reason)
    else:
        comparison = compare_models(history, parameters)
    return Judged(parameters.model_copy(update={"model_choice": comparison.choice}), comparison, _warnings(comparison))


def compare_models(history: History, parameters: Parameters) -> ModelComparison:
    rates = history.rates.to_numpy(np.float64)
    names = list(history.rates.columns)
    chosen = _telling_sectors(rates, names)
    if not len(chosen):
        return ModelComparison(
            not_possible=f"The history is too short to judge the models: no sector has {FEWEST_YEARS} years, with "
            f"{FEWEST_POSITIVE_RATES} different default rates above 0."
        )
    data = observe(rates[:, chosen], history.obligors.to_numpy(np.float64)[:, chosen])
    persistence = persistence_factor(data)
    drop = persistence * float(special.chdtri(1, 1 - CONFIDENCE)) / 2
    try:
        profile = fit_profile(data, drop)
    except NumericalError:
        return ModelComparison(not_possible="The likelihood has no clear maximum, so the models are not compared.")
    fits: dict[ModelName, Fit] = {
        "gamma": profile.gamma,
        "probit-normal": profile.by_df[math.inf],
        "t": profile.by_df[profile.df],
    }
    best = max(fits.values(), key=lambda fit: fit.log_likelihood)
    has_data = np.isfinite(data.probits).any(axis=1)
    judging = {names[sector] for sector in chosen}
    return ModelComparison(
        confidence=CONFIDENCE,
        sectors=tuple(name for name in names if name in judging),
        left_out=tuple(name for name in names if name not in judging),
        counts=len(data.counted.year),
        rates=len(data.exact.year),
        zeros=len(data.censored.year),
        persistence_factor=persistence,
        models=tuple(
            _judged(name, fit, (best.by_year - fit.by_year)[has_data], drop, persistence) for name, fit in fits.items()
        ),
        t=_fitted_t(profile, drop, parameters),
    )


def persistence_factor(data: Observations) -> float:
    """(1 + a²)/(1 − a²), for the autocorrelation a of the sectors' mean standardised probit.

    The fits take up the mean, so what tells the models apart is of second or higher order in the factors. For a
    normal AR(1), such a term's autocorrelation is at most a², which multiplies the variance of its sum by this.
    The estimate of a is first cleared of its bias of −(1 + 3a)/years.
    """
    scores = (data.probits - np.nanmean(data.probits, axis=0)) / np.nanstd(data.probits, axis=0)
    seen = np.isfinite(scores).sum(axis=1)
    index = np.where(seen > 0, np.nansum(scores, axis=1) / np.maximum(seen, 1), np.nan)
    estimate = float(autocorrelation(index[:, None])[0])
    unbiased = min(max(estimate + (1 + 3 * estimate) / np.count_nonzero(seen), 0), HIGHEST_AUTOCORRELATION)
    return float((1 + unbiased**2) / (1 - unbiased**2))


def _telling_sectors(rates: Floats, names: list[str]) -> Ints:
    """Those with the most years of default, in an order that the file's columns do not change."""
    positive = [column[column > 0] for column in rates.T]
    eligible = [
        sector
        for sector, years in enumerate(np.isfinite(rates).sum(axis=0))
        if years >= FEWEST_YEARS and len(np.unique(positive[sector])) >= FEWEST_POSITIVE_RATES
    ]
    eligible.sort(key=lambda sector: (-len(positive[sector]), names[sector]))
    return np.array(eligible[:MOST_SECTORS], dtype=np.int64)


def _judged(name: ModelName, fit: Fit, gaps: Floats, drop: float, persistence: float) -> JudgedModel:
    standard_error = math.sqrt(persistence * len(gaps) * gaps.var(ddof=1))
    needed = max(drop, float(special.ndtri(CONFIDENCE)) * standard_error)
    behind = float(gaps.sum())
    return JudgedModel(name, fit.log_likelihood, behind, needed, rejected=behind > needed)


def _fitted_t(profile: Profile, drop: float, parameters: Parameters) -> FittedTModel:
    low, high = (float(f"{end:.2g}") for end in profile.interval(drop))
    df = _finite(profile.df)
    model = fitted_t(parameters.model_copy(update={"model_choice": ModelChoice(df=df)}), list(parameters.sectors))
    return FittedTModel(
        df=df,
        df_low=low,
        df_high=_finite(high),
        profile=tuple(ProfilePoint(_finite(tried), fit.log_likelihood) for tried, fit in profile.by_df.items()),
        asset_correlation=dict(zip(model.sectors, model.asset_correlation.tolist(), strict=True)),
        factor_correlation=nested_map(model.factor_correlation, model.sectors),
    )


def _finite(df: float) -> float | None:
    return float(df) if math.isfinite(df) else None


def _warnings(comparison: ModelComparison) -> list[Note]:
    """The t is the probit-normal and more, so its rejection is no further news."""
    engines = {"gamma": "the CreditRisk+ engines", "probit-normal": "the Gaussian engines"}
    best = min(comparison.models, key=lambda model: model.behind, default=None)
    return [
        warning(
            "model_rejected",
            f"The default history rejects the {model.model} model, on which {engines[model.model]} rest: its "
            f"log-likelihood is {model.behind:.1f} below that of the {best.model} model, where chance explains "
            f"{model.needed:.1f}.",
        )
        for model in comparison.models
        if best and model.rejected and model.model in engines
    ]
