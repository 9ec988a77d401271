"""Losses at default that are gamma distributed about each obligor's exposure: ν_A·Λ_A in Kurth et al., eq. 7.

The paper keeps Λ_A in UL and leaves it out of the distribution. Putting it in is lossflow's own method. On a
logarithmic grid a product is a convolution, so the cost does not grow with the number of obligors.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from lossflow.models.analytic.grid import convolve
from lossflow.models.core.arrays import Floats, deposit, split_between
from lossflow.models.formulas.severity import SeverityFactor

# Neighbouring sizes differ by this share. Splitting a size between them keeps its mean, and adds at most
# LOG_STEP² / 4 to its relative variance.
LOG_STEP = 4e-4
# Each distinct variance of Λ_A costs a convolution. Beyond this many, obligors are mixed from two neighbours.
MOST_VARIANCES = 24
# Variances that agree to this many decimals differ by rounding alone, and share a convolution.
VARIANCE_DECIMALS = 12
# A gamma's shape is 1 / variance, so a variance that was rounded to 0 needs a floor.
SMALLEST_VARIANCE = 1e-12
# A logarithmic grid cannot reach 0. Draws below this share of the mean are split between that point and no loss.
LOWEST_RATIO = 1e-4
# The grid ends at the quantile with this normal score, which leaves out a probability of 3e-14.
HIGHEST_NORMAL_SCORE = 7.5
# What an FFT returns below this share of its largest value is rounding, and may be negative.
FFT_NOISE = 1e-14
# Keeps a size of 0 from dividing by zero.
SMALLEST_SIZE = 1e-300


class RandomSizes:
    """The sizes that some obligors' defaults can have, and the passage between obligors and sizes.

    Parameters
    ----------
    mean, variance : array (obligors,)
        Those of each obligor's loss at default. At least one variance is positive.

    Attributes
    ----------
    sizes : array (sizes,)
        First the exact size of each obligor without variance, then a logarithmic grid for all the others.
    """

    def __init__(self, mean: Floats, variance: Floats) -> None:
        self._is_random = variance > 0
        fixed_sizes = mean[~self._is_random]
        self._fixed_count = len(fixed_sizes)
        exposure = mean[self._is_random]

        relative_variance = np.round(variance[self._is_random] / exposure**2, VARIANCE_DECIMALS)
        variances = _representative_variances(relative_variance)
        ratios = _ratio_grid(variances[-1])
        self._mixing_weights = _mixing_weights(variances, relative_variance)
        self._gammas = [_gamma_on_grid(float(each), float(variances[-1])) for each in variances]

        exposure_points = int(np.log(exposure.max() / exposure.min()) / LOG_STEP) + 2
        self._exposure_grid = exposure.min() * np.exp(LOG_STEP * np.arange(exposure_points))
        self._lower, self._upper_share = split_between(self._exposure_grid, exposure)

        product_points = exposure_points + len(ratios) - 1
        products = self._exposure_grid[0] * ratios[0] * np.exp(LOG_STEP * np.arange(product_points))
        self.sizes = np.concatenate([fixed_sizes, products])

    def intensities(self, intensity: Floats) -> Floats:
        """The expected number of defaults of each size, from that of each obligor."""
        random_sizes = self.sizes[self._fixed_count :]
        expected_loss = np.zeros(len(random_sizes))
        for weight, gamma in zip(self._mixing_weights, self._gammas, strict=True):
            by_obligor = intensity[self._is_random] * weight
            by_exposure = deposit(self._lower, self._upper_share, by_obligor, len(self._exposure_grid))
            # Convolving expected losses, not counts, keeps the FFT's rounding off the largest sizes.
            expected_loss += convolve(by_exposure * self._exposure_grid, gamma)
        expected_loss[expected_loss < FFT_NOISE * expected_loss.max()] = 0
        return np.concatenate([intensity[~self._is_random], expected_loss / random_sizes])

    def mean_of(self, values: Floats) -> Floats:
        """E[f(size)] for each obligor, from f at each size. It retraces `intensities`, so that parts add up."""
        per_unit_loss = (values / self.sizes.clip(SMALLEST_SIZE))[self._fixed_count :]
        random_means = np.zeros(len(self._lower))
        for weight, gamma in zip(self._mixing_weights, self._gammas, strict=True):
            # Convolving with the reversed gamma averages over the sizes that each exposure can become.
            averaged = convolve(per_unit_loss, gamma[::-1])[len(gamma) - 1 : len(per_unit_loss)]
            by_exposure = self._exposure_grid * averaged
            from_below = by_exposure[self._lower] * (1 - self._upper_share)
            from_above = by_exposure[self._lower + 1] * self._upper_share
            random_means += weight * (from_below + from_above)
        means = np.empty(len(self._is_random))
        means[self._is_random] = random_means
        means[~self._is_random] = values[: self._fixed_count]
        return means


def _representative_variances(relative_variance: Floats) -> Floats:
    """The distinct variances in ascending order or, if there are too many, ones equally spaced in volatility."""
    distinct = np.unique(relative_variance)
    if len(distinct) <= MOST_VARIANCES:
        return distinct
    volatilities: Floats = np.linspace(np.sqrt(distinct[0]), np.sqrt(distinct[-1]), MOST_VARIANCES)
    return volatilities**2


def _mixing_weights(variances: Floats, relative_variance: Floats) -> list[Floats]:
    """For each of `variances`, every obligor's weight on it. The two nearest are mixed to keep its own variance."""
    # The extra node gives the highest variance an upper neighbour, which takes no weight.
    nodes = np.append(variances, variances[-1] + 1)
    lower, upper_share = split_between(nodes, np.clip(relative_variance, variances[0], variances[-1]))
    weights = []
    for index in range(len(variances)):
        as_lower_neighbour = np.where(lower == index, 1 - upper_share, 0)
        as_upper_neighbour = np.where(lower == index - 1, upper_share, 0)
        weights.append(as_lower_neighbour + as_upper_neighbour)
    return weights


def _unit_gamma(variance: float) -> SeverityFactor:
    return SeverityFactor(max(variance, SMALLEST_VARIANCE), "gamma")


def _ratio_grid(highest_variance: float) -> Floats:
    """Logarithmically spaced values of Λ_A that cover the widest gamma."""
    highest_ratio = float(_unit_gamma(highest_variance).from_normal(np.array(HIGHEST_NORMAL_SCORE)))
    first_step = int(np.log(LOWEST_RATIO) / LOG_STEP)
    end_step = np.log(highest_ratio) / LOG_STEP + 2
    return np.asarray(np.exp(LOG_STEP * np.arange(first_step, end_step)))


@lru_cache(maxsize=4 * MOST_VARIANCES)
def _gamma_on_grid(variance: float, highest_variance: float) -> Floats:
    """A gamma of mean 1 on the points of `_ratio_grid`, as each point's share of that mean.

    The probability between two points is split between them so that it keeps its mean. Deals and comparisons ask
    for the same gammas many times, and each takes 0.3 MB.
    """
    ratios = _ratio_grid(highest_variance)
    gamma = _unit_gamma(variance)
    edges = np.append(0, ratios)
    interval_mass = np.diff(gamma.partial_moment(edges, 0))
    interval_moment = np.diff(gamma.partial_moment(edges, 1))
    to_upper_edge = np.clip((interval_moment - edges[:-1] * interval_mass) / np.diff(edges), 0, interval_mass)
    to_lower_edge = interval_mass - to_upper_edge
    probability = to_upper_edge + np.append(to_lower_edge[1:], 0)
    share_of_mean = probability * ratios
    return np.asarray(share_of_mean / share_of_mean.sum())
