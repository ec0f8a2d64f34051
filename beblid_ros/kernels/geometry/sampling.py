"""RANSAC's inner loop, with its minimal solvers. `pairs`, `model` and `limit` are those of two_views.py.

The solvers are in Hartley and Zisserman's Multiple View Geometry: a fundamental matrix from 7 pairs, a homography
from 4, and a fundamental matrix from a homography and 2 pairs off its plane.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.geometry.two_views import EPIPOLAR, PLANE, THEN_X, THEN_Y, X, Y, cofactor, support, transformed
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.vector import F32x16, load, store

# Pairs in a sample, by the kind of model.
SAMPLE_SIZE = (7, 4)
# A model is tried on this many pairs first, and most go no further.
_PREVIEW = 64
# An equation's 9 numbers are padded to a vector.
_ROW = F32x16.count
_UNITY = np.float32(1)


@inline
def _draw(state: int, count: int) -> tuple[int, int]:
    """Return the next state of a 32-bit congruential generator, and an index under `count`."""
    state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
    return state, (state * count) >> 32


@step
def _draw_equations(kind: int, pairs: ndarray, state: int, system: ndarray) -> int:
    """Write a sample's 7 or 8 linear equations. Each pair is from its own stretch of `pairs`, so none repeats."""
    size, count = SAMPLE_SIZE[kind], pairs.shape[1]
    for drawn in range(size):
        first = drawn * count // size
        state, offset = _draw(state, (drawn + 1) * count // size - first)
        pair = first + offset
        x, y, then = pairs[X, pair], pairs[Y, pair], (pairs[THEN_X, pair], pairs[THEN_Y, pair], _UNITY)
        for axis in range(3):
            value, row = then[axis], drawn + 4
            if kind == EPIPOLAR:
                system[drawn, axis], system[drawn, 3 + axis], system[drawn, 6 + axis] = x * value, y * value, value
            else:
                system[drawn, axis], system[drawn, 3 + axis], system[drawn, 6 + axis] = value, 0.0, -x * value
                system[row, axis], system[row, 3 + axis], system[row, 6 + axis] = 0.0, value, -y * value
    return state


@step
def _null_space(system: ndarray, equations: int, pivots: ndarray, first: ndarray, second: ndarray) -> None:
    """Write two solutions, which are alike for 8 equations. Pivots are chosen along rows, as any entry may be 0."""
    used = 0
    for row in range(equations):
        pivot, largest = 0, -1.0
        for column in range(9):
            if not used >> column & 1 and abs(system[row, column]) > largest:
                pivot, largest = column, abs(system[row, column])
        used |= 1 << pivot
        pivots[row] = pivot
        scaled = load(F32x16, system, row * _ROW) * np.float32(1 / system[row, pivot] if largest > 1e-7 else 0.0)
        for other in range(equations):
            store(system, other * _ROW, load(F32x16, system, other * _ROW) - scaled * system[other, pivot])
        store(system, row * _ROW, scaled)
    low = high = -1
    for column in range(9):
        if not used >> column & 1:
            low, high = column if low < 0 else low, column
    for column in range(9):
        first[column], second[column] = column == low, column == high
    for row in range(equations):
        first[pivots[row]], second[pivots[row]] = -system[row, low], -system[row, high]


@step
def _singular_blends(first: ndarray, second: ndarray) -> tuple[float, float, float]:
    """Return each t at which first + t second has no determinant. Two of the three may be NaN."""
    constant = linear = square = cube = 0.0
    for entry in range(9):
        of_first, of_second = cofactor(first, entry), cofactor(second, entry)
        constant, linear = constant + of_first * first[entry] / 3, linear + of_first * second[entry]
        square, cube = square + of_second * first[entry], cube + of_second * second[entry] / 3
    if abs(cube) < 1e-30:  # Exact pairs of a still camera, for which every blend will do.
        return 1.0, np.nan, np.nan
    a, b, c = square / cube, linear / cube, constant / cube
    # Newton's method goes straight to the outer root from beyond it. The closed form would need the C library.
    middle = -a / 3
    value, slope = ((middle + a) * middle + b) * middle + c, b + a * middle
    root = middle - math.copysign(1 + math.sqrt(abs(value)) + math.sqrt(abs(slope)), value)
    for _ in range(60):
        change = (((root + a) * root + b) * root + c) / ((3 * root + 2 * a) * root + b)
        root -= change
        if not abs(change) > 1e-7 * abs(root):
            break
    half = -(a + root) / 2
    spread = half * half - b - root * (a + root)
    spread = math.sqrt(spread) if spread >= 0 else np.nan
    return root, half - spread, half + spread


@step
def _keep_better(kind: int, model: ndarray, pairs: ndarray, limit: float, best: ndarray, record: float) -> float:
    """Copy a model into `best`, at length 1, if its support beats the record. Return the record."""
    count = pairs.shape[1]
    if count > 2 * _PREVIEW:
        expected = record * _PREVIEW / count
        if support(kind, model, pairs, min(count, _PREVIEW), limit) < expected - 1.5 * math.sqrt(expected):
            return record
    found, length = support(kind, model, pairs, count, limit), 0.0
    if found <= record:
        return record
    for entry in range(9):
        length += model[entry] * model[entry]
    for entry in range(9):
        best[entry] = model[entry] / math.sqrt(length)
    return found


@kernel
def sample(kind: int, pairs: ndarray, limit: float, samples: int, seed: int, best: ndarray) -> float:
    """Write the best model of some minimal samples into `best`, and return its support. Needs 7 pairs."""
    system, model = zeros((8, _ROW), np.float32), empty(9, np.float32)
    first, second = empty(9, np.float32), empty(9, np.float32)
    pivots, state, record = empty(8, np.int64), seed, 0.0
    for _ in range(samples):
        state = _draw_equations(kind, pairs, state, system)
        _null_space(system, 8 if kind == PLANE else 7, pivots, first, second)
        for blend in (0.0, np.nan, np.nan) if kind == PLANE else _singular_blends(first, second):
            if blend == blend:
                for entry in range(9):
                    model[entry] = first[entry] + blend * second[entry]
                record = _keep_better(kind, model, pairs, limit, best, record)
    return record


@inline
def _cross(a: tuple[float, float, float], b: tuple[float, float, float]) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _parallax_line(plane: ndarray, pairs: ndarray, pair: int) -> tuple[float, float, float]:
    """Return the line from where the plane would put a point to where it is. The epipole lies on it."""
    return _cross(
        transformed(plane, pairs[THEN_X, pair], pairs[THEN_Y, pair]), (pairs[X, pair], pairs[Y, pair], _UNITY)
    )


@kernel
def sample_epipole(plane: ndarray, pairs: ndarray, limit: float, samples: int, best: ndarray) -> float:
    """As `sample`, among the fundamental matrices that agree with a homography. Needs 2 pairs, all off its plane."""
    model, count = empty(9, np.float32), pairs.shape[1]
    state, record = count, 0.0
    for _ in range(samples):
        state, one = _draw(state, count)
        state, offset = _draw(state, count - 1)
        epipole = _cross(_parallax_line(plane, pairs, one), _parallax_line(plane, pairs, (one + 1 + offset) % count))
        for axis in range(3):
            column = plane[axis], plane[3 + axis], plane[6 + axis]
            model[axis], model[3 + axis], model[6 + axis] = _cross(epipole, column)
        record = _keep_better(np.int64(EPIPOLAR), model, pairs, limit, best, record)
    return record
