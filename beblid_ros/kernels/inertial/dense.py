"""Matrix products on the calling thread. At the filter's sizes, NumPy's BLAS would wake threads that then spin."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel, step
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


@kernel
def move_all(poses: ndarray, motions: ndarray) -> None:
    """Apply each small motion to its pose, from the left."""
    for index in range(len(poses)):
        move(poses[index], motions[index], np.int64(0))
