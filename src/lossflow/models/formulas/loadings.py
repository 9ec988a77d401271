"""How each obligor's latent variable depends on the common factors (Frey et al., eq. 2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book, quadratic_forms
from lossflow.models.core.correlation import to_correlation
from lossflow.models.core.parameters import Parameters

# The kernel divides by √(1 − ρ). At this ceiling two obligors' thresholds must agree to five digits
# before the difference from ρ = 1 shows.
HIGHEST_ASSET_CORRELATION = 1 - 1e-10
# Loadings that explain exactly all of the variance can seem to explain a little more, through rounding.
VARIANCE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class FactorModel:
    """X_i = Σ_k a_ik·Θ_k + √(1 − ρ_i)·ε_i, with standard normal Θ and ε: Frey et al., eq. 2.

    Attributes
    ----------
    names : tuple of str
        The factors Θ.
    loadings : sparse array of shape (obligors, factors)
        The a_ik.
    correlation : ndarray of shape (factors, factors)
        The factors' correlation matrix Ω.
    asset_correlation : ndarray of shape (obligors,)
        ρ_i = a_i·Ω·a_i, the fraction of the latent variable's variance that the factors explain.
    """

    names: tuple[str, ...]
    loadings: sparse.csr_array
    correlation: Floats
    asset_correlation: Floats


def factor_model(book: Book, parameters: Parameters) -> FactorModel:
    """The factors of a book, and each obligor's loadings on them.

    Parameters
    ----------
    book : Book
        Its own loadings are taken if it has any. Otherwise each sector is a factor, and an obligor's loading on
        it is its weight there × √ρ_k, or is rescaled to give the obligor's own asset correlation.
    parameters : Parameters
        Gives `factor_correlation`, and the sectors' `asset_correlation` where the book leaves it open.

    Returns
    -------
    FactorModel
        With a row of loadings for each obligor of the book.
    """
    if book.loadings is not None:
        correlation = parameters.matrix("factor_correlation", book.factors)
        return _checked(book.factors, sparse.csr_array(book.loadings), correlation)
    if book.asset_correlation is not None:
        return _from_own_correlations(book, book.asset_correlation, parameters)
    covariance = parameters.latent_covariance(book.sectors)
    sector_loading = np.sqrt(np.diag(covariance))
    loadings = sparse.csr_array(book.weights @ sparse.diags_array(sector_loading))
    return _checked(book.sectors, loadings, to_correlation(covariance))


def _from_own_correlations(book: Book, own_correlation: Floats, parameters: Parameters) -> FactorModel:
    """a_i = w_i·√(ρ_i / w_i·Ω·w_i) for the sector weights w_i. Where ρ_i is NaN, the sectors' own apply."""
    correlation = parameters.matrix("factor_correlation", book.sectors)
    has_own = ~np.isnan(own_correlation)
    weights_variance = quadratic_forms(book.weights, correlation)
    can_scale = has_own & (weights_variance > 0)
    scale = np.sqrt(np.divide(own_correlation, weights_variance, out=np.zeros(len(book)), where=can_scale))
    loadings = sparse.diags_array(scale) @ book.weights
    if not has_own.all():
        sector_loading = np.sqrt(parameters.sector_values("asset_correlation", book.sectors))
        weights_of_the_rest = sparse.diags_array(1.0 - has_own) @ book.weights
        loadings = loadings + weights_of_the_rest @ sparse.diags_array(sector_loading)
    return _checked(book.sectors, sparse.csr_array(loadings), correlation)


def _checked(names: tuple[str, ...], loadings: sparse.csr_array, correlation: Floats) -> FactorModel:
    """The model, unless its factors explain more than an obligor's variance of 1."""
    loadings.eliminate_zeros()
    loadings.sort_indices()
    explained = quadratic_forms(loadings, correlation)
    too_high = explained > 1 + VARIANCE_TOLERANCE
    if too_high.any():
        raise InputError(
            f"the loadings of {int(too_high.sum())} obligors explain more than all of their "
            f"variance (up to {explained.max():.4g})",
            "Give loadings on a latent variable of variance 1",
        )
    return FactorModel(names, loadings, correlation, np.clip(explained, 0, HIGHEST_ASSET_CORRELATION))
