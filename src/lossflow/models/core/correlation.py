"""Correlation matrices: validity, repair and roots."""

from __future__ import annotations

import numpy as np

from lossflow.models.core.arrays import Floats

# Rounding a valid matrix to ten decimals moves no eigenvalue of 1,000 sectors this far.
EIGENVALUE_TOLERANCE = 1e-7


def smallest_eigenvalue(matrix: Floats) -> float:
    return float(np.linalg.eigvalsh(matrix)[0]) if len(matrix) else 0.0


def is_valid(matrix: Floats) -> bool:
    """Whether the matrix is positive semi-definite. A singular matrix is valid."""
    return smallest_eigenvalue(matrix) >= -EIGENVALUE_TOLERANCE


def without_negative_eigenvalues(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def nearest_correlation(matrix: Floats, tolerance: float = 1e-9) -> Floats:
    """The valid correlation matrix nearest in the Frobenius norm, by Higham's alternating projections.

    The last step rescales a semi-definite matrix, so the result is valid even short of convergence.
    """
    if is_valid(matrix):
        return matrix
    current, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(1000):
        shifted = current - correction
        projected = without_negative_eigenvalues(shifted)
        correction = projected - shifted
        current = projected.copy()
        np.fill_diagonal(current, 1)
        if np.abs(np.diag(projected) - 1).max() < tolerance:
            break
    return to_correlation(projected)


def to_correlation(covariance: Floats) -> Floats:
    """Scale a covariance matrix to a unit diagonal. A variable without variance is uncorrelated."""
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.outer(deviation, deviation)
    matrix = np.divide(covariance, scale, out=np.zeros_like(covariance), where=scale > 0)
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    return np.asarray(matrix)


def matrix_root(matrix: Floats) -> Floats:
    """Return R with R·Rᵀ = matrix, with as many columns as the matrix has rank.

    At full rank it is the symmetric root, which moves little when the matrix moves little, so that two
    simulations with one seed stay comparable.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > EIGENVALUE_TOLERANCE
    root = vectors[:, kept] * np.sqrt(values[kept])
    return np.asarray(root @ vectors.T if kept.all() else root)
