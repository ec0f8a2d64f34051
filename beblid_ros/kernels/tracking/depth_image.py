"""Reads keypoints' depths from a registered depth image."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.vector import prefetch

# A larger step among a keypoint's neighbours, as a share of the depth, is an object's edge.
_MAX_STEP = 0.05


@kernel
def points_at(depth: ndarray, metres: float, keypoints: ndarray, rays: ndarray, width: int, height: int) -> ndarray:
    """Return the points of keypoints of an image of this size. NaN in holes and on edges, where it is ambiguous."""
    points, (rows, columns) = empty((len(keypoints), 3), np.float32), depth.shape
    for item in range(len(keypoints)):
        # Nothing else reads this image, so it is not in the cache.
        ahead = keypoints[min(item + 8, len(keypoints) - 1)]
        at = bucket(ahead.y * (rows / height), rows) * columns + bucket(ahead.x * (columns / width), columns)
        for row in range(-1, 2):
            prefetch(depth, at + row * columns)
        x = bucket((keypoints[item].x + 0.5) * (columns / width), columns)
        y = bucket((keypoints[item].y + 0.5) * (rows / height), rows)
        centre = nearest = farthest = depth[y, x] * metres
        summed = 0.0
        for row in range(y - 1, y + 2):
            for column in range(x - 1, x + 2):
                value = depth[min(max(row, 0), rows - 1), min(max(column, 0), columns - 1)] * metres
                value = value if 0 < value < 1e6 else centre
                nearest, farthest, summed = min(nearest, value), max(farthest, value), summed + value
        z = summed / 9 if 0 < centre < 1e6 and farthest - nearest <= _MAX_STEP * centre else np.nan
        points[item, 0], points[item, 1], points[item, 2] = rays[item, 0] * z, rays[item, 1] * z, z
    return points
