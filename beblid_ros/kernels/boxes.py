"""Image geometry, which is OpenCV's: box centres are rotated, and boxes lie on one integral.

The bits must equal OpenCV's, so positions are rounded in its order and in 32-bit floats.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32, int32, uint32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import aligned_words
from beblid_ros.kernels.vector import (
    F32x32,
    I32x32,
    convert,
    load,
    mask_bits,
    maximum,
    minimum,
    shuffler,
    store,
)

LANES = 32
# Larger than any image, and small enough that no coordinate overflows.
_FAR = 1e6
_top_bit_first = shuffler([lane ^ 7 for lane in range(LANES)])


@inline
def _pixel(position: object) -> object:
    return convert(I32x32, position + 0.5)


@inline
def _bounded(value: float) -> float:
    return float32((value if value < _FAR else _FAR) if value > -_FAR else -_FAR)


@inline
def _clipped_box(x: object, y: object, radius: object, width: int, height: int) -> tuple[object, ...]:
    """Return a box's left, top, right and bottom, cut to the image and never empty."""
    left, top = minimum(maximum(x - radius, 0), width - 1), minimum(maximum(y - radius, 0), height - 1)
    return left, top, minimum(maximum(x + radius + 1, 1), width), minimum(maximum(y + radius + 1, 1), height)


@step
def _locate(tests: ndarray, keypoint: ndarray, scale_factor: float, width: int, height: int, corners: ndarray, areas: ndarray) -> bool:
    """Write the 4 corners and the area of each test's two boxes. Say whether OpenCV takes means."""
    x, y, angle = _bounded(keypoint[0]), _bounded(keypoint[1]), keypoint[3]
    scale = max(_bounded(float32(scale_factor) * keypoint[2]), float32(0)) / float32(32)
    radians = angle * 0.017453292519943295 if 0 <= angle < 1e30 else 0.0
    cosine, sine = scale * float32(math.cos(radians)), scale * float32(math.sin(radians))
    shift_x, shift_y = (sine - cosine) * float32(16) + x, (-sine - cosine) * float32(16) + y
    count = tests.shape[1]
    for test in range(0, count, LANES):
        radius = _pixel(load(F32x32, tests, 4 * count + test) * scale)
        for box in range(2):
            u, v = load(F32x32, tests, 2 * box * count + test), load(F32x32, tests, (2 * box + 1) * count + test)
            centre_x, centre_y = _pixel(u * cosine - v * sine + shift_x), _pixel(u * sine + v * cosine + shift_y)
            left, top, right, bottom = _clipped_box(centre_x, centre_y, radius, width, height)
            at = (2 * test + box * LANES) * 3
            store(corners, at, top * (width + 1) + left)
            store(corners, at + LANES, right - left)
            store(corners, at + 2 * LANES, bottom * (width + 1) + left)
            store(areas, 2 * test + box * LANES, (right - left) * (bottom - top))
    margin = scale * float32(28)
    return x < margin or x + margin >= width or y < margin or y + margin >= height


@step
def _sum_boxes(integral: ndarray, corners: ndarray, sums: ndarray) -> None:
    """Unsigned sums: the integral may wrap around, and a box of up to 16 MP is still right."""
    for block in range(len(sums) // LANES):
        for lane in range(LANES):
            at = 3 * block * LANES + lane
            top, bottom = np.int64(load(uint32, corners, at)), np.int64(load(uint32, corners, at + 2 * LANES))
            wide = np.int64(load(uint32, corners, at + LANES))
            upper = load(int32, integral, top + wide) - load(int32, integral, top)
            store(sums, block * LANES + lane, load(int32, integral, bottom + wide) - load(int32, integral, bottom) - upper)


@kernel
def describe(integral: ndarray, keypoints: ndarray, scale_factor: float, tests: ndarray, whole: bool, out: ndarray) -> None:
    """Fill `out`, uint32 (keypoints, tests / 32).

    `tests` is float32 rows of x1, y1, x2, y2, radius and threshold. With `whole` thresholds
    the comparison is in integers, as in OpenCV's BEBLID, else in floats, as in its TEBLID.
    """
    count = tests.shape[1]
    corners, areas, sums = aligned_words(6 * count), aligned_words(2 * count), aligned_words(2 * count)
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    for row in range(len(keypoints)):
        at_border = _locate(tests, keypoints[row], scale_factor, width, height, corners, areas)
        _sum_boxes(integral, corners, sums)
        for test in range(0, count, LANES):
            first, second = load(I32x32, sums, 2 * test), load(I32x32, sums, 2 * test + LANES)
            area, threshold = load(I32x32, areas, 2 * test), load(F32x32, tests, 5 * count + test)
            if at_border:
                other_area = convert(F32x32, load(I32x32, areas, 2 * test + LANES))
                bits = convert(F32x32, first) / convert(F32x32, area) - convert(F32x32, second) / other_area <= threshold
            elif whole:
                bits = first - second <= convert(I32x32, threshold) * area
            else:
                bits = convert(F32x32, first - second) <= threshold * convert(F32x32, area)
            out[row, test // LANES] = mask_bits(_top_bit_first(bits))
