"""The t model's asset correlations that keep the Gaussian model's default correlations."""

from __future__ import annotations

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import is_valid, to_correlation
from lossflow.models.core.parameters import Parameters, Sector, nested_map
from lossflow.models.formulas import latent

# Averaging an obligor's loans can leave a weight of 1 short by rounding.
WHOLE_WEIGHT = 1 - 1e-9


def sector_pds(book: Book) -> Floats:
    """Each sector's PD, weighted by the exposure of its performing obligors; 0 where it has none."""
    exposure = book.exposure * (book.pd < 1)
    total = book.by_sector(exposure)
    return np.asarray(np.divide(book.by_sector(exposure * book.pd), total, out=np.zeros(len(total)), where=total > 0))


def same_default_correlations(book: Book, parameters: Parameters, df: float) -> Parameters:
    """Parameters under which the t model has the Gaussian model's default correlations (Frey et al., section 6).

    They are matched within and between sectors, at each sector's mean PD. Raises where no factor model does it.
    """
    is_in_one_sector = (
        (book.weights.max(axis=1).toarray() > WHOLE_WEIGHT) if book.sectors else np.zeros(len(book), bool)
    )
    if book.loadings is not None or book.asset_correlation is not None:
        raise InputError("Default correlations are matched by sector, and this book gives correlations by obligor")
    if not is_in_one_sector[book.at_risk].all():
        raise InputError("Default correlations are matched by sector, and this book spreads obligors over sectors")
    pd = sector_pds(book)
    held = np.flatnonzero(pd > 0)
    names = [book.sectors[k] for k in held]
    row_pd = pd[held, None]
    column_pd = pd[None, held]
    gaussian = latent.default_correlation(row_pd, column_pd, parameters.latent_covariance(names))
    asset_correlation, attained = latent.attainable_asset_correlation(row_pd, column_pd, gaussian, df)
    within_sectors = np.diag(asset_correlation)
    if not attained.all() or within_sectors.min(initial=0) < 0:
        raise InputError("The t shock alone correlates defaults more than the Gaussian model does")
    if not is_valid(asset_correlation):
        raise InputError("No valid factor correlations give the Gaussian default correlations between sectors")
    sectors = dict.fromkeys(book.sectors, Sector(asset_correlation=0))
    sectors |= {name: Sector(asset_correlation=rho) for name, rho in zip(names, within_sectors, strict=True)}
    return parameters.changed(sectors=sectors, factor_correlation=nested_map(to_correlation(asset_correlation), names))
