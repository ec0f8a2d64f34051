"""Lists the FAST corners that may become keypoints: those that are not masked, and not among tracks already."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.detection.fast import BORDER, CELL_HEIGHT, CELL_WIDTH, find_corners
from beblid_ros.kernels.detection.selection import is_claimed
from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LEVEL, Among
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.posting import Share, posted, span
from beblid_ros.kernels.pyramid import LEVEL_SCALES, layout, to_image

# A listed corner is one of `find_corners`, with its level from this bit on.
LEVEL_BIT = 56
# A cell's threshold is at least this many sixteenths of its best score. Among tracks, the best are taken already.
_SIXTEENTHS, _SIXTEENTHS_AMONG_TRACKS = 7, 4
# On these levels, which cost most and whose cells are small, a cell with more tracks than most is not searched.
_CHOOSY_LEVELS = 3


@step
def _mark_full(tracked: ndarray, level: int, cells: ndarray) -> None:
    """Leave a count in each cell that has more tracks than the mean of those that have any, and 0 in the others."""
    shrink, occupied = 1 / LEVEL_SCALES[level], 0
    for item in range(len(tracked)):
        row = bucket((tracked[item].y * shrink - BORDER) * (1 / CELL_HEIGHT), cells.shape[0])
        column = bucket((tracked[item].x * shrink - BORDER) * (1 / CELL_WIDTH), cells.shape[1])
        occupied, cells[row, column] = occupied + (cells[row, column] == 0), cells[row, column] + 1
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            cells[row, column] *= cells[row, column] * occupied > len(tracked) + occupied


@lru_cache(maxsize=16)
def room_for_bands(height: int, width: int, bands: int) -> int:
    """Return the length of a row of `scan_levels`'s result."""
    levels = layout(width, height)[0]
    return 1 + int(((levels[:, LEVEL.width] + 1) * (levels[:, LEVEL.height] // bands + 2 * CELL_HEIGHT) // 4).sum())


@kernel
def scan_levels(
    share: Share,
    image: ndarray,
    pixels: ndarray,
    levels: ndarray,
    quotas: ndarray,
    mask: ndarray,
    claims: ndarray,
    among: Among,
    threshold: int,
    out: ndarray,
) -> None:
    """Each part is a band of every level with a quota, and fills its row of `out` with a count and then the corners.

    `mask` is empty or has the image's size.
    """
    if posted(share):
        return
    strip = empty((CELL_HEIGHT + 4) * (levels[0, LEVEL.width] + 128), np.uint8)
    corners, count, tracked = out[share.part], 1, among.tracked
    for level in range(len(quotas)):
        offset, width, height = levels[level, LEVEL.offset], levels[level, LEVEL.width], levels[level, LEVEL.height]
        source, stride, scale = (
            pixels if level else image,
            levels[level, LEVEL.stride] if level else width,
            LEVEL_SCALES[level],
        )
        rows = max(height - 2 * BORDER + CELL_HEIGHT - 1, 0) // CELL_HEIGHT
        band, first = span(share, rows), count
        if band[0] == band[1] or not quotas[level]:
            continue
        full = zeros((rows + 1, width // CELL_WIDTH + 1), np.int32)
        if level < _CHOOSY_LEVELS:
            _mark_full(tracked, level, full)
        sixteenths = _SIXTEENTHS_AMONG_TRACKS if len(tracked) else _SIXTEENTHS
        found = find_corners(
            source, stride, offset, width, height, band, full, threshold, sixteenths, strip, corners[first:]
        )
        for item in range(first, first + found):
            x, y = to_image(corners[item] & 0xFFFF, scale), to_image(corners[item] >> 16 & 0xFFFF, scale)
            if (not mask.size or mask[np.int64(y + 0.5), np.int64(x + 0.5)]) and not is_claimed(claims, x, y, level):
                corners[count], count = corners[item] | level << LEVEL_BIT, count + 1
    corners[0] = count - 1
