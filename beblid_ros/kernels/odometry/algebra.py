"""The few pieces of linear algebra that the fits share. NumPy's own would need SciPy, and compile for long."""

from __future__ import annotations

import math
from typing import Any

from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.vector import F32x16, Lanes, float_total, load, splat, square_root, store

LANES = 16
# The diagonal grows by this share, which covers the rounding of float32 sums.
ROUNDING = 1e-6


@inline
def robust_weight(squared: float) -> float:
    """Return the square root of a residual's weight."""
    return math.sqrt(tuning.FREEDOM / (tuning.FREEDOM + squared))


@inline
def over(numerator: float, lanes: Lanes) -> Lanes:
    return splat(F32x16, numerator) / lanes


@inline
def robust_weights(squared: Lanes) -> Lanes:
    return square_root(over(tuning.FREEDOM, squared + tuning.FREEDOM))


@inline
def transformed_lanes(pose: ndarray, x: Lanes, y: Lanes, z: Lanes, w: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    return (
        x * pose[0, 0] + y * pose[0, 1] + z * pose[0, 2] + w * pose[0, 3],
        x * pose[1, 0] + y * pose[1, 1] + z * pose[1, 2] + w * pose[1, 3],
        x * pose[2, 0] + y * pose[2, 1] + z * pose[2, 2] + w * pose[2, 3],
    )


@inline
def along_jacobian(x: Lanes, y: Lanes, r: Lanes, a: Lanes, b: Lanes, c: Lanes) -> tuple[Lanes, ...]:
    """Return `motion_jacobian`'s three rows, weighed by a, b and c and added."""
    outwards = a * x + b * y + c * r
    return a * r, b * r, outwards * r * -1, (outwards * y + b) * -1, outwards * x + a, b * x - a * y


@inline
def transformed(pose: ndarray, point: ndarray) -> tuple[float, float, float]:
    x, y, z, w = point[0], point[1], point[2], point[3]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3] * w,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3] * w,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3] * w,
    )


@inline
def magnified(seen: Any, x: float, y: float) -> tuple[float, float]:
    """Return a small vector on z = 1 as the lens shows it at a measurement, where noise is the same either way."""
    return seen.xx * x + seen.xy * y, seen.xy * x + seen.yy * y


@inline
def motion_jacobian(x: float, y: float, r: float) -> tuple[tuple[float, ...], ...]:
    """Return how each of a measurement's three terms changes with a small motion of the scene."""
    return (
        (r, 0.0, -r * x, -x * y, 1 + x * x, -y),
        (0.0, r, -r * y, -1 - y * y, x * y, x),
        (0.0, 0.0, -r * r, -r * y, r * x, 0.0),
    )


@step
def add_squares(rows: ndarray, sums: ndarray) -> None:
    """Add the lower triangle of rows @ rows.T to `sums`, which has `LANES` for each entry. Both are float32."""
    count, length = rows.shape
    for i in range(count):
        for j in range(i + 1):
            total = load(F32x16, sums, (i * count + j) * LANES)
            for at in range(0, length, LANES):
                total = total + load(F32x16, rows, i * length + at) * load(F32x16, rows, j * length + at)
            store(sums, (i * count + j) * LANES, total)


@inline
def take_sum(sums: ndarray, i: int, j: int) -> float:
    """Return an entry of `sums`, and set it to zero."""
    at = (i * len(sums) + j) * LANES
    total = float_total(load(F32x16, sums, at))
    store(sums, at, splat(F32x16, 0.0))
    return total


@step
def normal_equations(rows: ndarray, sums: ndarray, system: ndarray) -> None:
    """Set the lower triangle of `system` to rows @ rows.T. `sums` is scratch that holds zeros."""
    add_squares(rows, sums)
    for i in range(len(rows)):
        for j in range(i + 1):
            system[i, j] = take_sum(sums, i, j) * (1 + ROUNDING * (i == j))


@step
def solve(system: ndarray, solution: ndarray) -> bool:
    """Solve normal equations by Cholesky, in place. They are a lower triangle, whose last row is the right side."""
    size = len(system) - 1
    for j in range(size):
        for i in range(j, size + 1):
            total = system[i, j]
            for k in range(j):
                total -= system[i, k] * system[j, k]
            if i == j and not 0 < total < 1e300:
                return False
            system[i, j] = math.sqrt(total) if i == j else total / system[j, j]
    for i in range(size - 1, -1, -1):
        total = system[size, i]
        for k in range(i + 1, size):
            total -= system[k, i] * solution[k]
        solution[i] = total / system[i, i]
        if not abs(solution[i]) < 1e4:
            return False
    return True


@step
def invert_factored(factor: ndarray, inverse: ndarray) -> None:
    """Set `inverse` to that of a matrix which `solve` has factored. It is positive, whatever rounding did."""
    size = len(inverse)
    for j in range(size):
        factor[j, j] = 1 / factor[j, j]
        for i in range(j + 1, size):
            total = 0.0
            for k in range(j, i):
                total -= factor[i, k] * factor[k, j]
            factor[i, j] = total / factor[i, i]
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, size):
                total += factor[k, i] * factor[k, j]
            inverse[i, j] = inverse[j, i] = total


@step
def move(pose: ndarray, motions: ndarray, at: int) -> None:
    """Apply the small motion that starts at `at` to a pose, from the left. Cayley's form keeps it a rotation."""
    a, b, c = motions[at + 3] / 2, motions[at + 4] / 2, motions[at + 5] / 2
    scale = 2 / (1 + a * a + b * b + c * c)
    for column in range(4):
        x, y, z = pose[0, column], pose[1, column], pose[2, column]
        u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
        pose[0, column] += scale * (u + b * w - c * v)
        pose[1, column] += scale * (v + c * u - a * w)
        pose[2, column] += scale * (w + a * v - b * u)
    for row in range(3):
        pose[row, 3] += motions[at + row]


@step
def clear(rows: ndarray) -> None:
    for at in range(0, rows.size, LANES):
        store(rows, at, splat(F32x16, 0.0))
