"""The Gaussian model with one factor, and Vasicek's distribution of an infinitely granular book's loss rate.

Malz writes an obligor's asset return as β·m + √(1 − β²)·ε, for a market factor m. Here ρ = β².
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossflow.models.core.arrays import TINY, Floats
from lossflow.models.formulas import arguments
from lossflow.models.formulas.default_pairs import threshold

# Stands in for an infinite factor, which would give NaN against ρ = 0 or against an infinite threshold.
LARGEST_FACTOR = 1e100
# The largest float below 1, at which Φ⁻¹ is still finite.
ALMOST_ONE = 1 - 1e-16


def conditional_default_probability(pd: ArrayLike, asset_correlation: ArrayLike, factor: ArrayLike) -> Floats:
    """The PD given the market factor m: p(m) = Φ((Φ⁻¹(PD) − √ρ·m) / √(1 − ρ)).

    Parameters
    ----------
    pd : array_like
        The unconditional default probability, as a fraction.
    asset_correlation : array_like
        The correlation ρ of two obligors' latent variables, from 0 to 1. It is the square of the loading β.
    factor : array_like
        The market factor m, in standard deviations. A negative one is a bad year: −3.09 is one in a thousand.

    Returns
    -------
    ndarray
        The conditional default probability as a fraction, in the arguments' broadcast shape.

    References
    ----------
    Malz, "From conditional default probability to portfolio loss".
    """
    pd = arguments.fractions(pd, "pd")
    correlation = arguments.fractions(asset_correlation, "asset_correlation")
    factor = arguments.numbers(factor, "factor")
    arguments.check_shapes(pd=pd, asset_correlation=correlation, factor=factor)
    return _conditional_pd(pd, correlation, factor)


def _conditional_pd(pd: Floats, correlation: Floats, factor: Floats) -> Floats:
    """`conditional_default_probability` of checked arguments."""
    systematic_return = np.sqrt(correlation) * np.clip(factor, -LARGEST_FACTOR, LARGEST_FACTOR)
    own_deviation = np.sqrt(np.maximum(1 - correlation, TINY))
    return np.asarray(special.ndtr((threshold(pd) - systematic_return) / own_deviation))


def vasicek_quantile(level: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """The loss rate of an infinitely granular book at a level α: Φ((Φ⁻¹(PD) + √ρ·Φ⁻¹(α)) / √(1 − ρ)).

    The loss rate equals the conditional PD, which falls as the market factor rises. So its α-quantile is the
    conditional PD at the factor's (1 − α)-quantile.

    Parameters
    ----------
    level : array_like
        The confidence level α, as a fraction: 0.999 for 99.9%.
    pd : array_like
        Each obligor's default probability, as a fraction.
    asset_correlation : array_like
        The correlation ρ of two obligors' latent variables, from 0 to 1.

    Returns
    -------
    ndarray
        The fraction of the book that defaults, in the arguments' broadcast shape. Times EAD × LGD it is the VaR.

    References
    ----------
    Malz, "Credit loss distribution" and "Portfolio credit VaR".
    """
    level = arguments.fractions(level, "level")
    pd = arguments.fractions(pd, "pd")
    correlation = arguments.fractions(asset_correlation, "asset_correlation")
    arguments.check_shapes(level=level, pd=pd, asset_correlation=correlation)
    return _conditional_pd(pd, correlation, factor=-special.ndtri(level))


def vasicek_cdf(loss_rate: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """P(loss rate ≤ x) in an infinitely granular book: Φ((√(1 − ρ)·Φ⁻¹(x) − Φ⁻¹(PD)) / √ρ).

    Parameters
    ----------
    loss_rate : array_like
        The fraction x of the book that defaults.
    pd : array_like
        Each obligor's default probability, as a fraction.
    asset_correlation : array_like
        The correlation ρ of two obligors' latent variables, from 0 to 1.

    Returns
    -------
    ndarray
        The probability as a fraction, in the arguments' broadcast shape.

    References
    ----------
    Malz, "Credit loss distribution".
    """
    loss_rate = arguments.fractions(loss_rate, "loss_rate")
    pd = arguments.fractions(pd, "pd")
    correlation = arguments.fractions(asset_correlation, "asset_correlation")
    arguments.check_shapes(loss_rate=loss_rate, pd=pd, asset_correlation=correlation)
    loss_probit = special.ndtri(np.clip(loss_rate, TINY, ALMOST_ONE))
    factor = _factor_behind(loss_probit, pd, np.maximum(correlation, TINY))
    # Without correlation the loss rate is the PD for certain, and it never exceeds 1.
    is_certain = (correlation == 0) | (loss_rate == 1)
    return np.where(is_certain, loss_rate >= pd, special.ndtr(-factor))


def vasicek_pdf(loss_rate: ArrayLike, pd: ArrayLike, asset_correlation: ArrayLike) -> Floats:
    """The density of an infinitely granular book's loss rate x: √((1 − ρ) / ρ)·exp((Φ⁻¹(x)² − m²) / 2).

    Here m = (Φ⁻¹(PD) − √(1 − ρ)·Φ⁻¹(x)) / √ρ is the market factor that brings that loss rate.

    Parameters
    ----------
    loss_rate : array_like
        The fraction x of the book that defaults, strictly between 0 and 1.
    pd : array_like
        Each obligor's default probability, as a fraction.
    asset_correlation : array_like
        The correlation ρ of two obligors' latent variables, strictly between 0 and 1.

    Returns
    -------
    ndarray
        Probability per unit of loss rate, in the arguments' broadcast shape.

    References
    ----------
    The derivative in x of the distribution function in Malz, "Credit loss distribution".
    """
    loss_rate = arguments.open_fractions(loss_rate, "loss_rate")
    pd = arguments.fractions(pd, "pd")
    correlation = arguments.open_fractions(asset_correlation, "asset_correlation")
    arguments.check_shapes(loss_rate=loss_rate, pd=pd, asset_correlation=correlation)
    loss_probit = special.ndtri(loss_rate)
    factor = _factor_behind(loss_probit, pd, correlation)
    return np.asarray(np.sqrt((1 - correlation) / correlation) * np.exp((loss_probit**2 - factor**2) / 2))


def _factor_behind(loss_probit: Floats, pd: Floats, correlation: Floats) -> Floats:
    """m = (Φ⁻¹(PD) − √(1 − ρ)·Φ⁻¹(x)) / √ρ, given Φ⁻¹(x): Malz, "Market factor and loss rate"."""
    return np.asarray((threshold(pd) - np.sqrt(1 - correlation) * loss_probit) / np.sqrt(correlation))
