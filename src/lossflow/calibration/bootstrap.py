"""The circular block bootstrap, and percentile intervals from it."""

from __future__ import annotations

import math

import numpy as np

from lossflow.models.core.arrays import Floats, Ints


def sample_rows(length: int, resamples: int, block: int | None, seed: int) -> Ints:
    """The row numbers of the data itself, and then of each resample.

    A resample joins blocks of consecutive rows, which keeps runs of bad years together. Blocks start at random
    and wrap from the last row to the first, so that every row is as likely to be drawn.

    Parameters
    ----------
    length : int
        The data's number of rows.
    resamples : int
        May be 0.
    block : int or None
        Rows in a block; None for the cube root of `length`. It is cut to half of `length`, because a single
        block would only rotate the data, and give the same estimate every time.
    seed : int

    Returns
    -------
    (1 + resamples, length) array
    """
    longest_block = max(length // 2, 1)
    block = min(block or round(length ** (1 / 3)), longest_block)
    blocks = math.ceil(length / block)
    starts = np.random.default_rng(seed).integers(length, size=(resamples, blocks, 1))
    rows = (starts + np.arange(block)) % length
    resampled = rows.reshape(resamples, blocks * block)[:, :length]
    return np.vstack([np.arange(length), resampled])


def percentile_bounds(samples: Floats, confidence: float) -> Floats:
    """The quantiles (1 − confidence)/2 and (1 + confidence)/2 along the first axis, which they replace."""
    return np.asarray(np.quantile(samples, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0))
