"""Compiled loops for millions of records. Arrow's hashing and NumPy's sort would each take as long as the reading.

Only large inputs import this, since numba takes a second to load. NumPy makes the large arrays: it asks the system for
huge pages, which numba does not.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lossflow.models.core.arrays import Ints
from lossflow.models.simulation.compiled import compiled
from lossflow.schemas.records import Codes

Words = NDArray[np.uint64]
WORD_BYTES = 8
# Each distinct text is kept at the width of the longest, so beyond this many words Arrow needs less memory.
MOST_WORDS = 8
# For each number of bytes, the bits that they take in a word.
MASKS = np.array([2 ** (8 * size) - 1 for size in range(WORD_BYTES + 1)], dtype=np.uint64)
# 2⁶⁴ over the golden ratio. To multiply by it mixes all of a word into its upper bits.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# What so many rows look up fits in the first-level cache.
BLOCK = 256
# The table has at least so many slots for each text, which leaves few texts away from their own slot.
SLOTS_A_TEXT = 4
# A full table grows by this factor. Like the first size, it is a power of 2, so that a mask gives a slot.
GROWTH = 4
# A row's time, state and sector are sorted as one number, in which the last two have so many bits each.
FIELD_BITS = 16
# An insertion sort is quickest up to about this length.
SHORT_RUN = 24


def number_texts(chunks: list[pa.Array]) -> tuple[Codes, pa.Array] | None:
    """Each row's place among the distinct texts, and those in the order of first appearance. None for long texts."""
    chunks = [chunk for chunk in chunks if len(chunk)]
    # The last byte of a key holds the text's length.
    width = max(int(np.diff(_offsets(chunk)).max()) for chunk in chunks) // WORD_BYTES + 1
    if width > MOST_WORDS:
        return None
    codes = np.empty(sum(map(len, chunks)), dtype=np.int32)
    # The first key stands for an empty slot. No text has it, since none is so long.
    keys = np.full((2 * BLOCK, width), MASKS[-1])
    slots = np.zeros(SLOTS_A_TEXT * len(keys), dtype=np.int32)
    texts = []
    count = 0
    start = 0
    for chunk in chunks:
        offsets = _offsets(chunk)
        content = np.frombuffer(chunk.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
        words = np.zeros(len(content) // WORD_BYTES + width + 1, dtype="<u8")
        words.view(np.uint8)[: len(content)] = content
        done = 0
        while done < len(chunk):
            if count + BLOCK >= len(keys):
                keys, slots = _grown(keys, count)
            done, first_rows = _number(words, offsets, done, keys, slots, count, codes[start : start + len(chunk)])
            texts.append(chunk.take(first_rows))
            count += len(first_rows)
        start += len(chunk)
    return codes, pa.concat_arrays(texts)


def _grown(keys: Words, count: int) -> tuple[Words, Codes]:
    larger = np.empty((GROWTH * len(keys), keys.shape[1]), dtype=np.uint64)
    larger[: count + 1] = keys[: count + 1]
    slots = np.zeros(SLOTS_A_TEXT * len(larger), dtype=np.int32)
    _fill_slots(larger[: count + 1], slots)
    return larger, slots


def _offsets(chunk: pa.Array) -> Ints:
    return np.frombuffer(chunk.buffers()[1], np.int64, len(chunk) + 1, WORD_BYTES * chunk.offset)


@compiled
def _number(
    words: Words, offsets: Ints, done: int, keys: Words, slots: Codes, count: int, codes: Codes
) -> tuple[int, Codes]:
    """Fills `codes` from row `done` until the table is full. Gives the rows then done, and those that are new.

    `slots` has open addressing, and holds places in `keys`, which are the texts' numbers plus 1. A block goes through
    each step as a whole, so that the processor can wait for many cache misses at once.
    """
    width = keys.shape[1]
    first_rows = np.empty(len(codes), dtype=np.int32)
    known = count
    block = np.empty((BLOCK, width), dtype=np.uint64)
    hashes = np.empty(BLOCK, dtype=np.uint64)
    found = np.empty(BLOCK, dtype=np.uint32)
    differences = np.empty(BLOCK, dtype=np.uint64)
    for start in range(done, len(codes), BLOCK):
        size = min(BLOCK, len(codes) - start)
        if count + BLOCK >= len(keys):
            return start, first_rows[: count - known]
        _pack(words, offsets[start : start + size + 1], offsets[0], block)
        _hash(block[:size], hashes)
        for row in range(size):
            found[row] = slots[hashes[row] & np.uint64(len(slots) - 1)]
        differences[:] = 0
        for word in range(width):
            for row in range(size):
                differences[row] |= keys[found[row], word] ^ block[row, word]
        for row in range(size):
            if differences[row]:
                slot = _slot_of(keys, slots, block, row, hashes[row])
                if not slots[slot]:
                    first_rows[count - known] = start + row
                    count += 1
                    slots[slot] = count
                    for word in range(width):
                        keys[count, word] = block[row, word]
                found[row] = slots[slot]
            codes[start + row] = found[row] - 1
    return len(codes), first_rows[: count - known]


@compiled
def _pack(words: Words, offsets: Ints, origin: int, block: Words) -> None:
    """Each text as whole words: its bytes, then zeros, then its length. `words` start at the offset `origin`."""
    for word in range(block.shape[1]):
        is_last = np.uint64(word == block.shape[1] - 1)
        for row in range(len(offsets) - 1):
            length = offsets[row + 1] - offsets[row]
            first_byte = np.uint64(offsets[row] - origin + WORD_BYTES * word)
            place = first_byte // np.uint64(WORD_BYTES)
            shift = first_byte % np.uint64(WORD_BYTES) * np.uint64(8)
            # In two steps, since a shift by all 64 bits is not defined.
            rest = (words[place + np.uint64(1)] << np.uint64(1)) << (np.uint64(63) - shift)
            mask = MASKS[np.uint64(min(max(length - WORD_BYTES * word, 0), WORD_BYTES))]
            block[row, word] = ((words[place] >> shift) | rest) & mask | (is_last * np.uint64(length)) << np.uint64(56)


@compiled
def _hash(keys: Words, hashes: Words) -> None:
    hashes[:] = 0
    for word in range(keys.shape[1]):
        for row in range(len(keys)):
            mixed = (hashes[row] ^ keys[row, word]) * GOLDEN
            mixed = (mixed ^ (mixed >> np.uint64(32))) * GOLDEN
            hashes[row] = mixed ^ (mixed >> np.uint64(32))


@compiled
def _slot_of(keys: Words, slots: Codes, block: Words, row: int, hashed: np.uint64) -> np.int64:
    """The slot that holds this row of the block, or the empty one that would."""
    slot = np.int64(hashed & np.uint64(len(slots) - 1))
    word = 0
    while slots[slot] and word < keys.shape[1]:
        if keys[slots[slot], word] == block[row, word]:
            word += 1
        else:
            slot = (slot + 1) & (len(slots) - 1)
            word = 0
    return slot


@compiled
def _fill_slots(keys: Words, slots: Codes) -> None:
    hashes = np.empty(len(keys), dtype=np.uint64)
    _hash(keys, hashes)
    for place in range(1, len(keys)):
        slot = np.int64(hashes[place] & np.uint64(len(slots) - 1))
        while slots[slot]:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = place


def sort_rows(owner: Codes, when: Codes, state: Codes, sector: Codes) -> tuple[Codes, Codes, Codes, Codes]:
    """By the four in turn: a counting sort by owner, and then a sort of each owner's few rows."""
    ordered = (np.empty_like(owner), np.empty_like(when), np.empty_like(state), np.empty_like(sector))
    ends = np.zeros(int(owner.max()) + 2, dtype=np.int32)
    _sort(owner, when, state, sector, ends, np.empty(len(owner), dtype=np.int64), ordered)
    return ordered


@compiled
def _sort(
    owner: Codes,
    when: Codes,
    state: Codes,
    sector: Codes,
    ends: Codes,
    keys: Ints,
    ordered: tuple[Codes, Codes, Codes, Codes],
) -> None:
    for number in owner:
        ends[number + 1] += 1
    for number in range(1, len(ends)):
        ends[number] += ends[number - 1]
    for row in range(len(owner)):
        keys[ends[owner[row]]] = (((np.int64(when[row]) << FIELD_BITS) | state[row]) << FIELD_BITS) | sector[row]
        ends[owner[row]] += 1
    start = 0
    for number in range(len(ends) - 1):
        _sort_run(keys, start, ends[number])
        for row in range(start, ends[number]):
            ordered[0][row] = number
            ordered[1][row] = keys[row] >> (2 * FIELD_BITS)
            ordered[2][row] = (keys[row] >> FIELD_BITS) & (2**FIELD_BITS - 1)
            ordered[3][row] = keys[row] & (2**FIELD_BITS - 1)
        start = ends[number]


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
