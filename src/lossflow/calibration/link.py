"""The Merton link: the two model families' parameters that give the same default covariances.

Two obligors of sectors k and l, at the sectors' mean default rates, have the default covariance
p_k·p_l·σ_k·σ_l·Cor(γ_k, γ_l) in CreditRisk+, and Φ₂(Φ⁻¹(p_k), Φ⁻¹(p_l); r_kl) − p_k·p_l in the Gaussian model.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lossflow.calibration.moments import ratio
from lossflow.models.core.arrays import Floats
from lossflow.models.formulas.latent import default_covariance

HIGHEST = 0.95
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _outer(values: Floats) -> Floats:
    return values[..., :, None] * values[..., None, :]


def scaled(correlation: Floats, deviation: Floats) -> Floats:
    return correlation * _outer(deviation)


def unscaled(covariance: Floats) -> tuple[Floats, Floats]:
    """Deviations and correlations of a stack of covariance matrices."""
    deviation = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    correlation = np.clip(ratio(covariance, _outer(deviation)), -1, 1)
    return deviation, np.where(np.eye(deviation.shape[-1], dtype=bool), 1.0, correlation)


def to_default_covariance(mean: Floats, latent: Floats) -> Floats:
    """Cov(γ_k, γ_l) from the asset correlations r_kl."""
    return default_covariance(mean[..., :, None], mean[..., None, :], latent) / _outer(mean)


def to_latent_covariance(mean: Floats, covariance: Floats) -> Floats:
    """The asset correlations r_kl from Cov(γ_k, γ_l), within ±HIGHEST."""
    rows, columns = np.triu_indices(mean.shape[-1])
    latent = np.empty_like(covariance)
    solved = matching_correlation(mean[..., rows], mean[..., columns], covariance[..., rows, columns])
    latent[..., rows, columns] = latent[..., columns, rows] = solved
    return latent


def matching_correlation(first: Floats, second: Floats, relative_covariance: Floats) -> Floats:
    """Newton's method inside a bracket, built for the millions of pairs of a bootstrap."""
    h, k = (special.ndtri(np.clip(p, 1e-12, 1 - 1e-12)).ravel() for p in (first, second))
    target = (relative_covariance * first * second).ravel()
    squares, product = (h**2 + k**2) / 2, h * k
    # The density is nearly exp(ρ·hk) times its value at 0, which gives the first guess.
    linear = 2 * np.pi * target * np.exp(squares)
    bend = np.maximum(product, 0.1)
    rho = np.clip(np.log1p(np.maximum(linear * bend, -0.9)) / bend, -0.9, 0.9)
    low, high = np.full(len(rho), -HIGHEST), np.full(len(rho), HIGHEST)
    todo = np.flatnonzero(target != 0)

    def density(r: Floats) -> Floats:
        rest = 1 - r * r
        return np.asarray(np.exp((r * product[todo] - squares[todo]) / rest) / (2 * np.pi * np.sqrt(rest)))

    for _ in range(60):
        now = rho[todo]
        miss = (
            sum(w / 2 * density(now * (x + 1) / 2) for x, w in zip(_NODES, _WEIGHTS, strict=True)) * now - target[todo]
        )
        low[todo], high[todo] = np.where(miss < 0, now, low[todo]), np.where(miss > 0, now, high[todo])
        newton = now - miss / np.maximum(density(now), 1e-300)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        rho[todo] = np.where(inside, newton, (low[todo] + high[todo]) / 2)
        todo = todo[np.abs(rho[todo] - now) > 1e-6]
        if not len(todo):
            break
    return np.asarray(rho.reshape(first.shape))
