"""Training's hot loops: patch integrals, the weak-learner search, and hard-negative mining.

`tables` holds patch integrals as the describer lays them out, int16 [block][cell][lane].
"""

from __future__ import annotations

import numpy as np
from numba import float32, int32, int64, uint8, uint16
from numpy import ndarray

from beblid_ros.kernels.description.patches import LANES, box_difference, integrate, run_tests, unpack_lanes
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.vector import (
    F32x32,
    I16x32,
    I32x16,
    I32x32,
    Lanes,
    U32x16,
    convert,
    load,
    maximum,
    minimum,
    prefetch,
    select,
    splat,
    store,
)

# A response, rounded up to whole grey levels, lies in -255 to 255. Its bin is that plus ZERO_BIN.
BINS, ZERO_BIN = 512, 256
ANY_THRESHOLD = 1000
# Blocks of pairs that stay in the second-level cache while all candidates pass over them.
GROUP_BLOCKS = 12


@kernel
def fill_tables(patches: ndarray, chosen: ndarray, grid: int, tables: ndarray) -> None:
    """Integrate the chosen rows of `patches`. Spare lanes repeat the last."""
    for index in range(len(tables)):
        for lane in range(LANES):
            source = chosen[min(index * LANES + lane, len(chosen) - 1)] * grid * grid
            for row in range(grid):
                first = index * tables.shape[1] + ((row + 1) * (grid + 1) + 1) * LANES + lane
                for column in range(grid):
                    store(tables, first + column * LANES, load(uint8, patches, source + row * grid + column))
        integrate(tables[index], grid)


@kernel
def describe_tables(tables: ndarray, corners: ndarray, limits: ndarray, out: ndarray) -> None:
    """Fill `out`, uint16 (patches, tests / 16)."""
    words, lanes = empty(out.shape[1] * LANES, np.int16), np.arange(LANES)
    for index in range(len(tables)):
        run_tests(tables[index], corners, limits, words)
        unpack_lanes(words, lanes, out[index * LANES :])


@inline
def _bins(difference: Lanes, area: int) -> Lanes:
    shifted = convert(F32x32, difference) + float32((ZERO_BIN + 1) * area - 0.5)
    return convert(I16x32, convert(I32x32, shifted * (float32(1) / float32(area))))


@step
def _bin_responses(
    tables: ndarray, start: int, stop: int, corners: ndarray, test: int, area: int, bins: ndarray
) -> None:
    for index in range(start, stop):
        store(bins, (index - start) * LANES, _bins(box_difference(tables[index], corners, test), area))


@step
def _net_steps(bins: ndarray, weights: ndarray, start: int, count: int, group: int, net: ndarray) -> None:
    """A threshold splits a pair from its lower response up to its higher one. Sum those steps for each patch."""
    partners, second = weights.shape[1], group * LANES
    for block in range(count):
        store(net, second + block * LANES, splat(I32x32, 0))
    for block in range(count):
        ours, summed = load(I16x32, bins, block * LANES), splat(I32x32, 0)
        for partner in range(partners):
            other = second + (block + partner - (group if block + partner >= group else 0)) * LANES
            weight = load(I32x32, weights, ((start + block) * partners + partner) * LANES)
            up = select(ours <= load(I16x32, bins, other), weight, splat(I32x32, 0) - weight)
            summed += up
            store(net, other, load(I32x32, net, other) - up)
        store(net, block * LANES, summed)


@step
def _add_steps(bins: ndarray, net: ndarray, start: int, stop: int, steps: ndarray) -> None:
    for line in range(ZERO_BIN // 2, BINS - ZERO_BIN // 2, 8):
        prefetch(steps, BINS + line)  # The next candidate's.
    for patch in range(start, stop):
        at = load(uint16, bins, patch)
        store(steps, at, load(int64, steps, at) + load(int32, net, patch))


@kernel
def best_thresholds(
    first: ndarray,
    second: ndarray,
    weights: ndarray,
    corners: ndarray,
    areas: ndarray,
    thresholds: ndarray,
    split: ndarray,
) -> None:
    """The paper's Algorithm 1 for many candidates, as a histogram and a running sum.

    For each candidate, find the threshold that makes `split` least: the sum of the signed
    weights of the pairs whose two patches it separates. A threshold other than ANY_THRESHOLD is
    kept and only scored. Integer sums make the result exact.

    weights[block, k, lane] pairs that patch of `first` with the one k blocks on in `second`,
    cyclically within a group of blocks. With several k, the groups must be whole. Sharing patches
    between pairs divides the work by their number.
    """
    group = max(GROUP_BLOCKS, weights.shape[1])
    steps = zeros((len(areas), BINS), np.int64)
    bins, net = empty(2 * group * LANES, np.int16), empty(2 * group * LANES, np.uint32)
    for start in range(0, len(first), group):
        count = min(group, len(first) - start)
        for test in range(len(areas)):
            _bin_responses(first, start, start + count, corners, test, areas[test], bins)
            _bin_responses(second, start, start + count, corners, test, areas[test], bins[group * LANES :])
            _net_steps(bins, weights, start, count, group, net)
            for side in range(0, 2 * group, group):
                _add_steps(bins, net, side * LANES, (side + count) * LANES, steps[test])
    for test in range(len(areas)):
        wanted, running = thresholds[test], 0
        split[test] = 1 << 62
        for index in range(BINS):
            running += steps[test, index]
            if index - ZERO_BIN == wanted or (wanted == ANY_THRESHOLD and running < split[test]):
                split[test], thresholds[test] = running, index - ZERO_BIN


@kernel
def nearest_strangers(anchors: ndarray, others: ndarray, x: ndarray, y: ndarray, radius: int) -> ndarray:
    """Return for each anchor the Hamming key of the nearest row of `others` that shows another point.

    Row i of both shows the point at int32 (x[i], y[i]). The rows fill whole vectors.
    """
    words, lanes = anchors.shape[1], hamming.LANES
    queries, train, keys = hamming.fold_lanes(anchors), empty(others.size, np.uint32), empty(len(anchors), np.uint32)
    hamming.fold_rows(others, train)
    for start in range(0, len(anchors), lanes):
        own_x, own_y = load(I32x16, x, start), load(I32x16, y, start)
        best = splat(U32x16, hamming.NO_KEY)
        for row in range(len(others)):
            distance = splat(U32x16, 0)
            for word in range(0, words, hamming.CHUNK_WORDS):
                chunk = hamming.load_chunk(queries, start * words + word * lanes)
                distance += hamming.sum_counts(hamming.chunk_counts(chunk, train, row * words + word))
            dx, dy = own_x - load(int32, x, row), own_y - load(int32, y, row)
            far = (maximum(dx, dy) > radius) | (minimum(dx, dy) < -radius)
            best = select(far, minimum(best, distance << hamming.INDEX_BITS | row), best)
        store(keys, start, best)
    return keys
