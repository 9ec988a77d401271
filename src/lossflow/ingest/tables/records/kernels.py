"""Compiled loops for millions of records. Arrow's hashing and NumPy's sort would each take as long as the reading.

Only large inputs import this, since numba takes a second to load.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lossflow.models.core.arrays import Ints
from lossflow.models.simulation.compiled import compiled
from lossflow.schemas.records import Codes

Bytes = NDArray[np.uint8]
# FNV-1a, whose high bits are then mixed by a multiplication with 2⁶⁴ over the golden ratio.
FNV_OFFSET = np.uint64(0xCBF29CE484222325)
FNV_PRIME = np.uint64(0x100000001B3)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
EMPTY = -1
LOWER_HALF = 2**32 - 1
# What so many rows look up fits in the first-level cache.
BLOCK = 256
# A row's time, state and sector are sorted as one number, in which the last two have so many bits each.
FIELD_BITS = 16
# An insertion sort is quickest up to about this length.
SHORT_RUN = 24


def number_texts(column: pa.Array) -> tuple[Codes, pa.Array] | None:
    """Each row's place among the distinct texts, and those. None in the rare case that two share a hash.

    Hashing, numbering and comparing are three passes, so that in each the processor can wait for many cache misses
    at once. In one pass it waits for four in turn, for every row of a file that is not sorted.
    """
    content, offsets = _buffers(column)
    codes, first_rows = _number(_hashes(content, offsets))
    texts = column.take(first_rows)
    return (codes, texts) if _are_equal(content, offsets, codes, *_buffers(texts)) else None


def _buffers(column: pa.Array) -> tuple[Bytes, Ints]:
    _, offsets, content = column.buffers()
    return np.frombuffer(content, np.uint8), np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)


@compiled
def _hashes(content: Bytes, offsets: Ints) -> Ints:
    """None is negative."""
    hashes = np.empty(len(offsets) - 1, dtype=np.int64)
    for row in range(len(hashes)):
        value = FNV_OFFSET
        for place in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            value = (value ^ np.uint64(content[place])) * FNV_PRIME
        value *= GOLDEN
        hashes[row] = (value ^ (value >> np.uint64(32))) >> np.uint64(1)
    return hashes


@compiled
def _number(hashes: Ints) -> tuple[Codes, Codes]:
    """Each row's number, in the order of first appearance, and each number's first row.

    The table has open addressing. A slot holds the upper half of a hash, and the number in place of the lower.
    """
    codes = np.empty(len(hashes), dtype=np.int32)
    first_rows = np.empty(len(hashes), dtype=np.int32)
    slots = np.full(4 * BLOCK, EMPTY)
    found = np.empty(BLOCK, dtype=np.int64)
    count = 0
    for start in range(0, len(hashes), BLOCK):
        if 2 * (count + BLOCK) > len(slots):
            slots = np.full(2 * len(slots), EMPTY)
            for number in range(count):
                hashed = hashes[first_rows[number]]
                slots[_slot_of(slots, hashed)] = (hashed & ~LOWER_HALF) | number
        block = hashes[start : start + BLOCK]
        for place in range(len(block)):
            found[place] = slots[block[place] & (len(slots) - 1)]
        for place in range(len(block)):
            entry = found[place]
            if (entry ^ block[place]) & ~LOWER_HALF:
                slot = _slot_of(slots, block[place])
                if slots[slot] == EMPTY:
                    slots[slot] = (block[place] & ~LOWER_HALF) | count
                    first_rows[count] = start + place
                    count += 1
                entry = slots[slot]
            codes[start + place] = entry & LOWER_HALF
    return codes, first_rows[:count]


@compiled
def _slot_of(slots: Ints, hashed: int) -> int:
    """The slot that holds the hash, or the empty one that would."""
    slot = hashed & (len(slots) - 1)
    while slots[slot] != EMPTY and (slots[slot] ^ hashed) & ~LOWER_HALF:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@compiled
def _are_equal(content: Bytes, offsets: Ints, codes: Codes, texts: Bytes, text_offsets: Ints) -> bool:
    """Whether each row is the text of its number."""
    starts = np.empty(BLOCK, dtype=np.int64)
    differing_bits = 0
    for first in range(0, len(codes), BLOCK):
        rows = range(first, min(first + BLOCK, len(codes)))
        for row in rows:
            starts[row - first] = text_offsets[codes[row]]
            differing_bits |= (text_offsets[codes[row] + 1] - starts[row - first]) ^ (offsets[row + 1] - offsets[row])
        if differing_bits:
            return False
        # The first bytes alone, which fetches all the block's texts at once.
        for row in rows:
            if offsets[row + 1] > offsets[row]:
                differing_bits |= content[offsets[row]] ^ texts[starts[row - first]]
        for row in rows:
            own = np.uint64(offsets[row])
            other = np.uint64(starts[row - first])
            for place in range(np.uint64(1), np.uint64(offsets[row + 1] - offsets[row])):
                differing_bits |= content[own + place] ^ texts[other + place]
    return differing_bits == 0


@compiled
def sort_rows(owner: Codes, when: Codes, state: Codes, sector: Codes) -> tuple[Codes, Codes, Codes, Codes]:
    """By the four in turn: a counting sort by owner, and then a sort of each owner's few rows."""
    ends = np.zeros(owner.max() + 2, dtype=np.int64)
    for number in owner:
        ends[number + 1] += 1
    ends = np.cumsum(ends)
    keys = np.empty(len(owner), dtype=np.int64)
    for row in range(len(owner)):
        keys[ends[owner[row]]] = (((np.int64(when[row]) << FIELD_BITS) | state[row]) << FIELD_BITS) | sector[row]
        ends[owner[row]] += 1
    ordered = (np.empty_like(owner), np.empty_like(when), np.empty_like(state), np.empty_like(sector))
    start = 0
    for number in range(len(ends) - 1):
        _sort_run(keys, start, ends[number])
        for row in range(start, ends[number]):
            ordered[0][row] = number
            ordered[1][row] = keys[row] >> (2 * FIELD_BITS)
            ordered[2][row] = (keys[row] >> FIELD_BITS) & (2**FIELD_BITS - 1)
            ordered[3][row] = keys[row] & (2**FIELD_BITS - 1)
        start = ends[number]
    return ordered


@compiled
def _sort_run(keys: Ints, start: int, stop: int) -> None:
    """By insertion, which is quick for rows that are nearly in order. One that is far from its place ends that."""
    for row in range(start + 1, stop):
        key = keys[row]
        place = row
        while place > start and keys[place - 1] > key:
            keys[place] = keys[place - 1]
            place -= 1
        keys[place] = key
        if row - place > SHORT_RUN:
            keys[start:stop].sort()
            return
