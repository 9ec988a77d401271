"""The first route of Bürgisser et al. (1999, remark after eq. 12): each sector's own default history."""

from __future__ import annotations

import numpy as np

from lossflow.calibration.draws import RouteFit, SectorDraws
from lossflow.calibration.fallback import refuse_or_warn
from lossflow.calibration.likelihood import fit_counts
from lossflow.calibration.moments import Moments, estimate_moments
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Bools, Floats, Ints
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History


def from_history(history: History, rows: Ints, settings: CalibrationSettings) -> RouteFit:
    """Means and correlations by moments, and volatilities by the settings' estimator.

    `rows` is (samples, years): the history's rows that make up each sample.
    """
    rates = history.rates.to_numpy(np.float64)
    obligors = history.obligors.to_numpy(np.float64)
    moments = moments_of(rates[rows], obligors[rows], settings)
    warnings = refuse_or_warn(history.rates, moments, settings)
    sectors = SectorDraws(
        list(history.rates.columns),
        moments.volatility,
        moments.correlation,
        mean=moments.mean,
        asset_correlation=np.full(moments.mean.shape, np.nan),
    )
    has_cohorts = (np.isnan(rates) | ~np.isnan(obligors)).all(axis=0)
    if settings.estimator == "likelihood":
        _require_cohorts(sectors.names, has_cohorts)
        _refit_by_likelihood(sectors, rates, obligors, rows, moments.usable[0])
    return RouteFit(
        sectors,
        [*warnings, *_no_volatility_warnings(sectors)],
        shrinkage=float(moments.shrinkage[0]),
        noise_removed=bool(settings.remove_noise and has_cohorts.any()),
    )


def moments_of(rates: Floats, obligors: Floats, settings: CalibrationSettings) -> Moments:
    """`estimate_moments` for default rates, with the options that the settings give."""
    return estimate_moments(
        rates,
        obligors if settings.remove_noise else None,
        min_years=settings.min_years,
        shrinkage=settings.shrinkage,
        correct_autocorrelation=settings.correct_autocorrelation,
    )


def _require_cohorts(names: list[str], has_cohorts: Bools) -> None:
    if not has_cohorts.all():
        remedy = "Give counts, history.cohorts or history.cohorts_file"
        raise InputError(
            Problem(f"maximum likelihood needs the cohort sizes of '{names[sector]}'", remedy)
            for sector in np.flatnonzero(~has_cohorts)
        )


def _refit_by_likelihood(sectors: SectorDraws, rates: Floats, obligors: Floats, rows: Ints, usable: Bools) -> None:
    """Replace each usable sector's σ, and set its asset correlation. The others take the mean of the new σ."""
    uses = np.array([np.bincount(sample, minlength=len(rates)) for sample in rows], dtype=np.float64)
    for sector in np.flatnonzero(usable):
        fit = fit_counts(rates[:, sector], obligors[:, sector], uses)
        sectors.volatility[:, sector] = fit.volatility
        sectors.asset_correlation[:, sector] = fit.asset_correlation
    sectors.volatility[:, ~usable] = sectors.volatility[:, usable].mean(axis=1, keepdims=True)


def _no_volatility_warnings(sectors: SectorDraws) -> list[Note]:
    return [
        warning(
            "variation_is_noise",
            f"Binomial noise explains all the variation of '{name}', so its volatility is 0. "
            "That is what the data can show, not proof of no risk: consider an override.",
        )
        for name, volatility in zip(sectors.names, sectors.volatility[0], strict=True)
        if volatility == 0
    ]
