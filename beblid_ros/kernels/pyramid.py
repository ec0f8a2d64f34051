"""The scale pyramid: each level is 4/5 of the one before.

All levels lie in one flat buffer with one row stride. A level is a row of `levels`: offset,
width, height. Kernels work in whole vectors, so they read and write up to `ROW_SLACK` bytes
beyond a level's width and read one row beyond its height. Nothing there reaches a result.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.vector import Lanes, U8x32, U8x64, U16x32, convert, load, shuffler, store

LEVEL_RATIO = 1.25
ROW_SLACK = 72
SMALLEST_SIDE = 4

# Five pixels become four. Their centres lie 1, 3, 5 and 7 eighths past pixels 0 to 3.
_LEFT = [lane + lane // 4 for lane in range(32)]
_left_pixels = shuffler(_LEFT)
_right_pixels = shuffler([lane + 1 for lane in _LEFT])
_EIGHTHS = np.array([1, 3, 5, 7] * 8, np.uint16)


def layout(width: int, height: int) -> tuple[ndarray, int, int]:
    """Return the levels, the stride and the buffer's size for an image."""
    stride = (width + ROW_SLACK + 63) // 64 * 64
    # An odd number of cache lines, so that the rows of a patch do not compete for cache sets.
    stride |= 64
    levels: list[tuple[int, int, int]] = []
    offset = 0
    while not levels or min(width, height) >= SMALLEST_SIDE:
        levels.append((offset, width, height))
        offset += height * stride
        width, height = width * 4 // 5, height * 4 // 5
    return np.array(levels, np.int64), stride, offset + stride


@inline
def _shrink_row(pixels: ndarray, at: int) -> Lanes:
    source = load(U8x64, pixels, at)
    left, right = convert(U16x32, _left_pixels(source)), convert(U16x32, _right_pixels(source))
    return (left << 3) + (right - left) * load(U16x32, _EIGHTHS, 0)


@kernel
def shrink(pixels: ndarray, stride: int, levels: ndarray) -> None:
    """Fill each level from 1 on by bilinear interpolation of the one before."""
    for level in range(1, len(levels)):
        source, target = levels[level - 1, 0], levels[level, 0]
        for band in range((levels[level, 2] + 3) // 4):
            rows = min(4, levels[level, 2] - 4 * band)
            for block in range((levels[level, 1] + 31) // 32):
                read = source + 5 * band * stride + 40 * block
                write = target + 4 * band * stride + 32 * block
                upper = _shrink_row(pixels, read)
                for row in range(4):
                    if row < rows:
                        lower = _shrink_row(pixels, read + (row + 1) * stride)
                        blend = (upper << 3) + (lower - upper) * (2 * row + 1)
                        store(pixels, write + row * stride, convert(U8x32, (blend + 32) >> 6))
                        upper = lower
