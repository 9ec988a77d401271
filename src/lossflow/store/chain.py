"""The hashes of the audit chain. They depend on values alone, not on any library's encoding of them."""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

GENESIS = "0" * 64
LINKED_FIELDS = ("record", "kind", "subject", "recorded_at", "manifest", "previous_hash")
# 2^64 over the golden ratio: odd, so that multiplying by it loses no bit.
MIXER = np.uint64(0x9E3779B97F4A7C15)
# Bounds the memory of hashing, and changes no hash.
LISTS_A_CHUNK = 4096

# Takes the next bytes into the digest.
Feed = Callable[[Any], None]


def record_hash(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps([record[name] for name in LINKED_FIELDS]).encode()).hexdigest()


def fingerprint(rows: pa.Table) -> tuple[str, np.ndarray]:
    """The rows' SHA-256, and a 32-bit check for each that serves only to point at a changed one."""
    digest = hashlib.sha256()
    checks = np.zeros(rows.num_rows, dtype=np.uint64)
    for chunked in rows.columns:
        column = chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks()
        if pa.types.is_large_string(column.type) or pa.types.is_large_binary(column.type):
            checks ^= _texts(column, digest.update)
        elif pa.types.is_large_list(column.type):
            checks ^= _lists(column, digest.update)
        else:
            checks ^= _numbers(column, digest.update)
        missing = column.is_null().to_numpy(zero_copy_only=False)
        digest.update(missing.view(np.uint8))
        checks[missing] ^= np.uint64(1 << 40)
        checks *= MIXER
        checks ^= checks >> np.uint64(32)
    return digest.hexdigest(), checks.astype(np.uint32)


def _filled(column: pa.Array, blank: object) -> pa.Array:
    """Arrow would copy a column that lacks nothing."""
    return column.fill_null(blank) if column.null_count else column


def _texts(column: pa.Array, feed: Feed) -> np.ndarray:
    """The distinct values in order of first appearance, then each row's index among them."""
    encoded = pc.dictionary_encode(_filled(column.cast(pa.large_binary()), b""))
    values = encoded.dictionary.to_numpy(zero_copy_only=False).tolist()
    indices = encoded.indices.to_numpy().astype("<i8")
    feed(np.append(len(values), pc.binary_length(encoded.dictionary)).astype("<i8"))
    feed(b"".join(values))
    feed(indices)
    return np.asarray(np.fromiter(map(zlib.crc32, values), np.uint64, len(values))[indices])


def _numbers(column: pa.Array, feed: Feed) -> np.ndarray:
    floating = pa.types.is_floating(column.type)
    numbers = _filled(column if floating else column.cast(pa.int64()), 0).to_numpy()
    # Adding 0 makes −0.0 and 0.0 one value, as they are to a database.
    bits: np.ndarray = (numbers + 0).astype("<f8" if floating else "<i8", copy=False).view("<u8")
    feed(bits)
    return bits


def _lists(column: pa.Array, feed: Feed) -> np.ndarray:
    """Each list's length, then all their numbers at their own width, then the places of any that are missing."""
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    items = column.flatten()
    numbers = _filled(items, 0).to_numpy()
    missing = np.asarray(pc.indices_nonzero(items.is_null()), dtype="<i8")
    feed(lengths.astype("<i8"))
    sums = np.zeros(len(column), np.uint64)
    edges = np.append(0, np.cumsum(lengths))
    for start in range(0, len(column), LISTS_A_CHUNK):
        rows = start + np.flatnonzero(lengths[start : start + LISTS_A_CHUNK])
        chunk = numbers[edges[start] : edges[min(start + LISTS_A_CHUNK, len(column))]] + 0
        bits = chunk.astype(chunk.dtype.newbyteorder("<"), copy=False).view(f"<u{chunk.itemsize}")
        feed(bits)
        # A sum wraps round, and still changes with any one of its terms.
        sums[rows] = np.add.reduceat(bits, edges[rows] - edges[start], dtype=bits.dtype)
    feed(np.append(len(missing), missing).astype("<i8"))
    return np.asarray(sums * MIXER + lengths.astype(np.uint64))
