"""The second route of Bürgisser et al. (1999, remark after eq. 12): asset correlations, through the Merton link."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from lossflow.calibration import link
from lossflow.calibration.bootstrap import sample_rows
from lossflow.calibration.draws import RouteFit
from lossflow.calibration.matrices import covariance_of, on_diagonal, ratio, split_covariance
from lossflow.calibration.moments import pairwise_correlation
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.names import name_key
from lossflow.notes import Note, warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence

# Two firms that share fewer returns are left out. A lower bound would keep more pairs, and noisier ones.
FEWEST_RETURNS = 12
# Correlations that differ by less than this differ only by rounding.
ROUNDING = 1e-9


class AssetCorrelations(NamedTuple):
    """`matrices` is (samples, sectors, sectors). The diagonal is between two different firms of one sector."""

    names: list[str]
    matrices: Floats


def from_assets(evidence: Evidence, settings: CalibrationSettings) -> RouteFit:
    """From firms' returns, or else from a given matrix. That has no resamples, and mean default rates never have."""
    if evidence.returns is not None:
        names, matrices = _from_returns(evidence.returns, settings)
    else:
        names, matrices = given_correlations(pd.DataFrame(evidence.asset_correlations))
    mean = np.tile(_mean_default_rates(names, evidence, settings), (len(matrices), 1))
    return RouteFit(link.from_asset_correlations(names, mean, matrices), _cut_warnings(matrices[0]))


def _mean_default_rates(names: list[str], evidence: Evidence, settings: CalibrationSettings) -> list[float]:
    """Those of the settings, or else of the history."""
    observed = {} if evidence.history is None else evidence.history.rates.mean().to_dict()
    rates = {name_key(name): rate for name, rate in (observed | settings.assets.default_rates).items() if rate > 0}
    missing = [name for name in names if name_key(name) not in rates]
    if missing:
        remedy = "Give a history, or calibration.assets.default_rates"
        raise InputError(
            Problem(f"the Merton link needs the mean default rate of '{name}'", remedy) for name in missing
        )
    return [rates[name_key(name)] for name in names]


def _cut_warnings(asset_correlations: Floats) -> list[Note]:
    loading, factor_correlation = split_covariance(asset_correlations)
    largest_cut = np.abs(covariance_of(factor_correlation, loading) - asset_correlations).max()
    if largest_cut > ROUNDING:
        message = (
            "Some asset correlations between sectors exceed what those within them allow, or are negative within "
            "a sector. They are cut to what sector factors can give."
        )
        return [warning("asset_correlations_cut", message)]
    return []


def given_correlations(matrix: pd.DataFrame) -> AssetCorrelations:
    """The rows may come in any order, and one triangle is enough."""
    names = list(matrix.columns)
    values = matrix.rename(index=name_key).reindex(map(name_key, names)).to_numpy(np.float64)
    values = np.where(np.isnan(values), values.T, values)
    if not (np.abs(values - values.T) <= ROUNDING).all():
        raise InputError("the asset correlations are incomplete or not symmetric", "Give every pair, and the diagonal")
    if np.diag(values).max() >= 1:
        raise InputError(
            "the asset correlations have 1 on the diagonal",
            "Put there the correlation between two different firms of the sector",
        )
    return AssetCorrelations(names, values[None])


def _from_returns(returns: pd.DataFrame, settings: CalibrationSettings) -> AssetCorrelations:
    """The mean of Pearson's correlation over all pairs of different firms, within and between sectors."""
    sector_of_firm, sector_names = pd.factorize(pd.Series(settings.assets.firms)[returns.columns])
    names = list(sector_names)
    membership = np.eye(len(names))[sector_of_firm]
    different_firms = ~on_diagonal(len(sector_of_firm))
    values = returns.to_numpy(np.float64)
    means = []
    for sample, rows in enumerate(sample_rows(len(values), settings.bootstrap, None, settings.seed)):
        correlation, shared_returns = pairwise_correlation(values[rows])
        counted = (shared_returns >= FEWEST_RETURNS) & different_firms
        pairs = membership.T @ counted @ membership
        if sample == 0:
            _require_pairs(names, pairs)
        means.append(ratio(membership.T @ (correlation * counted) @ membership, pairs))
    return AssetCorrelations(names, np.array(means))


def _require_pairs(names: list[str], pairs: Floats) -> None:
    if not pairs.all():
        first, second = np.argwhere(pairs == 0)[0]
        raise InputError(
            f"no two firms of '{names[first]}' and '{names[second]}' share {FEWEST_RETURNS} returns",
            "Give at least two firms a sector",
        )
