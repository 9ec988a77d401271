"""Independent gamma factors with non-negative loadings, fitted to a sector covariance matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats
from lossflow.models.core.correlation import to_correlation

MOST_COMMON_FACTORS = 8
CLOSE_ENOUGH = 0.005  # root mean square error of the correlations
EXACTLY_FITTED_RISK = 0.95


@dataclass(frozen=True, eq=False)
class GammaFactors:
    """γ_k = Σ_f loadings[k, f]·S_f + the remainder to 1, with independent gamma S_f of mean 1."""

    loadings: Floats
    variance: Floats

    @property
    def covariance(self) -> Floats:
        return (self.loadings * self.variance) @ self.loadings.T


def fit_gamma_factors(covariance: Floats, sector_loss: Floats) -> GammaFactors:
    """Common factors carry the correlations, and one factor for each sector the rest of its variance."""
    volatility = np.sqrt(np.diag(covariance))
    active = np.flatnonzero((volatility > 0) & (sector_loss > 0))
    common = _fit_correlations(to_correlation(covariance)[np.ix_(active, active)])
    exposure = np.zeros((len(volatility), common.shape[1]))
    exposure[active] = common * volatility[active, None]
    loadings, variance = _choose_scales(exposure, volatility, sector_loss)
    own_loading = np.maximum(1 - loadings.sum(axis=1), 0)
    own_variance = np.maximum(volatility**2 - loadings**2 @ variance, 0)
    has_own = (own_variance > 1e-9 * volatility**2) & (own_loading > 0)
    return GammaFactors(
        np.hstack([loadings, np.diag(own_loading)[:, has_own]]),
        np.append(variance, own_variance[has_own] / own_loading[has_own] ** 2),
    )


def _fit_correlations(target: Floats) -> Floats:
    """The fewest non-negative columns B whose B·Bᵀ is near `target` off the diagonal."""
    from scipy.optimize import minimize

    size = len(target)
    off_diagonal = 1 - np.eye(size)

    def misfit(flat: Floats) -> tuple[float, Floats]:
        columns = flat.reshape(size, -1)
        residual = columns @ columns.T - target
        # On the diagonal only an excess counts, since the sector's own factor fills a shortfall.
        residual = residual * off_diagonal + np.diag(np.maximum(np.diag(residual), 0))
        return float((residual**2).sum()), (4 * residual @ columns).ravel()

    best = np.zeros((size, 0))
    error = float(((target * off_diagonal) ** 2).sum())
    while best.shape[1] < MOST_COMMON_FACTORS and error > CLOSE_ENOUGH**2 * size * (size - 1):
        values, vectors = np.linalg.eigh((target - best @ best.T) * off_diagonal)
        leading = vectors[:, -1] * np.sqrt(max(values[-1], 0))
        column = max(np.maximum(leading, 0), np.maximum(-leading, 0), key=lambda side: float(side @ side))
        start = np.column_stack([best, column]).ravel()
        options = {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 300}
        fit = minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options)
        if fit.fun > 0.98 * error:
            break
        best, error = fit.x.reshape(size, -1), float(fit.fun)
    best = best / np.maximum(np.linalg.norm(best, axis=1), 1)[:, None]
    return np.asarray(best[:, best.max(axis=0, initial=0) > 1e-6])


def _choose_scales(exposure: Floats, volatility: Floats, sector_loss: Floats) -> tuple[Floats, Floats]:
    """Split each column of loading × deviation into loadings and a variance.

    The covariance leaves this free, and it decides the tail. Gammas of one scale add up to a gamma, so
    each factor's scale is set near σ_k² of the sectors that it drives. A sector's loadings must leave
    room for its own factor; the few sectors that would force a fatter tail on all others are trimmed.
    """
    if not exposure.shape[1]:
        return exposure, np.zeros(0)
    inverse_deviation = (sector_loss @ exposure**2) / ((sector_loss * volatility**2) @ exposure)
    common_share = (exposure**2).sum(axis=1) / np.maximum(volatility**2, 1e-300)
    crowding = exposure @ inverse_deviation / ((1 + common_share) / 2)
    order = np.argsort(crowding, kind="stable")
    risk = np.cumsum((sector_loss * volatility)[order])
    shrink = max(float(crowding[order][np.searchsorted(risk, EXACTLY_FITTED_RISK * risk[-1])]), 1.0)
    loadings = exposure * inverse_deviation / np.maximum(crowding, shrink)[:, None]
    return loadings, (shrink / inverse_deviation) ** 2
