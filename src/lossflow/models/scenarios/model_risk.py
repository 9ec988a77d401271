"""The t model's asset correlations that keep the Gaussian model's default correlations."""

from __future__ import annotations

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import is_valid, to_correlation
from lossflow.models.core.parameters import Parameters, Sector, nested_map
from lossflow.models.formulas import latent


def sector_pds(book: Book) -> Floats:
    """Each sector's PD, weighted by the exposure of its performing obligors; 0 where it has none."""
    exposure = book.exposure * (book.pd < 1)
    total = book.by_sector(exposure)
    return np.asarray(np.divide(book.by_sector(exposure * book.pd), total, out=np.zeros(len(total)), where=total > 0))


def same_default_correlations(book: Book, parameters: Parameters, df: float) -> Parameters:
    """Matched within and between sectors at each sector's mean PD. Raises where no factor model does it."""
    if book.loadings is not None or book.asset_correlation is not None:
        raise InputError("Default correlations are matched by sector, and this book gives correlations by obligor")
    pd = sector_pds(book)
    held = np.flatnonzero(pd > 0)
    names, first, second = [book.sectors[k] for k in held], pd[held, None], pd[None, held]
    target = latent.default_correlation(first, second, parameters.latent_covariance(names))
    solution, attained = latent.attainable_asset_correlation(first, second, target, df)
    if not attained.all() or np.diag(solution).min(initial=0) < 0:
        raise InputError("The t shock alone correlates defaults more than the Gaussian model does")
    if not is_valid(solution):
        raise InputError("No valid factor correlations give the Gaussian default correlations between sectors")
    sectors = dict.fromkeys(book.sectors, Sector(asset_correlation=0))
    sectors |= {name: Sector(asset_correlation=rho) for name, rho in zip(names, np.diag(solution), strict=True)}
    return parameters.changed(sectors=sectors, factor_correlation=nested_map(to_correlation(solution), names))
