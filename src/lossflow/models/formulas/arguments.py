"""Checks on the arguments of the public formulas. Each raises InputError and names the argument."""

from __future__ import annotations

import math
import reprlib
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from lossflow.errors import InputError
from lossflow.models.core.arrays import Floats

IN_PERCENT = "Give it as a fraction: 0.45 for 45%"


def numbers(given: object, name: str, low: float = -math.inf, high: float = math.inf) -> Floats:
    """A number or an array of numbers, each from `low` to `high`. NaN is refused."""
    values = _as_floats(given)
    if values is None:
        raise InputError(f"{name} must be a number or an array of numbers (it is {reprlib.repr(given)})")
    allowed = (values >= low) & (values <= high)
    if allowed.all():
        return values
    refused = float(values[~allowed][0])
    found = f"it {'holds' if values.ndim else 'is'} {refused!r}"
    if math.isnan(refused):
        raise InputError(f"{name} must be a number ({found})")
    if high == math.inf:
        raise InputError(f"{name} must be at least {low:g} ({found})")
    may_be_percentage = high == 1 and 100 * low <= refused <= 100
    remedy = IN_PERCENT if may_be_percentage else None
    raise InputError(f"{name} must lie between {low:g} and {high:g} ({found})", remedy)


def _as_floats(given: object) -> Floats | None:
    """None unless all that is given is numeric. NumPy alone would read "0.5" as 0.5, and None as NaN."""
    try:
        array = np.asarray(given)
    except ValueError:  # Rows of unequal length.
        return None
    if array.dtype == object:
        is_numeric = all(isinstance(item, Real | Decimal) for item in array.flat)
    else:
        is_numeric = array.dtype.kind in "iuf"  # Signed, unsigned or floating.
    return np.asarray(array, dtype=np.float64) if is_numeric else None


def fractions(given: object, name: str) -> Floats:
    """Numbers from 0 to 1."""
    return numbers(given, name, 0, 1)


def open_fractions(given: object, name: str) -> Floats:
    """Numbers between 0 and 1, without the ends."""
    values = fractions(given, name)
    if ((values == 0) | (values == 1)).any():
        raise InputError(f"{name} must lie strictly between 0 and 1")
    return values


def correlations(given: object, name: str) -> Floats:
    """Numbers from −1 to 1."""
    return numbers(given, name, -1, 1)


def one_number(given: object, name: str, low: float, high: float = math.inf) -> float:
    """A single number from `low` to `high`, where the formula does not take an array."""
    values = numbers(given, name, low, high)
    if values.ndim:
        raise InputError(f"{name} must be one number, not an array")
    return float(values)


def count(given: object, name: str) -> int:
    """A single whole number, 0 or more."""
    value = one_number(given, name, 0)
    if not value.is_integer():
        raise InputError(f"{name} must be a whole number (it is {value!r})")
    return int(value)


def degrees_of_freedom(df: object) -> float:
    """Those of a Student t model: at least 1, and infinite for the Gaussian model."""
    return one_number(df, "df", 1)


def check_shapes(**arrays: NDArray[np.generic]) -> None:
    """Refuse arrays that do not broadcast against each other."""
    try:
        np.broadcast(*arrays.values())
    except ValueError:
        shapes = " and ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(
            f"the shapes of {shapes} do not broadcast", "Give single numbers, or arrays of one length"
        ) from None
