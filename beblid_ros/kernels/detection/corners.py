"""From FAST corners to keypoints: ranking, an even spread and orientation.

A corner is one int64. From the low end: x and y in 16 bits each, then its score and its two
sub-pixel offsets in 8 bits each. Scores are logarithms, in 1/32 octave of contrast.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.detection.fast import CELL_HEIGHT, find_corners
from beblid_ros.kernels.detection.harris import harris_peak
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE, LEVEL
from beblid_ros.kernels.memory import aligned_words
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import I16x32, I32x32, U8x32, convert, load, splat, store, total

KEYPOINT_SIZE = 31.0
# So many times a level's quota goes from the cheap FAST score on to the Harris measure.
SHORTLIST = 1.5
# A spread cell is sized to hold this many of a level's keypoints, if they were even.
_PER_CELL = 4
_SCORES = 512
_LOG = np.round(32 * np.log2(np.maximum(np.arange(257), 1))).astype(np.int32)
_CONTRAST = np.round(2 ** (np.arange(256) / 32), 3)

_ARCTANGENTS = (np.round(np.degrees(np.arctan(np.arange(2049) / 2048)) * 64) / 64).astype(np.float32)
_RADIUS = 12
_OFFSETS = np.arange(32) - _RADIUS
_TAPER = np.maximum(1 - (_OFFSETS**2 + np.arange(_RADIUS + 1)[:, None] ** 2) / (_RADIUS + 0.9) ** 2, 0)
# Weights up to 63 keep a product with two pixels within 16 bits.
_TAPER = _TAPER * 63 / np.abs(_TAPER * _OFFSETS).max()
_MOMENT_X = np.round(_TAPER * _OFFSETS).astype(np.int16)
_MOMENT_Y = np.round(_TAPER * np.arange(_RADIUS + 1)[:, None]).astype(np.int16)


@step
def _best_first(scores: ndarray, count: int, starts: ndarray, order: ndarray) -> None:
    """Counting sort, stable, of the first `count` scores."""
    for score in range(_SCORES):
        store(starts, score, 0)
    for item in range(count):
        starts[scores[item]] += 1
    before = 0
    for score in range(_SCORES - 1, -1, -1):
        these = load(uint32, starts, score)
        store(starts, score, before)
        before += these
    for item in range(count):
        slot = starts[scores[item]]
        order[slot], starts[scores[item]] = item, slot + 1


@kernel
def _spread(corners: ndarray, width: int, height: int, quota: int, spread: float, out: ndarray) -> int:
    """Fill `out` with the best corners, where the n-th of a cell counts as n^spread times weaker. Returns how many."""
    count = len(corners)
    scores, order, starts = aligned_words(count), aligned_words(count), aligned_words(_SCORES)
    for item in range(count):
        scores[item] = (corners[item] >> 32 & 255) + 256
    _best_first(scores, count, starts, order)
    per_pixel = np.int64(65536 / max(math.sqrt(_PER_CELL * width * height / quota), 8.0))
    columns = (width * per_pixel >> 16) + 1
    taken = aligned_words(columns * ((height * per_pixel >> 16) + 1))
    taken[:] = 0
    for rank in range(count):
        item = order[rank]
        cell = np.uint64(
            ((corners[item] >> 16 & 0xFFFF) * per_pixel >> 16) * columns + ((corners[item] & 0xFFFF) * per_pixel >> 16)
        )
        taken[cell] = min(taken[cell] + 1, 256)
        scores[item] -= _LOG[taken[cell]] * np.int64(spread * 256) >> 8
    _best_first(scores, count, starts, order)
    for rank in range(min(len(out), count)):
        out[rank] = corners[order[rank]]
    return min(len(out), count)


@inline
def _to_image(position: float, scale: float) -> float:
    return (position + 0.5) * scale - 0.5


@kernel
def rank_levels(
    image: ndarray,
    pixels: ndarray,
    levels: ndarray,
    first: int,
    stop: int,
    mask: ndarray,
    threshold: int,
    spread: float,
    quotas: ndarray,
    ranked: ndarray,
    counts: ndarray,
) -> None:
    """For levels first to stop - 1, put corners in ranked[level], best first, and their number in counts[level].

    There are more than the level's quota, to stand in for levels that fall short. `mask` is
    empty or has the image's size.
    """
    width, height = levels[min(first, len(levels) - 1), LEVEL.width], levels[min(first, len(levels) - 1), LEVEL.height]
    strip = aligned_words((CELL_HEIGHT + 4) * (width + 128) // 4).view(np.uint8)
    corners = np.empty((width + 1) * (height + 1) // 4, np.int64)
    products, measures = aligned_words(168), np.empty((3, 8), np.float32)
    for level in range(first, stop):
        offset, width, height, quota = (
            levels[level, LEVEL.offset],
            levels[level, LEVEL.width],
            levels[level, LEVEL.height],
            max(quotas[level], 1),
        )
        scale, count = LEVEL_RATIO**level, 0
        source, stride = pixels if level else image, levels[level, LEVEL.stride] if level else width
        for item in range(find_corners(source, stride, offset, width, height, threshold, strip, corners)):
            x, y = _to_image(corners[item] & 0xFFFF, scale), _to_image(corners[item] >> 16 & 0xFFFF, scale)
            if not mask.size or mask[np.int64(y + 0.5), np.int64(x + 0.5)]:
                corners[count] = np.int64(min(_LOG[corners[item] >> 32], 255)) << 32 | corners[item] & 0xFFFFFFFF
                count += 1
        count = _spread(corners[:count], width, height, quota, spread, ranked[level][: np.int64(SHORTLIST * quota) + 1])
        for item in range(count):
            corner = ranked[level, item]
            at = offset + (corner >> 16 & 0xFFFF) * stride + (corner & 0xFFFF)
            measure, across, down = harris_peak(source, at, stride, products, measures)
            # The geometric mean of both scores finds more matches than either.
            score = (_LOG[np.int64(min(math.sqrt(math.sqrt(max(measure, 0.0))), 255.0))] + (corner >> 32)) >> 1
            offsets = np.int64(down * 128 + 128.5) << 8 | np.int64(across * 128 + 128.5)
            corners[item] = offsets << 40 | score << 32 | corner & 0xFFFFFFFF
        counts[level] = _spread(corners[:count], width, height, quota, spread, ranked[level])


@inline
def _degrees(x: float, y: float) -> float:
    """Return atan2 in [0, 360), to 1/32 degree. A table is quicker than libm, and the same on every CPU."""
    slope = min(abs(x), abs(y)) / max(abs(x), abs(y), 1.0)
    angle = _ARCTANGENTS[np.uint64(slope * 2048 + 0.5)]
    angle = 90 - angle if abs(y) > abs(x) else angle
    angle = 180 - angle if x < 0 else angle
    return 360 - angle if y < 0 and angle > 0 else angle


@inline
def _orientation(pixels: ndarray, centre: int, stride: int) -> float:
    """Return the direction to the intensity centroid of a tapered disc, in degrees."""
    at = centre - _RADIUS
    moment_x = convert(I32x32, convert(I16x32, load(U8x32, pixels, at)) * load(I16x32, _MOMENT_X, 0))
    moment_y = splat(I32x32, 0)
    for row in range(1, _RADIUS + 1):
        above = convert(I16x32, load(U8x32, pixels, at - row * stride))
        below = convert(I16x32, load(U8x32, pixels, at + row * stride))
        moment_x += convert(I32x32, (below + above) * load(I16x32, _MOMENT_X, 32 * row))
        moment_y += convert(I32x32, (below - above) * load(I16x32, _MOMENT_Y, 32 * row))
    return _degrees(np.float64(total(moment_x)), np.float64(total(moment_y)))


@kernel
def finish(
    image: ndarray, pixels: ndarray, levels: ndarray, quotas: ndarray, ranked: ndarray, counts: ndarray, upright: bool
) -> ndarray:
    """Return each level's quota of keypoints, or others' where it falls short."""
    wanted, spare, available = 0, 0, 0
    for level in range(len(quotas)):
        wanted, available = wanted + quotas[level], available + counts[level]
        spare += max(quotas[level] - counts[level], 0)
    out, row = np.empty(min(wanted, available), KEYPOINT_DTYPE), 0
    for level in range(len(quotas)):
        extra, scale = min(max(counts[level] - quotas[level], 0), spare), LEVEL_RATIO**level
        source, stride = pixels if level else image, levels[level, LEVEL.stride] if level else levels[0, LEVEL.width]
        spare -= extra
        for item in range(min(counts[level], quotas[level]) + extra):
            corner = ranked[level, item]
            x, y = corner & 0xFFFF, corner >> 16 & 0xFFFF
            out[row].x = _to_image(x + (corner >> 40 & 255) / 128 - 1, scale)
            out[row].y = _to_image(y + (corner >> 48 & 255) / 128 - 1, scale)
            out[row]["size"] = KEYPOINT_SIZE * scale
            out[row].angle = (
                -1.0 if upright else _orientation(source, levels[level, LEVEL.offset] + y * stride + x, stride)
            )
            out[row].response, out[row].octave = _CONTRAST[corner >> 32 & 255], level
            row += 1
    return out
