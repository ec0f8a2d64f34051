"""Picks keypoints that lie apart, in an order of preference."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.layouts import KEYPOINT
from beblid_ros.kernels.memory import empty

# Keypoints closer than this share of the larger one's size are one corner, seen on two levels.
_TWIN_REACH = np.float32(0.1)


@step
def _is_clear(xs: ndarray, ys: ndarray, count: int, x: float, y: float, distance: float) -> bool:
    near, reach = 0, np.float32(distance * distance)
    for other in range(count):
        near += (xs[other] - x) * (xs[other] - x) + (ys[other] - y) * (ys[other] - y) < reach
    return near == 0


@kernel
def pick_apart(keypoints: ndarray, held: int, most: int, distance: float) -> ndarray:
    """Return the rows of up to `most` keypoints, the earliest first, that are `distance` from those picked before.

    The first `held` rows need only half the distance. Any other gives way to its corner's smallest keypoint.
    """
    rows, xs, ys, count = empty(most, np.int64), empty(most, np.float32), empty(most, np.float32), 0
    for row in range(len(keypoints)):
        if count == most:
            break
        x, y, size = keypoints[row, KEYPOINT.x], keypoints[row, KEYPOINT.y], keypoints[row, KEYPOINT.size]
        if not _is_clear(xs, ys, count, x, y, distance / 2 if row < held else distance):
            continue
        finest, reach = row, _TWIN_REACH * size
        for twin in range(len(keypoints) if row < held else row + 1, len(keypoints)):
            u, v = keypoints[twin, KEYPOINT.x], keypoints[twin, KEYPOINT.y]
            if (
                (u - x) * (u - x) + (v - y) * (v - y) < reach * reach
                and keypoints[twin, KEYPOINT.size] < keypoints[finest, KEYPOINT.size]
                and _is_clear(xs, ys, count, u, v, distance)
            ):
                finest = twin
        rows[count], xs[count], ys[count] = finest, keypoints[finest, KEYPOINT.x], keypoints[finest, KEYPOINT.y]
        count += 1
    return rows[:count]
