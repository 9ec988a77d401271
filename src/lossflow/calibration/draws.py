"""What each route yields: the estimate, then the same from each resample."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lossflow.models.core.arrays import Floats


@dataclass(eq=False)
class Draws:
    """Along the first axis, 0 is the estimate and the rest are resamples.

    `asset_correlation` is NaN, and `factor_correlation` None, where they follow from the Merton link.
    """

    names: list[str]
    mean: Floats
    volatility: Floats
    correlation: Floats
    asset_correlation: Floats
    factor_correlation: Floats | None = None
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)


def with_original(resamples: np.ndarray) -> np.ndarray:
    """Put the data's own order before the resamples' row numbers."""
    return np.vstack([np.arange(resamples.shape[1]), resamples])
