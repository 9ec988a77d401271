"""The hashes of the audit chain. They depend on values alone, not on any library's encoding of them."""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

GENESIS = "0" * 64
LINKED_FIELDS = ("record", "kind", "subject", "recorded_at", "manifest", "previous_hash")


def record_hash(record: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps([record[name] for name in LINKED_FIELDS]).encode()).hexdigest()


def fingerprint(rows: pa.Table) -> tuple[str, np.ndarray]:
    """The rows' SHA-256, and a 32-bit check for each that serves only to point at a changed one."""
    digest, checks = hashlib.sha256(), np.zeros(rows.num_rows, dtype=np.uint64)
    for chunked in rows.columns:
        column = chunked.combine_chunks()
        missing = column.is_null().to_numpy(zero_copy_only=False)
        if pa.types.is_large_string(column.type) or pa.types.is_large_binary(column.type):
            # The distinct values in order of first appearance, then each row's index among them.
            encoded = pc.dictionary_encode(column.cast(pa.large_binary()).fill_null(b""))
            values, indices = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
            digest.update(np.array([len(values), *map(len, values)], dtype="<i8").tobytes() + b"".join(values))
            digest.update(indices.astype("<i8"))
            bits = np.array(list(map(zlib.crc32, values)), dtype=np.uint64)[indices]
        else:
            floating = pa.types.is_floating(column.type)
            numbers = (column if floating else column.cast(pa.int64())).fill_null(0).to_numpy()
            # Adding 0 makes −0.0 and 0.0 one value, as they are to a database.
            bits = (numbers + 0).astype("<f8" if floating else "<i8").view("<u8")
            digest.update(bits)
        digest.update(missing.astype(np.uint8))
        checks = (checks ^ bits ^ (missing.astype(np.uint64) << np.uint64(40))) * np.uint64(0x9E3779B97F4A7C15)
        checks ^= checks >> np.uint64(32)
    return digest.hexdigest(), checks.astype(np.uint32)
