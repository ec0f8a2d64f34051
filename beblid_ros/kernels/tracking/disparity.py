"""Sub-pixel disparity: slide the right patch along its epipolar line until it fits the left one.

A track is a row of x, y, and the step in x and y that one pixel along the epipolar line takes.
A patch is 8 by 8 samples, laid along its track, in two vectors.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import LEVEL
from beblid_ros.kernels.memory import aligned_words
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import F32x32, I32x32, Lanes, convert, gather, load, reinterpret, shuffler, store, total

_DOWN, _ALONG = np.mgrid[:8, :8].reshape(2, 64).astype(np.float32) - np.float32(3.5)
# Slopes exist between a row's samples only, so the last of each row counts for nothing.
_HAS_NEXT = (_ALONG < 3).astype(np.int32)
_next = shuffler([min(lane + 1, 31) for lane in range(32)])
_ITERATIONS = 5
_MIN_CORRELATION = 0.7


@inline
def _across(pair: Lanes, share: Lanes) -> Lanes:
    return ((pair & 255) << 8) + ((pair >> 8 & 255) - (pair & 255)) * share


@step
def _sample(
    image: tuple[ndarray, ndarray], level: int, scale: float, tracks: ndarray, row: int, shift: float, out: ndarray
) -> float:
    """Fill `out` with a patch minus its mean, in eighths of a grey level. Returns its energy: 0 off the image."""
    pixels, levels = image
    stride = levels[level, LEVEL.stride]
    step_x, step_y = float32(tracks[row, 2]), float32(tracks[row, 3])
    x = float32((tracks[row, 0] + shift * step_x + 0.5) / scale - 0.5)
    y = float32((tracks[row, 1] + shift * step_y + 0.5) / scale - 0.5)
    reach = (abs(step_x) + abs(step_y)) * 3.5 + 1
    if not (
        reach <= x <= levels[level, LEVEL.width] - 1 - reach and reach <= y <= levels[level, LEVEL.height] - 1 - reach
    ):
        return 0.0
    for half in range(0, 64, 32):
        along, down = load(F32x32, _ALONG, half), load(F32x32, _DOWN, half)
        u = convert(I32x32, (along * step_x - down * step_y + x) * 256)
        v = convert(I32x32, (along * step_y + down * step_x + y) * 256)
        store(out, half, (v >> 8) * stride + (u >> 8) + levels[level, LEVEL.offset])
        upper = _across(reinterpret(I32x32, gather(pixels, out, half)), u & 255)
        lower = _across(reinterpret(I32x32, gather(pixels[stride:], out, half)), u & 255)
        store(out, half, ((upper << 8) + (lower - upper) * (v & 255)) >> 13)
    mean = total(load(I32x32, out, 0) + load(I32x32, out, 32)) >> 6
    first, second = load(I32x32, out, 0) - mean, load(I32x32, out, 32) - mean
    store(out, 0, first)
    store(out, 32, second)
    return np.float64(total(first * first + second * second))


@step
def _improve(left: ndarray, right: ndarray, gain: float) -> tuple[float, float]:
    """Return one Gauss-Newton step in samples, with the offset free, and the patches' inner product."""
    pull, stiffness, slopes, errors, product = 0.0, 1e-9, 0.0, 0.0, 0.0
    for half in range(0, 64, 32):
        ours, theirs, valid = load(I32x32, left, half), load(I32x32, right, half), load(I32x32, _HAS_NEXT, half)
        product += total(ours * theirs)
        theirs = convert(I32x32, convert(F32x32, theirs) * gain)
        # Halfway between two samples, both are twice their mean over the two patches.
        slope, error = (_next(ours + theirs) - ours - theirs) * valid, (_next(ours - theirs) + ours - theirs) * valid
        pull, stiffness = pull + total(slope * error), stiffness + total(slope * slope)
        slopes, errors = slopes + total(slope), errors + total(error)
    return min(max((pull - slopes * errors / 56) / (stiffness - 0.99 * slopes * slopes / 56), -1.0), 1.0), product


@kernel
def refine(
    left: tuple[ndarray, ndarray],
    right: tuple[ndarray, ndarray],
    left_tracks: ndarray,
    right_tracks: ndarray,
    octaves: ndarray,
    shifts: ndarray,
) -> None:
    """Fill `shifts`: how far each right track's point must move, or NaN if the patches differ.

    `left` and `right` are pyramids: pixels and levels. Gain and offset do not matter.
    """
    ours, theirs = aligned_words(64), aligned_words(64)
    for row in range(len(shifts)):
        level, shift = max(min(octaves[row], len(left[1]) - 1, len(right[1]) - 1), 0), 0.0
        limit = 3 * LEVEL_RATIO**level
        # A coarse keypoint is placed on its own level first, and then on the finest.
        level = level if level > 1 else 0
        while level >= 0:
            scale, correlation = LEVEL_RATIO**level, 0.0
            energy = _sample(left, level, scale, left_tracks, row, 0.0, ours)
            for _ in range(_ITERATIONS):
                other = _sample(right, level, scale, right_tracks, row, shift, theirs)
                if energy < 64 or other < 64:
                    correlation = 0.0
                    break
                move, product = _improve(ours, theirs, math.sqrt(energy / other))
                shift, correlation = shift + move * scale, product / math.sqrt(energy * other)
                if abs(move) < (0.5 if level else 0.1):
                    break
            if correlation < _MIN_CORRELATION or abs(shift) > limit:
                shift = np.nan
                break
            level = -1 if level == 0 else 0
        shifts[row] = shift
