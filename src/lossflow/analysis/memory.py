"""Hands memory back between the steps of work on a large book, whose peak would otherwise be the sum of theirs."""

from __future__ import annotations

import ctypes
import gc
import sys

import pyarrow as pa

from lossflow.analysis.calculation import Position

# On fewer loans there is less to gain than the tenth of a second is worth.
LEAST_LOANS = 200_000


def release_memory(position: Position) -> None:
    if len(position.portfolio.loans) < LEAST_LOANS:
        return
    # A position and its results refer to each other, so only the collector frees one that an analysis has left.
    gc.collect()
    # Arrow keeps what it has freed for itself, and glibc for the thread that had it.
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
