"""Transition matrices in continuous time. The last state is default, which nobody leaves."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import linalg

from lossflow.errors import NumericalError
from lossflow.models.core.arrays import Floats

GeneratorRepair = Literal["diagonal", "proportional"]
# An eigenvalue this close to the negative real axis, or to 0, leaves the matrix without a real logarithm.
SMALLEST_EIGENVALUE = 1e-10


def with_rows_summing_to_zero(rates: Floats) -> Floats:
    """The rates of moving, with minus each row's sum on the diagonal."""
    moving = rates * (1 - np.eye(rates.shape[-1]))
    return np.asarray(moving - moving.sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1]))


def matrix_of(generator: Floats) -> Floats:
    """P = exp(Q): the probabilities over one year. Rounding may leave an entry just below 0."""
    return np.asarray(np.clip(linalg.expm(generator), 0, 1))


def logarithm_of(matrix: Floats) -> Floats:
    """log P. It is a generator only if no entry off its diagonal is negative."""
    eigenvalues = np.linalg.eigvals(matrix)
    if ((eigenvalues.real < SMALLEST_EIGENVALUE) & (np.abs(eigenvalues.imag) < SMALLEST_EIGENVALUE)).any():
        raise NumericalError("The matrix has an eigenvalue of 0 or less, so it has no real logarithm and no generator.")
    return np.asarray(np.real(linalg.logm(matrix)))


def generator_of(matrix: Floats, repair: GeneratorRepair = "diagonal") -> Floats:
    """A generator Q whose exponential is close to a one-year matrix P.

    Negative entries off the diagonal of log P are set to 0. Their sum then goes on the diagonal, or is spread over
    the rest of the row in proportion to absolute size. These are the two repairs of Israel, Rosenthal and Wei (2001).

    Parameters
    ----------
    matrix : ndarray of shape (states, states)
        Probabilities, as fractions.
    repair : {"diagonal", "proportional"}

    Returns
    -------
    ndarray of shape (states, states)
        Moves a year.
    """
    logarithm = logarithm_of(matrix)
    is_negative = (logarithm < 0) & ~np.eye(len(matrix), dtype=bool)
    kept = np.where(is_negative, 0.0, logarithm)
    removed = (logarithm - kept).sum(axis=1)
    if repair == "diagonal":
        return np.asarray(kept + np.diag(removed))
    size = np.abs(kept).sum(axis=1)
    share = np.divide(removed, size, out=np.zeros(len(matrix)), where=size > 0)
    return np.asarray(kept + share[:, None] * np.abs(kept))
