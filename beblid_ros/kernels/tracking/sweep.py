"""Sweeps a patch along its epipolar curve, on a coarse level, for the disparities that are worth aligning.

A plain product with half of the patch's rows finds the peaks. Only those get a normalised correlation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.layouts import LEVEL, PATCH_SIDE, PyramidBuffers
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.tracking.curves import NODES, pixel_on
from beblid_ros.kernels.tracking.cutting import Cut
from beblid_ros.kernels.vector import I16x16, I32x8, Lanes, U8x16, convert, load, multiply_pairs, splat, total

MOST_POSITIONS, MOST_GUESSES = 1024, 4
# The sweep compares this many of a patch's middle rows, which start here.
_ROWS = 8
_FIRST = (PATCH_SIDE - _ROWS) // 2 * PATCH_SIDE + 1
# In squared correlation: the least that is worth aligning, and how near the best a rival is.
_LEAST_SCORE, _CLOSE_SCORE = 0.3, 0.25
# A peak counts from this share of the patch's product with itself, which allows for a far darker right image.
_LEAST_PRODUCT = 0.125
# Positions advance in 1/65536 pixel.
_FRACTION_BITS = 16
_UNIT = float(1 << _FRACTION_BITS)


class Sweep(NamedTuple):
    """Scratch, with room for `MOST_POSITIONS`: where each lies in the pyramid, its product, and the peaks' scores."""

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
def _product(ours: tuple[Lanes, ...], theirs: tuple[Lanes, ...]) -> int:
    upper = multiply_pairs(ours[0], theirs[0]) + multiply_pairs(ours[1], theirs[1])
    return total(upper + multiply_pairs(ours[2], theirs[2]) + multiply_pairs(ours[3], theirs[3]))


@inline
def _moments(patch: ndarray, pixels: ndarray, at: int, stride: int) -> tuple[int, int, int]:
    """Return the sum of the pixels from `at`, of their squares, and of their products with the patch."""
    sums, squares, products = splat(I16x16, 0), splat(I32x8, 0), splat(I32x8, 0)
    for row in range(_ROWS):
        theirs = _row(pixels, at + row * stride)
        products += multiply_pairs(theirs, _row(patch, _FIRST + row * PATCH_SIDE))
        sums, squares = sums + theirs, squares + multiply_pairs(theirs, theirs)
    return np.int64(total(sums)), np.int64(total(squares)), np.int64(total(products))


@step
def sweep(
    right: PyramidBuffers, level: int, patch: ndarray, cut: Cut, curve: ndarray, step_pixels: float, room: Sweep,
    guesses: ndarray,
) -> int:  # fmt: skip
    """Put the disparities that correlate best in `guesses`, in units of `step_pixels`, and return how many."""
    (places, products, peaks, scores), levels, pixels = room, right.levels, right.pixels
    shrink, stride, offset = 1 / LEVEL_SCALES[level], levels[level, LEVEL.stride], levels[level, LEVEL.offset]
    last_column, last_row = levels[level, LEVEL.width] - 16, levels[level, LEVEL.height] - _ROWS
    a, b, c, d = _half_rows(patch, np.int64(_FIRST), np.int64(PATCH_SIDE))
    summed = total(a + b + c + d)
    ours = (a << 6) - summed, (b << 6) - summed, (c << 6) - summed, (d << 6) - summed
    per_step, count = min(np.int64(step_pixels * shrink) + 1, (MOST_POSITIONS - 2) // NODES), 1
    for node in range(NODES - 1):
        start, end = pixel_on(curve, np.float64(node)), pixel_on(curve, node + 1.0)
        if not abs(start.real) + abs(start.imag) + abs(end.real) + abs(end.imag) < 1e6:
            start = end = -1e5 + 0j
        x = np.int64(((start.real + 0.5) * shrink - cut.offset_x - 7.5) * _UNIT)
        y = np.int64(((start.imag + 0.5) * shrink - cut.offset_y - (_ROWS - 1) / 2) * _UNIT)
        advance = (end - start) * (shrink * _UNIT / per_step)
        across, down = np.int64(advance.real), np.int64(advance.imag)
        for position in range(np.uint64(count), np.uint64(count + per_step)):
            column, row, product = x >> _FRACTION_BITS, y >> _FRACTION_BITS, 0
            if np.uint64(column + 1) <= np.uint64(last_column + 2) and np.uint64(row) <= np.uint64(last_row):
                at = places[position] = offset + row * stride + min(max(column, 0), last_column)
                product = _product(ours, _half_rows(pixels, at, stride))
            products[position], x, y = product, x + across, y + down
        count += per_step
    products[0] = products[count] = 0
    least, found = np.int32(_LEAST_PRODUCT * _product(ours, (a, b, c, d))), 0
    before, here = products[0], products[1]
    for position in range(np.uint64(2), np.uint64(count + 1)):
        after, peaks[np.uint64(found)] = products[position], np.int64(position) - 1
        found, before, here = found + ((here > max(before, least)) & (here >= after)), here, after

    area, (our_sum, our_squares, _) = 16 * _ROWS, _moments(patch, patch, np.int64(_FIRST), np.int64(PATCH_SIDE))
    for peak in range(found):
        their_sum, squares, product = _moments(patch, pixels, places[peaks[peak]], stride)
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
