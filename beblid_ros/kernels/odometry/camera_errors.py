"""The ways in which a camera's model can be wrong, and how well one explains two views of the same points.

A view has a column for each point: its ray's x and y, and its inverse depth or NaN.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.odometry.algebra import motion_jacobian, move, solve

NONE, YAW, ASPECT, RANGE, FOCAL, LENS, STEREO_LENS = range(7)
_STEP, _AMOUNT, _RESIDUAL = 1e-4, 6, 7
# No unknown is far above 1, whether or not this motion shows it.
_DAMPING = 10.0


@inline
def _change(kind: int, amount: float, x: float, y: float) -> tuple[float, float, float, float]:
    """Return what mends an error: factors on x, y and the inverse depth, and a term that is added to that."""
    square = x * x + y * y
    both = 1 + amount * (square if kind >= LENS else np.float64(kind == FOCAL))
    of_depth = 1 + amount * (square + 2 * x * x if kind == STEREO_LENS else np.float64(kind == FOCAL))
    of_depth = (1 + square) ** (amount / 2) if kind == RANGE else of_depth
    return both, both + amount * (kind == ASPECT), of_depth, amount * (1 + x * x) * (kind == YAW)


@kernel
def mend(view: ndarray, kind: int, amount: float) -> None:
    for at in range(view.shape[1]):
        of_x, of_y, of_depth, term = _change(kind, amount, view[0, at], view[1, at])
        view[0, at], view[1, at], view[2, at] = view[0, at] * of_x, view[1, at] * of_y, view[2, at] * of_depth + term


@step
def _miss(views: ndarray, at: int, kind: int, amount: float, pose: ndarray) -> tuple[float, ...]:
    """Return where a point should be in the second view, and how far it is from there in the measurement's units."""
    of_x, of_y, of_depth, term = _change(kind, amount, views[0, 0, at], views[0, 1, at])
    a, b, r = views[0, 0, at] * of_x, views[0, 1, at] * of_y, views[0, 2, at] * of_depth + term
    z = max(pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] + pose[2, 3] * r, 0.05)
    x = (pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] + pose[0, 3] * r) / z
    y = (pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] + pose[1, 3] * r) / z
    of_x, of_y, of_depth, term = _change(kind, amount, views[1, 0, at], views[1, 1, at])
    depth = views[1, 2, at] - (r / z - term) / of_depth
    return x, y, r / z, views[1, 0, at] - x / of_x, views[1, 1, at] - y / of_y, depth if depth == depth else 0.0


@step
def _linearise(
    views: ndarray, at: int, kind: int, amount: float, poses: ndarray, sigmas: tuple[float, float], rows: ndarray
) -> float:
    """Write a point's three rows in sigmas, and return its squared residual. `poses[1]` sets the weights.

    The first depth's noise slides the point along a line. The rows are across that, along it, and the depth's.
    """
    x, y, r, miss_x, miss_y, miss_r = _miss(views, at, kind, amount, poses[0])
    further, (of_x, of_y, of_r) = _miss(views, at, kind, amount + _STEP, poses[0]), motion_jacobian(x, y, r)
    ray_sigma, depth_sigma = sigmas
    ux, uy = poses[1, 0, 3] - x * poses[1, 2, 3], poses[1, 1, 3] - y * poses[1, 2, 3] + 1e-12
    length = math.sqrt(ux * ux + uy * uy)
    ux, uy, variance = ux / length, uy / length, (length * depth_sigma) ** 2 + ray_sigma**2
    gain = (views[1, 2, at] == views[1, 2, at]) / (depth_sigma * math.sqrt(1 + ray_sigma**2 / variance))
    for i in range(_RESIDUAL + 1):
        a, b, c = miss_x, miss_y, miss_r
        if i < _AMOUNT:
            a, b, c = of_x[i], of_y[i], of_r[i]
        elif i == _AMOUNT:
            a, b, c = (a - further[3]) / _STEP, (b - further[4]) / _STEP, (c - further[5]) / _STEP
        along = ux * a + uy * b
        rows[0, i], rows[1, i] = (ux * b - uy * a) / ray_sigma, along / math.sqrt(variance)
        rows[2, i] = gain * (c - length * depth_sigma**2 / variance * along)
    return rows[0, _RESIDUAL] ** 2 + rows[1, _RESIDUAL] ** 2 + rows[2, _RESIDUAL] ** 2


@step
def _median(values: ndarray) -> float:
    """By bisection of its logarithm, from a millionth to a million."""
    median, factor = 1.0, 1000.0
    for _ in range(12):
        balance = 0
        for at in range(len(values)):
            balance += 1 - 2 * (values[at] <= median)
        median, factor = median * factor if balance > 0 else median / factor, math.sqrt(factor)
    return median


@kernel
def _explain(
    views: ndarray, kind: int, poses: ndarray, sigmas: tuple[float, float], iterations: int, rows: ndarray,
    squares: ndarray, system: ndarray, solution: ndarray,
) -> tuple[float, float]:  # fmt: skip
    amount = misfit = 0.0
    for iteration in range(iterations + 1):
        for at in range(len(rows)):
            squares[at] = _linearise(views, at, kind, amount, poses, sigmas, rows[at])
        misfit = _median(squares)
        if iteration == iterations:
            break
        for i in range(_RESIDUAL + 1):
            for j in range(_RESIDUAL + 1):
                system[i, j] = _DAMPING * (i == j)
        for at in range(len(rows)):
            row, weight = rows[at], 1 / (1 + squares[at] / (4 * misfit)) ** 2
            for i in range(_RESIDUAL + 1 if weight > 0 else 0):
                for j in range(i + 1):
                    system[i, j] += weight * (row[0, i] * row[0, j] + row[1, i] * row[1, j] + row[2, i] * row[2, j])
        if solve(system, solution):
            move(poses[0], solution, np.int64(0))
            amount += solution[_AMOUNT]
    return amount, misfit


def explain(
    views: ndarray, kind: int, pose: ndarray, sigmas: tuple[float, float], iterations: int
) -> tuple[float, ndarray, float]:
    """Fit one error's amount and the pose from the first view to the second, by robust Gauss-Newton.

    Every point has a depth in the first. `sigmas` are a ray's and an inverse depth's. Also returns the median squared
    residual.
    """
    count, size, poses = views.shape[2], _RESIDUAL + 1, np.array([pose, pose])
    scratch = np.empty((count, 3, size)), np.empty(count), np.empty((size, size)), np.empty(size - 1)
    amount, misfit = _explain(views, kind, poses, sigmas, iterations, *scratch)
    return amount, poses[0], misfit
