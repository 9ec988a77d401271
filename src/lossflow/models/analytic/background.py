"""Independent gamma factors with non-negative loadings, fitted to a sector covariance matrix.

The 1997 model needs independent factors, and Kurth et al. (section 4) note how hard it is to get them from
correlated sectors. This fit is lossflow's own. It has three steps:

1. Fit the correlations with a few common factors.
2. Choose each common factor's variance, which the covariance leaves free.
3. Give each sector a factor of its own for the rest of its variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import to_correlation

# Each common factor costs a transform on every grid. Factors are added up to this number, until the root mean square
# error of the correlations is CLOSE_ENOUGH, or until one more leaves over STALLED_MISFIT of the squared error.
MOST_COMMON_FACTORS = 8
CLOSE_ENOUGH = 0.005
STALLED_MISFIT = 0.98
# Tighter than the optimiser's defaults, so that a matrix with an exact fit gets it. The iterations bound the time.
OPTIMISER_OPTIONS = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 300}
# A factor with no higher correlation than this to any sector is a remnant of the optimiser, and is dropped.
NEGLIGIBLE_CORRELATION = 1e-6
# A sector gets no factor of its own for less than this share of its variance, which is rounding.
NEGLIGIBLE_VARIANCE_SHARE = 1e-9
# The sectors that hold this share of EL × volatility keep their fitted correlations. A higher share would trim
# fewer sectors, and let a few small ones fatten the tail of all.
EXACTLY_FITTED_RISK = 0.95
# Keeps a sector without volatility from dividing 0 by 0.
SMALLEST_VARIANCE = 1e-300


@dataclass(frozen=True, eq=False)
class GammaFactors:
    """γ_k = Σ_f loadings[k, f]·S_f + the remainder to 1, with independent gamma S_f of mean 1.

    `loadings` is sectors × factors, and `variance` holds that of each S_f.
    """

    loadings: Floats
    variance: Floats

    @property
    def covariance(self) -> Floats:
        """The covariance of the γ_k, as sectors × sectors."""
        return (self.loadings * self.variance) @ self.loadings.T


def fit_gamma_factors(covariance: Floats, sector_loss: Floats) -> GammaFactors:
    """Common factors carry the correlations, and one factor for each sector the rest of its variance.

    Parameters
    ----------
    covariance : array (sectors, sectors)
        The covariance of the sectors' default factors. Negative entries cannot be fitted.
    sector_loss : array (sectors,)
        Each sector's expected loss. The correlations of a sector without any are not fitted.
    """
    volatility = np.sqrt(np.diag(covariance))
    at_risk = np.flatnonzero((volatility > 0) & (sector_loss > 0))
    factor_correlation = _fit_correlations(to_correlation(covariance)[np.ix_(at_risk, at_risk)])
    volatility_by_factor = np.zeros((len(volatility), factor_correlation.shape[1]))
    volatility_by_factor[at_risk] = factor_correlation * volatility[at_risk, None]
    common = _common_factors(volatility_by_factor, volatility, sector_loss)
    return _with_own_factors(common, volatility)


def _fit_correlations(target: Floats) -> Floats:
    """The fewest non-negative columns B whose B·Bᵀ is near `target` off the diagonal.

    B[k, f] is the correlation of sector k with factor f. After each new column, all are fitted again.
    """
    from scipy.optimize import minimize  # slow to import, and most commands do not need it

    sectors = len(target)
    off_diagonal = 1 - np.eye(sectors)

    def misfit_and_gradient(flattened: Floats) -> tuple[float, Floats]:
        columns = flattened.reshape(sectors, -1)
        residual = columns @ columns.T - target
        # On the diagonal only an excess counts, since the sector's own factor fills a shortfall.
        residual = residual * off_diagonal + np.diag(np.maximum(np.diag(residual), 0))
        return float((residual**2).sum()), (4 * residual @ columns).ravel()

    best = np.zeros((sectors, 0))
    misfit = float(((target * off_diagonal) ** 2).sum())
    acceptable_misfit = CLOSE_ENOUGH**2 * sectors * (sectors - 1)
    while best.shape[1] < MOST_COMMON_FACTORS and misfit > acceptable_misfit:
        unexplained = (target - best @ best.T) * off_diagonal
        start = np.column_stack([best, _starting_column(unexplained)]).ravel()
        bounds = [(0, 1)] * len(start)
        fit = minimize(
            misfit_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=OPTIMISER_OPTIONS
        )
        if fit.fun > STALLED_MISFIT * misfit:
            break
        best = fit.x.reshape(sectors, -1)
        misfit = float(fit.fun)
    # The common factors may not explain more than all of a sector's variance.
    best = best / np.maximum(np.linalg.norm(best, axis=1), 1)[:, None]
    is_used = best.max(axis=0, initial=0) > NEGLIGIBLE_CORRELATION
    return np.asarray(best[:, is_used])


def _starting_column(unexplained: Floats) -> Floats:
    """The leading principal component of what is left to fit, cut to its entries of the weightier sign."""
    eigenvalues, eigenvectors = np.linalg.eigh(unexplained)
    component = eigenvectors[:, -1] * np.sqrt(max(eigenvalues[-1], 0))
    positive: Floats = np.maximum(component, 0)
    negative: Floats = np.maximum(-component, 0)
    return negative if negative @ negative > positive @ positive else positive


def _common_factors(volatility_by_factor: Floats, volatility: Floats, sector_loss: Floats) -> GammaFactors:
    """Split each column of v_kf = loading × the factor's deviation into loadings and a variance.

    The covariance leaves this free, and it decides the tail. Factor f adds to sector k a gamma of scale
    v_kf·deviation_f, and gammas of one scale add up to a gamma. So the deviation is the least-squares fit of those
    scales to σ_k², the scale of the sector's own gamma, weighted by expected loss:

        1 / deviation_f = Σ_k EL_k·v_kf² / Σ_k EL_k·σ_k²·v_kf.

    A sector's loadings must leave room for its own factor. Where they do not, all deviations are widened, which
    lowers the loadings. The few sectors that would force a still fatter tail on all others are trimmed instead.
    """
    if volatility_by_factor.shape[1] == 0:
        return GammaFactors(volatility_by_factor, np.zeros(0))
    variance_by_factor = volatility_by_factor**2
    inverse_deviation = (sector_loss @ variance_by_factor) / ((sector_loss * volatility**2) @ volatility_by_factor)

    # At one scale, a sector's loadings add up to the common share of its variance. They may go halfway on to 1.
    common_share = variance_by_factor.sum(axis=1) / np.maximum(volatility**2, SMALLEST_VARIANCE)
    allowed_loading = (1 + common_share) / 2
    widening_needed = volatility_by_factor @ inverse_deviation / allowed_loading
    widening = max(_weighted_quantile(widening_needed, sector_loss * volatility, EXACTLY_FITTED_RISK), 1.0)

    loadings = volatility_by_factor * inverse_deviation / np.maximum(widening_needed, widening)[:, None]
    return GammaFactors(loadings, variance=(widening / inverse_deviation) ** 2)


def _weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """The smallest value at or below which lies `share` of the weight."""
    order = np.argsort(values, kind="stable")
    cumulative_weight = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative_weight, share * cumulative_weight[-1])])


def _with_own_factors(common: GammaFactors, volatility: Floats) -> GammaFactors:
    """Add a factor for each sector, with the loading and the variance that the common factors leave over."""
    own_loading = np.maximum(1 - common.loadings.sum(axis=1), 0)
    variance_left = np.maximum(volatility**2 - common.loadings**2 @ common.variance, 0)
    has_own = (variance_left > NEGLIGIBLE_VARIANCE_SHARE * volatility**2) & (own_loading > 0)
    return GammaFactors(
        loadings=np.hstack([common.loadings, np.diag(own_loading)[:, has_own]]),
        variance=np.append(common.variance, variance_left[has_own] / own_loading[has_own] ** 2),
    )
