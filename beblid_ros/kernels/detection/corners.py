"""Ranks each level's FAST corners, by strength and for an even spread.

A corner is one int64. From the low end: x and y in 16 bits each, then its score and its two
sub-pixel offsets in 8 bits each. Scores are logarithms, in 1/32 octave of contrast.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.detection.harris import harris_peak
from beblid_ros.kernels.detection.scan import LEVEL_BIT
from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LEVEL
from beblid_ros.kernels.memory import aligned_words
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import load, store

# A spread cell is sized to hold this many of a level's keypoints, if they were even.
_PER_CELL = 4
# A track counts as this many corners of its cell, so that an empty cell wins even with faint ones.
_TRACK_WEIGHT = 6
_SCORES = 512
_LOG = np.round(32 * np.log2(np.maximum(np.arange(257), 1))).astype(np.int32)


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
def _spread(
    corners: ndarray, levels: ndarray, level: int, crowd: int, tracked: ndarray, spread: float, out: ndarray
) -> int:
    """Fill `out` with the best corners, and return how many.

    The n-th of a cell counts as n^spread times weaker. Cells are sized for `crowd` keypoints in all, and `tracked`
    keypoints come before every corner.
    """
    width, height = levels[level, LEVEL.width], levels[level, LEVEL.height]
    count = len(corners)
    scores, order, starts = aligned_words(count), aligned_words(count), aligned_words(_SCORES)
    for item in range(count):
        scores[item] = (corners[item] >> 32 & 255) + 256
    _best_first(scores, count, starts, order)
    per_pixel = np.int64(65536 / max(math.sqrt(_PER_CELL * width * height / crowd), 8.0))
    columns = (width * per_pixel >> 16) + 1
    rows, per_image_pixel = (height * per_pixel >> 16) + 1, per_pixel / 65536 / LEVEL_RATIO**level
    taken = aligned_words(columns * rows)
    taken[:] = 0
    for row in range(len(tracked)):
        x, y = bucket(tracked[row].x * per_image_pixel, columns), bucket(tracked[row].y * per_image_pixel, rows)
        taken[y * columns + x] += _TRACK_WEIGHT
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


@kernel
def rank_levels(
    image: ndarray,
    pixels: ndarray,
    levels: ndarray,
    searched: ndarray,
    found: ndarray,
    tracked: ndarray,
    spread: float,
    shortlist: float,
    quotas: ndarray,
    ranked: ndarray,
    counts: ndarray,
) -> None:
    """For each `searched` level, put its `found` corners in ranked[level], best first, and their number in `counts`.

    `shortlist` times the level's quota go from the cheap FAST score on to the Harris measure, to stand in for twins
    and for levels that fall short.
    """
    corners, products, measures = np.empty(len(found) + 1, np.int64), aligned_words(168), np.empty((3, 8), np.float32)
    for level in searched:
        offset, quota, count = levels[level, LEVEL.offset], max(quotas[level], 1), 0
        source, stride = pixels if level else image, levels[level, LEVEL.stride if level else LEVEL.width]
        for corner in found:
            corners[count] = np.int64(min(_LOG[corner >> 32 & 255], 255)) << 32 | corner & 0xFFFFFFFF
            count += corner >> LEVEL_BIT == level
        crowd, room = max(quota, len(tracked)), np.int64(shortlist * quota) + 1
        count = _spread(corners[:count], levels, level, crowd, tracked, spread, ranked[level][:room])
        for item in range(count):
            corner = ranked[level, item]
            at = offset + (corner >> 16 & 0xFFFF) * stride + (corner & 0xFFFF)
            measure, across, down = harris_peak(source, at, stride, products, measures)
            # The geometric mean of both scores finds more matches than either.
            score = (_LOG[np.int64(min(math.sqrt(math.sqrt(max(measure, 0.0))), 255.0))] + (corner >> 32)) >> 1
            offsets = np.int64(down * 128 + 128.5) << 8 | np.int64(across * 128 + 128.5)
            corners[item] = offsets << 40 | score << 32 | corner & 0xFFFFFFFF
        counts[level] = _spread(corners[:count], levels, level, crowd, tracked, spread, ranked[level])
