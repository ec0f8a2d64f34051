"""A keypoint's angle, from the intensity centroid (Rosin)."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.vector import I16x16, I32x8, U8x16, add_products, convert, load, splat, total

_ARCTANGENTS = (np.round(np.degrees(np.arctan(np.arange(2049) / 2048)) * 64) / 64).astype(np.float32)
RADIUS = 12
_OFFSETS = np.arange(32) - RADIUS
_TAPER = np.maximum(1 - (_OFFSETS**2 + np.arange(RADIUS + 1)[:, None] ** 2) / (RADIUS + 0.9) ** 2, 0)
_TAPER = _TAPER * 63 / np.abs(_TAPER * _OFFSETS).max()
_MOMENT_X = np.round(_TAPER * _OFFSETS).astype(np.int16)
_MOMENT_Y = np.round(_TAPER * np.arange(RADIUS + 1)[:, None]).astype(np.int16)


@inline
def _degrees(x: float, y: float) -> float:
    """Return atan2 in [0, 360), to 1/32 degree. A table is quicker than libm, and the same on every CPU."""
    slope = min(abs(x), abs(y)) / max(abs(x), abs(y), 1.0)
    angle = _ARCTANGENTS[np.uint64(slope * 2048 + 0.5)]
    angle = 90 - angle if abs(y) > abs(x) else angle
    angle = 180 - angle if x < 0 else angle
    return 360 - angle if y < 0 and angle > 0 else angle


@step
def orientation(pixels: ndarray, centre: int, stride: int) -> float:
    """Return the direction to the intensity centroid of a tapered disc, in degrees."""
    moment_x = moment_y = splat(I32x8, 0)
    for row in range(RADIUS + 1):
        for column in range(0, 32, 16):
            above = convert(I16x16, load(U8x16, pixels, centre - RADIUS + column - row * stride))
            below = convert(I16x16, load(U8x16, pixels, centre - RADIUS + column + row * stride))
            at = 32 * row + column
            moment_x = add_products(moment_x, below + above if row else below, load(I16x16, _MOMENT_X, at))
            moment_y = add_products(moment_y, below - above, load(I16x16, _MOMENT_Y, at))
    return _degrees(np.float64(total(moment_x)), np.float64(total(moment_y)))
