"""How kernels are compiled, and the one piece of linear algebra that scenarios pass through."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from lossflow import caches
from lossflow.models.core.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile with numba, and keep the machine code in `__pycache__`, or else where `caches.for_numba` says.

    It releases the GIL for plain threads, since numba's own `parallel` aborts under concurrent callers. Under
    NumPy's error model a division needs no test for zero.

    numba renews its cache only when a function's own file changes. So after editing a compiled function or a
    constant that another file's kernel uses, delete this package's `__pycache__`.
    """
    chosen = numba.config.CACHE_DIR
    folder = caches.for_numba(os.path.dirname(__file__), chosen)  # noqa: PTH120
    # numba reads the folder as it decorates. It is put back, since the user's own functions have their own cache.
    numba.config.CACHE_DIR = folder or ""
    try:
        return cast(F, numba.njit(nogil=True, cache=folder is not None, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = chosen


@compiled
def _multiply(left: Floats, right: Floats) -> Floats:
    product = np.zeros((left.shape[0], right.shape[1]))
    for row in range(left.shape[0]):
        for inner in range(left.shape[1]):
            value = left[row, inner]
            for column in range(right.shape[1]):
                product[row, column] += value * right[inner, column]
    return product


def multiply(left: Floats, right: Floats) -> Floats:
    """left @ right without BLAS, whose rounding may depend on its number of threads."""
    return _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right))
