"""Moment estimators on series with gaps. Arrays are (samples ×) years × sectors, with NaN for a gap."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """By sample: each series' mean, its deviation over that mean, and their correlations.

    `usable` is false for a short, constant or all-zero series, and `paired` for a pair with too little
    overlap. Their entries are pooled from the others.
    """

    mean: Floats
    volatility: Floats
    correlation: Floats
    usable: Bools
    paired: Bools
    shrinkage: Floats


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 0 where the bottom is not positive."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0))


def _centred(values: Floats) -> tuple[Floats, Floats, Floats]:
    seen = 1.0 - np.isnan(values)
    mean = ratio(np.nansum(values, axis=-2), seen.sum(axis=-2))
    return np.nan_to_num(values - mean[..., None, :]), seen, mean


def autocorrelation(values: Floats) -> Floats:
    """At a lag of one year."""
    centred = _centred(values)[0]
    return ratio((centred[..., 1:, :] * centred[..., :-1, :]).sum(axis=-2), (centred**2).sum(axis=-2))


def pairwise_correlation(values: Floats) -> tuple[Floats, Floats]:
    """Pearson's correlation over the years that each pair shares, and their count: 0 if either is flat there."""
    centred, seen, mean = _centred(values)
    across = centred.swapaxes(-1, -2)
    overlap, sums = seen.swapaxes(-1, -2) @ seen, across @ seen
    products = across @ centred - ratio(sums * sums.swapaxes(-1, -2), overlap)
    squares = across**2 @ seen
    spread = squares - ratio(sums**2, overlap)
    spread[spread <= 1e-12 * squares + 1e-20 * mean[..., :, None] ** 2] = 0
    scale = np.sqrt(spread * spread.swapaxes(-1, -2))
    return np.clip(ratio(products, scale), -1, 1), overlap * (scale > 0)


def estimate_moments(
    rates: Floats,
    obligors: Floats | None = None,
    *,
    min_years: int = 5,
    shrinkage: float | str = 0.0,
    correct_autocorrelation: bool = False,
) -> Moments:
    """With `obligors`, binomial noise is taken out.

    Given its factor, a rate r among n obligors has a variance of which r(1 − r)/(n − 1) is an unbiased
    estimate. That noise is independent between sectors, so it leaves covariances alone, and correlations
    rise as variances fall.
    """
    centred, seen, mean = _centred(rates)
    years = seen.sum(axis=-2)
    observed = ratio((centred**2).sum(axis=-2), years - 1)
    usable = (years >= min_years) & (observed > 1e-20 * mean**2) & (mean > 0)
    variance = observed
    if obligors is not None:
        noise = np.nansum(rates * (1 - rates) / np.maximum(obligors - 1, 1), axis=-2)
        variance = np.maximum(observed - ratio(noise, years), 0)
    correlation, overlap = pairwise_correlation(rates)
    gain = np.sqrt(ratio(observed, variance))
    correlation = np.clip(correlation * gain[..., :, None] * gain[..., None, :], -1, 1)
    if correct_autocorrelation:
        # For an AR(1), the sample variance has the mean σ²·(1 − 2a / ((1 − a)·T)) to first order.
        persistence = np.clip(autocorrelation(rates), 0, 0.9)
        variance = variance / np.maximum(1 - ratio(2 * persistence / (1 - persistence), years), 0.5)
    volatility = ratio(np.sqrt(variance), mean)

    def pooled(values: Floats) -> Floats:
        return np.where(usable, values, ratio((values * usable).sum(axis=-1), usable.sum(axis=-1))[..., None])

    risky = usable & (variance > 0)
    diagonal = np.eye(rates.shape[-1], dtype=bool)
    paired = (overlap >= min_years) & risky[..., :, None] & risky[..., None, :] & ~diagonal
    target = ratio((correlation * paired).sum(axis=(-1, -2)), paired.sum(axis=(-1, -2)))[..., None, None]
    # With no pair to learn from, independence would flatter the book.
    target = np.where(paired.any(axis=(-1, -2), keepdims=True), target, 1.0)
    gap = (correlation - target) * paired
    if shrinkage == "auto":
        # Schäfer and Strimmer: the share of the correlations' spread that sampling error explains.
        error = ratio((1 - correlation**2) ** 2, overlap - 1) * paired
        weight = np.minimum(ratio(error.sum(axis=(-1, -2)), (gap**2).sum(axis=(-1, -2))), 1)
    else:
        weight = np.full(mean.shape[:-1], float(shrinkage))
    correlation = np.where(diagonal, 1.0, target + (1 - weight)[..., None, None] * gap)
    return Moments(np.where(mean > 0, mean, pooled(mean)), pooled(volatility), correlation, usable, paired, weight)


def block_resamples(years: int, draws: int, block: int | None, seed: int) -> np.ndarray:
    """Draws × years of row numbers: a circular block bootstrap, which keeps runs of bad years together."""
    block = min(block or round(years ** (1 / 3)), max(years // 2, 1))
    starts = np.random.default_rng(seed).integers(years, size=(draws, -(-years // block), 1))
    return ((starts + np.arange(block)) % years).reshape(draws, starts.shape[1] * block)[:, :years]
