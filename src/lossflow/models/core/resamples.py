"""What a calibration keeps of its bootstrap, so that a run can put an interval on its figures."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossflow.models.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Resamples:
    """Each resample's covariance of the sector and of the collateral factors.

    Attributes
    ----------
    sectors, collateral : sequence of str
        The names of the two matrices' rows.
    sector_covariance, collateral_covariance : ndarray of shape (resamples, n·(n + 1) / 2)
        Each matrix's upper triangle, row by row. Single precision halves what is stored, and its rounding is far
        below the sampling error.
    confidence : float
        The level of the intervals, as a fraction.
    """

    sectors: Sequence[str]
    collateral: Sequence[str]
    sector_covariance: NDArray[np.float32]
    collateral_covariance: NDArray[np.float32]
    confidence: float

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
        """The five fields as NumPy files, one after another. Stored calibrations fix their order."""
        buffer = io.BytesIO()
        for value in (
            self.sectors,
            self.collateral,
            self.sector_covariance,
            self.collateral_covariance,
            self.confidence,
        ):
            np.save(buffer, np.asarray(value), allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Resamples:
        """The reverse of `to_bytes`."""
        buffer = io.BytesIO(content)
        return cls(
            sectors=np.load(buffer, allow_pickle=False).tolist(),
            collateral=np.load(buffer, allow_pickle=False).tolist(),
            sector_covariance=np.load(buffer, allow_pickle=False),
            collateral_covariance=np.load(buffer, allow_pickle=False),
            confidence=float(np.load(buffer, allow_pickle=False)),
        )


def _upper_triangles(matrices: Floats) -> NDArray[np.float32]:
    rows, columns = np.triu_indices(matrices.shape[1])
    return matrices[:, rows, columns].astype(np.float32)
