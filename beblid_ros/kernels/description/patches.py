"""Patch geometry: sample each oriented patch once, then test 32 keypoints at a time.

Keypoints lie in the vector lanes throughout, so a patch is stored as [cell][lane] and one
box corner of 32 keypoints is one load. A patch has a spare row above and a spare column on
its left, so that it can become its own integral and all stays in the first-level cache.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numba import float32, int16, uint16, uint32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import KEYPOINT, LEVEL
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.posting import Share, posted, span
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import (
    F32x32,
    I16x32,
    I32x32,
    Lanes,
    U8x32,
    U16x32,
    U16x64,
    blend_bytes,
    convert,
    gather,
    load,
    maximum,
    minimum,
    multiply_high,
    prefetch,
    reinterpret,
    shuffler,
    splat,
    store,
)

LANES = 32
# A patch is sampled from the finest level on which its cells are, on average, at most this far apart.
MAX_SPACING = 2.3
# Patches are scaled to this mean absolute deviation, in grey levels.
CONTRAST = 40
# Added to a patch's own deviation first, so that the noise of a flat patch stays small.
CONTRAST_FLOOR = 1

ANGLE_STEPS = 1440
_ANGLES = np.arange(ANGLE_STEPS) * (2 * np.pi / ANGLE_STEPS)
_COSINE, _SINE = np.round(np.cos(_ANGLES), 6), np.round(np.sin(_ANGLES), 6)

# Rows of `frames`: where each lane's grid lies, in 1/256 pixel from the lane's origin pixel. Steps are 32 times finer.
_X, _Y, _STEP_X, _STEP_Y, _MIN_X, _MAX_X, _MIN_Y, _MAX_Y = (row * LANES for row in range(8))
_REACH = 127
_BAND_ROWS = 5
# Cells are sampled in runs of this many, whose sum fits 16 bits.
_RUN = 32

_even, _odd = shuffler(range(0, 64, 2)), shuffler(range(1, 64, 2))


@inline
def _clamp(value: float, high: float) -> float:
    """Limit a value to [0, high]. NaN becomes 0."""
    return (value if value < high else high) if value > 0.0 else 0.0


@inline
def _level_for(spacing: float, level_count: int) -> tuple[int, float]:
    """Return the level to sample at a spacing in image pixels, and that level's scale."""
    level, scale = 0, 1.0
    while spacing * scale > MAX_SPACING and level < level_count - 1:
        level += 1
        scale *= 1 / LEVEL_RATIO
    return level, scale


@inline
def _spacing(size: float, support: float, grid: int) -> float:
    return _clamp(size * (support / grid), 1e9)


@kernel
def finest_level(keypoints: ndarray, support: float, grid: int, level_count: int) -> int:
    """Return the finest level that any of these keypoints is sampled from."""
    smallest = float32(np.inf)
    for row in range(len(keypoints)):
        smallest = (
            smallest
            if keypoints[row, KEYPOINT.size] >= smallest
            else keypoints[row, KEYPOINT.size]
            if keypoints[row, KEYPOINT.size] > 0
            else float32(0)
        )
    return _level_for(_spacing(smallest, support, grid), level_count)[0]


@kernel
def pair_rows(share: Share, pixels: ndarray, levels: ndarray, finest: int, pairs: ndarray) -> None:
    """Put each pixel of the levels from `finest` on beside the one below it, in the uint16 `pairs`.

    One 32-bit load then fetches all four pixels of an interpolation.
    """
    if posted(share):
        return
    for level in range(finest, len(levels)):
        offset, stride = levels[level, LEVEL.offset], levels[level, LEVEL.stride]
        top, bottom = span(share, levels[level, LEVEL.height])
        for at in range(offset + top * stride, offset + bottom * stride, 32):
            prefetch(pairs, at + 1024)
            upper, lower = load(U8x32, pixels, at), load(U8x32, pixels, at + stride)
            store(pairs, at, convert(U16x32, upper) | (convert(U16x32, lower) << 8))


@step
def _place(
    levels: ndarray, keypoints: ndarray, rows: ndarray, support: float, grid: int, origins: ndarray, frames: ndarray
) -> None:
    """Choose each lane's level and lay its grid on it. Spare lanes repeat the last keypoint."""
    size, level, scale, spacing = float32(np.nan), 0, 1.0, 0.0
    for lane in range(LANES):
        row = rows[min(lane, len(rows) - 1)]
        if keypoints[row, KEYPOINT.size] != size:
            size = keypoints[row, KEYPOINT.size]
            level, scale = _level_for(_spacing(size, support, grid), len(levels))
            # Past the last level, under 4 pixels a cell keeps steps within 16 bits.
            spacing = min(_spacing(size, support, grid) * scale, 3.99) * 256
        last_x, last_y = levels[level, LEVEL.width] - 1, levels[level, LEVEL.height] - 1
        x = np.int64(_clamp((keypoints[row, KEYPOINT.x] + 0.5) * scale - 0.5, np.float64(last_x)) * 256 + 0.5)
        y = np.int64(_clamp((keypoints[row, KEYPOINT.y] + 0.5) * scale - 0.5, np.float64(last_y)) * 256 + 0.5)
        turn = (
            np.int64(_clamp(np.float64(keypoints[row, KEYPOINT.angle]), 1e9) * (ANGLE_STEPS / 360) + 0.5) % ANGLE_STEPS
        )
        step_x = np.int64(np.rint(spacing * _COSINE[turn]))
        step_y = np.int64(np.rint(spacing * _SINE[turn]))
        origins[lane] = levels[level, LEVEL.offset] + (y >> 8) * levels[level, LEVEL.stride] + (x >> 8)
        origins[LANES + lane] = levels[level, LEVEL.stride]
        # The 8 rounds positions to the sixteenths of a pixel that interpolation uses.
        frames[_X + lane] = (x & 255) + 8
        frames[_Y + lane] = (y & 255) + 8
        frames[_STEP_X + lane], frames[_STEP_Y + lane] = step_x * 32, step_y * 32
        frames[_MIN_X + lane] = -min(x >> 8, _REACH) * 256
        frames[_MAX_X + lane] = min(last_x - (x >> 8), _REACH) * 256
        frames[_MIN_Y + lane] = -min(y >> 8, _REACH) * 256
        frames[_MAX_Y + lane] = min(last_y - (y >> 8), _REACH) * 256


@lru_cache(maxsize=16)
def disc_cells(grid: int, fovea: float) -> tuple[ndarray, ndarray]:
    """Return the cells to sample, and the offsets of the others.

    A cell is x and y in 1/2048 of the mean spacing, and its offset.
    At the centre, cells lie `fovea` times the mean spacing apart: detail there tells neighbouring
    keypoints apart, and the rim gives context. The grid's corners are left out. The order snakes
    through bands, so that the pixels under 32 turned patches stay in the first-level cache.
    """
    v, u = np.mgrid[:grid, :grid] - (grid - 1) / 2
    squared = (u * u + v * v) / (grid / 2) ** 2
    stretch = (fovea + (1 - fovea) * squared) * 2048
    row, column = np.nonzero(squared <= 1)
    band = row // _BAND_ROWS
    offsets = np.arange((grid + 1) ** 2).reshape(grid + 1, -1)[1:, 1:] * LANES
    cells = np.c_[np.rint(u * stretch)[row, column], np.rint(v * stretch)[row, column], offsets[row, column]]
    order = np.lexsort((row, np.where(band % 2, -column, column), band))
    return np.ascontiguousarray(cells[order], np.int32), offsets[squared > 1]


@step
def _sample(
    pairs: ndarray,
    cells: ndarray,
    origins: ndarray,
    frames: ndarray,
    addresses: ndarray,
    parts: ndarray,
    patch: ndarray,
) -> Lanes:
    """Fill `patch` by bilinear interpolation, in eighths of a grey level, and return its mean. Edges repeat."""
    origin, stride = load(I32x32, origins, 0), load(I32x32, origins, LANES)
    centre_x, centre_y = load(I16x32, frames, _X), load(I16x32, frames, _Y)
    step_x, step_y = load(I16x32, frames, _STEP_X), load(I16x32, frames, _STEP_Y)
    min_x, max_x = load(I16x32, frames, _MIN_X), load(I16x32, frames, _MAX_X)
    min_y, max_y = load(I16x32, frames, _MIN_Y), load(I16x32, frames, _MAX_Y)
    summed = splat(I32x32, 0)
    for first in range(0, len(cells), _RUN):
        for item in range(min(_RUN, len(cells) - first)):
            u, v = (
                splat(I16x32, load(int16, cells, 3 * (first + item))),
                splat(I16x32, load(int16, cells, 3 * (first + item) + 1)),
            )
            x = minimum(maximum(centre_x + multiply_high(step_x, u) - multiply_high(step_y, v), min_x), max_x)
            y = minimum(maximum(centre_y + multiply_high(step_y, u) + multiply_high(step_x, v), min_y), max_y)
            store(addresses, item * LANES, origin + convert(I32x32, y >> 8) * stride + convert(I32x32, x >> 8))
            store(parts, item * LANES, (x & 0xF0) >> 4 | (y & 0xF0) << 4)
        run_sum = splat(U16x32, 0)
        for item in range(min(_RUN, len(cells) - first)):
            part, quad = load(U16x32, parts, item * LANES), reinterpret(U16x64, gather(pairs, addresses, item * LANES))
            down = (part >> 8) * 255 + 16  # The bytes 16 - y and y.
            left, right = blend_bytes(_even(quad), down), blend_bytes(_odd(quad), down)
            value = ((left << 4) + (right - left) * (part & 15)) >> 5
            store(patch, load(uint32, cells, 3 * (first + item) + 2), value)
            run_sum += value
        summed += convert(I32x32, run_sum)
    return convert(I16x32, convert(F32x32, summed) / float32(len(cells)))


@step
def _normalise(patch: ndarray, cells: ndarray, mean: Lanes) -> None:
    """Bring each patch to mean 128 and a fixed contrast, so that thresholds ignore exposure."""
    summed = splat(I32x32, 0)
    for first in range(0, len(cells), _RUN):
        run_sum = splat(I16x32, 0)
        for item in range(first, min(first + _RUN, len(cells))):
            centred = load(I16x32, patch, load(uint32, cells, 3 * item + 2)) - mean
            run_sum += maximum(centred, splat(I16x32, 0) - centred)
        summed += convert(I32x32, reinterpret(U16x32, run_sum))
    deviation = convert(F32x32, summed) / float32(len(cells)) + 8 * CONTRAST_FLOOR
    gain = convert(I16x32, splat(F32x32, CONTRAST * 4096) / deviation)
    for item in range(len(cells)):
        at = load(uint32, cells, 3 * item + 2)
        store(patch, at, minimum(maximum(multiply_high((load(I16x32, patch, at) - mean) << 4, gain) + 128, 0), 255))


@step
def integrate(table: ndarray, grid: int) -> None:
    """Turn a patch into its integral, in place. Overflow cancels in a box sum."""
    for column in range(grid + 1):
        store(table, column * LANES, splat(I16x32, 0))
    for row in range(1, grid + 1):
        run = splat(I16x32, 0)
        store(table, row * (grid + 1) * LANES, run)
        for at in range((row * (grid + 1) + 1) * LANES, (row + 1) * (grid + 1) * LANES, LANES):
            run += load(I16x32, table, at)
            store(table, at, load(I16x32, table, at - (grid + 1) * LANES) + run)


@inline
def box_difference(table: ndarray, corners: ndarray, test: int) -> Lanes:
    """Return a test's first box sum minus its second. `corners` alternate: one to add, one to subtract."""
    difference = splat(I16x32, 0)
    for corner in range(4):
        both = np.int64(load(uint32, corners, 8 * test + 2 * corner))
        difference += load(I16x32, table, both & 0xFFFF) - load(I16x32, table, both >> 16)
    return difference


@step
def run_tests(table: ndarray, corners: ndarray, limits: ndarray, words: ndarray) -> None:
    """Run the tests into little-endian 16-bit words, each byte filled from its top bit."""
    for word in range(len(limits) // 16):
        low, high = splat(I16x32, 0), splat(I16x32, 0)
        for test in range(16 * word, 16 * word + 8):
            low = low + low - convert(I16x32, box_difference(table, corners, test) <= load(int16, limits, test))
            high = (
                high + high - convert(I16x32, box_difference(table, corners, test + 8) <= load(int16, limits, test + 8))
            )
        store(words, word * LANES, low | high << 8)


@kernel
def describe(
    share: Share,
    pairs: ndarray,
    levels: ndarray,
    keypoints: ndarray,
    order: ndarray,
    support: float,
    grid: int,
    cells: ndarray,
    unsampled: ndarray,
    corners: ndarray,
    limits: ndarray,
    out: ndarray,
) -> None:
    """Fill the rows in `order` of `out`, uint16 (keypoints, tests / 16). A patch is `support` keypoint sizes wide.

    With no tests, `out` is (keypoints, (grid + 1)^2), and gets the patches themselves, for training.
    """
    if posted(share):
        return
    origins, frames = empty(2 * LANES, np.uint32), empty(8 * LANES, np.int16)
    addresses, parts = empty(_RUN * LANES, np.uint32), empty(_RUN * LANES, np.int16)
    table, words = empty((grid + 1) * (grid + 1) * LANES, np.int16), empty(out.shape[1] * LANES, np.int16)
    start, stop = span(share, (len(order) + LANES - 1) // LANES)
    for first in range(start * LANES, stop * LANES, LANES):
        rows = order[first : first + LANES]
        _place(levels, keypoints, rows, support, grid, origins, frames)
        _normalise(table, cells, _sample(pairs, cells, origins, frames, addresses, parts, table))
        for at in unsampled:
            store(table, at, splat(I16x32, 128))
        if len(limits):
            integrate(table, grid)
            run_tests(table, corners, limits, words)
        unpack_lanes(words if len(limits) else table, rows, out)


@step
def unpack_lanes(block: ndarray, rows: ndarray, out: ndarray) -> None:
    """Copy the lanes of [item][lane] to these rows of `out`."""
    for lane in range(len(rows)):
        at = rows[lane] * out.shape[1]
        for item in range(out.shape[1] // 4 * 4, out.shape[1]):
            store(out, at + item, load(uint16, block, item * LANES + lane))
        for item in range(0, out.shape[1] - 3, 4):
            for part in range(4):
                store(out, at + item + part, load(uint16, block, (item + part) * LANES + lane))


def corner_offsets(boxes: ndarray, grid: int) -> ndarray:
    """Turn tests (left1, top1, left2, top2, side) into the `corners` of `box_difference`."""
    x1, y1, x2, y2, side = boxes.astype(np.int64).T
    added = [(x1, y1), (x1 + side, y1 + side), (x2 + side, y2), (x2, y2 + side)]
    subtracted = [(x1 + side, y1), (x1, y1 + side), (x2, y2), (x2 + side, y2 + side)]
    return np.stack([(y * (grid + 1) + x) * LANES for pair in zip(added, subtracted) for x, y in pair], 1).astype(
        np.uint16
    )
