"""How far each sector's history can be trusted: its gaps, its persistence and its decisive year."""

from __future__ import annotations

import numpy as np

from lossflow.calibration.from_history import moments_of
from lossflow.calibration.moments import autocorrelation
from lossflow.calibration.results import SeriesDescription
from lossflow.models.core.arrays import Floats, Ints
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

# A warning is given when one year moves σ by more than this share. A lower bound would warn of more series.
LARGE_CHANGE = 0.25
# Above this autocorrelation a, the effective share of the years, (1 − a)/(1 + a), is under a quarter.
HIGH_AUTOCORRELATION = 0.6
# A warning names at most so many sectors.
NAMES_LISTED = 8


def describe_series(history: History, settings: CalibrationSettings) -> dict[str, SeriesDescription]:
    """By sector, for those that have any rate."""
    rates = history.rates.to_numpy(np.float64)
    obligors = history.obligors.to_numpy(np.float64)
    years = history.rates.index.to_numpy()
    # A series of just `min_years` must still give a σ with one year left out, and a variance needs only two.
    lenient = settings.model_copy(update={"min_years": 2, "correct_autocorrelation": False})
    return {
        name: _describe(years, rates[:, sector], obligors[:, sector], lenient)
        for sector, name in enumerate(history.rates.columns)
        if not np.isnan(rates[:, sector]).all()
    }


def series_warnings(described: dict[str, SeriesDescription]) -> list[Note]:
    warnings = [
        warning(
            "decisive_year",
            f"The year {series.decisive_year} alone moves the volatility of '{name}': "
            f"without it, it is {series.volatility_without_it:.2f} ({series.decisive_change:+.0%}).",
        )
        for name, series in described.items()
        if abs(series.decisive_change) > LARGE_CHANGE
    ]
    persistent = [name for name, series in described.items() if series.autocorrelation > HIGH_AUTOCORRELATION]
    if persistent:
        listed = ", ".join(persistent[:NAMES_LISTED])
        if len(persistent) > NAMES_LISTED:
            listed += " and others"
        message = f"Persistence leaves {listed} with under a quarter of their years' worth of evidence."
        warnings.append(warning("persistent_series", message))
    return warnings


def _describe(years: Ints, rates: Floats, obligors: Floats, settings: CalibrationSettings) -> SeriesDescription:
    present = ~np.isnan(rates)
    first_year = int(years[present][0])
    last_year = int(years[present][-1])
    persistence = float(autocorrelation(rates[:, None])[0])

    # Sample 0 has every year, and sample t + 1 lacks year t.
    left_out = np.eye(len(years) + 1, len(years), k=-1, dtype=bool)
    samples = np.where(left_out, np.nan, rates)
    volatilities = moments_of(samples[:, :, None], obligors[None, :, None], settings).volatility[:, 0]
    with_every_year = volatilities[0]
    without_year = volatilities[1:]
    # A gap is never the decisive year, even if no year moves σ.
    decisive = int(np.argmax(np.where(present, np.abs(without_year - with_every_year), -np.inf)))

    return SeriesDescription(
        years=int(present.sum()),
        first_year=first_year,
        last_year=last_year,
        gaps=tuple(years[~present & (years > first_year) & (years < last_year)].tolist()),
        autocorrelation=persistence,
        effective_years=_effective_years(int(present.sum()), persistence),
        decisive_year=int(years[decisive]),
        volatility_without_it=float(without_year[decisive]),
        decisive_change=float(without_year[decisive] / with_every_year - 1) if with_every_year else 0.0,
    )


def _effective_years(years: int, persistence: float) -> float:
    """T·(1 − a)/(1 + a): so many independent years fix a mean about as well as T years of an AR(1).

    A negative autocorrelation a counts as 0, so that no series is worth more years than it has.
    """
    persistence = max(persistence, 0)
    return years * (1 - persistence) / (1 + persistence)
