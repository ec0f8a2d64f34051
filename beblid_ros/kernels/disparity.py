"""Sub-pixel disparity: slide the right patch along its epipolar line until it fits the left one.

A track is a row of x, y, and the step in x and y that one pixel along the epipolar line takes.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32, uint8
from numpy import ndarray

from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import load

_COLUMNS, _ROWS = 11, 7
_ITERATIONS = 5
_MIN_CORRELATION = 0.7


@step
def _sample(pixels: ndarray, stride: int, level: ndarray, scale: float, track: ndarray, shift: float, out: ndarray) -> float:
    """Fill `out` with a patch minus its mean. Returns its energy, which is 0 off the image."""
    step_x, step_y = float32(track[2]), float32(track[3])
    x = float32((track[0] + shift * track[2] + 0.5) / scale - 0.5)
    y = float32((track[1] + shift * track[3] + 0.5) / scale - 0.5)
    reach = (abs(step_x) + abs(step_y)) * (_COLUMNS // 2) + 1
    if not (reach <= x <= level[1] - 1 - reach and reach <= y <= level[2] - 1 - reach):
        return 0.0
    summed, squared = float32(0), float32(0)
    for row in range(_ROWS):
        for column in range(_COLUMNS):
            along, across = float32(column - _COLUMNS // 2), float32(row - _ROWS // 2)
            u, v = x + along * step_x - across * step_y, y + along * step_y + across * step_x
            left, top = np.int32(u), np.int32(v)
            at, right_share, lower_share = level[0] + top * stride + left, u - float32(left), v - float32(top)
            a, b = float32(load(uint8, pixels, at)), float32(load(uint8, pixels, at + 1))
            c, d = float32(load(uint8, pixels, at + stride)), float32(load(uint8, pixels, at + stride + 1))
            upper = a + (b - a) * right_share
            value = upper + (c + (d - c) * right_share - upper) * lower_share - float32(128)
            out[row, column] = value
            summed, squared = summed + value, squared + value * value
    mean = summed / float32(_ROWS * _COLUMNS)
    for row in range(_ROWS):
        for column in range(_COLUMNS):
            out[row, column] -= mean
    return max(np.float64(squared - summed * mean), 0.0)


@step
def _improve(left: ndarray, right: ndarray, gain: float) -> tuple[float, float]:
    """Return one Gauss-Newton step in samples, and the patches' inner product."""
    pull, stiffness, slope_sum, product = 0.0, 1e-9, 0.0, 0.0
    for row in range(_ROWS):
        product += left[row, 0] * right[row, 0] + left[row, _COLUMNS - 1] * right[row, _COLUMNS - 1]
        for column in range(1, _COLUMNS - 1):
            slope = (left[row, column + 1] - left[row, column - 1]) / 2
            pull += slope * (left[row, column] - gain * right[row, column])
            stiffness, slope_sum = stiffness + slope * slope, slope_sum + slope
            product += left[row, column] * right[row, column]
    stiffness -= 0.9 * slope_sum * slope_sum / (_ROWS * (_COLUMNS - 2))
    return min(max(0.8 * pull / stiffness, -1.0), 1.0), product


@kernel
def refine(
    left: tuple[ndarray, int, ndarray], right: tuple[ndarray, int, ndarray], left_tracks: ndarray,
    right_tracks: ndarray, octaves: ndarray, shifts: ndarray,
) -> None:
    """Fill `shifts`: how far each right track's point must move, or NaN if the patches differ.

    `left` and `right` are pyramids: pixels, stride, levels. Gain and offset do not matter.
    """
    ours, theirs = np.empty((_ROWS, _COLUMNS), np.float32), np.empty((_ROWS, _COLUMNS), np.float32)
    for row in range(len(shifts)):
        level, shift = max(min(octaves[row] - 1, len(left[2]) - 1, len(right[2]) - 1), 0), 0.0
        limit = 3 * LEVEL_RATIO ** (level + 1)
        while level >= 0:
            scale, correlation = LEVEL_RATIO**level, 0.0
            energy = _sample(left[0], left[1], left[2][level], scale, left_tracks[row], 0.0, ours)
            for _ in range(_ITERATIONS):
                other = _sample(right[0], right[1], right[2][level], scale, right_tracks[row], shift, theirs)
                if energy < 1 or other < 1:
                    correlation = 0.0
                    break
                move, product = _improve(ours, theirs, math.sqrt(energy / other))
                shift, correlation = shift + move * scale, product / math.sqrt(energy * other)
                if abs(move) < (0.25 if level else 0.04):
                    break
            if correlation < _MIN_CORRELATION or abs(shift) > limit:
                shift = np.nan
                break
            level = -1 if level == 0 else 0
        shifts[row] = shift
