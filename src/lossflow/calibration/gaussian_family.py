"""The Gaussian model's parameters that a route or an override left to the Merton link."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lossflow.calibration import link
from lossflow.calibration.draws import SectorDraws
from lossflow.calibration.matrices import covariance_of, diagonal, outer, ratio, split_covariance
from lossflow.models.core.arrays import Floats
from lossflow.notes import Note, warning

# Factor correlations need a root for each pair in each sample. With many sectors only the first samples are solved,
# which trades the precision of their intervals for time.
PAIRS_SOLVED = 1_000_000
FEWEST_SAMPLES_SOLVED = 100
# Roots are found only to a tolerance, so a comparison with a bound allows this much.
ROOT_MARGIN = 1e-4


class FactorCorrelation(NamedTuple):
    """`matrices` is (samples, sectors, sectors), and may hold only the first samples."""

    matrices: Floats
    warnings: list[Note]


def fill_asset_correlations(sectors: SectorDraws) -> list[Note]:
    """Set each missing asset correlation ρ_k to the r_kk that gives σ_k², and warn of those that are capped."""
    missing = np.isnan(sectors.asset_correlation)
    if not missing.any():
        return []
    linked = link.matching_correlation(sectors.mean, sectors.mean, sectors.volatility**2)
    sectors.asset_correlation[missing] = linked[missing]
    capped = missing[0] & (linked[0] > link.HIGHEST_CORRELATION - ROOT_MARGIN)
    return [
        warning(
            "asset_correlation_capped",
            f"No asset correlation up to {link.HIGHEST_CORRELATION} gives the volatility of '{sectors.names[sector]}'; "
            "it is capped there.",
        )
        for sector in np.flatnonzero(capped)
    ]


def factor_correlation_of(
    sectors: SectorDraws, unrepaired_correlation: Floats, *, resampled: bool
) -> FactorCorrelation:
    """The route's own factor correlations, or else r_kl / √(r_kk·r_ll) from the link.

    The link says nothing of a sector whose σ is 0, yet it may have an asset correlation of its own. Its factor
    takes its entries in `unrepaired_correlation`: the sector correlations before the repair set them to 0.
    The resamples are solved only if the intervals are `resampled`.
    """
    if sectors.factor_correlation is not None:
        return FactorCorrelation(sectors.factor_correlation, [])
    samples = max(2 * PAIRS_SOLVED // len(sectors.names) ** 2, FEWEST_SAMPLES_SOLVED) if resampled else 1
    sector_covariance = covariance_of(sectors.correlation[:samples], sectors.volatility[:samples])
    asset_correlations = link.to_asset_correlations(sectors.mean[:samples], sector_covariance)
    matrices = split_covariance(asset_correlations).correlation
    constant = sectors.volatility[0] == 0
    matrices[0] = np.where(constant[:, None] | constant, unrepaired_correlation, matrices[0])
    return FactorCorrelation(matrices, _cut_warnings(asset_correlations[0]))


def _cut_warnings(asset_correlations: Floats) -> list[Note]:
    loading = np.sqrt(diagonal(asset_correlations))
    needed = ratio(asset_correlations, outer(loading))
    pairs = int((np.abs(needed) > 1 + ROOT_MARGIN).sum()) // 2
    if not pairs:
        return []
    which, are = ("One pair", "is") if pairs == 1 else (f"{pairs} pairs", "are")
    message = f"{which} of sectors would need a factor correlation beyond ±1, and {are} cut there."
    return [warning("factor_correlations_cut", message)]
