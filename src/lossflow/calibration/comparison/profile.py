"""Each family at its maximum, and the t's likelihood as a function of its degrees of freedom."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from lossflow.calibration.comparison.families import Family
from lossflow.calibration.comparison.fitting import Fit, fit_from, fit_probit_normal
from lossflow.calibration.comparison.observations import Observations

# The degrees of freedom that may be tried, about √2 apart: no history tells closer ones apart. Every second one is
# tried first. The engines' t needs a finite variance to be of use, and beyond 1,000 it is as good as Gaussian.
DEGREES = (math.inf, 1000, 500, 280, 200, 140, 100, 70, 50, 35, 25, 18, 12, 9, 6, 4, 3)
# A gain in log-likelihood below this is within the error of the quadrature and the search.
NEGLIGIBLE_GAIN = 0.05


@dataclass(frozen=True)
class Profile:
    """The gamma's fit, and the t's by degrees of freedom, from the Gaussian down."""

    gamma: Fit
    by_df: dict[float, Fit]

    @property
    def highest(self) -> float:
        return max(fit.log_likelihood for fit in self.by_df.values())

    @property
    def df(self) -> float:
        """Those of the best fit, or infinity if it is no better than the Gaussian."""
        if self.by_df[math.inf].log_likelihood > self.highest - NEGLIGIBLE_GAIN:
            return math.inf
        return max(self.by_df, key=lambda df: self.by_df[df].log_likelihood)

    def interval(self, drop: float) -> tuple[float, float]:
        """The least and the most degrees of freedom whose log-likelihood is within `drop` of the highest."""
        floor = self.highest - drop
        tried = list(self.by_df)
        inside = [index for index, df in enumerate(tried) if self.by_df[df].log_likelihood >= floor]
        most = inside[0]
        least = inside[-1]
        low = tried[least] if least == len(tried) - 1 else self._crossing(tried[least], tried[least + 1], drop)
        high = tried[most] if most == 0 else self._crossing(tried[most], tried[most - 1], drop)
        return low, high

    def _crossing(self, inside: float, outside: float, drop: float) -> float:
        """The root of a drop is near linear in the shock's deviation, which goes as 1/√ν."""
        near, far = (math.sqrt(self.highest - self.by_df[df].log_likelihood) for df in (inside, outside))
        share = (math.sqrt(drop) - near) / (far - near)
        return float(((1 - share) / math.sqrt(inside) + share / math.sqrt(outside)) ** -2)


def fit_profile(data: Observations, drop: float) -> Profile:
    """Follows the t down until it lies `drop` below its best, and fills in about the best and the interval's ends.

    Each fit starts from its neighbour, so all share one local maximum. If another family finds a better one, the
    probit-normal is sought there too, lest it lose for its start alone.
    """
    profile = _from(data, fit_probit_normal(data), drop)
    gaussian = profile.by_df[math.inf]
    best = max(profile.gamma, *profile.by_df.values(), key=lambda fit: fit.log_likelihood)
    if best.log_likelihood < gaussian.log_likelihood + NEGLIGIBLE_GAIN:
        return profile
    again = fit_from(data, Family(), best)
    return _from(data, again, drop) if again.log_likelihood > gaussian.log_likelihood + NEGLIGIBLE_GAIN else profile


def _from(data: Observations, gaussian: Fit, drop: float) -> Profile:
    fits = {math.inf: gaussian}
    for larger, df in pairwise(DEGREES[::2]):
        fits[df] = fit_from(data, Family(df), fits[larger])
        if fits[df].log_likelihood < max(fit.log_likelihood for fit in fits.values()) - drop:
            break
    coarse = Profile(fit_from(data, Family(is_gamma=True), gaussian), dict(fits))
    for larger, smaller in pairwise(coarse.by_df):
        is_inside = [fits[df].log_likelihood >= coarse.highest - drop for df in (larger, smaller)]
        if is_inside[0] != is_inside[1] or (math.isfinite(coarse.df) and coarse.df in (larger, smaller)):
            between = DEGREES[DEGREES.index(larger) + 1]
            fits[between] = fit_from(data, Family(between), fits[larger])
    return Profile(coarse.gamma, dict(sorted(fits.items(), reverse=True)))
