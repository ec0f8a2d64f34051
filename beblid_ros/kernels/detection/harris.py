"""The Harris measure around one corner, for its rank and its sub-pixel position."""

from __future__ import annotations

from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.vector import F32x8, I16x8, I32x8, Lanes, U8x8, convert, load, shuffler, store

# FAST and Harris do not peak on the same pixel, but further than this the fit says nothing.
MAX_OFFSET = 0.75
_by1, _by2, _by3, _by4 = (shuffler([min(lane + shift, 7) for lane in range(8)]) for shift in (1, 2, 3, 4))


@inline
def _row_filters(pixels: ndarray, at: int) -> tuple[Lanes, Lanes]:
    """Return Sobel's horizontal difference and smoothing for 8 pixels."""
    left, right = convert(I16x8, load(U8x8, pixels, at - 1)), convert(I16x8, load(U8x8, pixels, at + 1))
    return right - left, left + right + (convert(I16x8, load(U8x8, pixels, at)) << 1)


@inline
def _window(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> Lanes:
    return a + e + (b + d) * 3 + (c << 2)


@inline
def _smoothed(products: ndarray, at: int) -> Lanes:
    """Sum a 5x5 window of products. Lanes 0 to 2 are those of three neighbouring columns."""
    v = _window(
        load(I32x8, products, at), load(I32x8, products, at + 8), load(I32x8, products, at + 16),
        load(I32x8, products, at + 24), load(I32x8, products, at + 32),
    )  # fmt: skip
    return convert(F32x8, _window(v, _by1(v), _by2(v), _by3(v), _by4(v))) * (1 / 1024)


@inline
def _limited(offset: float) -> float:
    return min(max(offset, -MAX_OFFSET), MAX_OFFSET)


@step
def harris_peak(pixels: ndarray, centre: int, stride: int, products: ndarray, r: ndarray) -> tuple[float, float, float]:
    """Return the greatest measure among 3x3 pixels, as a contrast to the fourth power, and the offset of its peak.

    `products` (168 words) and `r` (3 by 8 floats) are scratch.
    """
    at = centre - 3 * stride - 3
    slope_above, smooth_above = _row_filters(pixels, at - stride)
    slope, smooth = _row_filters(pixels, at)
    for row in range(7):
        slope_below, smooth_below = _row_filters(pixels, at + (row + 1) * stride)
        dx, dy = convert(I32x8, slope_above + (slope << 1) + slope_below), convert(I32x8, smooth_below - smooth_above)
        store(products, 8 * row, dx * dx)
        store(products, 8 * row + 56, dx * dy)
        store(products, 8 * row + 112, dy * dy)
        slope_above, smooth_above, slope, smooth = slope, smooth, slope_below, smooth_below
    for row in range(3):
        xx, xy, yy = _smoothed(products, 8 * row), _smoothed(products, 8 * row + 56), _smoothed(products, 8 * row + 112)
        store(r, 8 * row, xx * yy - xy * xy - (xx + yy) * (xx + yy) * 0.04)
    # A parabola through the sums of the columns, and one through those of the rows.
    left, middle, right = (
        r[0, 0] + 2 * r[1, 0] + r[2, 0],
        r[0, 1] + 2 * r[1, 1] + r[2, 1],
        r[0, 2] + 2 * r[1, 2] + r[2, 2],
    )
    upper, level, lower = (
        r[0, 0] + 2 * r[0, 1] + r[0, 2],
        r[1, 0] + 2 * r[1, 1] + r[1, 2],
        r[2, 0] + 2 * r[2, 1] + r[2, 2],
    )
    across = _limited((right - left) / (2 * max(2 * middle - left - right, 1e-3)))
    down = _limited((lower - upper) / (2 * max(2 * level - upper - lower, 1e-3)))
    return max(r[1, 1], r[0, 1], r[2, 1], r[1, 0], r[1, 2]), across, down
