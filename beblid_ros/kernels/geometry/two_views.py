"""Errors and robust refits of the two relations between views: a fundamental matrix and a homography.

`pairs` has the rows X, Y, THEN_X and THEN_Y, scaled to about 1. A `model` is a 3x3 matrix as 9 numbers, row by row:
now' F then = 0, or now ~ H then. Both are float32. A `limit` is a squared error in the units of `pairs`. Floats are
added in a fixed order and only the four operations and square roots are used, so every CPU gives the same bits.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.vector import F32x8, load, store

X, Y, THEN_X, THEN_Y, _WEIGHT = range(5)
EPIPOLAR, PLANE = range(2)
# A perfect pair's share of a support. Whole numbers add up alike in vectors of any width.
_VOTES = np.float32(256)
_LANES = F32x8.count
# Pixels beyond this are no measurement, and their fourth powers would drown all others.
_FARTHEST = 1e7
_HUGE = np.float32(1e20)
# Where the product of two of (x, y, 1) is among xx, xy, yy, x, y and 1.
_PRODUCT = np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])
_XX, _YY, _ONE = 0, 2, 5


@kernel
def pack(now: ndarray, then: ndarray, x: float, y: float, unit: float) -> tuple[ndarray, ndarray]:
    """Return the usable pairs, in `unit`s from (x, y), and the row of each. Any first few are a fair sample."""
    usable, count = empty(len(now), np.int64), 0
    for row in range(len(now)):
        usable[count] = row
        count += abs(now[row, 0]) + abs(now[row, 1]) + abs(then[row, 0]) + abs(then[row, 1]) < _FARTHEST
    # A golden stride with no factor in common visits each pair once, and spreads the visits evenly.
    stride = int(0.618 * count) + 1
    while count and math.gcd(stride, count) > 1:
        stride += 1
    pairs, rows, at, scale = empty((4, count), np.float32), empty(count, np.int64), 0, 1 / unit
    for pair in range(count):
        row = rows[pair] = usable[at]
        pairs[X, pair], pairs[Y, pair] = (now[row, 0] - x) * scale, (now[row, 1] - y) * scale
        pairs[THEN_X, pair], pairs[THEN_Y, pair] = (then[row, 0] - x) * scale, (then[row, 1] - y) * scale
        at += stride - count if at + stride >= count else stride
    return pairs, rows


@inline
def transformed(model: ndarray, x: float, y: float) -> tuple[float, float, float]:
    """Return the model times (x, y, 1)."""
    return (
        model[0] * x + model[1] * y + model[2],
        model[3] * x + model[4] * y + model[5],
        model[6] * x + model[7] * y + model[8],
    )


@inline
def _residual(kind: int, model: ndarray, pairs: ndarray, pair: int) -> tuple[float, float]:
    """Return the squared algebraic residual, and what divides it into Sampson's error or the transfer error."""
    x, y = pairs[X, pair], pairs[Y, pair]
    a, b, c = transformed(model, pairs[THEN_X, pair], pairs[THEN_Y, pair])
    if kind == PLANE:
        return (a - x * c) * (a - x * c) + (b - y * c) * (b - y * c), c * c
    d, e = model[0] * x + model[3] * y + model[6], model[1] * x + model[4] * y + model[7]
    residual = a * x + b * y + c
    return residual * residual, a * a + b * b + d * d + e * e


@step
def support(kind: int, model: ndarray, pairs: ndarray, count: int, limit: float) -> float:
    """Count the inliers among the first pairs, each the less the nearer it is to the limit (MSAC)."""
    votes, slope = np.int32(0), np.float32(_VOTES / limit)
    for pair in range(count):
        residual, divisor = _residual(kind, model, pairs, pair)
        share = _VOTES - slope * residual / divisor
        votes = np.int32(votes + np.int32(share if share > 0 else np.float32(0)))
    return votes / float(_VOTES)


@kernel
def errors(kind: int, model: ndarray, pairs: ndarray) -> ndarray:
    """Return each pair's squared error. It is huge where the model says nothing."""
    out = empty(pairs.shape[1], np.float32)
    for pair in range(len(out)):
        residual, divisor = _residual(kind, model, pairs, pair)
        error = residual / divisor
        out[pair] = error if error < _HUGE else _HUGE
    return out


@step
def _sum_moments(kind: int, model: ndarray, chosen: ndarray, count: int, width: float, sums: ndarray) -> None:
    """Sum each product of now's coordinates times each of then's, lane by lane, under Geman and McClure's weights."""
    narrowness, padded = np.float32(1 / width), chosen.shape[1]
    for pair in range(count):
        residual, divisor = _residual(kind, model, chosen, pair)
        # The divisor vanishes at the epipole, where one pair would outweigh the rest.
        divisor += np.float32(1e-3)
        softened = divisor + residual * narrowness
        chosen[_WEIGHT, pair] = divisor / (softened * softened)
    for entry in range(len(sums)):
        sums[entry] = 0
    for at in range(0, padded, _LANES):
        x, y = load(F32x8, chosen, X * padded + at), load(F32x8, chosen, Y * padded + at)
        u, v = load(F32x8, chosen, THEN_X * padded + at), load(F32x8, chosen, THEN_Y * padded + at)
        weight, entry = load(F32x8, chosen, _WEIGHT * padded + at), 0
        for now in (weight * x * x, weight * x * y, weight * y * y, weight * x, weight * y, weight):
            for product in (now * u * u, now * u * v, now * v * v, now * u, now * v, now):
                store(sums, entry, load(F32x8, sums, entry) + product)
                entry += _LANES


@step
def _invert_normal_matrix(kind: int, sums: ndarray, moments: ndarray, matrix: ndarray) -> None:
    """Write the inverse of the 9x9 matrix of the least squares problem, which both models take from the moments."""
    for entry in range(len(moments)):
        moment = 0.0
        for lane in range(_LANES):
            moment += sums[entry * _LANES + lane]
        moments[entry] = moment
    for row in range(9):
        for column in range(9):
            now, then = _PRODUCT[row // 3, column // 3], _PRODUCT[row % 3, column % 3]
            value = moments[6 * now + then]
            if kind == PLANE:  # In place of now now' stands [[1, 0, -x], [0, 1, -y], [-x, -y, xx + yy]].
                if now == _ONE:
                    value = moments[6 * _XX + then] + moments[6 * _YY + then]
                elif now > _YY:
                    value = -value
                else:
                    value = moments[6 * _ONE + then] * (row // 3 == column // 3)
            # The damping holds the model where the pairs leave it free, and outweighs the sums' rounding.
            matrix[row, column] = value + 1e-7 * moments[6 * _ONE + _ONE] * (row == column)
    for pivot in range(9):  # Gauss-Jordan, which needs no exchanges on a positive definite matrix.
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(9):
            matrix[pivot, column] *= scale
        for row in range(9):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(9):
                    matrix[row, column] -= factor * matrix[pivot, column]


@inline
def cofactor(model: ndarray, entry: int) -> float:
    """Return the determinant's derivative by one entry."""
    below, last, right, end = (entry // 3 + 1) % 3 * 3, (entry // 3 + 2) % 3 * 3, (entry + 1) % 3, (entry + 2) % 3
    return model[below + right] * model[last + end] - model[below + end] * model[last + right]


@step
def _descend(kind: int, inverse: ndarray, model: ndarray, work: ndarray) -> None:
    """Take a step of inverse iteration, along which a fundamental matrix's determinant goes to 0."""
    gradient, pulled, pushed = range(3)
    for entry in range(9):
        work[gradient, entry] = cofactor(model, entry)
    own = mixed = other = determinant = length = 0.0
    for row in range(9):
        pull = push = 0.0
        for column in range(9):
            pull += inverse[row, column] * model[column]
            push += inverse[row, column] * work[gradient, column]
        work[pulled, row], work[pushed, row] = pull, push
        own, mixed, other = own + model[row] * pull, mixed + model[row] * push, other + work[gradient, row] * push
        determinant += model[row] * work[gradient, row] / 3
    # Lagrange's multipliers for model . new = 1 and gradient . new = 2 determinant, up to a common factor.
    pull, push = (other - 2 * determinant * mixed, 2 * determinant * own - mixed) if kind == EPIPOLAR else (1.0, 0.0)
    for entry in range(9):
        work[pulled, entry] = pull * work[pulled, entry] + push * work[pushed, entry]
        length += work[pulled, entry] * work[pulled, entry]
    for entry in range(9):
        model[entry] = work[pulled, entry] / math.sqrt(length)


@kernel
def refit(kind: int, start: ndarray, pairs: ndarray, most: int, limit: float, rounds: int) -> tuple[ndarray, float]:
    """Fit the first `most` pairs from a start of length 1. Return the better of the two models, and its support.

    The weights' width shrinks threefold in each round, to half the limit's, so more rounds reach farther.
    """
    model, sums = empty(9, np.float32), empty(36 * _LANES, np.float32)
    moments, matrix, work = empty(36, np.float64), empty((9, 9), np.float64), empty((3, 9), np.float64)
    for entry in range(9):
        model[entry] = start[entry]
    count, width, fitted = pairs.shape[1], limit / 36, min(most, pairs.shape[1])
    chosen = empty((_WEIGHT + 1, (fitted + _LANES - 1) // _LANES * _LANES), np.float32)
    for row in range(_WEIGHT + 1):
        for pair in range(chosen.shape[1]):
            chosen[row, pair] = pairs[row, pair] if row < _WEIGHT and pair < fitted else 0
    for _ in range(rounds):
        width *= 9
    for _ in range(rounds):
        _sum_moments(kind, model, chosen, fitted, width, sums)
        _invert_normal_matrix(kind, sums, moments, matrix)
        for _ in range(4 if kind == EPIPOLAR else 1):
            _descend(kind, matrix, model, work)
        width /= 9
    before, after = support(kind, start, pairs, count, limit), support(kind, model, pairs, count, limit)
    return (model, after) if after > before else (start, before)


@kernel
def error_ratio(epipolar_errors: ndarray, plane_errors: ndarray, limit: float, plane_limit: float) -> float:
    """Compare the two errors of the pairs that both models explain. Errors under a twentieth of the limit are alike."""
    epipolar = plane = 0
    scale = np.float32(4096 / limit)
    for pair in range(len(epipolar_errors)):
        if epipolar_errors[pair] < limit and plane_errors[pair] < plane_limit:
            epipolar += np.int32(epipolar_errors[pair] * scale) + 10
            plane += np.int32(plane_errors[pair] * scale)
    return plane / max(epipolar, 1)
