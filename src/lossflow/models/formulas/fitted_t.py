"""The fitted t model's own asset and factor correlations.

Its shock correlates defaults by itself, so it needs less asset correlation than the Gaussian model does. It takes
those that give the Gaussian model's default correlations (Frey et al., section 6) at the history's mean default
rates. The Merton link ties the Gaussian model to the gamma in the same way, so an override or a stress reaches all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.correlation import nearest_correlation, to_correlation
from lossflow.models.core.model_choice import ModelChoice
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import SPECIFIC, Parameters, Sector, nested_map
from lossflow.models.formulas import latent

# A repair need not be nearer than the estimates are known, and a tight one takes seconds with 100 sectors.
REPAIR_TOLERANCE = 1e-4
# The code of the warning that a book's own correlations make the fitted t a stress.
OWN_CORRELATIONS = "own_correlations_not_fitted"


@dataclass(frozen=True)
class FittedT:
    """`df` is infinite where the Gaussian model fits best. The arrays are by `sectors`, as fractions."""

    df: float
    sectors: tuple[str, ...]
    asset_correlation: Floats
    factor_correlation: Floats

    def in_place_of_the_gaussian(self, parameters: Parameters) -> Parameters:
        """The parameters with these correlations, for the latent-variable engines."""
        own = {
            name: Sector(asset_correlation=rho) for name, rho in zip(self.sectors, self.asset_correlation, strict=True)
        }
        return parameters.model_copy(
            update={"sectors": own, "factor_correlation": nested_map(self.factor_correlation, self.sectors)}
        )


def required_choice(parameters: Parameters) -> ModelChoice:
    if parameters.model_choice is None:
        raise InputError(
            "the parameters have no fitted t model",
            "Calibrate on a default history of at least 10 years, or choose another engine",
        )
    return parameters.model_choice


def has_own_correlations(book: Book) -> bool:
    """Whether the book sets any asset correlation itself, which a fit by sector cannot reach."""
    own = book.asset_correlation
    return book.loadings is not None or (own is not None and not np.isnan(own).all())


def fitted_t(parameters: Parameters, sectors: Sequence[str]) -> FittedT:
    """The fitted t for these sectors.

    Where the shock alone gives more than the Gaussian model has, an asset correlation stops at 0 and the factor
    correlations at the nearest valid matrix. `excess_deviation` measures what is then left over.
    """
    df = required_choice(parameters).df or math.inf
    sectors = tuple(name for name in sectors if name_key(name) != SPECIFIC or _is_listed(name, parameters))
    covariance = parameters.latent_covariance(sectors)
    if math.isfinite(df):
        rate = parameters.sector_values("mean_default_rate", sectors)
        rows, columns = np.triu_indices(len(sectors))
        target = latent.default_correlation(rate[rows], rate[columns], covariance[rows, columns])
        matched = latent.attainable_asset_correlation(rate[rows], rate[columns], target, df).asset_correlation
        covariance[rows, columns] = matched
        covariance[columns, rows] = matched
    factor_correlation = nearest_correlation(to_correlation(covariance), REPAIR_TOLERANCE)
    return FittedT(df, sectors, np.clip(np.diag(covariance), 0, 1), factor_correlation)


def excess_deviation(model: FittedT, parameters: Parameters, expected_loss: Floats, whole: float) -> float:
    """The t's systematic UL over the Gaussian's, less 1, at the history's rates and these expected losses by sector.

    The `whole` expected loss also holds the part that lies in no sector. No factor moves that, but the shock does.
    """
    in_sectors = expected_loss.sum()
    if in_sectors <= 0:
        return math.inf if whole > 0 else 0.0
    rate = parameters.sector_values("mean_default_rate", model.sectors)
    exposure = np.divide(expected_loss, rate, out=np.zeros(len(rate)), where=rate > 0)

    def variance(asset_correlations: Floats, df: float) -> float:
        covariance = latent.default_covariance(rate[:, None], rate, asset_correlations, df)
        return float((np.outer(exposure, exposure) * covariance).sum())

    loading = np.sqrt(model.asset_correlation)
    of_t = variance(model.factor_correlation * np.outer(loading, loading), model.df)
    of_t += ((whole / in_sectors) ** 2 - 1) * variance(np.zeros(model.factor_correlation.shape), model.df)
    of_gaussian = variance(parameters.latent_covariance(model.sectors), math.inf)
    if of_gaussian <= 0:
        return math.inf if of_t > 0 else 0.0
    return math.sqrt(max(of_t, 0) / of_gaussian) - 1


def _is_listed(name: str, parameters: Parameters) -> bool:
    return name_key(name) in map(name_key, parameters.sectors)
