"""The weighted sums over one 16x16 patch that `alignment` needs.

A row of the patch is one vector, read with plain loads. With AVX-512, a vector also holds the row that lies half a
patch below. The sums are of integers, so every CPU gives the same. Each function leaves its own in `sums` as vectors of
partial sums, and `summed` completes those of `LANES` patches at once.
"""

from __future__ import annotations

import numpy as np
from numba import int16, int32, uint16
from numpy import ndarray

from beblid_ros.kernels.jit import has_feature, inline
from beblid_ros.kernels.layouts import PATCH_SIDE
from beblid_ros.kernels.tracking.cutting import Warp, blend_across, load_row
from beblid_ros.kernels.vector import (
    I32x8,
    Lanes,
    U8x16,
    Vector,
    add_products,
    blend_bytes,
    convert,
    join,
    load,
    multiply_high,
    multiply_pairs,
    reinterpret,
    shuffler,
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
_PAIR_OFFSETS = (_AXIS[::2] + _AXIS[1::2]).astype(np.int32)
# Beyond this, a warp would overflow 16 bits.
_MOST_WARP = 0.25

# The rows in a vector, the vectors in a patch, and the lanes in a vector.
_TOGETHER = 2 if has_feature("avx512bw") else 1
_STEPS, _WIDTH = SIDE // _TOGETHER, SIDE * _TOGETHER
_Rows, _UnsignedRows, _Sums = Vector(int16, _WIDTH), Vector(uint16, _WIDTH), Vector(int32, _WIDTH // 2)
_ROW_WEIGHTS = _WEIGHTS.reshape(_TOGETHER, _STEPS, SIDE).swapaxes(0, 1).ravel()
# In half pixels from the centre: the lanes of the first vector.
_ACROSS, _DOWN = np.tile(2 * _AXIS, _TOGETHER).astype(np.int16), np.repeat(2 * _AXIS[::_STEPS], SIDE).astype(np.int16)
_upper, _lower = shuffler(range(LANES)), shuffler(range(LANES, 2 * LANES))
_neighbours = shuffler(
    [lane % 8 + lane // 8 * 16 + side + 7 * (lane // 8 % 2) for lane in range(32) for side in (0, 1)]
)

if _TOGETHER == 2:

    @inline
    def _load(pixels: ndarray, at: int, stride: int) -> Lanes:
        return convert(_Rows, join((load(U8x16, pixels, at), load(U8x16, pixels, at + _STEPS * stride))))

    @inline
    def _blend(pixels: ndarray, at: int, stride: int, sixteenths: int) -> Lanes:
        far = at + _STEPS * stride
        rows = (
            load(U8x16, pixels, at),
            load(U8x16, pixels, at + 1),
            load(U8x16, pixels, far),
            load(U8x16, pixels, far + 1),
        )
        weights = splat(_UnsignedRows, sixteenths << 8 | 16 - sixteenths)
        return blend_bytes(reinterpret(_UnsignedRows, _neighbours(join(rows))), weights)

    @inline
    def _folded(sums: Lanes) -> Lanes:
        return _upper(sums) + _lower(sums)

else:

    @inline
    def _load(pixels: ndarray, at: int, stride: int) -> Lanes:
        return reinterpret(_Rows, load_row(pixels, at))

    @inline
    def _blend(pixels: ndarray, at: int, stride: int, sixteenths: int) -> Lanes:
        return blend_across(pixels, at, sixteenths)

    @inline
    def _folded(sums: Lanes) -> Lanes:
        return sums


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
    return load(_Rows, _ACROSS, 0) * across + load(_Rows, _DOWN, 0) * down + 16, 2 * down


@inline
def sum_template(patches: ndarray, at: int, warp: Warp, lane: int, scratch: ndarray, sums: ndarray) -> None:
    """Lay out the patch at patches[at:], warped to first order. t is in half grey levels. Gradients span 2 pixels."""
    (u, u_step), (v, v_step) = _ramp(warp.xx, warp.xy), _ramp(warp.yx, warp.yy)
    above, here = _load(patches, at + 1, PATCH_SIDE), _load(patches, at + PATCH_SIDE + 1, PATCH_SIDE)
    x1 = y1 = t1 = splat(_Sums, 0)
    for row in range(_STEPS):
        left, to = at + (row + 1) * PATCH_SIDE, lane * ROOM + row * _WIDTH
        below, weight = _load(patches, left + PATCH_SIDE + 1, PATCH_SIDE), load(_Rows, _ROW_WEIGHTS, row * _WIDTH)
        x, y = _load(patches, left + 2, PATCH_SIDE) - _load(patches, left, PATCH_SIDE), below - above
        t = here + here + (x * (u >> 5) >> 5) + (y * (v >> 5) >> 5)
        u, v, above, here = u + u_step, v + v_step, here, below
        store(scratch, to + _T, t)
        store(scratch, to + _X, x)
        store(scratch, to + _Y, y)
        x1, y1, t1 = add_products(x1, x, weight), add_products(y1, y, weight), add_products(t1, t, weight)
    # A second pass, because one would need more registers than AVX2 has.
    xx = xy = yy = xt = yt = tt = splat(_Sums, 0)
    for row in range(_STEPS):
        to, weight = lane * ROOM + row * _WIDTH, load(_Rows, _ROW_WEIGHTS, row * _WIDTH)
        t, x, y = load(_Rows, scratch, to + _T), load(_Rows, scratch, to + _X), load(_Rows, scratch, to + _Y)
        wx, wy = x * weight, y * weight
        xx, xy, yy = add_products(xx, wx, x), add_products(xy, wx, y), add_products(yy, wy, y)
        xt, yt, tt = add_products(xt, wx, t), add_products(yt, wy, t), add_products(tt, t * weight, t)
    store(sums, XX + lane * LANES, _folded(xx))
    store(sums, XY + lane * LANES, _folded(xy))
    store(sums, YY + lane * LANES, _folded(yy))
    store(sums, XT + lane * LANES, _folded(xt))
    store(sums, YT + lane * LANES, _folded(yt))
    store(sums, TT + lane * LANES, _folded(tt))
    store(sums, X1 + lane * LANES, _folded(x1))
    store(sums, Y1 + lane * LANES, _folded(y1))
    store(sums, T1 + lane * LANES, _folded(t1))


@inline
def sum_image(
    pixels: ndarray, at: int, stride: int, across: int, down: int, lane: int, scratch: ndarray, sums: ndarray
) -> None:
    """Sample the image from pixels[at], plus so many sixteenths, in quarter grey levels."""
    xi = yi = ti = ii = i1 = splat(_Sums, 0)
    upper = _blend(pixels, at, stride, across)
    for row in range(_STEPS):
        to, weight = lane * ROOM + row * _WIDTH, load(_Rows, _ROW_WEIGHTS, row * _WIDTH)
        lower = _blend(pixels, at + (row + 1) * stride, stride, across)
        i = reinterpret(_Rows, ((upper << 4) + (lower - upper) * down) >> 6)
        wi, upper = i * weight, lower
        store(scratch, to + _I, i)
        ti = add_products(ti, wi, load(_Rows, scratch, to + _T))
        xi = add_products(xi, wi, load(_Rows, scratch, to + _X))
        yi = add_products(yi, wi, load(_Rows, scratch, to + _Y))
        ii, i1 = add_products(ii, wi, i), add_products(i1, i, weight)
    store(sums, XI + lane * LANES, _folded(xi))
    store(sums, YI + lane * LANES, _folded(yi))
    store(sums, TI + lane * LANES, _folded(ti))
    store(sums, II + lane * LANES, _folded(ii))
    store(sums, I1 + lane * LANES, _folded(i1))


@inline
def _store_moments(plain: Lanes, running: Lanes, sums: ndarray, at: int) -> None:
    """A sum of `running` sums weighs each row by its distance from the last one that its lanes take."""
    store(sums, at, _folded(plain) * load(I32x8, _PAIR_OFFSETS, 0))
    from_the_end = _folded(running) + _upper(plain) * (SIDE - _STEPS)
    store(sums, at + SUM_WORDS, _folded(plain) * (SIDE + 1) - (from_the_end << 1))


@inline
def sum_residual(gain: int, offset: int, move_x: int, move_y: int, lane: int, scratch: ndarray, sums: ndarray) -> None:
    """Sum each gradient times the residual times each coordinate, in half pixels: xx, xy, yx and yy.

    The residual is gain * i + offset less the moved template, in quarter grey levels. `gain` is in 1/4096, and the move
    in 1/64 pixel.
    """
    with_x = with_y = rows_x = rows_y = splat(_Sums, 0)
    for row in range(_STEPS):
        to = lane * ROOM + row * _WIDTH
        t, x, y = load(_Rows, scratch, to + _T), load(_Rows, scratch, to + _X), load(_Rows, scratch, to + _Y)
        seen = multiply_high(load(_Rows, scratch, to + _I) << 4, splat(_Rows, gain)) + offset
        weighted = (seen - t - t - ((x * move_x + y * move_y) >> 5)) * load(_Rows, _ROW_WEIGHTS, row * _WIDTH)
        with_x, with_y = with_x + multiply_pairs(weighted, x), with_y + multiply_pairs(weighted, y)
        rows_x, rows_y = rows_x + with_x, rows_y + with_y
    _store_moments(with_x, rows_x, sums, MOMENT + lane * LANES)
    _store_moments(with_y, rows_y, sums, MOMENT + 2 * SUM_WORDS + lane * LANES)
