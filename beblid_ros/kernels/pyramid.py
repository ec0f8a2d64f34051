"""The scale pyramid: each level is 4/5 of the one before.

The levels lie in one flat buffer, `pixels`. A level is a row of `levels`, as `layouts` has it.
Kernels work in whole vectors, so they write up to a level's stride, and read up to
`SLACK` bytes past a row and one row past a level. Nothing there reaches a result.

Level 0 is read from the caller's own `image` wherever that is safe, which spares its copy.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import LEVEL
from beblid_ros.kernels.posting import Share, posted
from beblid_ros.kernels.vector import (
    Lanes,
    U8x16,
    U8x32,
    U16x32,
    blend_bytes,
    convert,
    join,
    load,
    prefetch,
    reinterpret,
    shuffler,
    store,
)

LEVEL_RATIO = 1.25
LEVEL_SCALES = LEVEL_RATIO ** np.arange(64)
LEVEL_SHRINKS = 1 / LEVEL_SCALES
SLACK = 72
SMALLEST_SIDE = 4
# A pyramid is made whole, or as a top and a bottom that need nothing of each other, and then the seam between them.
HALVES, SEAM = 2, Share(0, 2, 2)
_WHOLE, _TOP, _BOTTOM, _SEAM = range(4)
# The top is larger, because the bottom is for a helper that this first stage of a frame has to wake.
_TOP_SHARE = 0.625

# Five pixels become four. Their centres lie 1, 3, 5 and 7 eighths past pixels 0 to 3.
_neighbours = shuffler([lane // 8 * 16 + lane % 8 + lane % 8 // 4 + side for lane in range(32) for side in (0, 1)])
_WEIGHTS = np.array([7, 1, 5, 3, 3, 5, 1, 7] * 8, np.uint8)


def layout(width: int, height: int) -> tuple[ndarray, int]:
    """Return the levels of an image, and their buffer's size."""
    levels: list[tuple[int, int, int, int]] = []
    offset = 0
    while not levels or min(width, height) >= SMALLEST_SIDE:
        # One spare column, and an odd number of half lines, so that a patch's rows do not compete for cache sets.
        stride = (width // 32 + 1 | 1) * 32
        levels.append((offset, width, height, stride))
        offset += height * stride
        width, height = width * 4 // 5, height * 4 // 5
    return np.array(levels, np.int64), offset + levels[-1][3] + SLACK


@inline
def to_image(position: float, scale: float) -> float:
    """Move a coordinate of a level, whose pixels are `scale` wide, to the image. 1 / scale moves it back."""
    return (position + 0.5) * scale - 0.5


@inline
def _shrink_row(pixels: ndarray, at: int) -> Lanes:
    # Ten pixels to each 16 bytes, because AVX2 and NEON shuffle fast only within those.
    tens = (
        load(U8x16, pixels, at),
        load(U8x16, pixels, at + 10),
        load(U8x16, pixels, at + 20),
        load(U8x16, pixels, at + 30),
    )
    return blend_bytes(reinterpret(U16x32, _neighbours(join(tens))), load(U16x32, _WEIGHTS, 0))


@inline
def _shrink_band(
    source: ndarray, start: int, stride: int, pixels: ndarray, levels: ndarray, level: int, band: int
) -> None:
    """Make up to 4 rows of a level from the 5 at `start`."""
    rows, target = min(4, levels[level, LEVEL.height] - 4 * band), levels[level, LEVEL.stride]
    write = levels[level, LEVEL.offset] + 4 * band * target
    for block in range((levels[level, LEVEL.width] + 31) // 32):
        # The CPU's own prefetcher does not follow nine rows at once.
        for line in range(4):
            prefetch(source, start + 5 * stride + 200 * block + 50 * line)
        for line in range(2):
            prefetch(pixels, write + 4 * target + 128 * block + 64 * line)
        upper = _shrink_row(source, start + 40 * block)
        for row in range(4):
            if row < rows:
                lower = _shrink_row(source, start + 40 * block + (row + 1) * stride)
                blend = upper * (7 - 2 * row) + lower * (2 * row + 1)
                store(pixels, write + 32 * block + row * target, convert(U8x32, (blend + 32) >> 6))
                upper = lower


@step
def _copy_rows(image: ndarray, pixels: ndarray, levels: ndarray, first: int, stop: int) -> None:
    width, stride = levels[0, LEVEL.width], levels[0, LEVEL.stride]
    for row in range(first, stop):
        for x in range(0, width - 31, 32):
            store(pixels, row * stride + x, load(U8x32, image, row * width + x))
        if width >= 32:
            store(pixels, row * stride + width - 32, load(U8x32, image, (row + 1) * width - 32))
        for x in range(width if width < 32 else 0):
            pixels[row * stride + x] = image[row * width + x]


@kernel
def shrink(share: Share, image: ndarray, pixels: ndarray, levels: ndarray, first: int, stop: int) -> None:
    """Fill levels first to stop - 1: level 0 as a copy, and the others by bilinear interpolation of the one before.

    `first` is 0 or 1. There is one part, or there are `HALVES`, after which the `SEAM` is still to do.
    """
    if posted(share):
        return
    part = _WHOLE if share.parts == 1 else _TOP + share.part
    width, height = levels[0, LEVEL.width], levels[0, LEVEL.height]
    # The last rows go through level 0, because reading past them would leave `image`.
    direct_bands = max(len(image) - SLACK, 0) // (5 * width)
    # The rows of the level before that the top ends at, and that the bottom starts from.
    above = below = 0 if part == _WHOLE else min(np.int64(_TOP_SHARE * height) // 5, direct_bands) * 5
    if part != _SEAM:
        _copy_rows(
            image,
            pixels,
            levels,
            max(0 if part == _TOP else below, 5 * direct_bands * first),
            above if part == _TOP else height,
        )
    for level in range(1, stop):
        bands = (levels[level, LEVEL.height] + 3) // 4
        above, below = min(above // 5, bands), min((below + 4) // 5, bands)
        begin, end = (0, above) if part == _TOP else (above, below) if part == _SEAM else (below, bands)
        for band in range(begin, end):
            if level == 1 and band < direct_bands:
                _shrink_band(image, 5 * band * width, width, pixels, levels, level, band)
            else:
                stride = levels[level - 1, LEVEL.stride]
                _shrink_band(
                    pixels, levels[level - 1, LEVEL.offset] + 5 * band * stride, stride, pixels, levels, level, band
                )
        above, below = 4 * above, 4 * below
