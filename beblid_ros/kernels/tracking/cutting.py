"""Cuts the patches that `alignment` looks for.

A patch is 18x18 bytes, whose rim serves the gradients. Positions are of its centre, in a level's pixels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import has_feature, inline, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LEVEL, PATCH_BYTES, PATCH_SIDE, PyramidBuffers
from beblid_ros.kernels.pyramid import LEVEL_SHRINKS, to_image
from beblid_ros.kernels.vector import (
    F32x32,
    I32x32,
    Lanes,
    U8x16,
    U8x32,
    U16x16,
    blend_bytes,
    convert,
    gather,
    join,
    load,
    maximum,
    minimum,
    prefetch,
    reinterpret,
    shuffler,
    splat,
    store,
)

# How near a patch's centre may come to a level's edge.
_MARGIN = PATCH_SIDE / 2 - 0.5
# A patch is aligned this many levels below its keypoint's, where it still holds the corner but is sharper.
_FINER = 2
# But a corner with less contrast than this needs the wider view of its own level, where there is less noise.
_FAINT = 10
# Up to here, `alignment` deforms a patch by its gradients, which costs a tenth of sampling it anew.
SLIGHT = 0.15
_LONGEST_SIDE = 1 << 15
# x86 weighs and adds two neighbouring bytes in one instruction. NEON is quicker with a whole row at a time.
_BLENDS_BYTES = has_feature("avx2")
_neighbours = shuffler([column + side + 15 * (column // 8) for column in range(16) for side in (0, 1)])
_DOWN, _ACROSS = (np.array(np.divmod(np.arange(PATCH_BYTES), PATCH_SIDE)).clip(0, PATCH_SIDE - 1) - _MARGIN).astype(
    np.float32
)


class Warp(NamedTuple):
    """Takes an offset where a patch is looked for to the offset where it was cut, less the identity."""

    xx: float
    xy: float
    yx: float
    yy: float


UNWARPED = Warp(0.0, 0.0, 0.0, 0.0)


class Cut(NamedTuple):
    """How far the wanted position lies from the patch's centre, and the warp that is left to `alignment`."""

    offset_x: float
    offset_y: float
    warp: Warp


@inline
def patch_level(keypoint: Any) -> int:
    return np.int64(max(keypoint.octave - _FINER, 0) if keypoint.response > _FAINT else max(keypoint.octave, 1))


@inline
def read_warp(stored: ndarray) -> Warp:
    return Warp(np.float64(stored[0]), np.float64(stored[1]), np.float64(stored[2]), np.float64(stored[3]))


@inline
def write_warp(stored: ndarray, warp: Warp) -> None:
    stored[0], stored[1], stored[2], stored[3] = warp


@inline
def added(first: Warp, second: Warp, share: float) -> Warp:
    return Warp(
        first.xx + share * second.xx,
        first.xy + share * second.xy,
        first.yx + share * second.yx,
        first.yy + share * second.yy,
    )


@inline
def extent(warp: Warp) -> float:
    return max(max(abs(warp.xx), abs(warp.xy)), max(abs(warp.yx), abs(warp.yy)))


@inline
def load_row(pixels: ndarray, at: int) -> Lanes:
    return convert(U16x16, load(U8x16, pixels, at))


@inline
def blend_across(pixels: ndarray, at: int, sixteenths: int) -> Lanes:
    if _BLENDS_BYTES:
        pairs = _neighbours(join((load(U8x16, pixels, at), load(U8x16, pixels, at + 1))))
        return blend_bytes(reinterpret(U16x16, pairs), splat(U16x16, sixteenths << 8 | 16 - sixteenths))
    return load_row(pixels, at) * (16 - sixteenths) + load_row(pixels, at + 1) * sixteenths


@inline
def inside(levels: ndarray, level: int, x: float, y: float) -> tuple[float, float]:
    """Return the nearest centre whose patch lies on the level, to a sixteenth of a pixel."""
    right, bottom = levels[level, LEVEL.width] - 1 - _MARGIN, levels[level, LEVEL.height] - 1 - _MARGIN
    x, y = (
        (x if x < right else right) if x > _MARGIN else _MARGIN,
        (y if y < bottom else bottom) if y > _MARGIN else _MARGIN,
    )
    return np.int64(x * 16 + 0.5) / 16, np.int64(y * 16 + 0.5) / 16


@inline
def holds_patch(levels: ndarray, level: int) -> bool:
    return level < len(levels) and min(levels[level, LEVEL.width], levels[level, LEVEL.height]) > PATCH_SIDE + 4


@inline
def ask_for(image: PyramidBuffers, level: int, x: float, y: float) -> None:
    """Start to fetch the patch at a position in the image's pixels."""
    level = min(level, len(image.levels) - 1)
    stride, shrink = image.levels[level, LEVEL.stride], LEVEL_SHRINKS[level]
    left, top = bucket(x * shrink - _MARGIN - 0.5, _LONGEST_SIDE), bucket(y * shrink - _MARGIN - 0.5, _LONGEST_SIDE)
    at = image.levels[level, LEVEL.offset] + top * stride + left
    for row in range(PATCH_SIDE + 1):
        prefetch(image.pixels, at + row * stride)
        prefetch(image.pixels, at + row * stride + PATCH_SIDE)


@inline
def _cut_straight(pixels: ndarray, levels: ndarray, level: int, x: float, y: float, patches: ndarray, at: int) -> None:
    """Copy the patch around a centre from `inside` to patches[at:]."""
    left, top, stride = np.int64((x - _MARGIN) * 16), np.int64((y - _MARGIN) * 16), levels[level, LEVEL.stride]
    start, across, down = levels[level, LEVEL.offset] + (top >> 4) * stride + (left >> 4), left & 15, top & 15
    if not across | down:
        # Each row's surplus is overwritten by the next, and the last one's fits the patch's bytes.
        for row in range(PATCH_SIDE):
            store(patches, at + row * PATCH_SIDE, load(U8x32, pixels, start + row * stride))
        return
    for column in (0, PATCH_SIDE - 16):
        upper = blend_across(pixels, start + column, across)
        for row in range(PATCH_SIDE):
            lower = blend_across(pixels, start + column + (row + 1) * stride, across)
            blend = (upper << 4) + (lower - upper) * down + 128
            store(patches, at + row * PATCH_SIDE + column, convert(U8x16, blend >> 8))
            upper = lower


@inline
def _blend(pair: Lanes, share: Lanes) -> Lanes:
    return ((pair & 255) << 8) + ((pair >> 8 & 255) - (pair & 255)) * share


@step
def _cut_warped(
    pixels: ndarray, levels: ndarray, level: int, x: float, y: float, warp: Warp, patches: ndarray, at: int,
    scratch: ndarray,
) -> None:  # fmt: skip
    """For a view that has turned or zoomed. The level's edge repeats."""
    stride, last_x, last_y = (
        levels[level, LEVEL.stride],
        levels[level, LEVEL.width] - 1,
        levels[level, LEVEL.height] - 1,
    )
    for first in range(0, PATCH_BYTES, 32):
        across, down = load(F32x32, _ACROSS, first), load(F32x32, _DOWN, first)
        u = minimum(maximum(convert(I32x32, (across * (1 + warp.xx) + down * warp.xy + x) * 256 + 0.5), 0), last_x << 8)
        v = minimum(maximum(convert(I32x32, (across * warp.yx + down * (1 + warp.yy) + y) * 256 + 0.5), 0), last_y << 8)
        store(scratch, 0, (v >> 8) * stride + (u >> 8) + levels[level, LEVEL.offset])
        upper = _blend(reinterpret(I32x32, gather(pixels, scratch, 0)), u & 255)
        lower = _blend(reinterpret(I32x32, gather(pixels[stride:], scratch, 0)), u & 255)
        store(patches, at + first, convert(U8x32, ((upper << 8) + (lower - upper) * (v & 255) + 32768) >> 16))


@step
def cut(
    image: PyramidBuffers, level: int, x: float, y: float, warp: Warp, precise: bool, patches: ndarray, at: int,
    scratch: ndarray,
) -> Cut:  # fmt: skip
    """Copy the patch at a position in the image's pixels, or the nearest on the level, to patches[at:].

    A `precise` one is interpolated. That costs far more, but cancels the pull of whole pixels on its alignment.
    """
    x, y = to_image(x, LEVEL_SHRINKS[level]), to_image(y, LEVEL_SHRINKS[level])
    centre_x, centre_y = inside(image.levels, level, x, y)
    if not precise:
        centre_x, centre_y = np.int64(centre_x) + 0.5, np.int64(centre_y) + 0.5
    x, y, scale = x - centre_x, y - centre_y, 1 / ((1 + warp.xx) * (1 + warp.yy) - warp.xy * warp.yx)
    x, y = ((1 + warp.yy) * x - warp.xy * y) * scale, ((1 + warp.xx) * y - warp.yx * x) * scale
    if extent(warp) > SLIGHT:
        _cut_warped(image.pixels, image.levels, level, centre_x, centre_y, warp, patches, at, scratch)
        return Cut(x, y, UNWARPED)
    _cut_straight(image.pixels, image.levels, level, centre_x, centre_y, patches, at)
    return Cut(x, y, warp)
