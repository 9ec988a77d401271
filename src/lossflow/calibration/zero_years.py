"""The macro regression of a sector that has years without defaults. A rate of 0 has no probit for least squares.

Both methods keep the model of `from_macro`, in which the rate is Φ(a + b·x + ε) and ε has the deviation s. Given the
drivers x that is the one-factor Gaussian model, with the asset correlation s² / (1 + s²) and the mean rate Φ(t), at

    the threshold    t = (a + b·x) / √(1 + s²).

binomial
    With cohort sizes, each year's defaults are binomial at that rate: a probit with a random year effect, fitted by
    maximum likelihood.
fractional
    Without them, t maximises Σ r·ln Φ(t) + (1 − r)·ln Φ(−t) over the years' rates r: Papke and Wooldridge's fractional
    probit. It needs only that Φ(t) is the mean rate, so it holds for cohorts of any size. Then s gives the model the
    rates' own variance about that mean.

A censored regression would take a 0 for a very low underlying rate. Most come from small cohorts instead, and it then
overstates the mean rate and the variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, special

from lossflow.calibration.likelihood import Counts, probit_normal
from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats
from lossflow.models.formulas.latent import default_covariance

# The range of s: an asset correlation from 1e-6 to 0.9.
LEAST_DEVIATION = 1e-3
HIGHEST_DEVIATION = 3.0
# Each search starts here, at an asset correlation of 0.08. Near 0 the likelihood is too flat in ln s to start from.
FIRST_DEVIATION = 0.3
# A year's likelihood depends on t and ln s alone. Central differences of this step give both slopes to about 1e-8.
STEP = 1e-4
STENCIL = STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
SEARCH_OPTIONS = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 500}
# A fit without one year serves only the intervals, and is repeated for every year.
REFIT_OPTIONS = {"ftol": 1e-8, "gtol": 1e-2, "maxiter": 500}
# A search that stops where the log-likelihood has a slope above this for each year has not found the maximum.
LARGEST_FINAL_SLOPE = 1e-2


@dataclass(frozen=True, eq=False)
class ZeroYearsFit:
    """One sector's regression.

    Attributes
    ----------
    coefficients : (samples, 1 + drivers) array
        a, then b.
    deviation : (samples,) array
        s. As in least squares, the variance is raised by years / (years − coefficients fitted).
    residuals : (years,) array
        Binomial: the mean of each year's ε, given its defaults. Fractional: each rate less its mean.
    reliability : float
        The share of the variance of ε that the binomial residuals keep.
    relative_spread : float
        The fractional residuals' deviation over the mean rate. They are as skewed as a lognormal with that ratio.
    """

    method: Literal["binomial", "fractional"]
    coefficients: Floats
    deviation: Floats
    residuals: Floats
    reliability: float = 1.0
    relative_spread: float = 0.0


def fit_with_zero_years(
    design: Floats, rates: Floats, obligors: Floats | None, uses: Floats, given_slopes: Floats | None = None
) -> ZeroYearsFit:
    """Fit one sector on its own years.

    A resample may hold too few years with defaults to have a maximum. So resamples are not fitted again. Each year's
    influence on the estimates is found by leaving it out, and a resample adds it as often as it holds that year.

    Parameters
    ----------
    design : (years, 1 + drivers) array
        Ones, then the drivers less their means.
    rates, obligors : (years,) arrays
        Without gaps. `obligors` chooses the binomial method, and None the fractional one.
    uses : (samples, years) array
        How often each sample holds each year. Sample 0 is the data itself.
    given_slopes : (samples, drivers) array, optional
        Those of the threshold t. If given, only its intercept and s are fitted.
    """
    years = len(rates)
    offset = np.zeros(years) if given_slopes is None else design[:, 1:] @ given_slopes[0]
    free_design = design if given_slopes is None else design[:, :1]
    # On orthogonal columns of one size, the search need not mind the drivers' units.
    orthonormal, triangle = np.linalg.qr(free_design / math.sqrt(years))
    sector = _Sector(rates, obligors, orthonormal * math.sqrt(years), offset)
    best = sector.fitted(np.ones(years), triangle[:, 0] * special.ndtri(rates.mean()), SEARCH_OPTIONS)

    estimates = np.tile(best, (len(uses), 1))
    if len(uses) > 1:
        estimates += (uses - 1) @ sector.influences(best)
    of_threshold = np.linalg.solve(triangle, estimates[:, :-1].T).T
    if given_slopes is not None:
        of_threshold = np.hstack([of_threshold, given_slopes])
    deviation = np.minimum(np.abs(estimates[:, -1]), HIGHEST_DEVIATION)
    threshold = sector.threshold(best[:-1])

    if obligors is None:
        mean_rate = special.ndtr(threshold)
        residuals = rates - mean_rate
        spread = math.sqrt((residuals**2).sum() / (mean_rate**2).sum())
        coefficients = of_threshold * np.sqrt(1 + deviation**2)[:, None]
        return ZeroYearsFit("fractional", coefficients, deviation, residuals, relative_spread=spread)
    # Tweedie's formula: the mean of ε given the data is s² times the log-likelihood's slope in a.
    variance = best[-1] ** 2
    residuals = variance * sector.by_year(threshold, math.log(best[-1]))[1] / math.sqrt(1 + variance)
    deviation *= math.sqrt(sector.variance_correction)
    coefficients = of_threshold * np.sqrt(1 + deviation**2)[:, None]
    reliability = min(float((residuals**2).mean() / variance), 1.0)
    return ZeroYearsFit("binomial", coefficients, deviation, residuals, reliability=reliability)


@dataclass(frozen=True, eq=False)
class _Sector:
    """A sector's years. Its thresholds are offset + columns·coefficients. Estimates are the coefficients, then s."""

    rates: Floats
    obligors: Floats | None
    columns: Floats
    offset: Floats

    @property
    def variance_correction(self) -> float:
        years, coefficients = self.columns.shape
        return float(years / (years - coefficients))

    def threshold(self, coefficients: Floats) -> Floats:
        return self.offset + self.columns @ coefficients

    def fitted(self, weights: Floats, start: Floats, options: Mapping[str, float]) -> Floats:
        """The estimates from the years that have a weight, searched from the coefficients `start`."""
        point = self._maximum(weights, np.append(start, math.log(FIRST_DEVIATION)), options)
        coefficients = point[:-1]
        if self.obligors is None:
            return np.append(coefficients, self._matching_deviation(weights, self.threshold(coefficients)))
        return np.append(coefficients, math.exp(point[-1]))

    def influences(self, best: Floats) -> Floats:
        """The jackknife's: how much each year adds to each estimate, as years × estimates."""
        # Without its only year of defaults a sector has no fit, so that year's influence is unknown and counts as 0.
        without_year = np.array(
            [
                self.fitted(kept, best[:-1], REFIT_OPTIONS) if kept @ self.rates else best
                for kept in 1 - np.eye(len(self.rates))
            ]
        )
        return np.asarray(without_year.mean(axis=0) - without_year)

    def by_year(self, threshold: Floats, log_deviation: float) -> tuple[Floats, Floats, Floats]:
        """Each year's log-likelihood less a constant, its slope in t, and its slope in ln s."""
        thresholds = threshold + STENCIL[:, :1]
        if self.obligors is None:
            # Over the mean rate it has the size of a likelihood, which the search's tolerances assume. It has no s.
            bernoulli = self.rates * special.log_ndtr(thresholds) + (1 - self.rates) * special.log_ndtr(-thresholds)
            values = bernoulli / self.rates.mean()
        else:
            counts = Counts(defaults=self.rates * self.obligors, obligors=self.obligors)
            values = probit_normal(counts, thresholds, np.exp(log_deviation + STENCIL[:, 1:]))
        centre, higher, lower, wider, narrower = values
        return centre, (higher - lower) / (2 * STEP), (wider - narrower) / (2 * STEP)

    def _maximum(self, weights: Floats, start: Floats, options: Mapping[str, float]) -> Floats:
        """Over points that are the coefficients, then ln s."""
        # Taking this off each year keeps the sum small, however large the cohorts are.
        at_start = self.by_year(self.threshold(start[:-1]), start[-1])[0]

        def loss(point: Floats) -> tuple[float, Floats]:
            log_likelihood, by_threshold, by_log_deviation = self.by_year(self.threshold(point[:-1]), point[-1])
            gradient = np.append((weights * by_threshold) @ self.columns, weights @ by_log_deviation)
            return -float(weights @ (log_likelihood - at_start)), -gradient

        bounds = [*[(None, None)] * self.columns.shape[1], (math.log(LEAST_DEVIATION), math.log(HIGHEST_DEVIATION))]
        fit = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        # The search also reports a failure when only rounding stops it, at the maximum.
        if not (fit.success or np.abs(fit.jac[:-1]).max() < LARGEST_FINAL_SLOPE * len(weights)):
            raise NumericalError("A macro regression's likelihood has no clear maximum. Use fewer drivers.")
        return np.asarray(fit.x)

    def _matching_deviation(self, weights: Floats, threshold: Floats) -> float:
        """The s at which Σ Var(rate | drivers) is the corrected sum of squared residuals, or the end of its range.

        A rate's variance is the covariance of two defaults: Φ₂(t, t; s² / (1 + s²)) − Φ(t)².
        """
        mean_rate = special.ndtr(threshold)
        observed = weights @ (self.rates - mean_rate) ** 2 * self.variance_correction

        def excess(deviation: float) -> float:
            asset_correlation = deviation**2 / (1 + deviation**2)
            return float(weights @ default_covariance(mean_rate, mean_rate, asset_correlation) - observed)

        if excess(LEAST_DEVIATION) >= 0:
            return LEAST_DEVIATION
        if excess(HIGHEST_DEVIATION) <= 0:
            return HIGHEST_DEVIATION
        return float(optimize.brentq(excess, LEAST_DEVIATION, HIGHEST_DEVIATION))
