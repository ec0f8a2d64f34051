"""Image geometry, which is OpenCV's: box centres are rotated, and boxes lie on one integral.

The bits must equal OpenCV's, so positions are rounded in its order and in 32-bit floats.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32, int32, int64, uint16
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import KEYPOINT
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.vector import (
    F32x32,
    I8x32,
    I32x32,
    Lanes,
    U16x32,
    U32x32,
    convert,
    gather,
    load,
    mask_bits,
    maximum,
    minimum,
    reinterpret,
    splat,
    store,
)

LANES = 32
# Larger than any image, and small enough that no coordinate overflows.
_FAR = 1e6


@inline
def _pixel(position: Lanes) -> Lanes:
    return convert(I32x32, position + 0.5)


@inline
def _bounded(value: float) -> float:
    return float32((value if value < _FAR else _FAR) if value > -_FAR else -_FAR)


@inline
def _frame(keypoints: ndarray, row: int, scale_factor: float) -> tuple[float, ...]:
    """Return a keypoint's scale, and the cosine, sine and shift that take its grid to the image."""
    x, y, angle = (
        _bounded(keypoints[row, KEYPOINT.x]),
        _bounded(keypoints[row, KEYPOINT.y]),
        keypoints[row, KEYPOINT.angle],
    )
    scale = max(_bounded(float32(scale_factor) * keypoints[row, KEYPOINT.size]), float32(0)) / float32(32)
    radians = angle * 0.017453292519943295 if 0 <= angle < 1e30 else 0.0
    cosine, sine = scale * float32(math.cos(radians)), scale * float32(math.sin(radians))
    return scale, cosine, sine, (sine - cosine) * float32(16) + x, (-sine - cosine) * float32(16) + y


@inline
def _centres(table: ndarray, row: int, at: int, frame: tuple[float, ...]) -> tuple[Lanes, Lanes]:
    """Return the pixels of 32 grid points, whose x and y are in a table's `row` and the next."""
    _, cosine, sine, shift_x, shift_y = frame
    u = convert(F32x32, load(I8x32, table, row * table.shape[1] + at))
    v = convert(F32x32, load(I8x32, table, (row + 1) * table.shape[1] + at))
    return _pixel(u * cosine - v * sine + shift_x), _pixel(u * sine + v * cosine + shift_y)


@inline
def _radii(tests: ndarray, test: int, scale: float) -> Lanes:
    return _pixel(convert(F32x32, load(I8x32, tests, 4 * tests.shape[1] + test)) * scale)


@inline
def _at_most(difference: Lanes, area: Lanes, threshold: Lanes, whole: bool) -> Lanes:
    if whole:
        return difference <= convert(I32x32, threshold) * area
    return convert(F32x32, difference) <= threshold * convert(F32x32, area)


@kernel
def sum_smallest_boxes(integral: ndarray, out: ndarray) -> None:
    """Fill uint16 `out` with the 3x3 sum below each corner of the integral. The commonest box then costs one load."""
    stride = integral.shape[1]
    last = integral.size - 3 * (stride + 1) - LANES
    for start in range(0, last + LANES, LANES):
        at = min(start, last)
        sums = load(U32x32, integral, at) + load(U32x32, integral, at + 3 * stride + 3)
        sums -= load(U32x32, integral, at + 3) + load(U32x32, integral, at + 3 * stride)
        store(out, at, convert(U16x32, sums))


@inline
def _two_centres(centres: ndarray, test: int) -> tuple[int, int]:
    both = load(int64, centres, 2 * test)
    return both & 0xFFFFFFFF, both >> 32


@step
def _inner_differences(
    flat: ndarray,
    smallest: ndarray,
    stride: int,
    frame: tuple[float, ...],
    by_radius: ndarray,
    runs: ndarray,
    numbers: ndarray,
    centres: ndarray,
    out: ndarray,
) -> None:
    """The fast way, for boxes that are all inside. In a run of one radius, corners are fixed offsets from a centre.

    The integral may wrap around: a box of up to 8 MP still sums right.
    """
    for at in range(0, by_radius.shape[1], LANES):
        x, y = _centres(by_radius, np.int64(0), at, frame)
        store(centres, at, y * stride + x)
    for run in range(len(runs) - 1):
        radius = np.int64(float32(by_radius[2, 2 * runs[run]]) * frame[0] + float32(0.5))
        before, after = -radius * (stride + 1), (radius + 1) * (stride + 1)
        if radius == 1 and len(smallest):
            for test in range(runs[run], runs[run + 1]):
                a, b = _two_centres(centres, test)
                first, second = load(uint16, smallest, a + before), load(uint16, smallest, b + before)
                store(out, load(uint16, numbers, test), np.int64(first) - np.int64(second))
            continue
        right, below = after - (2 * radius + 1) * stride, after - (2 * radius + 1)
        for test in range(runs[run], runs[run + 1]):
            a, b = _two_centres(centres, test)
            added = load(int32, flat, a + before) + load(int32, flat, a + after)
            added += load(int32, flat, b + right) + load(int32, flat, b + below)
            taken = load(int32, flat, b + before) + load(int32, flat, b + after)
            taken += load(int32, flat, a + right) + load(int32, flat, a + below)
            store(out, load(uint16, numbers, test), added - taken)


@step
def _clipped_sums(
    integral: ndarray, tests: ndarray, test: int, box: int, frame: tuple[float, ...], corners: ndarray
) -> tuple[Lanes, Lanes]:
    """Return the sums and areas of 32 boxes, each cut to the image and never empty."""
    height, width = integral.shape[0] - 1, integral.shape[1] - 1
    (x, y), radius = _centres(tests, 2 * box, test, frame), _radii(tests, test, frame[0])
    left, top = minimum(maximum(x - radius, 0), width - 1), minimum(maximum(y - radius, 0), height - 1)
    right, bottom = minimum(maximum(x + radius + 1, 1), width), minimum(maximum(y + radius + 1, 1), height)
    store(corners, 0, top * (width + 1) + left)
    store(corners, LANES, bottom * (width + 1) + right)
    store(corners, 2 * LANES, top * (width + 1) + right)
    store(corners, 3 * LANES, bottom * (width + 1) + left)
    sums = splat(U32x32, 0)
    for corner in range(2):
        sums += gather(integral, corners, corner * LANES) - gather(integral, corners, (corner + 2) * LANES)
    return reinterpret(I32x32, sums), (right - left) * (bottom - top)


@inline
def _near_edge(keypoints: ndarray, row: int, margin: float, integral: ndarray) -> bool:
    x, y = keypoints[row, KEYPOINT.x], keypoints[row, KEYPOINT.y]
    return not (
        x >= margin and x + margin < integral.shape[1] - 1 and y >= margin and y + margin < integral.shape[0] - 1
    )


@kernel
def describe(
    integral: ndarray,
    smallest: ndarray,
    keypoints: ndarray,
    order: ndarray,
    scale_factor: float,
    tests: ndarray,
    thresholds: ndarray,
    by_radius: ndarray,
    runs: ndarray,
    numbers: ndarray,
    reach: float,
    whole: bool,
    out: ndarray,
) -> None:
    """Fill the rows in `order` of `out`, uint32 (keypoints, tests / 32).

    With `whole` thresholds the comparison is in integers, as in OpenCV's BEBLID, else in floats,
    as in its TEBLID. Within 28 cells of an edge, OpenCV compares means.
    """
    scratch, differences = empty(2 * len(numbers) + 4 * LANES, np.uint32), empty(len(numbers), np.uint32)
    flat = integral.reshape(integral.size)
    for row in order:
        frame = _frame(keypoints, row, scale_factor)
        by_means = _near_edge(keypoints, row, frame[0] * float32(28), integral)
        inside = not by_means and not _near_edge(keypoints, row, float32(frame[0] * reach + 3), integral)
        if inside:
            _inner_differences(flat, smallest, integral.shape[1], frame, by_radius, runs, numbers, scratch, differences)
        for test in range(0, len(numbers), LANES):
            threshold = load(F32x32, thresholds, test)
            if inside:
                side = (_radii(tests, test, frame[0]) << 1) + 1
                bits = _at_most(load(I32x32, differences, test), side * side, threshold, whole)
            else:
                first, area = _clipped_sums(integral, tests, test, np.int64(0), frame, scratch)
                second, other = _clipped_sums(integral, tests, test, np.int64(1), frame, scratch)
                means = convert(F32x32, first) / convert(F32x32, area) - convert(F32x32, second) / convert(
                    F32x32, other
                )
                bits = means <= threshold if by_means else _at_most(first - second, area, threshold, whole)
            out[row, test // LANES] = mask_bits(bits)


def kernel_tables(table: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray, ndarray, float]:
    """Turn rows of x1, y1, x2, y2, radius, threshold into `describe`'s arguments from `tests` to `reach`."""
    # A mask's lane 0 is a byte's lowest bit, and the first test is its highest.
    table = table[np.arange(len(table)) ^ 7]
    numbers = np.argsort(table[:, 4], kind="stable")
    runs = np.r_[np.unique(table[numbers, 4], return_index=True)[1], len(table)]
    reach = (np.linalg.norm(table[:, :4].reshape(-1, 2, 2) - 16, axis=2).max(1) + table[:, 4]).max()
    # Rows of x, y and radius, with a test's two boxes side by side.
    boxes = table[numbers][:, [0, 1, 4, 2, 3, 4]].reshape(-1, 3)
    tests, by_radius = (np.ascontiguousarray(rows.T, np.int8) for rows in (table[:, :5], boxes))
    return (
        tests,
        table[:, 5].astype(np.float32),
        by_radius,
        runs.astype(np.int64),
        numbers.astype(np.uint16),
        float(reach),
    )
