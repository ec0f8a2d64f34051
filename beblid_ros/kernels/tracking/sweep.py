"""Sweeps a patch along its epipolar curve, on a coarse level, for the disparities that are worth aligning.

A plain product with half of the patch's rows finds the peaks. Only those get a normalised correlation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import int32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.layouts import LEVEL, PATCH_SIDE, PyramidBuffers
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.tracking.curves import NODES, pixel_on
from beblid_ros.kernels.tracking.cutting import Cut
from beblid_ros.kernels.vector import (
    F32x8,
    I16x16,
    I32x8,
    Lanes,
    U8x16,
    add_products,
    convert,
    load,
    lowest_bit,
    mask_bits,
    maximum,
    minimum,
    select,
    splat,
    store,
    total,
    totals,
)

MOST_POSITIONS, MOST_GUESSES = 1024, 4
# The sweep compares this many of a patch's middle rows, which start here.
_ROWS = 8
_FIRST = (PATCH_SIDE - _ROWS) // 2 * PATCH_SIDE + 1
# In squared correlation: the least that is worth aligning, and how near the best a rival is.
_LEAST_SCORE, _CLOSE_SCORE = 0.3, 0.25
# A peak counts from this share of the patch's product with itself, which allows for a far darker right image.
_LEAST_PRODUCT = 0.125
# Positions are taken this many at a time. Their arrays have room for the last ones' surplus.
_LANES = I32x8.count
_COUNTING = np.arange(_LANES, dtype=np.float32)
# The place of a position that is not on the level. It is safe to read, and costs only the level's corner.
_OUTSIDE = 0


class Sweep(NamedTuple):
    """Scratch for `MOST_POSITIONS`, in 32 bits: where each lies on the level, its product, and the peaks' scores."""

    places: ndarray
    products: ndarray
    peaks: ndarray
    scores: ndarray


@inline
def _row(pixels: ndarray, at: int) -> Lanes:
    return convert(I16x16, load(U8x16, pixels, at))


@inline
def _half_rows(pixels: ndarray, at: int, stride: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return (
        _row(pixels, at),
        _row(pixels, at + 2 * stride),
        _row(pixels, at + 5 * stride),
        _row(pixels, at + 7 * stride),
    )


@inline
def _product(ours: tuple[Lanes, ...], pixels: ndarray, at: int, stride: int) -> Lanes:
    """Return its partial sums."""
    theirs = _half_rows(pixels, at, stride)
    upper = add_products(add_products(splat(I32x8, 0), ours[0], theirs[0]), ours[1], theirs[1])
    return add_products(add_products(upper, ours[2], theirs[2]), ours[3], theirs[3])


@inline
def _product_at(ours: tuple[Lanes, ...], pixels: ndarray, stride: int, places: ndarray, position: int) -> Lanes:
    return _product(ours, pixels, np.int64(load(int32, places, position)), stride)


@inline
def _moments(patch: ndarray, pixels: ndarray, at: int, stride: int) -> tuple[int, int, int]:
    """Return the sum of the pixels from `at`, of their squares, and of their products with the patch."""
    sums, squares, products = splat(I16x16, 0), splat(I32x8, 0), splat(I32x8, 0)
    for row in range(_ROWS):
        theirs = _row(pixels, at + row * stride)
        products = add_products(products, theirs, _row(patch, _FIRST + row * PATCH_SIDE))
        sums, squares = sums + theirs, add_products(squares, theirs, theirs)
    return np.int64(total(sums)), np.int64(total(squares)), np.int64(total(products))


@inline
def _lay_out(levels: ndarray, level: int, cut: Cut, curve: ndarray, per_step: int, places: ndarray) -> int:
    """Put the top left pixel of each position in `places`, from 1 on, and return where they end."""
    shrink, count, counting = 1 / LEVEL_SCALES[level], 1, load(F32x8, _COUNTING, 0)
    last_column, last_row = levels[level, LEVEL.width] - 16, levels[level, LEVEL.height] - _ROWS
    corner = complex(0.5 * shrink - cut.offset_x - 7.5, 0.5 * shrink - cut.offset_y - (_ROWS - 1) / 2)
    for node in range(NODES - 1):
        start = pixel_on(curve, np.float64(node))
        advance, start = (pixel_on(curve, node + 1.0) - start) * (shrink / per_step), start * shrink + corner
        for first in range(0, per_step, _LANES):
            x, y = (counting + first) * advance.real + start.real, (counting + first) * advance.imag + start.imag
            inside = (x >= -1) & (x < last_column + 2) & (y >= 0) & (y < last_row + 1)
            column = minimum(maximum(convert(I32x8, select(inside, x, 0)), 0), last_column)
            place = convert(I32x8, select(inside, y, 0)) * levels[level, LEVEL.stride] + column
            store(places, count + first, select(inside, place, _OUTSIDE))
        count += per_step
    store(places, count, splat(I32x8, _OUTSIDE))
    return count


@inline
def _multiply(ours: tuple[Lanes, ...], pixels: ndarray, stride: int, count: int, room: Sweep) -> None:
    """Fill the `products` up to `count` and just beyond, with 0 outside the level."""
    places, room.products[0] = room.places, 0
    for first in range(1, count + 1, _LANES):
        inside, products = load(I32x8, places, first) > _OUTSIDE, splat(I32x8, 0)
        if mask_bits(inside):
            products = totals((
                _product_at(ours, pixels, stride, places, first),
                _product_at(ours, pixels, stride, places, first + 1),
                _product_at(ours, pixels, stride, places, first + 2),
                _product_at(ours, pixels, stride, places, first + 3),
                _product_at(ours, pixels, stride, places, first + 4),
                _product_at(ours, pixels, stride, places, first + 5),
                _product_at(ours, pixels, stride, places, first + 6),
                _product_at(ours, pixels, stride, places, first + 7),
            ))  # fmt: skip
        store(room.products, first, select(inside, products, 0))
        store(room.products, first + _LANES, splat(I32x8, 0))


@inline
def _list_peaks(products: ndarray, count: int, least: int, peaks: ndarray) -> int:
    """A word of flags at a time, because a loop over each vector's few would mostly be mispredicted."""
    found = 0
    for start in range(1, count, 64):
        flags = 0
        for first in range(start, min(start + 64, count), _LANES):
            here, before = load(I32x8, products, first), maximum(load(I32x8, products, first - 1), least)
            flags |= mask_bits((here > before) & (here >= load(I32x8, products, first + 1))) << first - start
        while flags:
            peaks[found], found, flags = start + lowest_bit(flags), found + 1, flags & (flags - 1)
    return found


@step
def sweep(
    right: PyramidBuffers, level: int, patch: ndarray, cut: Cut, curve: ndarray, step_pixels: float, room: Sweep,
    guesses: ndarray,
) -> int:  # fmt: skip
    """Put the disparities that correlate best in `guesses`, in units of `step_pixels`, and return how many."""
    (places, products, peaks, scores), levels = room, right.levels
    pixels, stride = right.pixels[levels[level, LEVEL.offset] :], levels[level, LEVEL.stride]
    a, b, c, d = _half_rows(patch, np.int64(_FIRST), np.int64(PATCH_SIDE))
    summed = total(a + b + c + d)
    ours = (a << 6) - summed, (b << 6) - summed, (c << 6) - summed, (d << 6) - summed
    per_step = min(np.int64(step_pixels / LEVEL_SCALES[level]) + 1, (MOST_POSITIONS - 2) // NODES)
    count = _lay_out(levels, level, cut, curve, per_step, places)
    _multiply(ours, pixels, stride, count, room)
    least = np.int64(_LEAST_PRODUCT * total(_product(ours, patch, np.int64(_FIRST), np.int64(PATCH_SIDE))))
    found = _list_peaks(products, count, least, peaks)

    area, (our_sum, our_squares, _) = 16 * _ROWS, _moments(patch, patch, np.int64(_FIRST), np.int64(PATCH_SIDE))
    for peak in range(found):
        their_sum, squares, product = _moments(patch, pixels, np.int64(places[peaks[peak]]), stride)
        shared = np.float32(area * product - our_sum * their_sum)
        scores[peak] = shared * abs(shared) / np.float32(area * squares - their_sum * their_sum + 1)
    our_spread = area * our_squares - our_sum * our_sum + 1
    floor = _LEAST_SCORE * our_spread
    for rank in range(len(guesses)):
        best, score = -1, floor
        for peak in range(found):
            best, score = (peak, np.float64(scores[peak])) if scores[peak] > score else (best, score)
            # On a repeated texture the last guess is the farthest, since a point that seems too near does most harm.
            if best >= 0 and rank == len(guesses) - 1:
                break
        if best < 0:
            return rank
        guesses[rank], scores[best] = (peaks[best] - 1) / per_step, 0
        floor = max(floor, score - _CLOSE_SCORE * our_spread)
    return len(guesses)
