"""Arithmetic on stacks of matrices, whose last two axes are the rows and columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lossflow.models.core.arrays import Bools, Floats


class SplitCovariance(NamedTuple):
    deviation: Floats
    correlation: Floats


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, and 0 where the bottom is not positive."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0))


def outer(values: Floats) -> Floats:
    """The matrix of x_k·x_l for each vector x."""
    return values[..., :, None] * values[..., None, :]


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def on_diagonal(size: int) -> Bools:
    return np.eye(size, dtype=bool)


def with_unit_diagonal(matrices: Floats) -> Floats:
    return np.where(on_diagonal(matrices.shape[-1]), 1.0, matrices)


def covariance_of(correlation: Floats, deviation: Floats) -> Floats:
    """Cov_kl = Cor_kl·s_k·s_l, for the standard deviations s."""
    return correlation * outer(deviation)


def split_covariance(covariance: Floats) -> SplitCovariance:
    """The reverse of `covariance_of`, with variances cut at 0 and correlations at ±1.

    A variable without variance is uncorrelated with the others.
    """
    deviation = np.sqrt(np.maximum(diagonal(covariance), 0))
    correlation = np.clip(ratio(covariance, outer(deviation)), -1, 1)
    return SplitCovariance(deviation, with_unit_diagonal(correlation))
