"""From FAST corners to keypoints: ranking, an even spread, sub-pixel position and orientation."""

from __future__ import annotations

import math

import numpy as np
from numba import int32, uint8
from numpy import ndarray

from beblid_ros.kernels.fast import BORDER, CELL_HEIGHT, find_corners
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import aligned_words
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import I16x8, I16x32, I32x8, I32x32, U8x8, U8x32, convert, load, splat, total

import os
KEYPOINT_SIZE = 31.0
# So many times a level's quota goes from the cheap FAST score on to the Harris score.
SHORTLIST = float(os.environ.get("SHORT", 2.5))
# A spread cell is sized to hold this many of a level's keypoints, if they were even.
PER_CELL = float(os.environ.get("PERCELL", 4))
HK = float(os.environ.get("HK", 0.04))
FW = float(os.environ.get("FW", 0.0))
# Scores are logarithms, in steps of 1/32 octave of contrast.
_STEPS_PER_OCTAVE = 32
_SCORES = 512
_LOG_FAST = np.round(_STEPS_PER_OCTAVE * np.log2(np.maximum(np.arange(256), 1))).astype(np.int32)
_LOG_RANK = np.round(_STEPS_PER_OCTAVE * np.log2(np.arange(1, 257))).astype(np.int32)

_WINDOW = np.array(eval(os.environ.get("WIN", "[2,3,4,4,4,3,2]")) + [0], np.int32)
_OFFSETS = np.arange(-BORDER, BORDER + 2)
_TAPER = np.maximum(1 - (_OFFSETS**2 + np.arange(BORDER + 1)[:, None] ** 2) / (BORDER + 0.9) ** 2, 0) ** float(os.environ.get("TAPER", 1))
_TAPER = _TAPER * 63 / np.abs(_TAPER * _OFFSETS).max()
_MOMENT_X = np.round(_TAPER * _OFFSETS).astype(np.int16)
_MOMENT_Y = np.round(_TAPER * np.arange(BORDER + 1)[:, None]).astype(np.int16)


@inline
def _row_filters(pixels: ndarray, at: int) -> tuple[object, object]:
    """Return Sobel's horizontal difference and smoothing for 8 pixels."""
    left, right = convert(I16x8, load(U8x8, pixels, at - 1)), convert(I16x8, load(U8x8, pixels, at + 1))
    return right - left, left + right + (convert(I16x8, load(U8x8, pixels, at)) << 1)


@step
def harris(pixels: ndarray, centre: int, stride: int) -> float:
    """Return the Harris measure in a tapered 7x7 window, as the fourth power of a contrast."""
    at = centre - 3 * stride - 3
    slope_above, smooth_above = _row_filters(pixels, at - stride)
    slope, smooth = _row_filters(pixels, at)
    xx, xy, yy = splat(I32x8, 0), splat(I32x8, 0), splat(I32x8, 0)
    for row in range(7):
        slope_below, smooth_below = _row_filters(pixels, at + (row + 1) * stride)
        dx = convert(I32x8, slope_above + (slope << 1) + slope_below)
        dy = convert(I32x8, smooth_below - smooth_above)
        weight = load(int32, _WINDOW, row)
        xx, xy, yy = xx + dx * dx * weight, xy + dx * dy * weight, yy + dy * dy * weight
        slope_above, smooth_above, slope, smooth = slope, smooth, slope_below, smooth_below
    across = load(I32x8, _WINDOW, 0)
    a, b, c = total(xx * across) / 2048, total(xy * across) / 2048, total(yy * across) / 2048
    return a * c - b * b - HK * (a + c) * (a + c)


@step
def _best_first(scores: ndarray, count: int, starts: ndarray, order: ndarray) -> None:
    """Counting sort, stable, of the first `count` scores."""
    for score in range(_SCORES + 1):
        starts[score] = 0
    for item in range(count):
        starts[np.uint64(_SCORES - scores[item])] += 1
    for score in range(_SCORES):
        starts[score + 1] += starts[score]
    for item in range(count):
        slot = np.uint64(_SCORES - 1 - scores[item])
        order[np.uint64(starts[slot])] = item
        starts[slot] += 1


@kernel
def _spread(corners: ndarray, scores: ndarray, width: int, height: int, quota: int, spread: float, keep: int) -> ndarray:
    """Return the `keep` best corners, where the n-th of a cell counts as n^spread times weaker."""
    count = len(corners)
    starts, order = np.empty(_SCORES + 1, np.int32), np.empty(count, np.int32)
    _best_first(scores, count, starts, order)
    per_pixel = np.int64(65536 / max(math.sqrt(PER_CELL * width * height / quota), 8.0))
    columns = (width * per_pixel >> 16) + 1
    taken = np.zeros(columns * ((height * per_pixel >> 16) + 1), np.uint8)
    strength = np.int64(spread * 256)
    for rank in range(count):
        item = np.uint64(order[rank])
        x, y = corners[item] & 0xFFFF, corners[item] >> 16 & 0xFFFF
        cell = np.uint64((y * per_pixel >> 16) * columns + (x * per_pixel >> 16))
        scores[item] = max(scores[item] - (_LOG_RANK[taken[cell]] * strength >> 8), 0)
        taken[cell] = min(taken[cell] + 1, 255)
    _best_first(scores, count, starts, order)
    kept = np.empty(min(keep, count), np.int64)
    for rank in range(len(kept)):
        kept[rank] = corners[order[rank]]
    return kept


@inline
def _to_image(position: float, scale: float) -> float:
    return (position + 0.5) * scale - 0.5


@kernel
def rank_level(
    pixels: ndarray, stride: int, levels: ndarray, level: int, mask: ndarray, threshold: int, quota: int, spread: float
) -> ndarray:
    """Return a level's corners, best first, as y << 16 | x in the low 32 bits.

    There are more than `quota`, to stand in for levels that fall short. `mask` is empty or
    has the image's size.
    """
    offset, width, height = levels[level, 0], levels[level, 1], levels[level, 2]
    strip = aligned_words((CELL_HEIGHT + 4) * stride // 4).view(np.uint8)
    corners = np.empty((width + 1) * (height + 1) // 4, np.int64)
    count = find_corners(pixels, stride, offset, width, height, threshold, strip, corners)
    scores, scale, allowed = np.empty(count, np.int32), LEVEL_RATIO**level, 0
    for item in range(count):
        corner = corners[item]
        if mask.size:
            x, y = _to_image(corner & 0xFFFF, scale), _to_image(corner >> 16 & 0xFFFF, scale)
            if not mask[np.int64(y + 0.5), np.int64(x + 0.5)]:
                continue
        corners[allowed], scores[allowed] = corner, _LOG_FAST[corner >> 32] + _SCORES // 2 - 1
        allowed += 1
    shortlist = _spread(corners[:allowed], scores, width, height, quota, spread, np.int64(SHORTLIST * quota) + 1)
    for item in range(len(shortlist)):
        corner = shortlist[item]
        measure = harris(pixels, offset + (corner >> 16 & 0xFFFF) * stride + (corner & 0xFFFF), stride)
        scores[item] = min(np.int64((1 - FW) * _STEPS_PER_OCTAVE / 4 * math.log2(max(measure, 1.0)) + FW * _LOG_FAST[corner >> 32]) + 128, _SCORES - 1)
    return _spread(shortlist, scores, width, height, quota, spread, len(shortlist))


@inline
def _orientation(pixels: ndarray, centre: int, stride: int) -> float:
    """Return the direction to the intensity centroid of a tapered disc, in degrees."""
    at = centre - BORDER
    moment_x = convert(I32x32, convert(I16x32, load(U8x32, pixels, at)) * load(I16x32, _MOMENT_X, 0))
    moment_y = splat(I32x32, 0)
    for row in range(1, BORDER + 1):
        above = convert(I16x32, load(U8x32, pixels, at - row * stride))
        below = convert(I16x32, load(U8x32, pixels, at + row * stride))
        moment_x += convert(I32x32, (below + above) * load(I16x32, _MOMENT_X, 32 * row))
        moment_y += convert(I32x32, (below - above) * load(I16x32, _MOMENT_Y, 32 * row))
    degrees = math.degrees(math.atan2(np.float64(total(moment_y)), np.float64(total(moment_x))))
    return (np.int64(degrees * 64 + 360 * 64 + 0.5) % (360 * 64)) / 64


@inline
def _peak_offset(before: float, at: float, after: float) -> float:
    curvature = 2 * at - before - after
    if curvature <= 0:
        return 0.5 if after > before else -0.5
    return min(max((after - before) / (2 * curvature), -LIM), LIM)

LIM = float(os.environ.get("LIM", 1.0))

@kernel
def finish_level(
    pixels: ndarray, stride: int, levels: ndarray, level: int, corners: ndarray, upright: bool, out: ndarray
) -> None:
    """Fill `out`, float32 rows of x, y, size, angle, response, with a level's first corners."""
    scale = LEVEL_RATIO**level
    for item in range(len(out)):
        x, y = corners[item] & 0xFFFF, corners[item] >> 16 & 0xFFFF
        at = levels[level, 0] + y * stride + x
        response = harris(pixels, at, stride)
        dx = _peak_offset(harris(pixels, at - 1, stride), response, harris(pixels, at + 1, stride))
        dy = _peak_offset(harris(pixels, at - stride, stride), response, harris(pixels, at + stride, stride))
        out[item, 0], out[item, 1] = _to_image(x + dx, scale), _to_image(y + dy, scale)
        out[item, 2] = KEYPOINT_SIZE * scale
        out[item, 3] = -1.0 if upright else _orientation(pixels, at, stride)
        out[item, 4] = math.sqrt(math.sqrt(max(response, 0.0)))
