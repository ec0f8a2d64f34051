"""Matrix algebra on the calling thread. At the filter's sizes, NumPy's BLAS would wake threads that then spin."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import zeros
from beblid_ros.kernels.odometry.algebra import move


@step
def add_product(first: ndarray, second: ndarray, result: ndarray) -> None:
    """Add first @ second to `result`. Zeros of `first` cost nothing."""
    for i in range(first.shape[0]):
        for k in range(first.shape[1]):
            factor = first[i, k]
            if factor != 0:
                for j in range(second.shape[1]):
                    result[i, j] += factor * second[k, j]


@kernel
def _add_product(first: ndarray, second: ndarray, result: ndarray) -> None:
    add_product(first, second, result)


def product(first: ndarray, second: ndarray) -> ndarray:
    result = np.zeros((len(first), second.shape[1]))
    _add_product(np.ascontiguousarray(first), np.ascontiguousarray(second), result)
    return result


@inline
def _subtract_row(matrix: ndarray, target: int, source: int, factor: float, start: int) -> None:
    # Unsigned, so that the loop is free of checks for negative indices, and becomes vectors.
    for j in range(np.uint64(start), np.uint64(matrix.shape[1])):
        matrix[target, j] -= factor * matrix[source, j]


@kernel
def eliminate(system: ndarray) -> None:
    """Solve A X = B by Gauss with row pivots. `system` is [A, B], and X replaces B. It is not finite if singular."""
    size = len(system)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(system[i, k]) > abs(system[pivot, k]) else pivot
        scale = 1 / system[pivot, k]
        for j in range(k, system.shape[1]):
            system[pivot, j], system[k, j] = system[k, j], system[pivot, j] * scale
        for i in range(k + 1, size):
            _subtract_row(system, i, k, system[i, k], k + 1)
    for k in range(size - 1, 0, -1):
        for i in range(k):
            _subtract_row(system, i, k, system[i, k], size)


@kernel
def carry(covariance: ndarray, transition: ndarray, added: ndarray) -> None:
    """Take a covariance through the transition of its first rows, and add their noise."""
    size = len(transition)
    rows = zeros((size, len(covariance)), np.float64)
    add_product(transition, covariance, rows)
    for i in range(size):
        for j in range(size, len(covariance)):
            covariance[i, j] = covariance[j, i] = rows[i, j]
        for j in range(i + 1):
            total = added[i, j]
            for k in range(size):
                total += rows[i, k] * transition[j, k]
            covariance[i, j] = covariance[j, i] = total


@kernel
def move_all(poses: ndarray, motions: ndarray) -> None:
    """Apply each small motion to its pose, from the left."""
    for index in range(len(poses)):
        move(poses[index], motions[index], np.int64(0))
