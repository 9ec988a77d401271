"""Moment estimators on series with gaps. Arrays are (samples ×) years × series, with NaN for a gap.

Bürgisser et al. (1999, before eq. 4) define a factor as the default rate over its mean. So its volatility σ is the
rates' standard deviation over their mean, and two factors' correlation is that of their rates. The paper gives no
estimator: the treatment of gaps, noise and persistence is lossflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lossflow.calibration.matrices import on_diagonal, ratio, transposed, with_unit_diagonal
from lossflow.models.core.arrays import Bools, Floats

YEAR_AXIS = -2
MATRIX_AXES = (-1, -2)
# Rounding leaves a constant series some variance. Below this share of the squared mean, it counts as none.
CONSTANT_VARIANCE = 1e-20
# A difference of two sums of squares keeps their rounding errors. Below this share of them, it counts as 0.
CANCELLED_SQUARES = 1e-12
# The correction for persistence holds to first order only, and has no bound as the autocorrelation nears 1.
# These two choices limit it, so that it at most doubles a variance.
HIGHEST_AUTOCORRELATION = 0.9
SMALLEST_SHARE_OBSERVED = 0.5


@dataclass(frozen=True, eq=False)
class Moments:
    """The estimates from each sample.

    Attributes
    ----------
    mean, volatility : (samples, series) arrays
        Each series' mean, and its standard deviation over that mean.
    correlation : (samples, series, series) array
    usable : (samples, series) array
        False for a short, constant or all-zero series. It takes the usable series' mean volatility, and their
        mean rate too if its own is 0. With no usable series, what it takes is 0.
    paired : (samples, series, series) array
        False for a pair without a correlation of its own. It takes the other pairs' mean.
    shrinkage : (samples,) array
        The weight that drew the correlations to their mean.
    """

    mean: Floats
    volatility: Floats
    correlation: Floats
    usable: Bools
    paired: Bools
    shrinkage: Floats


class Centred(NamedTuple):
    """Series less their means. In a gap, `deviations` and `present` are 0; elsewhere `present` is 1."""

    deviations: Floats
    present: Floats
    mean: Floats


class PairwiseCorrelation(NamedTuple):
    """Both are 0 for a pair of which either series is constant over the years that they share."""

    correlation: Floats
    shared_years: Floats


class ShrunkCorrelation(NamedTuple):
    correlation: Floats
    weight: Floats


def estimate_moments(
    rates: Floats,
    obligors: Floats | None = None,
    *,
    min_years: int = 5,
    shrinkage: float | Literal["auto"] = 0.0,
    correct_autocorrelation: bool = False,
) -> Moments:
    """σ = s / r̄ from each series' mean r̄ and sample variance s², and Pearson's correlations.

    Parameters
    ----------
    rates : (samples, years, series) array
        Yearly default rates or LGDs, as fractions.
    obligors : array that broadcasts to `rates`, optional
        Cohort sizes. Where they are not NaN, binomial noise is taken out.
    min_years : int
        The fewest years of a usable series, and the fewest that a pair must share.
    shrinkage : float or "auto"
        The weight, from 0 to 1, that draws correlations to their mean.
    correct_autocorrelation : bool
        Whether to undo the low bias that persistence gives a variance.
    """
    deviations, present, mean = _centred(rates)
    years = present.sum(axis=YEAR_AXIS)
    sample_variance = ratio((deviations**2).sum(axis=YEAR_AXIS), years - 1)
    usable = (years >= min_years) & (sample_variance > CONSTANT_VARIANCE * mean**2) & (mean > 0)

    variance = sample_variance
    if obligors is not None:
        variance = np.maximum(sample_variance - binomial_noise(rates, obligors, years), 0)
    correlation, shared_years = pairwise_correlation(rates)
    correlation = _correlation_without_noise(correlation, sample_variance, variance)
    if correct_autocorrelation:
        variance = variance / _share_of_variance_observed(rates, years)
    volatility = ratio(np.sqrt(variance), mean)

    varies = usable & (variance > 0)
    both_vary = varies[..., :, None] & varies[..., None, :]
    paired = (shared_years >= min_years) & both_vary & ~on_diagonal(rates.shape[-1])
    shrunk = _shrunk(correlation, shared_years, paired, shrinkage)
    return Moments(
        mean=np.where(mean > 0, mean, _pooled(mean, usable)),
        volatility=_pooled(volatility, usable),
        correlation=shrunk.correlation,
        usable=usable,
        paired=paired,
        shrinkage=shrunk.weight,
    )


def autocorrelation(values: Floats) -> Floats:
    """At a lag of one year: Σ d_t·d_(t−1) / Σ d_t², for the deviations d from the mean, which are 0 in a gap."""
    deviations = _centred(values).deviations
    lagged_products = deviations[..., 1:, :] * deviations[..., :-1, :]
    return ratio(lagged_products.sum(axis=YEAR_AXIS), (deviations**2).sum(axis=YEAR_AXIS))


def pairwise_correlation(values: Floats) -> PairwiseCorrelation:
    """Pearson's correlation of each pair, over the n years that it shares.

    Cor(x, y) = S_xy / √(S_xx·S_yy), where S_xy = Σxy − Σx·Σy / n. Matrix products give the sums of all pairs at
    once: entry (k, l) sums series k over the years in which series l is present.
    """
    deviations, present, mean = _centred(values)
    by_series = transposed(deviations)
    shared_years = transposed(present) @ present
    sums = by_series @ present
    squares = by_series**2 @ present
    centred_products = by_series @ deviations - ratio(sums * transposed(sums), shared_years)
    centred_squares = squares - ratio(sums**2, shared_years)
    rounding_error = CANCELLED_SQUARES * squares + CONSTANT_VARIANCE * mean[..., :, None] ** 2
    centred_squares[centred_squares <= rounding_error] = 0
    scale = np.sqrt(centred_squares * transposed(centred_squares))
    return PairwiseCorrelation(np.clip(ratio(centred_products, scale), -1, 1), shared_years * (scale > 0))


def mean_correlation(correlation: Floats, paired: Bools) -> Floats:
    """The mean over the pairs marked in `paired`, with the shape (samples, 1, 1).

    With no pair to learn from it is 1, because independence would flatter the book.
    """
    total = (correlation * paired).sum(axis=MATRIX_AXES, keepdims=True)
    pairs = paired.sum(axis=MATRIX_AXES, keepdims=True)
    return np.where(pairs > 0, ratio(total, pairs), 1.0)


def _centred(values: Floats) -> Centred:
    present = 1.0 - np.isnan(values)
    mean = ratio(np.nansum(values, axis=YEAR_AXIS), present.sum(axis=YEAR_AXIS))
    return Centred(np.nan_to_num(values - mean[..., None, :]), present, mean)


def binomial_noise(rates: Floats, obligors: Floats, years: Floats) -> Floats:
    """The part of the rates' variance that finite cohorts cause: the mean of r(1 − r)/(n − 1) over the years.

    Given its factor, a rate r among n obligors has a variance of which that is an unbiased estimate. A year of
    unknown n adds nothing.
    """
    yearly_noise = rates * (1 - rates) / np.maximum(obligors - 1, 1)
    return ratio(np.nansum(yearly_noise, axis=YEAR_AXIS), years)


def _correlation_without_noise(correlation: Floats, noisy_variance: Floats, variance: Floats) -> Floats:
    """Noise is independent between sectors, so it leaves covariances alone, and correlations rise as variances fall."""
    gain = np.sqrt(ratio(noisy_variance, variance))
    return np.clip(correlation * gain[..., :, None] * gain[..., None, :], -1, 1)


def _share_of_variance_observed(rates: Floats, years: Floats) -> Floats:
    """The mean sample variance over the true one, for T years of an AR(1) with the autocorrelation a.

    To first order in 1/T it is 1 − 2a / ((1 − a)·T). A negative a counts as 0, so that no variance is lowered.
    """
    persistence = np.clip(autocorrelation(rates), 0, HIGHEST_AUTOCORRELATION)
    share_missed = ratio(2 * persistence / (1 - persistence), years)
    return np.maximum(1 - share_missed, SMALLEST_SHARE_OBSERVED)


def _shrunk(
    correlation: Floats, shared_years: Floats, paired: Bools, shrinkage: float | Literal["auto"]
) -> ShrunkCorrelation:
    """c̄ + (1 − w)·(c − c̄) for each correlation c, with their mean c̄ and the weight w. An unpaired entry is c̄.

    "auto" follows Schäfer and Strimmer: w = Σ Var(c) / Σ (c − c̄)², the share of the correlations' spread that
    sampling error explains. Var(c) is taken as (1 − c²)² / (n − 1), as for n years of normal variables.
    """
    target = mean_correlation(correlation, paired)
    distance = (correlation - target) * paired
    if shrinkage == "auto":
        sampling_variance = ratio((1 - correlation**2) ** 2, shared_years - 1) * paired
        explained = ratio(sampling_variance.sum(axis=MATRIX_AXES), (distance**2).sum(axis=MATRIX_AXES))
        weight = np.minimum(explained, 1)
    else:
        weight = np.full(correlation.shape[:-2], float(shrinkage))
    return ShrunkCorrelation(with_unit_diagonal(target + (1 - weight)[..., None, None] * distance), weight)


def _pooled(values: Floats, usable: Bools) -> Floats:
    """Each usable series' own value, and for the others the mean of those."""
    mean_of_usable = ratio((values * usable).sum(axis=-1), usable.sum(axis=-1))
    return np.where(usable, values, mean_of_usable[..., None])
