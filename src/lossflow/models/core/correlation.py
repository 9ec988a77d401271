"""Correlation matrices: validity, repair and roots."""

from __future__ import annotations

import numpy as np

from lossflow.models.core.arrays import Floats

# Rounding a valid matrix to ten decimals moves no eigenvalue of 1,000 sectors this far.
EIGENVALUE_TOLERANCE = 1e-7
# A repair has converged when the diagonal is this near to 1, far below the digits of any estimated correlation.
DIAGONAL_TOLERANCE = 1e-9
# Bounds the time of a repair. Stopping early costs nearness, not validity.
MOST_PROJECTIONS = 1000


def smallest_eigenvalue(matrix: Floats) -> float:
    """Of a symmetric matrix; 0 for an empty one."""
    return float(np.linalg.eigvalsh(matrix)[0]) if len(matrix) else 0.0


def is_valid(matrix: Floats) -> bool:
    """Whether the matrix is positive semi-definite. A singular matrix is valid."""
    return smallest_eigenvalue(matrix) >= -EIGENVALUE_TOLERANCE


def without_negative_eigenvalues(matrix: Floats) -> Floats:
    """V·max(Λ, 0)·Vᵀ for matrix = V·Λ·Vᵀ: the nearest positive semi-definite matrix in the Frobenius norm."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def nearest_correlation(matrix: Floats, tolerance: float = DIAGONAL_TOLERANCE) -> Floats:
    """The valid correlation matrix nearest in the Frobenius norm, by Higham's alternating projections.

    It projects in turn on the semi-definite matrices and on those with a unit diagonal. Dykstra's correction
    takes back the last semi-definite projection before the next, so that the limit is the nearest matrix in
    both sets. The last step rescales a semi-definite matrix, so the result is valid even short of convergence.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        Symmetric, with a unit diagonal.
    tolerance : float, optional
        The distance from 1 within which the semi-definite projection's diagonal ends the search.

    Returns
    -------
    ndarray of shape (n, n)
        `matrix` itself if it is valid.
    """
    if is_valid(matrix):
        return matrix
    unit_diagonal = matrix.copy()
    correction = np.zeros_like(matrix)
    for _ in range(MOST_PROJECTIONS):
        corrected = unit_diagonal - correction
        semi_definite = without_negative_eigenvalues(corrected)
        correction = semi_definite - corrected
        unit_diagonal = semi_definite.copy()
        np.fill_diagonal(unit_diagonal, 1)
        if np.abs(np.diag(semi_definite) - 1).max() < tolerance:
            break
    return to_correlation(semi_definite)


def to_correlation(covariance: Floats) -> Floats:
    """Cov_kl / √(Cov_kk·Cov_ll) for a covariance matrix. A variable without variance is uncorrelated."""
    deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.outer(deviation, deviation)
    matrix = np.divide(covariance, scale, out=np.zeros_like(covariance), where=scale > 0)
    # Rounding can leave it slightly asymmetric, or just beyond ±1.
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    return np.asarray(matrix)


def matrix_root(matrix: Floats) -> Floats:
    """Return R with R·Rᵀ = matrix, with as many columns as the matrix has rank.

    At full rank it is the symmetric root, which moves little when the matrix moves little, so that two
    simulations with one seed stay comparable.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        A valid correlation matrix, V·Λ·Vᵀ.

    Returns
    -------
    ndarray of shape (n, rank)
        V·√Λ·Vᵀ at full rank, and otherwise the columns of V·√Λ whose eigenvalues are not 0.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > EIGENVALUE_TOLERANCE
    root = vectors[:, kept] * np.sqrt(values[kept])
    return np.asarray(root @ vectors.T if kept.all() else root)
