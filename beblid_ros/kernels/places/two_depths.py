"""Least squares for the motion between two views that both measure points as (x, y, 1 / z)."""

from __future__ import annotations

import math
from collections import namedtuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel

# float64, a row each: a point on z = 1 and its inverse depth, and the noise of the first two and of the third.
_Point = namedtuple("_Point", "x y inverse_depth sigma depth_sigma")
POINT = _Point(*range(5))
# After the six derivatives by the motion: a measurement's residual, and what the source's depth noise does to it.
RESIDUAL, _NOISE = 6, 7


@kernel
def sum_squares(
    transform: ndarray, source: ndarray, target: ndarray, soft: float, gate: float, errors: ndarray
) -> ndarray:
    """Write each point's squared error in variances, and return J'J with J'r as its last column.

    J is by a small motion on the transform's left. An error of `soft` counts half, and one above `gate` not at all.
    """
    sums, rows = np.zeros((RESIDUAL, RESIDUAL + 1)), np.empty((3, _NOISE + 1))
    tx, ty, tz = transform[0, 3], transform[1, 3], transform[2, 3]
    for point in range(len(errors)):
        u, v, then = source[POINT.x, point], source[POINT.y, point], source[POINT.inverse_depth, point]
        near = 1 / (transform[2, 0] * u + transform[2, 1] * v + transform[2, 2] + tz * then)
        x = (transform[0, 0] * u + transform[0, 1] * v + transform[0, 2] + tx * then) * near
        y = (transform[1, 0] * u + transform[1, 1] * v + transform[1, 2] + ty * then) * near
        w, reach = then * near, source[POINT.depth_sigma, point] * near
        across = math.sqrt(target[POINT.sigma, point] ** 2 + (source[POINT.sigma, point] * near) ** 2)
        plain = (
            (w, 0.0, -w * x, -x * y, 1 + x * x, -y, target[POINT.x, point] - x, (tx - x * tz) * reach),
            (0.0, w, -w * y, -1 - y * y, x * y, x, target[POINT.y, point] - y, (ty - y * tz) * reach),
            (0.0, 0.0, -w * w, -w * y, w * x, 0.0, target[POINT.inverse_depth, point] - w, (1 - w * tz) * reach),
        )
        for axis in range(3):
            scale = 1 / (across if axis < 2 else target[POINT.depth_sigma, point])
            for term in range(_NOISE + 1):
                rows[axis, term] = plain[axis][term] * scale
        # Whitening for a covariance of I + noise noise'.
        a, b, c = rows[0, _NOISE], rows[1, _NOISE], rows[2, _NOISE]
        root = math.sqrt(1 + a * a + b * b + c * c)
        for term in range(_NOISE):
            along = (a * rows[0, term] + b * rows[1, term] + c * rows[2, term]) / (root * (root + 1))
            for axis in range(3):
                rows[axis, term] -= rows[axis, _NOISE] * along
        error = rows[0, RESIDUAL] ** 2 + rows[1, RESIDUAL] ** 2 + rows[2, RESIDUAL] ** 2
        errors[point] = error if near > 0 and error >= 0 else np.inf
        if errors[point] < gate:
            for axis in range(3):
                for first in range(RESIDUAL):
                    weighted = rows[axis, first] / (1 + error / soft)
                    for second in range(RESIDUAL + 1):
                        sums[first, second] += weighted * rows[axis, second]
    return sums
