"""From the histories of many factors to the posterior of one weighted sum of them.

A book reaches the matched-gamma engine through the deviation of Σ EL_k·γ_k (Bürgisser et al. 1999, eq. 13). That sum
has a history of its own, the book's index. Its posterior holds the doubt about every σ and every correlation at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lossflow.calibration.matrices import ratio
from lossflow.calibration.posterior import Doubt, Posterior, posterior
from lossflow.models.core.arrays import Floats
from lossflow.models.core.resamples import FactorHistory

# A year counts if the series seen in it have this share of the weight that they have in the fullest years. With
# less, small sectors with long histories would vouch for a large one with a short history.
LEAST_COVER = 2 / 3
# So many years count in any case, if there are as many.
FULLEST_YEARS = 5
# Draws are taken relative to an estimate that is first held between these two of their quantiles. An estimate of
# nearly 0, which noise can give, would otherwise multiply them without bound.
CENTRAL_RANGE = (0.1, 0.9)


@dataclass(frozen=True, eq=False)
class Deviation:
    """Equally likely standard deviations of a weighted sum of factors, in the unit of its weights.

    `stated_share` and `borrowed_share` are the shares of the weight on factors whose volatility an expert stated, and
    on those that have no usable history of their own.
    """

    draws: Floats
    doubt: Doubt | None = None
    stated_share: float = 0.0
    borrowed_share: float = 0.0


def index_posterior(history: FactorHistory, weights: Floats) -> Posterior:
    """That of the factors' mean by `weights`, which add up to 1 and lie on usable series only.

    A regression on macro drivers can know of years that the history lacks, or fit it badly. So half of the draws
    are then moved from the history's own estimate to the regression's.
    """
    index, noise = _index(history, weights)
    found = posterior(index, noise, history.seed)
    if not history.from_drivers:
        return found
    own_estimate = math.sqrt(max(np.nanvar(index, ddof=1) / np.nanmean(index) ** 2 - noise, 0))
    modelled = math.sqrt(_variance(history.covariance, weights))
    moved = modelled * _relative(found.volatility, own_estimate)
    return replace(found, volatility=np.sort(np.concatenate([found.volatility[::2], moved[1::2]])))


def deviation(history: FactorHistory, loss: Floats, covariance: Floats) -> Deviation:
    """The posterior of √(lossᵀ·C·loss), where the calibration gives C as `covariance`.

    Stated volatilities and correlations stay as they are. Factors without a usable history move in proportion to
    the others in the book, or to all that have one if the book holds none.
    """
    total = float(loss.sum())
    stated = loss * history.stated
    free = loss - stated
    measured = free * history.usable
    stated_variance = _variance(covariance, stated)
    if not free.any() or not history.usable.any():
        return Deviation(np.array([math.sqrt(stated_variance)]), stated_share=float(stated.any()))

    weights = measured if measured.any() else history.usable.astype(np.float64)
    weights = weights / weights.sum()
    found = index_posterior(history, weights)
    relative = _relative(found.volatility, math.sqrt(_variance(history.covariance, weights)))
    # What borrowed volatilities and stated correlations add to the variance that the index shows.
    unseen_variance = _variance(covariance, free) - _variance(history.covariance, measured)
    with_stated = float(np.einsum("k,kl,l->", free, covariance, stated))
    variance = (
        (measured.sum() * found.volatility) ** 2
        + unseen_variance * relative**2
        + 2 * with_stated * relative
        + stated_variance
    )
    return Deviation(
        np.sqrt(np.maximum(variance, 0)),
        found.doubt,
        stated_share=float(stated.sum()) / total,
        borrowed_share=float((free - measured).sum()) / total,
    )


def _index(history: FactorHistory, weights: Floats) -> tuple[Floats, float]:
    """The yearly index, and the variance that noise adds to it.

    A year in which some series are missing has the deviation of those that are seen, scaled to the variance of the
    whole. Sharing their weight out among the others would overstate it, since fewer series diversify less.
    """
    held = np.flatnonzero(weights)
    weights = weights[held]
    factors = history.factors[:, held]
    noise = history.noise[held]
    seen = weights * ~np.isnan(factors)
    noisy_covariance = history.covariance[np.ix_(held, held)] + np.diag(noise)
    seen_variance = np.einsum("tk,kl,tl->t", seen, noisy_covariance, seen)
    cover = seen.sum(axis=1)
    scale = np.sqrt(ratio(np.array(_variance(noisy_covariance, weights)), seen_variance))
    # Series that hedge each other exactly leave no variance to scale by.
    scale = np.where((seen > 0).all(axis=1) | (scale == 0), 1.0, scale)
    deviations = scale * np.nansum(weights * (factors - 1), axis=1)
    counts = cover >= LEAST_COVER * np.sort(cover[cover > 0])[-FULLEST_YEARS:][0]
    return np.where(counts, 1 + deviations - deviations[counts].mean(), np.nan), float((weights**2 * noise).sum())


def _variance(covariance: Floats, weights: Floats) -> float:
    return max(float(np.einsum("k,kl,l->", weights, covariance, weights)), 0.0)


def _relative(ascending_draws: Floats, estimate: float) -> Floats:
    lowest, highest = (ascending_draws[int(share * len(ascending_draws))] for share in CENTRAL_RANGE)
    return np.asarray(ascending_draws / min(max(estimate, lowest), highest))
