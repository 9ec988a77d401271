"""What a calibration keeps of its evidence, so that a run can put an interval on its figures."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from lossflow.models.core.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class FactorHistory:
    """The years behind the estimates of the sectors, or of the collateral types.

    Attributes
    ----------
    factors : ndarray of shape (years, n)
        Each series over its mean, in consecutive years. It is NaN in a gap, and throughout for a name that has no
        usable history of its own.
    noise : ndarray of shape (n,)
        The variance that finite cohorts add to each of them.
    covariance : ndarray of shape (n, n)
        As calibrated, but with the estimated correlation where an expert stated another.
    stated : ndarray of shape (n,)
        Whether an expert stated the volatility, which is then taken as certain.
    from_drivers : bool
        Whether the estimates come from a regression on macro drivers, and so rest on more than these years.
    seed : int
        Of the simulated posterior.
    """

    factors: Floats
    noise: Floats
    covariance: Floats
    stated: Bools
    from_drivers: bool
    seed: int

    @property
    def usable(self) -> Bools:
        return np.asarray(~np.isnan(self.factors).all(axis=0))


@dataclass(frozen=True, eq=False)
class Resamples:
    """Each resample's covariance of the sector and of the collateral factors, and the history itself.

    Attributes
    ----------
    sectors, collateral : sequence of str
        The names of the two matrices' rows.
    sector_covariance, collateral_covariance : ndarray of shape (resamples, n·(n + 1) / 2)
        Each matrix's upper triangle, row by row. Single precision halves what is stored, and its rounding is far
        below the sampling error.
    confidence : float
        The level of the intervals, as a fraction.
    sector_history, collateral_history : FactorHistory or None
        Where there is one, intervals come from it and not from the resamples. The assets route has only the
        second, and a calibration from before the simulated posterior has neither.
    stated_asset_correlations : sequence of str
        The sectors of `sector_history` whose ρ an expert stated, and not their σ.
    """

    sectors: Sequence[str]
    collateral: Sequence[str]
    sector_covariance: NDArray[np.float32]
    collateral_covariance: NDArray[np.float32]
    confidence: float
    sector_history: FactorHistory | None = field(default=None, kw_only=True)
    collateral_history: FactorHistory | None = field(default=None, kw_only=True)
    stated_asset_correlations: Sequence[str] = field(default=(), kw_only=True)

    @classmethod
    def packed(
        cls,
        sectors: Sequence[str],
        collateral: Sequence[str],
        sector_matrices: Floats,
        collateral_matrices: Floats,
        *,
        confidence: float,
    ) -> Resamples:
        """From whole covariance matrices, in stacks of shape (resamples, n, n)."""
        sector_covariance = _upper_triangles(sector_matrices)
        collateral_covariance = _upper_triangles(collateral_matrices)
        return cls(sectors, collateral, sector_covariance, collateral_covariance, confidence)

    def to_bytes(self) -> bytes:
        """The fields as NumPy files, one after another. Stored calibrations fix their order."""
        values = [self.sectors, self.collateral, self.sector_covariance, self.collateral_covariance, self.confidence]
        for history in filter(None, (self.collateral_history, self.sector_history)):
            values += [getattr(history, item.name) for item in fields(history)]
        if self.sector_history and self.stated_asset_correlations:
            values.append(self.stated_asset_correlations)
        buffer = io.BytesIO()
        for value in values:
            np.save(buffer, np.asarray(value), allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Resamples:
        """The reverse of `to_bytes`."""
        buffer = io.BytesIO(content)

        def has_more() -> bool:
            return buffer.tell() < len(content)

        def history() -> FactorHistory | None:
            if not has_more():
                return None
            arrays = [np.load(buffer, allow_pickle=False) for _ in fields(FactorHistory)]
            return FactorHistory(*(array if array.ndim else array.item() for array in arrays))

        return cls(
            sectors=np.load(buffer, allow_pickle=False).tolist(),
            collateral=np.load(buffer, allow_pickle=False).tolist(),
            sector_covariance=np.load(buffer, allow_pickle=False),
            collateral_covariance=np.load(buffer, allow_pickle=False),
            confidence=float(np.load(buffer, allow_pickle=False)),
            collateral_history=history(),
            sector_history=history(),
            stated_asset_correlations=np.load(buffer, allow_pickle=False).tolist() if has_more() else (),
        )


def _upper_triangles(matrices: Floats) -> NDArray[np.float32]:
    rows, columns = np.triu_indices(matrices.shape[1])
    return matrices[:, rows, columns].astype(np.float32)
