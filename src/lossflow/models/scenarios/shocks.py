"""Shocks to default probabilities, as pure functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats
from lossflow.models.core.book import Book
from lossflow.models.core.parameters import MacroModel, SectorResponse, look_up


def shift_threshold(pd: Floats, shift: Floats | float) -> Floats:
    """Φ(Φ⁻¹(PD) + shift)."""
    return np.where(np.asarray(shift) == 0, pd, special.ndtr(special.ndtri(pd) + shift))


def log_asset_deviation(mean: ArrayLike, variance: ArrayLike) -> Floats:
    return np.asarray(np.sqrt(np.log1p(np.asarray(variance) / np.square(mean))))


def firm_default_probability(mean: ArrayLike, variance: ArrayLike, debt: ArrayLike, rate: ArrayLike) -> Floats:
    """P(lognormal assets of this mean and variance < debt × (1 + rate)): Gersbach and Lipponer, section 4."""
    deviation = log_asset_deviation(mean, variance)
    return np.asarray(
        special.ndtr(np.log(np.asarray(debt) * (1 + np.asarray(rate)) / mean) / deviation + deviation / 2)
    )


def downgraded(book: Book, scale: Mapping[str, float], notches: int, moved: np.ndarray) -> Book:
    """Move obligors down the scale, which is ordered by PD. An own PD moves in proportion to its rating's."""
    ladder = sorted((name for name in scale if scale[name] < 1), key=scale.__getitem__)
    steps = np.array([*(ladder.index(name) if name in ladder else -1 for name in book.ratings), -1])
    old = np.full(len(book), -1) if book.rating is None else steps[book.rating]
    moved = moved & (book.pd < 1)
    if unrated := int((moved & (old < 0)).sum()):
        raise InputError(
            f"{unrated:,} obligors have no rating on a scale", "Give a rating column and portfolio.ratings"
        )
    new, pds = np.minimum(old + notches, len(ladder) - 1), np.array([scale[name] for name in ladder] or [0.0])
    pd = np.where(pds[old] > 0, book.pd / np.maximum(pds[old], 1e-300) * pds[new], np.maximum(book.pd, pds[new]))
    rating = np.where(moved, len(book.ratings) + new, -1 if book.rating is None else book.rating)
    return replace(
        book, pd=np.where(moved, np.minimum(pd, 1), book.pd), rating=rating, ratings=(*book.ratings, *ladder)
    )


def macro_pds(
    book: Book, pd: Floats, model: MacroModel, drivers: Mapping[str, float], shocked: Sequence[bool]
) -> Floats:
    """PDs given the drivers' values.

    An obligor's threshold is set so that its PD is the mean over all states of the drivers and the
    residual. Fixing the drivers moves it by the regression's slopes, and leaves the residual.
    """
    calm = SectorResponse(slopes={}, variance=0, residual_variance=0)
    names = [name for name, chosen in zip(book.sectors, shocked, strict=True) if chosen]
    terms = np.zeros((len(book.sectors), 2))
    for k, response in zip(
        np.flatnonzero(shocked), look_up(model.sectors, names, "macro model of sector", calm), strict=True
    ):
        move = sum(slope * (drivers[name] - model.drivers[name].mean) for name, slope in response.slopes.items())
        terms[k] = np.array([np.sqrt(1 + response.variance), move]) / np.sqrt(1 + response.residual_variance) - (1, 0)
    stretch, shift = (book.weights @ terms).T
    return np.asarray(special.ndtr(special.ndtri(pd) * (1 + stretch) + shift))
