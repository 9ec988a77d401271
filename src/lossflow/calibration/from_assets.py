"""The second route: asset correlations, given or from returns, through the Merton link."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lossflow.calibration import link
from lossflow.calibration.draws import Draws, with_original
from lossflow.calibration.moments import block_resamples, pairwise_correlation, ratio
from lossflow.errors import InputError, Problem
from lossflow.models.core.arrays import Floats
from lossflow.models.core.names import name_key
from lossflow.notes import warning
from lossflow.schemas.calibration import CalibrationSettings
from lossflow.schemas.history import Evidence

FEWEST_RETURNS = 12


def from_assets(evidence: Evidence, settings: CalibrationSettings) -> Draws:
    if evidence.returns is not None:
        names, latent = _from_returns(evidence.returns, settings)
    else:
        names, latent = _given(evidence.asset_correlations)
    rates = {} if evidence.history is None else evidence.history.rates.mean().to_dict()
    rates = {name_key(name): rate for name, rate in (rates | settings.assets.default_rates).items() if rate > 0}
    if missing := [name for name in names if name_key(name) not in rates]:
        remedy = "Give a history, or calibration.assets.default_rates"
        raise InputError(
            Problem(f"the Merton link needs the mean default rate of '{name}'", remedy) for name in missing
        )
    mean = np.tile([rates[name_key(name)] for name in names], (len(latent), 1))
    draws = from_latent(names, mean, latent)
    if np.abs(link.scaled(link.unscaled(latent[0])[1], link.unscaled(latent[0])[0]) - latent[0]).max() > 1e-9:
        draws.warnings.append(
            warning(
                "asset_correlations_cut",
                "Some asset correlations between sectors exceed what those within them allow, or are negative within "
                "a sector. They are cut to what sector factors can give.",
            )
        )
    return draws


def from_latent(names: list[str], mean: Floats, latent: Floats) -> Draws:
    """Both families' parameters from the asset correlations within and between sectors."""
    loading, factor_correlation = link.unscaled(latent)
    volatility, correlation = link.unscaled(link.to_default_covariance(mean, link.scaled(factor_correlation, loading)))
    return Draws(names, mean, volatility, correlation, loading**2, factor_correlation)


def _given(matrix: pd.DataFrame | None) -> tuple[list[str], Floats]:
    matrix = pd.DataFrame(matrix)
    names = list(matrix.columns)
    values = matrix.rename(index=name_key).reindex(map(name_key, names)).to_numpy(np.float64)
    values = np.where(np.isnan(values), values.T, values)
    if not (np.abs(values - values.T) <= 1e-9).all():
        raise InputError("the asset correlations are incomplete or not symmetric", "Give every pair, and the diagonal")
    if np.diag(values).max() >= 1:
        raise InputError(
            "the asset correlations have 1 on the diagonal",
            "Put there the correlation between two different firms of the sector",
        )
    return names, values[None]


def _from_returns(returns: pd.DataFrame, settings: CalibrationSettings) -> tuple[list[str], Floats]:
    """The mean correlation over all pairs of different firms, within and between sectors."""
    codes, names = pd.factorize(pd.Series(settings.assets.firms)[returns.columns])
    member, values = np.eye(len(names))[codes], returns.to_numpy(np.float64)
    means: list[Floats] = []
    for rows in with_original(block_resamples(len(values), settings.bootstrap, None, settings.seed)):
        correlation, overlap = pairwise_correlation(values[rows])
        counted = (overlap >= FEWEST_RETURNS) & ~np.eye(len(codes), dtype=bool)
        pairs = member.T @ counted @ member
        if not means and not pairs.all():
            first, second = names[np.argwhere(pairs == 0)[0]]
            raise InputError(
                f"no two firms of '{first}' and '{second}' share {FEWEST_RETURNS} returns",
                "Give at least two firms a sector",
            )
        means.append(ratio(member.T @ (correlation * counted) @ member, pairs))
    return list(names), np.array(means)
