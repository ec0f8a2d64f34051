"""Ranks each level's FAST corners, by strength and for an even spread.

A corner is one int64. From the low end: x and y in 16 bits each, then its score and its two
sub-pixel offsets in 8 bits each. Scores are logarithms, in 1/32 octave of contrast.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.detection.harris import harris_peak
from beblid_ros.kernels.detection.scan import LEVEL_BIT
from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LEVEL, Among
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.posting import Share, posted, span
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.vector import load, store

# A spread cell is sized to hold this many of a level's keypoints, if they were even.
_PER_CELL = 4
# A track counts as this many corners of its cell, so that an empty cell wins even with faint ones.
_TRACK_WEIGHT = 6
# And each recent failure as this many, so that corners which cannot be tracked are tried seldom.
_FAILURE_WEIGHT = 16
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


class _Cells(NamedTuple):
    """A grid over a level, with 65536 / `per_pixel` pixels to a cell, and how many corners each counts as holding."""

    per_pixel: int
    columns: int
    taken: ndarray


@step
def _occupy(cells: _Cells, among: Among, width: int, height: int, scale: float) -> None:
    (per_pixel, columns, taken), (tracked, failures) = cells, among
    rows, (cells_down, cells_across) = len(taken) // columns, failures.shape
    down, across = cells_down * 65536 / (per_pixel * height), cells_across * 65536 / (per_pixel * width)
    for y in range(rows):
        for x in range(columns):
            failed = failures[bucket((y + 0.5) * down, cells_down), bucket((x + 0.5) * across, cells_across)]
            taken[y * columns + x] = np.int64(max(failed, 0) * _FAILURE_WEIGHT)
    per_image_pixel = per_pixel / 65536 / scale
    for row in range(len(tracked)):
        x, y = bucket(tracked[row].x * per_image_pixel, columns), bucket(tracked[row].y * per_image_pixel, rows)
        taken[y * columns + x] += _TRACK_WEIGHT


@step
def _spread(corners: ndarray, cells: _Cells, spread: float, scratch: ndarray, out: ndarray) -> int:
    """Fill `out` with the best corners, and return how many. The n-th of a cell counts as n^spread times weaker."""
    scores, order, starts, taken = scratch[0], scratch[1], scratch[2], scratch[3]
    count, (per_pixel, columns, _) = len(corners), cells
    for item in range(count):
        scores[item] = (corners[item] >> 32 & 255) + 256
    _best_first(scores, count, starts, order)
    for at in range(len(cells.taken)):
        taken[at] = cells.taken[at]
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
    share: Share,
    image: ndarray,
    pixels: ndarray,
    levels: ndarray,
    found: ndarray,
    among: Among,
    spread: float,
    shortlist: float,
    quotas: ndarray,
    ranked: ndarray,
    counts: ndarray,
) -> None:
    """For each level with a quota, put its `found` corners in ranked[level], best first, and their number in `counts`.

    `shortlist` times the level's quota go from the cheap FAST score on to the Harris measure, to stand in for twins
    and for levels that fall short.
    """
    if posted(share):
        return
    listed = 1
    for band in range(len(found)):
        listed += found[band, 0]
    corners, products, measures = empty(listed, np.int64), empty(168, np.uint32), empty((3, 8), np.float32)
    start, stop = span(share, len(quotas))
    for level in range(start, stop):
        counts[level] = 0
        if not quotas[level]:
            continue
        offset, quota, count = levels[level, LEVEL.offset], quotas[level], 0
        source, stride = pixels if level else image, levels[level, LEVEL.stride if level else LEVEL.width]
        for band in range(len(found)):
            for at in range(1, found[band, 0] + 1):
                corner = found[band, at]
                corners[count] = np.int64(min(_LOG[corner >> 32 & 255], 255)) << 32 | corner & 0xFFFFFFFF
                count += corner >> LEVEL_BIT == level
        crowd, room = max(quota, len(among.tracked)), np.int64(shortlist * quota) + 1
        width, height = levels[level, LEVEL.width], levels[level, LEVEL.height]
        per_pixel = int(65536 / max(math.sqrt(_PER_CELL * width * height / crowd), 8.0))
        columns, rows = (width * per_pixel >> 16) + 1, (height * per_pixel >> 16) + 1
        cells = _Cells(per_pixel, columns, empty(columns * rows, np.uint32))
        _occupy(cells, among, width, height, LEVEL_SCALES[level])
        scratch = empty((4, max(count, columns * rows, _SCORES)), np.uint32)
        count = _spread(corners[:count], cells, spread, scratch, ranked[level][:room])
        for item in range(count):
            corner = ranked[level, item]
            at = offset + (corner >> 16 & 0xFFFF) * stride + (corner & 0xFFFF)
            measure, across, down = harris_peak(source, at, stride, products, measures)
            # The geometric mean of both scores finds more matches than either.
            score = (_LOG[np.int64(min(math.sqrt(math.sqrt(max(measure, 0.0))), 255.0))] + (corner >> 32)) >> 1
            offsets = np.int64(down * 128 + 128.5) << 8 | np.int64(across * 128 + 128.5)
            corners[item] = offsets << 40 | score << 32 | corner & 0xFFFFFFFF
        counts[level] = _spread(corners[:count], cells, spread, scratch, ranked[level])
