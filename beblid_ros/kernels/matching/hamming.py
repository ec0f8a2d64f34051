"""Full Hamming search: the two nearest rows for each query, and the nearest query for each row.

Sixteen queries lie in the lanes and the train rows stream past them, so no lane ever talks
to another in the inner loop. A result is a key, distance << INDEX_BITS | index: the smallest
key is the nearest row and, among equals, the first.
"""

from __future__ import annotations

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, has_feature, inline, kernel, step
from beblid_ros.kernels.layouts import MATCH_DTYPE
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.vector import (
    Lanes,
    U8x32,
    U8x64,
    U32x8,
    U32x16,
    U64x4,
    bit_count,
    carry,
    counts_wide_lanes,
    least,
    load,
    maximum,
    minimum,
    reinterpret,
    shuffler,
    splat,
    store,
    total,
)

LANES = 16
CHUNK_WORDS = 8
INDEX_BITS = 20
MAX_ROWS = 1 << INDEX_BITS
NO_KEY = 0xFFFFFFFF
# Train rows per tile: their running minima stay in the first-level cache.
_TILE = 256
_LANE_NUMBERS = np.arange(LANES, dtype=np.uint32)
_back_1, _back_2, _back_4 = (shuffler([max(word - back, 0) for word in range(8)]) for back in (1, 2, 4))
_HAS_EARLIER = np.array([NO_KEY * (back <= word < 7) for back in (1, 2, 4) for word in range(8)], np.uint32)
_WIDE = counts_wide_lanes()
# NEON counts bits as cheaply as it adds them, so there the adders do not pay, and rows are not folded.
_PLAIN = has_feature("neon")


@inline
def _count(bits: Lanes) -> Lanes:
    """Count set bits, by the byte where that is all the CPU can do. `sum_counts` finishes it."""
    if _WIDE:
        return bit_count(bits)
    return reinterpret(U32x16, bit_count(reinterpret(U8x64, bits)))


@inline
def sum_counts(counts: Lanes) -> Lanes:
    if _WIDE:
        return counts
    halves = (counts & 0x00FF00FF) + ((counts >> 8) & 0x00FF00FF)
    return (halves & 0xFFFF) + (halves >> 16)


@step
def fold_rows(rows: ndarray, out: ndarray) -> None:
    """Do to plain rows the exclusive-ors that `chunk_counts` needs done.

    Words 0 to 6 of a chunk become the parity of the words up to them. Exclusive-or is linear,
    so it may come before comparing two rows: once a row, not once a pair.
    """
    for at in range(0, rows.size, CHUNK_WORDS):
        words = load(U32x8, rows, at)
        if _PLAIN:
            store(out, at, words)
            continue
        words ^= _back_1(words) & load(U32x8, _HAS_EARLIER, 0)
        words ^= _back_2(words) & load(U32x8, _HAS_EARLIER, 8)
        store(out, at, words ^ _back_4(words) & load(U32x8, _HAS_EARLIER, 16))


@allocating
def fold_lanes(rows: ndarray) -> ndarray:
    """Return folded rows as [block][word][lane]. Spare lanes repeat the last row, and lose every tie to it."""
    words, padded = rows.shape[1], (len(rows) + LANES - 1) // LANES * LANES
    plain, out = empty(rows.size, np.uint32), empty(padded * words, np.uint32)
    fold_rows(rows, plain)
    for row in range(padded):
        source, target = min(row, len(rows) - 1) * words, row // LANES * LANES * words + row % LANES
        for word in range(words):
            store(out, target + word * LANES, load(uint32, plain, source + word))
    return out


@inline
def load_chunk(queries: ndarray, at: int) -> tuple[Lanes, ...]:
    return (
        load(U32x16, queries, at),
        load(U32x16, queries, at + LANES),
        load(U32x16, queries, at + 2 * LANES),
        load(U32x16, queries, at + 3 * LANES),
        load(U32x16, queries, at + 4 * LANES),
        load(U32x16, queries, at + 5 * LANES),
        load(U32x16, queries, at + 6 * LANES),
        load(U32x16, queries, at + 7 * LANES),
    )


@inline
def chunk_counts(chunk: tuple[Lanes, ...], train: ndarray, at: int) -> Lanes:
    """Count the differing bits of 8 words with 5 popcounts, through three carry-save adders."""
    if _PLAIN:
        low = _count(chunk[0] ^ load(uint32, train, at)) + _count(chunk[1] ^ load(uint32, train, at + 1))
        low += _count(chunk[2] ^ load(uint32, train, at + 2)) + _count(chunk[3] ^ load(uint32, train, at + 3))
        high = _count(chunk[4] ^ load(uint32, train, at + 4)) + _count(chunk[5] ^ load(uint32, train, at + 5))
        high += _count(chunk[6] ^ load(uint32, train, at + 6)) + _count(chunk[7] ^ load(uint32, train, at + 7))
        return low + high
    p0, p2 = chunk[0] ^ load(uint32, train, at), chunk[2] ^ load(uint32, train, at + 2)
    a = carry(p0, chunk[1] ^ load(uint32, train, at + 1), p2)
    p4 = chunk[4] ^ load(uint32, train, at + 4)
    b = carry(p2, chunk[3] ^ load(uint32, train, at + 3), p4)
    p6 = chunk[6] ^ load(uint32, train, at + 6)
    c = carry(p4, chunk[5] ^ load(uint32, train, at + 5), p6)
    if _WIDE:
        twos = _count(a) + _count(b) + _count(c)
    else:
        # Counting by the byte is dear, so one more adder pays.
        twos = _count(a ^ b ^ c) + (_count((a & b) | (c & (a ^ b))) << 1)
    return _count(p6) + _count(chunk[7] ^ load(uint32, train, at + 7)) + twos + twos


@inline
def _scan(
    queries: ndarray,
    train: ndarray,
    words: int,
    first_query: int,
    start: int,
    stop: int,
    nearest: ndarray,
    second: ndarray,
    columns: ndarray,
) -> None:
    """Compare every block of queries with train rows start to stop."""
    for block in range(len(nearest) // LANES):
        query_numbers = load(U32x16, _LANE_NUMBERS, 0) + (first_query + block * LANES)
        row_number = splat(U32x16, start)
        best, runner_up = load(U32x16, nearest, block * LANES), load(U32x16, second, block * LANES)
        at = block * words * LANES
        head, tail = load_chunk(queries, at), load_chunk(queries, at + (words - CHUNK_WORDS) * LANES)
        for row in range(start, stop):
            counts = chunk_counts(head, train, row * words)
            if words > CHUNK_WORDS:
                counts += chunk_counts(tail, train, (row + 1) * words - CHUNK_WORDS)
            distance = sum_counts(counts)
            for word in range(CHUNK_WORDS, words - CHUNK_WORDS, CHUNK_WORDS):
                middle = load_chunk(queries, at + word * LANES)
                distance += sum_counts(chunk_counts(middle, train, row * words + word))
            distance <<= INDEX_BITS
            key = distance | row_number
            runner_up = minimum(runner_up, maximum(best, key))
            best = minimum(best, key)
            column = (row - start) * LANES
            store(columns, column, minimum(load(U32x16, columns, column), distance | query_numbers))
            row_number += 1
        store(nearest, block * LANES, best)
        store(second, block * LANES, runner_up)


@kernel
def search(query_rows: ndarray, train_rows: ndarray, first_query: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the keys (nearest, second nearest) per query and (nearest query) per train row.

    Rows are uint32, in whole chunks. Queries are numbered from `first_query`.
    """
    words = query_rows.shape[1]
    padded = (len(query_rows) + LANES - 1) // LANES * LANES
    queries, train = fold_lanes(query_rows), empty(train_rows.size, np.uint32)
    fold_rows(train_rows, train)
    nearest, second, columns = empty(padded, np.uint32), empty(padded, np.uint32), empty(_TILE * LANES, np.uint32)
    reverse = empty(len(train_rows), np.uint32)
    nearest[:], second[:] = NO_KEY, NO_KEY
    for start in range(0, len(train_rows), _TILE):
        stop = min(start + _TILE, len(train_rows))
        columns[:] = NO_KEY
        # A constant length unrolls, and keeps the queries in registers.
        if words == 16:
            _scan(queries, train, 16, first_query, start, stop, nearest, second, columns)
        elif words == 8:
            _scan(queries, train, 8, first_query, start, stop, nearest, second, columns)
        else:
            _scan(queries, train, words, first_query, start, stop, nearest, second, columns)
        for row in range(start, stop):
            reverse[row] = least(load(U32x16, columns, (row - start) * LANES))
    return nearest[: len(query_rows)], second[: len(query_rows)], reverse


@kernel
def accept(
    nearest: ndarray, second: ndarray, reverse: ndarray, ratio: float, cross_check: bool, max_distance: float
) -> ndarray:
    """Return the matches that pass, as records.

    A lone candidate has no rival, and passes the ratio test.
    """
    out, count = empty(len(nearest), MATCH_DTYPE), 0
    for query in range(len(nearest)):
        train, distance = nearest[query] & (MAX_ROWS - 1), nearest[query] >> INDEX_BITS
        if nearest[query] == NO_KEY or 0 < max_distance < distance:
            continue
        if ratio < 1 and second[query] != NO_KEY and distance >= ratio * (second[query] >> INDEX_BITS):
            continue
        if not cross_check or reverse[train] & (MAX_ROWS - 1) == query:
            out[count].query, out[count].train, out[count].distance = query, train, distance
            count += 1
    return out[:count]


@inline
def row_distance(first: ndarray, first_row: int, second: ndarray, second_row: int) -> int:
    """Return the Hamming distance of two plain rows."""
    words = first.shape[1]
    distance = 0
    for word in range(0, words, CHUNK_WORDS):
        differing = load(U8x32, first, first_row * words + word) ^ load(U8x32, second, second_row * words + word)
        distance += np.int64(total(bit_count(reinterpret(U64x4, differing))))
    return distance


@kernel
def row_distances(first: ndarray, second: ndarray) -> ndarray:
    """Return the distance of each row to the row of the same number."""
    out = empty(len(first), np.int64)
    for row in range(len(first)):
        out[row] = row_distance(first, row, second, row)
    return out
