"""Lens distortion of points, both ways. OpenCV's fixed-point inverse is slow, and off in the corners.

`lens` is fx, fy, cx, cy, then k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4, or for a fisheye k1 to k4.
"""

from __future__ import annotations

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.memory import empty

FX, FY, CX, CY, K1, K2, P1, P2, K3, K4, K5, K6, S1, S2, S3, S4 = range(16)
THETA3, THETA5, THETA7, THETA9 = range(4, 8)
_ITERATIONS = 30
# Up to so many of them are taken for all points at once, until most have settled.
_SHARED_ITERATIONS = 6
_TOLERANCE = 1e-8
# Beyond 87 degrees off the axis, a ray has no useful crossing with the plane z = 1.
MAX_ANGLE = math.radians(87)


@inline
def _brown(lens: tuple[float, ...], x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """Return the distorted point and its Jacobian: xx, xy, yx, yy."""
    k1, k2, p1, p2, k3, k4, k5, k6 = lens[K1], lens[K2], lens[P1], lens[P2], lens[K3], lens[K4], lens[K5], lens[K6]
    r = x * x + y * y
    inverse = 1 / (1 + r * (k4 + r * (k5 + r * k6)))
    gain = (1 + r * (k1 + r * (k2 + r * k3))) * inverse
    slope = 2 * (k1 + r * (2 * k2 + 3 * r * k3) - gain * (k4 + r * (2 * k5 + 3 * r * k6))) * inverse
    across = slope * x * y + 2 * p1 * x + 2 * p2 * y
    prism_x, prism_y = 2 * lens[S1] + 4 * r * lens[S2], 2 * lens[S3] + 4 * r * lens[S4]
    return (
        x * gain + 2 * p1 * x * y + p2 * (r + 2 * x * x) + r * (lens[S1] + r * lens[S2]),
        y * gain + 2 * p2 * x * y + p1 * (r + 2 * y * y) + r * (lens[S3] + r * lens[S4]),
        gain + slope * x * x + 2 * p1 * y + 6 * p2 * x + prism_x * x,
        across + prism_x * y,
        across + prism_y * x,
        gain + slope * y * y + 2 * p2 * x + 6 * p1 * y + prism_y * y,
    )


@inline
def _equidistant(lens: ndarray, angle: float) -> tuple[float, float]:
    """Return the distorted radius and its slope."""
    t = angle * angle
    radius = angle * (1 + t * (lens[THETA3] + t * (lens[THETA5] + t * (lens[THETA7] + t * lens[THETA9]))))
    return radius, 1 + t * (3 * lens[THETA3] + t * (5 * lens[THETA5] + t * (7 * lens[THETA7] + 9 * t * lens[THETA9])))


@inline
def _newton_step(lens: tuple[float, ...], u: float, v: float, x: float, y: float) -> tuple[float, float, float]:
    """Return a better point, or the same if it is good, and how far this one missed. NaN past the fold.

    Without branches, so that a loop over points is vectorised.
    """
    at_u, at_v, xx, xy, yx, yy = _brown(lens, x, y)
    determinant = xx * yy - xy * yx
    scale = 1 / (determinant if (determinant > 0) & (xx > 0) else np.nan)
    miss = abs(at_u - u) + abs(at_v - v) + 0 * scale
    scale = 0.0 if miss < _TOLERANCE else scale
    return x + (yy * (u - at_u) - xy * (v - at_v)) * scale, y + (xx * (v - at_v) - yx * (u - at_u)) * scale, miss


@inline
def _invert_brown(lens: tuple[float, ...], u: float, v: float, x: float, y: float) -> tuple[float, float]:
    """Start from x, y if that is a point."""
    if not abs(x) + abs(y) < np.inf:
        x, y = u, v
    for _ in range(_ITERATIONS):
        at_u, at_v, xx, xy, yx, yy = _brown(lens, x, y)
        determinant = xx * yy - xy * yx
        if not (determinant > 0 and xx > 0):  # Past the fold of the polynomial, where no real ray lies.
            x, y = 0.8 * x, 0.8 * y
        elif abs(at_u - u) + abs(at_v - v) < _TOLERANCE:
            return x, y
        else:
            x += (yy * (u - at_u) - xy * (v - at_v)) / determinant
            y += (xx * (v - at_v) - yx * (u - at_u)) / determinant
    return np.nan, np.nan


@inline
def _invert_equidistant(lens: ndarray, u: float, v: float) -> tuple[float, float]:
    wanted = math.sqrt(u * u + v * v) + 1e-300
    angle = min(wanted, 1.0)
    for _ in range(_ITERATIONS):
        radius, slope = _equidistant(lens, angle)
        if abs(radius - wanted) < _TOLERANCE and slope > 0 and 0 <= angle < MAX_ANGLE:
            return u * math.tan(angle) / wanted, v * math.tan(angle) / wanted
        angle += (wanted - radius) / slope
    return np.nan, np.nan


@kernel
def normalize(lens: ndarray, fisheye: bool, pixels: ndarray) -> ndarray:
    """Return where each pixel's ray crosses z = 1, by Newton's method, or NaN if it has none."""
    out, columns, terms = (
        empty((len(pixels), 2), np.float64),
        empty((5, len(pixels)), np.float64),
        to_fixed_tuple(lens, 16),
    )
    u, v, x, y, misses = columns[0], columns[1], columns[2], columns[3], columns[4]
    for row in range(len(pixels)):
        u[row] = x[row] = (pixels[row, 0] - lens[CX]) / lens[FX]
        v[row] = y[row] = (pixels[row, 1] - lens[CY]) / lens[FY]
        misses[row] = np.inf
    for _ in range(0 if fisheye else _SHARED_ITERATIONS):
        unsettled = 0
        for row in range(len(pixels)):
            x[row], y[row], misses[row] = _newton_step(terms, u[row], v[row], x[row], y[row])
            unsettled += misses[row] >= _TOLERANCE
        if 8 * unsettled <= len(pixels):
            break
    for row in range(len(pixels)):
        if misses[row] < _TOLERANCE:
            out[row, 0], out[row, 1] = x[row], y[row]
        elif not abs(u[row]) + abs(v[row]) < np.inf:
            out[row, 0] = out[row, 1] = np.nan
        elif fisheye:
            out[row, 0], out[row, 1] = _invert_equidistant(lens, u[row], v[row])
        else:
            out[row, 0], out[row, 1] = _invert_brown(terms, u[row], v[row], x[row], y[row])
    return out


@kernel
def project(lens: ndarray, fisheye: bool, rays: ndarray) -> ndarray:
    """Return the pixel of each point on z = 1."""
    out, terms = empty((len(rays), 2), np.float64), to_fixed_tuple(lens, 16)
    for row in range(len(rays)):
        x, y = rays[row, 0], rays[row, 1]
        if fisheye:
            radius = math.sqrt(x * x + y * y) + 1e-300
            gain = _equidistant(lens, math.atan(radius))[0] / radius
            x, y = x * gain, y * gain
        else:
            x, y = _brown(terms, x, y)[:2]
        out[row, 0], out[row, 1] = lens[FX] * x + lens[CX], lens[FY] * y + lens[CY]
    return out


@kernel
def look_up(table: ndarray, rays: ndarray, out: ndarray) -> None:
    """Interpolate each row of a table at each ray's radius r. Its columns are even steps of r / (1 + r)."""
    for ray in range(len(rays)):
        radius = np.sqrt(rays[ray, 0] ** 2 + rays[ray, 1] ** 2)
        at = min(radius / (1 + radius) * table.shape[1], table.shape[1] - 1.001) if radius < np.inf else np.nan
        column = np.int64(at) if at == at else 0
        for row in range(len(table)):
            out[row, ray] = table[row, column] + (at - column) * (table[row, column + 1] - table[row, column])
