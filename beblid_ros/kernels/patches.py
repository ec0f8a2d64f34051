"""Patch geometry: sample each oriented patch once, then test 32 keypoints at a time.

Keypoints lie in the vector lanes throughout, so a patch is stored as [cell][lane] and one
box corner of 32 keypoints is one load.
"""

from __future__ import annotations

import numpy as np
from numba import float32, int16, uint16, uint32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import aligned_shorts, aligned_words
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import (
    F32x32,
    I16x32,
    I32x32,
    U8x32,
    U16x32,
    U16x64,
    convert,
    load,
    maximum,
    minimum,
    reinterpret,
    select,
    shuffler,
    splat,
    store,
)

LANES = 32
MAX_GRID = 32
# The difference of two box sums must fit 16 signed bits: 11 * 11 * 255 does.
MAX_BOX = 11
# A patch is sampled from the finest level on which its cells are at most this far apart.
MAX_SPACING = 1.5
# Patches are scaled to this mean absolute deviation, in grey levels.
CONTRAST = 40
# Added to a patch's own deviation first, so that the noise of a flat patch stays small.
CONTRAST_FLOOR = 1

ANGLE_STEPS = 1440
_ANGLES = np.arange(ANGLE_STEPS) * (2 * np.pi / ANGLE_STEPS)
_COSINE, _SINE = np.round(np.cos(_ANGLES), 6), np.round(np.sin(_ANGLES), 6)

# Rows of `frames`: where each lane's grid lies, in 1/256 pixel from the lane's origin pixel.
_X, _Y, _STEP_X, _STEP_Y, _MIN_X, _MAX_X, _MIN_Y, _MAX_Y = (row * LANES for row in range(8))
_REACH = 127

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
def pair_rows(
    pixels: ndarray, stride: int, levels: ndarray, keypoints: ndarray, support: float, grid: int
) -> tuple[ndarray, ndarray]:
    """Copy the levels that these keypoints need with each pixel beside the one below it.

    One 32-bit load then fetches all four pixels of an interpolation. Returns the copy and
    its levels: offset, width, height, stride. The levels in use are small, so this is cheap.
    """
    finest = 1e9
    for row in range(len(keypoints)):
        finest = min(finest, _spacing(keypoints[row, 2], support, grid))
    first = _level_for(finest, len(levels))[0]
    paired, size = np.empty((len(levels), 4), np.int64), 0
    for level in range(first, len(levels)):
        width, height = levels[level, 1], levels[level, 2]
        paired[level, 0], paired[level, 1], paired[level, 2] = size, width, height
        paired[level, 3] = width // 32 * 32 + 32
        size += paired[level, 3] * height
    pairs = aligned_shorts(size)
    for level in range(first, len(levels)):
        for y in range(levels[level, 2]):
            for x in range(0, paired[level, 3], 32):
                at = levels[level, 0] + y * stride + x
                upper, lower = load(U8x32, pixels, at), load(U8x32, pixels, at + stride)
                both = convert(U16x32, upper) | (convert(U16x32, lower) << 8)
                store(pairs, paired[level, 0] + y * paired[level, 3] + x, both)
    return pairs, paired


@step
def _place(
    levels: ndarray, keypoints: ndarray, first: int, support: float, grid: int, origins: ndarray, frames: ndarray
) -> None:
    """Choose each lane's level and lay its grid on it. Spare lanes repeat the last keypoint."""
    for lane in range(LANES):
        row = min(first + lane, len(keypoints) - 1)
        spacing = _spacing(keypoints[row, 2], support, grid)
        level, scale = _level_for(spacing, len(levels))
        # Past the last level, 4 pixels a cell keeps the widest grid within _REACH.
        spacing = min(spacing * scale, 4.0) * 256
        last_x, last_y = levels[level, 1] - 1, levels[level, 2] - 1
        x = np.int64(_clamp((keypoints[row, 0] + 0.5) * scale - 0.5, np.float64(last_x)) * 256 + 0.5)
        y = np.int64(_clamp((keypoints[row, 1] + 0.5) * scale - 0.5, np.float64(last_y)) * 256 + 0.5)
        turn = np.int64(_clamp(np.float64(keypoints[row, 3]), 1e9) * (ANGLE_STEPS / 360) + 0.5) % ANGLE_STEPS
        step_x = np.int64(np.rint(spacing * _COSINE[turn]))
        step_y = np.int64(np.rint(spacing * _SINE[turn]))
        origins[lane] = levels[level, 0] + (y >> 8) * levels[level, 3] + (x >> 8)
        origins[LANES + lane] = levels[level, 3]
        # The 8 rounds positions to the sixteenths of a pixel that interpolation uses.
        frames[_X + lane] = (x & 255) + 8 - ((grid - 1) * (step_x - step_y) >> 1)
        frames[_Y + lane] = (y & 255) + 8 - ((grid - 1) * (step_y + step_x) >> 1)
        frames[_STEP_X + lane], frames[_STEP_Y + lane] = step_x, step_y
        frames[_MIN_X + lane] = -min(x >> 8, _REACH) * 256
        frames[_MAX_X + lane] = min(last_x - (x >> 8), _REACH) * 256
        frames[_MIN_Y + lane] = -min(y >> 8, _REACH) * 256
        frames[_MAX_Y + lane] = min(last_y - (y >> 8), _REACH) * 256


@inline
def _down(pair: object, sixteenths: object) -> object:
    """Interpolate between the two pixels in each 16-bit lane."""
    upper = pair & 255
    return (upper << 4) + ((pair >> 8) - upper) * sixteenths


@step
def _sample(
    pairs: ndarray, grid: int, origins: ndarray, frames: ndarray, quads: ndarray, parts: ndarray, patch: ndarray
) -> None:
    """Fill `patch` by bilinear interpolation, in eighths of a grey level. Edges repeat outwards."""
    origin, stride = load(I32x32, origins, 0), load(I32x32, origins, LANES)
    step_x, step_y = load(I16x32, frames, _STEP_X), load(I16x32, frames, _STEP_Y)
    min_x, max_x = load(I16x32, frames, _MIN_X), load(I16x32, frames, _MAX_X)
    min_y, max_y = load(I16x32, frames, _MIN_Y), load(I16x32, frames, _MAX_Y)
    for row in range(grid):
        x, y = load(I16x32, frames, _X) - step_y * row, load(I16x32, frames, _Y) + step_x * row
        for column in range(grid):
            inside_x, inside_y = minimum(maximum(x, min_x), max_x), minimum(maximum(y, min_y), max_y)
            address = origin + convert(I32x32, inside_y >> 8) * stride + convert(I32x32, inside_x >> 8)
            store(quads, column * LANES, address)
            store(parts, column * LANES, (inside_x & 0xF0) >> 4 | (inside_y & 0xF0) << 4)
            x, y = x + step_x, y + step_y
        # Scalar loads: NEON has no gather, and on x86 a gather is no faster.
        for column in range(grid):
            for lane in range(LANES):
                at = column * LANES + lane
                store(quads, at, load(uint32, pairs, load(uint32, quads, at)))
        for column in range(grid):
            part, quad = load(U16x32, parts, column * LANES), load(U16x64, quads, column * LANES)
            left, right = _down(_even(quad), part >> 8), _down(_odd(quad), part >> 8)
            store(patch, (row * grid + column) * LANES, ((left << 4) + (right - left) * (part & 15)) >> 5)


@inline
def _deviation(patch: ndarray, grid: int, centre: object) -> object:
    """Return each lane's mean distance from `centre`. One row's sum just fits 16 bits."""
    summed = splat(I32x32, 0)
    for row in range(grid):
        row_sum = splat(I16x32, 0)
        for column in range(grid):
            value = load(I16x32, patch, (row * grid + column) * LANES)
            row_sum += maximum(value - centre, centre - value)
        summed += convert(I32x32, reinterpret(U16x32, row_sum))
    return convert(F32x32, summed) / float32(grid * grid)


@step
def _normalise(patch: ndarray, grid: int) -> None:
    """Bring each patch to mean 128 and a fixed contrast, so that thresholds ignore exposure."""
    mean = convert(I16x32, _deviation(patch, grid, splat(I16x32, 0)))
    deviation = _deviation(patch, grid, mean) + 8 * CONTRAST_FLOOR
    gain = convert(I32x32, convert(I16x32, splat(F32x32, CONTRAST * 4096) / deviation))
    for cell in range(grid * grid):
        centred = (load(I16x32, patch, cell * LANES) - mean) << 4
        scaled = convert(I16x32, (convert(I32x32, centred) * gain) >> 16)
        store(patch, cell * LANES, minimum(maximum(scaled + 128, 0), 255))


@step
def integrate(patch: ndarray, grid: int, table: ndarray) -> None:
    """Fill a (grid + 1)^2 integral. Overflow cancels in a box sum."""
    for column in range(grid + 1):
        store(table, column * LANES, splat(I16x32, 0))
    for row in range(grid):
        run = splat(I16x32, 0)
        store(table, (row + 1) * (grid + 1) * LANES, run)
        for column in range(grid):
            run += load(I16x32, patch, (row * grid + column) * LANES)
            above = (row * (grid + 1) + column + 1) * LANES
            store(table, above + (grid + 1) * LANES, load(I16x32, table, above) + run)


@inline
def box_difference(table: ndarray, corners: ndarray, test: int) -> object:
    """Return a test's first box sum minus its second. `corners` lists 4 to add, then 4 to subtract."""
    difference = splat(I16x32, 0)
    for corner in range(4):
        difference += load(I16x32, table, load(uint32, corners, 8 * test + corner))
        difference -= load(I16x32, table, load(uint32, corners, 8 * test + corner + 4))
    return difference


@step
def run_tests(table: ndarray, corners: ndarray, limits: ndarray, words: ndarray) -> None:
    """Run the tests into little-endian 16-bit words, each byte filled from its top bit."""
    for word in range(len(limits) // 16):
        bits = splat(I16x32, 0)
        for bit in range(16):
            test = 16 * word + (bit ^ 8)
            bits += bits
            bits = select(box_difference(table, corners, test) <= load(int16, limits, test), bits + 1, bits)
        store(words, word * LANES, bits)


@kernel
def _workspace(grid: int) -> tuple[ndarray, ...]:
    cells = grid * LANES
    return (
        aligned_words(2 * LANES),
        aligned_shorts(8 * LANES),
        aligned_words(cells),
        aligned_shorts(cells),
        aligned_shorts(grid * cells),
    )


@kernel
def describe(
    pairs: ndarray, levels: ndarray, keypoints: ndarray, support: float, grid: int,
    corners: ndarray, limits: ndarray, out: ndarray,
) -> None:
    """Fill `out`, uint16 (keypoints, tests / 16). A patch is `support` keypoint sizes wide."""
    origins, frames, quads, parts, patch = _workspace(grid)
    table, words = aligned_shorts((grid + 1) * (grid + 1) * LANES), aligned_shorts(out.shape[1] * LANES)
    for first in range(0, len(keypoints), LANES):
        _place(levels, keypoints, first, support, grid, origins, frames)
        _sample(pairs, grid, origins, frames, quads, parts, patch)
        _normalise(patch, grid)
        integrate(patch, grid, table)
        run_tests(table, corners, limits, words)
        unpack_lanes(words, out, first)


@kernel
def cut(pairs: ndarray, levels: ndarray, keypoints: ndarray, support: float, grid: int, out: ndarray) -> None:
    """Fill `out`, uint8 (keypoints, grid^2), with the very patches that `describe` tests."""
    origins, frames, quads, parts, patch = _workspace(grid)
    for first in range(0, len(keypoints), LANES):
        _place(levels, keypoints, first, support, grid, origins, frames)
        _sample(pairs, grid, origins, frames, quads, parts, patch)
        _normalise(patch, grid)
        unpack_lanes(patch, out, first)


@step
def unpack_lanes(block: ndarray, out: ndarray, first: int) -> None:
    """Copy [item][lane] to the rows of `out` from `first` on."""
    items = out.shape[1]
    for lane in range(min(LANES, len(out) - first)):
        for item in range(items):
            store(out, (first + lane) * items + item, load(uint16, block, item * LANES + lane))


def corner_offsets(boxes: ndarray, grid: int) -> ndarray:
    """Turn tests (left1, top1, left2, top2, side) into the `corners` of `box_difference`."""
    x1, y1, x2, y2, side = boxes.astype(np.int64).T
    added = [(x1, y1), (x1 + side, y1 + side), (x2 + side, y2), (x2, y2 + side)]
    subtracted = [(x1 + side, y1), (x1, y1 + side), (x2, y2), (x2 + side, y2 + side)]
    return np.stack([(y * (grid + 1) + x) * LANES for x, y in added + subtracted], 1).astype(np.uint32)
