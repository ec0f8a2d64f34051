"""A stereo pair's epipolar curves, from a table that serves any lens and any rig."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import float32
from numpy import ndarray

from beblid_ros.kernels.jit import inline
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.tracking.cutting import Warp
from beblid_ros.kernels.vector import F32x16, load, store

# A curve is straight between this many right pixels, whose x and y fill one vector.
_LANES = F32x16.count
NODES = _LANES // 2
# The parts of one left pixel's curve: its nodes, and how they move with that pixel's x and with its y.
_PIXELS, _PER_X, _PER_Y, CURVE_FLOATS = (part * _LANES for part in range(4))


class Curves(NamedTuple):
    """`table[row, column]` has the nodes' x and then their y, for a left pixel on a grid. Node 0 is at infinity."""

    table: ndarray
    grid_pixels: float
    step_pixels: float


@inline
def trace(curves: Curves, x: float, y: float, curve: ndarray) -> None:
    """Fill `curve` for a left pixel."""
    table, per_pixel = curves.table, 1 / curves.grid_pixels
    x, y, pitch = x * per_pixel, y * per_pixel, table.shape[1] * _LANES
    row, column = bucket(y, table.shape[0] - 1), bucket(x, table.shape[1] - 1)
    at = row * pitch + column * _LANES
    upper, lower = load(F32x16, table, at), load(F32x16, table, at + pitch)
    above, below = load(F32x16, table, at + _LANES) - upper, load(F32x16, table, at + pitch + _LANES) - lower
    upper, lower = upper + above * (x - column), lower + below * (x - column)
    store(curve, _PIXELS, upper + (lower - upper) * (y - row))
    store(curve, _PER_X, (above + (below - above) * (y - row)) * per_pixel)
    store(curve, _PER_Y, (lower - upper) * per_pixel)


@inline
def _between(curve: ndarray, first: int, steps: float) -> float:
    node = bucket(steps, NODES - 1)
    before = load(float32, curve, first + node)
    return before + (load(float32, curve, first + node + 1) - before) * (steps - node)


@inline
def pixel_on(curve: ndarray, steps: float) -> complex:
    """Return the right pixel at a disparity of so many `step_pixels`."""
    return complex(_between(curve, np.int64(_PIXELS), steps), _between(curve, np.int64(_PIXELS + NODES), steps))


@inline
def warp_on(curve: ndarray, steps: float) -> Warp:
    """Return the warp between the cameras for a surface that faces them."""
    xx, yx = _between(curve, np.int64(_PER_X), steps), _between(curve, np.int64(_PER_X + NODES), steps)
    xy, yy = _between(curve, np.int64(_PER_Y), steps), _between(curve, np.int64(_PER_Y + NODES), steps)
    scale = 1 / (xx * yy - xy * yx)
    return Warp(yy * scale - 1, -xy * scale, -yx * scale, xx * scale - 1)
