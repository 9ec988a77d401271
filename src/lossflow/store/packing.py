"""A large book's contributions in a quarter of the space. The view `contributions` unpacks them.

What repeats is stored once, and what `loans` holds not at all. Expected loss stays exact. The other figures keep the
24 bits of a float, under a scale that restores their sum, and a standard error keeps three digits.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from lossflow.models.core.arrays import Floats, Ints
from lossflow.records import Document
from lossflow.store.contribution_tables import CODES_A_DOUBLING, CONTRIBUTION_TABLES, ERRORS, FIGURES

HIGHEST_CODE = np.iinfo(np.uint16).max
# Rounding moves a sum by less than this share of itself, unless its terms cancel. A scale must not chase such a sum.
LARGEST_RESCALING = 2.0**-24
# The lists of this many obligors are filled within the processor's cache.
OBLIGORS_A_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Shares:
    """One engine's contributions at one level: an array by obligor for each of its columns in `contributions`."""

    engine: str
    level: float
    columns: Mapping[str, Floats]


def _as_floats(values: Floats) -> tuple[np.ndarray, float]:
    # A power of two changes no digit, and brings any unit of money within a float's range.
    scale = float(np.ldexp(1.0, np.frexp(np.abs(values).max())[1]))
    rounded = (values / scale).astype(np.float32)
    total = float(values.sum())
    rounded_total = float(rounded.sum(dtype=np.float64))
    if rounded_total and abs(total - scale * rounded_total) <= LARGEST_RESCALING * abs(total):
        scale = total / rounded_total
    return rounded, scale


def _as_codes(errors: Floats) -> tuple[np.ndarray, float]:
    scale = float(errors.max()) / (2 ** (HIGHEST_CODE / CODES_A_DOUBLING) - 1)
    codes = np.log2(errors / (scale or 1) + 1) * CODES_A_DOUBLING
    return codes.round().astype(np.uint16), scale


@dataclass
class _Lists:
    """A column of lists, filled one place at a time. Values that come again, as at each level, keep their place."""

    dtype: type[np.generic]
    encode: Callable[[Floats], tuple[np.ndarray, float]]
    given: list[Floats] = field(default_factory=list)
    encoded: list[tuple[np.ndarray, float]] = field(default_factory=list)

    def place(self, values: Floats) -> tuple[int, float]:
        """Where the values stand in each list, from 1, and their scale."""
        for index, known in enumerate(self.given):
            if known is values or (known[0] == values[0] and np.array_equal(known, values)):
                return index + 1, self.encoded[index][1]
        self.given.append(values)
        self.encoded.append(self.encode(values))
        return len(self.given), self.encoded[-1][1]

    def column(self, obligors: int) -> pa.Array:
        width = len(self.encoded)
        matrix = np.empty((obligors, width), self.dtype)
        for start in range(0, obligors, OBLIGORS_A_CHUNK):
            chunk = slice(start, start + OBLIGORS_A_CHUNK)
            for place, (values, _) in enumerate(self.encoded):
                matrix[chunk, place] = values[chunk]
        return pa.LargeListArray.from_arrays(np.arange(obligors + 1) * width, matrix.ravel())


def can_be_packed(shares: Sequence[Shares]) -> bool:
    """The lists have no place for a missing value."""
    return all(np.isfinite(values.sum()) for share in shares for values in share.columns.values())


def pack(shares: Sequence[Shares], first_loans: Ints, their_expected_loss: Floats) -> dict[str, pa.Table]:
    """The rows of `packed_contributions` and `packing_keys`, without their `run_id`.

    `first_loans` has the position in `loans` of each obligor's first loan, and `their_expected_loss` that loan's
    EAD × LGD × PD, multiplied in this order.
    """
    obligors = len(first_loans)
    expected_losses = _Lists(np.float64, lambda values: (values, 1.0))
    figures = _Lists(np.float32, _as_floats)
    errors = _Lists(np.uint16, _as_codes)
    keys: list[Document] = []
    for share in shares:
        key: dict[str, Any] = {"engine": share.engine, "level": share.level, "obligors": obligors}
        if not np.array_equal(share.columns["expected_loss"], their_expected_loss):
            key["expected_loss_at"], _ = expected_losses.place(share.columns["expected_loss"])
        for names, lists in ((FIGURES, figures), (ERRORS, errors)):
            for name in names:
                if name in share.columns:
                    key[f"{name}_at"], key[f"{name}_scale"] = lists.place(share.columns[name])
        keys.append(key)
    packed = {
        "loan": first_loans,
        "expected_losses": expected_losses.column(obligors),
        "figures": figures.column(obligors),
        "errors": errors.column(obligors),
    }
    return {
        "packed_contributions": pa.table(packed),
        "packing_keys": pa.Table.from_pylist(keys, CONTRIBUTION_TABLES["packing_keys"].schema).drop_columns("run_id"),
    }
