"""Each year's default rate against the quantile that the years before it would have given."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from lossflow.calibration.from_history import moments_of
from lossflow.calibration.results import Backtest, SeriesBacktest
from lossflow.models.core import wording
from lossflow.models.core.arrays import Floats, Ints
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import History

AVERAGE = "Mean of the sectors"
# The gamma's shape is 1/σ². This floor keeps it finite at σ = 0, and acts as a σ of 0.001.
SMALLEST_VARIANCE = 1e-6
# With counts, a rate can equal its quantile. This relative margin keeps rounding from making that an exceedance.
ROUNDING = 1e-12
# A series whose p-value is below this is rejected.
SIGNIFICANCE = 0.05
NAMES_LISTED = 8


def backtest(history: History, settings: CalibrationSettings) -> Backtest:
    """Hold each year against the gamma fitted by moments on earlier years; negative binomial with counts.

    Sectors move together, so their exceedances are not independent: each is tested alone, and so is their mean.
    """
    table = history.rates
    if len(table.columns) > 1:
        table = table.assign(**{AVERAGE: table.mean(axis=1)})
    years = table.index.to_numpy()
    rates = table.to_numpy(np.float64)
    obligors = history.obligors.reindex(columns=table.columns).to_numpy(np.float64)
    tests = {}
    for column, name in enumerate(table.columns):
        test = _test_series(years, rates[:, column], obligors[:, column], settings)
        if test is not None:
            tests[name] = test
    return Backtest(settings.backtest_level, tests)


def rejected(tests: Backtest) -> list[str]:
    """The series whose rates lay above their quantiles too often for chance, the clearest case first."""
    names = [name for name, test in tests.sectors.items() if test.p_value < SIGNIFICANCE]
    return sorted(names, key=lambda name: tests.sectors[name].p_value)


def backtest_warnings(tests: Backtest) -> Iterator[Note]:
    """One for all the rejected series, and one for defaults in a year whose quantile was 0.

    A first default after years without any is a single exceedance, which no count of exceedances rejects.
    """

    def with_count(name: str) -> str:
        test = tests.sectors[name]
        return f"'{name}' in {len(test.exceedances)} of {len(test.years)} years"

    if names := rejected(tests):
        sectors = [name for name in names if name != AVERAGE]
        tested = len(tests.sectors.keys() - {AVERAGE})
        subjects = [f"{len(sectors)} of the {tested} sectors tested" if tested > 1 else "the sector"] if sectors else []
        subjects += ["the sectors' mean"] if AVERAGE in names else []
        yield warning(
            "backtest_rejected",
            f"The backtest rejects {', and '.join(subjects)}. The default rate lay above the "
            f"{wording.level(tests.level)} quantile fitted on earlier years too often: for "
            f"{wording.first_few(names, NAMES_LISTED, with_count)}. Volatilities from this history may understate "
            "bad years: consider an override.",
        )
    first_defaults = {name: _unforeseen_default(test) for name, test in tests.sectors.items() if name != AVERAGE}
    if listed := [f"'{name}' had {found}" for name, found in first_defaults.items() if found]:
        yield warning(
            "backtest_unforeseen_default",
            "Defaults came where the earlier years had too few to foresee any: "
            f"{wording.first_few(listed, NAMES_LISTED, str)}. Such a sector's volatility rests on few years.",
        )


def _unforeseen_default(test: SeriesBacktest) -> str | None:
    """In words, the first year with defaults whose quantile was 0."""
    years = zip(test.years, test.realised, test.quantile, strict=True)
    return next((f"{rate:.2%} in {year}" for year, rate, quantile in years if quantile == 0 and rate > 0), None)


def _test_series(years: Ints, rates: Floats, obligors: Floats, settings: CalibrationSettings) -> SeriesBacktest | None:
    """Test every year that has a rate and `backtest_years` rates before it. None if there is no such year.

    Earlier years that are all alike give their own rate as the mean, and σ = 0. If they are all 0, so is the
    quantile, and any default exceeds it. Leaving such years out would hide the fit's worst misses.

    The p-value is that of an exact binomial test: P(X ≥ exceedances), for X ~ Binomial(years tested, 1 − level).
    """
    # Sample t holds the years before year t.
    samples = np.where(np.tri(len(years), k=-1, dtype=bool), rates, np.nan)
    fit_settings = settings.model_copy(update={"min_years": settings.backtest_years})
    fit = moments_of(samples[:, :, None], obligors[None, :, None], fit_settings)
    earlier_years = (~np.isnan(samples)).sum(axis=1)
    tested = (earlier_years >= settings.backtest_years) & ~np.isnan(rates)
    if not tested.any():
        return None

    # If the noise was left in, σ holds it already, and counting defaults would add it a second time.
    cohorts = obligors[tested] if settings.remove_noise else np.full(tested.sum(), np.nan)
    quantile = _rate_quantile(settings.backtest_level, fit.mean[tested, 0], fit.volatility[tested, 0], cohorts)
    exceeded = rates[tested] > quantile * (1 + ROUNDING)
    tail_probability = 1 - settings.backtest_level
    return SeriesBacktest(
        years=tuple(years[tested].tolist()),
        realised=tuple(rates[tested].tolist()),
        quantile=tuple(quantile.tolist()),
        exceedances=tuple(years[tested][exceeded].tolist()),
        expected=float(tested.sum() * tail_probability),
        p_value=float(special.bdtrc(exceeded.sum() - 1, tested.sum(), tail_probability)),
    )


def _rate_quantile(level: float, mean: Floats, volatility: Floats, obligors: Floats) -> Floats:
    """Each year's quantile of the default rate, whose mean p is scaled by a gamma factor of shape α = 1/σ².

    Where the cohort's size n is known, the defaults are negative binomial (Bürgisser et al. 1999, remark after
    eq. 4), with the size α and the probability α / (α + n·p). Where it is NaN, the rate is gamma itself.
    """
    shape = 1 / np.maximum(volatility**2, SMALLEST_VARIANCE)
    quantile = np.asarray(mean * special.gammaincinv(shape, level) / shape)
    counted = ~np.isnan(obligors)
    if counted.any():
        # scipy.stats is slow to import, and only counts need it.
        from scipy import stats

        probability = shape / (shape + obligors * mean)
        quantile[counted] = stats.nbinom.ppf(level, shape[counted], probability[counted]) / obligors[counted]
    return quantile
