"""How kernels are compiled, and the one piece of linear algebra that scenarios pass through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from lossflow.models.core.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile with numba, and keep the machine code in `__pycache__`.

    It releases the GIL for plain threads, since numba's own `parallel` aborts under concurrent callers. Under
    NumPy's error model a division needs no test for zero.

    numba renews its cache only when a function's own file changes. So after editing a compiled function or a
    constant that another file's kernel uses, delete this package's `__pycache__`.
    """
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
