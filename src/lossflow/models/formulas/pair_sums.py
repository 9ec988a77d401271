"""Sums of default covariances over all pairs of obligors, without visiting each pair."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from lossflow.models.core.arrays import Floats, distinct_rows, sum_by
from lossflow.models.core.book import Book, quadratic_forms
from lossflow.models.core.parameters import Parameters
from lossflow.models.formulas import latent, marginals
from lossflow.models.formulas.loadings import factor_model

PAIRWISE_GRADES = 150
MOST_TERMS = 3000


def latent_pair_sums(book: Book, parameters: Parameters, amount: Floats, df: float = math.inf) -> tuple[float, float]:
    """Σ a_i·a_j·Cov(Y_i, Y_j) over all pairs, and over i = j alone, taking i and i as two like obligors."""
    model = factor_model(book, parameters)
    loading = np.sqrt(model.asset_correlation)
    direction, vectors = _directions(model.loadings, loading)
    first, grade = distinct_rows(book.pd, np.round(loading, 14), direction)
    pd, loading, direction = book.pd[first], loading[first], direction[first]
    total, squares = (sum_by(grade, x, len(first)) for x in (amount, amount**2))
    if len(first) <= PAIRWISE_GRADES:
        rows = vectors[direction] * loading[:, None]
        covariance = latent.default_covariance(pd[:, None], pd, np.clip(rows @ model.correlation @ rows.T, -1, 1), df)
        return float(total @ covariance @ total), float(squares @ np.diag(covariance))
    mixing = marginals.GAUSSIAN if df == math.inf else marginals.student_t(df)
    scales, probabilities = (x[::4] for x in mixing.nodes())
    probabilities = probabilities / probabilities.sum()
    scales, probabilities = scales[probabilities > 1e-17], probabilities[probabilities > 1e-17]
    cut = np.clip(mixing.threshold(pd)[:, None] / scales, -40, 40)
    surprise = special.ndtr(cut) - pd[:, None]
    every, own = float((total @ surprise) ** 2 @ probabilities), float(squares @ surprise**2 @ probabilities)
    # Mehler's formula: given the scale, Cov = Σ_n r^n·c_n(i)·c_n(j), with c_n = φ·He_{n−1} / √n!
    previous, hermite = np.zeros_like(cut), np.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi)
    terms = []
    for n in range(1, min(int(-28 / math.log(max(loading.max() ** 2, 1e-6))) + 2, MOST_TERMS)):
        term = hermite * (loading**n / math.sqrt(n))[:, None] * np.sqrt(probabilities)
        own += float(squares @ (term**2).sum(axis=1))
        terms.append(np.column_stack([sum_by(direction, total * column, len(vectors)) for column in term.T]))
        previous, hermite = hermite, (cut * hermite - math.sqrt(n - 1) * previous) / math.sqrt(n)
    for start in range(0, len(vectors), 256):
        cosine = vectors[start : start + 256] @ model.correlation @ vectors.T
        power = np.ones_like(cosine)
        for term in terms:
            power *= cosine
            every += float((term[start : start + 256] * (power @ term)).sum())
    return every, own


def _directions(loadings: Any, length: Floats) -> tuple[np.ndarray, Floats]:
    """Each obligor's index among the distinct unit vectors of loadings, and those vectors."""
    scale = 1 / np.maximum(length, 1e-150)
    # Two fixed irrational projections tell rows apart without making the matrix dense.
    probes = np.sin(np.outer(np.arange(1, loadings.shape[1] + 1), (math.e, 100 * math.pi**0.5)))
    first, direction = distinct_rows(*np.round(loadings @ probes * scale[:, None], 11).T)
    return direction, loadings[first].toarray() * scale[first, None]


def gamma_pair_sums(book: Book, parameters: Parameters, amount: Floats) -> tuple[float, float]:
    """The same sums in CreditRisk+, where Cov(Y_i, Y_j) = p_i·p_j·Cov(γ_i, γ_j)."""
    covariance, expected = parameters.sector_covariance(book.sectors), amount * book.pd * (book.pd < 1)
    by_sector = book.by_sector(expected)
    return float(by_sector @ covariance @ by_sector), float(expected**2 @ quadratic_forms(book.weights, covariance))
