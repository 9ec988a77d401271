"""What a calibration keeps of its bootstrap, so that a run can put an interval on its figures."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossflow.models.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Resamples:
    """Each resample's covariance of the sector and of the collateral factors, as upper triangles."""

    sectors: Sequence[str]
    collateral: Sequence[str]
    sector_covariance: np.ndarray
    collateral_covariance: np.ndarray
    confidence: float

    @classmethod
    def packed(
        cls, sectors: Sequence[str], collateral: Sequence[str], *matrices: Floats, confidence: float
    ) -> Resamples:
        first, second = (m[:, *np.triu_indices(m.shape[1])].astype(np.float32) for m in matrices)
        return cls(sectors, collateral, first, second, confidence)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        for value in vars(self).values():
            np.save(buffer, np.asarray(value), allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Resamples:
        buffer = io.BytesIO(content)
        sectors, collateral, first, second, confidence = (np.load(buffer, allow_pickle=False) for _ in range(5))
        return cls(sectors.tolist(), collateral.tolist(), first, second, float(confidence))
