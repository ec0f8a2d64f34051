"""The weighted sums over one 16x16 patch that `alignment` needs.

A row of the patch is one vector, read with plain loads. The sums are of integers, so every CPU gives the same. Each
function leaves its own in `sums` as vectors of partial sums, and `summed` completes those of `LANES` patches at once.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline
from beblid_ros.kernels.layouts import PATCH_SIDE
from beblid_ros.kernels.tracking.cutting import Warp, blend_across, load_row
from beblid_ros.kernels.vector import (
    I16x16,
    I32x8,
    Lanes,
    load,
    multiply_high,
    multiply_pairs,
    reinterpret,
    splat,
    store,
    totals,
)

LANES = 8
SIDE = PATCH_SIDE - 2
# A lane's room in the int16 scratch: its template t, the gradients x and y, and the image i where it was last tried.
_T, _X, _Y, _I, ROOM = (part * SIDE * SIDE for part in range(5))
# Rows of `sums`: products of two of those, or of one with 1. `MOMENT` starts four for the residual.
SUM_WORDS = LANES * LANES
XX, XY, YY, XT, YT, TT, X1, Y1, T1, XI, YI, TI, II, I1, MOMENT = (row * SUM_WORDS for row in range(15))
SUMS = MOMENT + 4 * SUM_WORDS

# The taper keeps the rim, which deforms most and is the first to be covered, from deciding the position.
_AXIS = np.arange(SIDE) - (SIDE - 1) / 2
_BELL = np.exp(-(_AXIS**2 + _AXIS[:, None] ** 2) / (2 * 5.0**2))
# Weights that sum to 2000 or less keep a sum of squared quarter grey levels within 31 bits.
_WEIGHTS = np.round(_BELL * (1950 / _BELL.sum())).astype(np.int16)
WEIGHT = float(_WEIGHTS.sum())
# As many evenly weighted samples would be worth as much, and would lie this far from the centre on each axis, squared.
SAMPLES, MEAN_SQUARE = WEIGHT**2 / float((_WEIGHTS**2).sum()), float((_WEIGHTS * _AXIS**2).sum()) / WEIGHT
_HALF_PIXELS = (2 * _AXIS).astype(np.int16)
_PAIR_OFFSETS = (_AXIS[::2] + _AXIS[1::2]).astype(np.int32)
# Beyond this, a warp would overflow 16 bits.
_MOST_WARP = 0.25


@inline
def summed(sums: ndarray, row: int) -> Lanes:
    """Return a row of `sums`, with each patch's in its lane."""
    return totals((
        load(I32x8, sums, row), load(I32x8, sums, row + LANES),
        load(I32x8, sums, row + 2 * LANES), load(I32x8, sums, row + 3 * LANES),
        load(I32x8, sums, row + 4 * LANES), load(I32x8, sums, row + 5 * LANES),
        load(I32x8, sums, row + 6 * LANES), load(I32x8, sums, row + 7 * LANES),
    ))  # fmt: skip


@inline
def _ramp(per_column: float, per_row: float) -> tuple[Lanes, int]:
    """Return a displacement in the first row and its step to the next, in 1/1024 pixel."""
    across = np.int64(min(max(per_column, -_MOST_WARP), _MOST_WARP) * 512)
    down = np.int64(min(max(per_row, -_MOST_WARP), _MOST_WARP) * 512)
    return load(I16x16, _HALF_PIXELS, 0) * across + (16 - (SIDE - 1) * down), 2 * down


@inline
def sum_template(patches: ndarray, at: int, warp: Warp, lane: int, scratch: ndarray, sums: ndarray) -> None:
    """Lay out the patch at patches[at:], warped to first order. t is in half grey levels. Gradients span 2 pixels."""
    (u, u_step), (v, v_step) = _ramp(warp.xx, warp.xy), _ramp(warp.yx, warp.yy)
    above, here = load_row(patches, at + 1), load_row(patches, at + PATCH_SIDE + 1)
    x1 = y1 = t1 = splat(I32x8, 0)
    for row in range(SIDE):
        left, to, weight = at + (row + 1) * PATCH_SIDE, lane * ROOM + row * SIDE, load(I16x16, _WEIGHTS, row * SIDE)
        below = load_row(patches, left + PATCH_SIDE + 1)
        x, y = (
            reinterpret(I16x16, load_row(patches, left + 2) - load_row(patches, left)),
            reinterpret(I16x16, below - above),
        )
        t = reinterpret(I16x16, here + here) + (x * (u >> 5) >> 5) + (y * (v >> 5) >> 5)
        u, v, above, here = u + u_step, v + v_step, here, below
        store(scratch, to + _T, t)
        store(scratch, to + _X, x)
        store(scratch, to + _Y, y)
        x1, y1, t1 = x1 + multiply_pairs(x, weight), y1 + multiply_pairs(y, weight), t1 + multiply_pairs(t, weight)
    # A second pass, because one would need more registers than AVX2 has.
    xx = xy = yy = xt = yt = tt = splat(I32x8, 0)
    for row in range(SIDE):
        to, weight = lane * ROOM + row * SIDE, load(I16x16, _WEIGHTS, row * SIDE)
        t, x, y = load(I16x16, scratch, to + _T), load(I16x16, scratch, to + _X), load(I16x16, scratch, to + _Y)
        wx, wy = x * weight, y * weight
        xx, xy, yy = xx + multiply_pairs(wx, x), xy + multiply_pairs(wx, y), yy + multiply_pairs(wy, y)
        xt, yt, tt = xt + multiply_pairs(wx, t), yt + multiply_pairs(wy, t), tt + multiply_pairs(t * weight, t)
    store(sums, XX + lane * LANES, xx)
    store(sums, XY + lane * LANES, xy)
    store(sums, YY + lane * LANES, yy)
    store(sums, XT + lane * LANES, xt)
    store(sums, YT + lane * LANES, yt)
    store(sums, TT + lane * LANES, tt)
    store(sums, X1 + lane * LANES, x1)
    store(sums, Y1 + lane * LANES, y1)
    store(sums, T1 + lane * LANES, t1)


@inline
def sum_image(
    pixels: ndarray, at: int, stride: int, across: int, down: int, lane: int, scratch: ndarray, sums: ndarray
) -> None:
    """Sample the image from pixels[at], plus so many sixteenths, in quarter grey levels."""
    xi = yi = ti = ii = i1 = splat(I32x8, 0)
    upper = blend_across(pixels, at, across)
    for row in range(SIDE):
        to, weight = lane * ROOM + row * SIDE, load(I16x16, _WEIGHTS, row * SIDE)
        lower = blend_across(pixels, at + (row + 1) * stride, across)
        i = reinterpret(I16x16, ((upper << 4) + (lower - upper) * down) >> 6)
        wi, upper = i * weight, lower
        store(scratch, to + _I, i)
        ti += multiply_pairs(wi, load(I16x16, scratch, to + _T))
        xi += multiply_pairs(wi, load(I16x16, scratch, to + _X))
        yi += multiply_pairs(wi, load(I16x16, scratch, to + _Y))
        ii, i1 = ii + multiply_pairs(wi, i), i1 + multiply_pairs(i, weight)
    store(sums, XI + lane * LANES, xi)
    store(sums, YI + lane * LANES, yi)
    store(sums, TI + lane * LANES, ti)
    store(sums, II + lane * LANES, ii)
    store(sums, I1 + lane * LANES, i1)


@inline
def sum_residual(gain: int, offset: int, move_x: int, move_y: int, lane: int, scratch: ndarray, sums: ndarray) -> None:
    """Sum each gradient times the residual times each coordinate, in half pixels: xx, xy, yx and yy.

    The residual is gain * i + offset less the moved template, in quarter grey levels. `gain` is in 1/4096, and the move
    in 1/64 pixel.
    """
    with_x = with_y = rows_x = rows_y = splat(I32x8, 0)
    for row in range(SIDE):
        to = lane * ROOM + row * SIDE
        t, x, y = load(I16x16, scratch, to + _T), load(I16x16, scratch, to + _X), load(I16x16, scratch, to + _Y)
        seen = multiply_high(load(I16x16, scratch, to + _I) << 4, splat(I16x16, gain)) + offset
        weighted = (seen - t - t - ((x * move_x + y * move_y) >> 5)) * load(I16x16, _WEIGHTS, row * SIDE)
        with_x, with_y = with_x + multiply_pairs(weighted, x), with_y + multiply_pairs(weighted, y)
        # A sum of running sums weighs each row by its distance from the last.
        rows_x, rows_y = rows_x + with_x, rows_y + with_y
    store(sums, MOMENT + lane * LANES, with_x * load(I32x8, _PAIR_OFFSETS, 0))
    store(sums, MOMENT + SUM_WORDS + lane * LANES, with_x * (SIDE + 1) - (rows_x << 1))
    store(sums, MOMENT + 2 * SUM_WORDS + lane * LANES, with_y * load(I32x8, _PAIR_OFFSETS, 0))
    store(sums, MOMENT + 3 * SUM_WORDS + lane * LANES, with_y * (SIDE + 1) - (rows_y << 1))
