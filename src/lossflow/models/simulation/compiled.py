"""How kernels are compiled, and the one piece of linear algebra that scenarios pass through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from lossflow.models.core.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Release the GIL for plain threads. numba's own `parallel` aborts under concurrent callers."""
    return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy")(function))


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
