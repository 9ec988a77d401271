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


@dataclass(frozen=True, eq=False)
class FactorModel:
    """X_i = Σ_k loadings[i, k]·Θ_k + √(1 − asset_correlation[i])·ε_i, with standard normal Θ."""

    names: tuple[str, ...]
    loadings: sparse.csr_array
    correlation: Floats
    asset_correlation: Floats


def factor_model(book: Book, parameters: Parameters) -> FactorModel:
    """Take the book's own loadings, or else weight × √ρ_k on each sector's factor."""
    if book.loadings is not None:
        loadings = sparse.csr_array(book.loadings)
        return _checked(book.factors, loadings, parameters.matrix("factor_correlation", book.factors))
    own = book.asset_correlation
    if own is None:
        covariance = parameters.latent_covariance(book.sectors)
        loadings = sparse.csr_array(book.weights @ sparse.diags_array(np.sqrt(np.diag(covariance))))
        return _checked(book.sectors, loadings, to_correlation(covariance))
    correlation = parameters.matrix("factor_correlation", book.sectors)
    given = ~np.isnan(own)
    length = quadratic_forms(book.weights, correlation)
    scale = np.sqrt(np.divide(own, length, out=np.zeros(len(own)), where=given & (length > 0)))
    loadings = sparse.diags_array(scale) @ book.weights
    if not given.all():
        by_sector = np.sqrt(parameters.sector_values("asset_correlation", book.sectors))
        loadings = loadings + sparse.diags_array(1.0 - given) @ book.weights @ sparse.diags_array(by_sector)
    return _checked(book.sectors, sparse.csr_array(loadings), correlation)


def _checked(names: tuple[str, ...], loadings: sparse.csr_array, correlation: Floats) -> FactorModel:
    loadings.eliminate_zeros()
    loadings.sort_indices()
    explained = quadratic_forms(loadings, correlation)
    if explained.max(initial=0) > 1 + 1e-9:
        raise InputError(
            f"the loadings of {int((explained > 1 + 1e-9).sum())} obligors explain more than all of their "
            f"variance (up to {explained.max():.4g})",
            "Give loadings on a latent variable of variance 1",
        )
    return FactorModel(names, loadings, correlation, np.clip(explained, 0, HIGHEST_ASSET_CORRELATION))
