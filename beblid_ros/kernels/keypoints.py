"""Checks and orderings of keypoint rows: x, y, size, angle."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.layouts import KEYPOINT, LOCATION
from beblid_ros.kernels.memory import empty, zeros

_TILES = 16
_SIZE_LIMITS = (32 * 1.25 ** np.arange(7)).astype(np.float32)


@kernel
def survey(keypoints: ndarray, least_size: float) -> tuple[int, int]:
    """Return the first row that is not finite, or -1, and how many are smaller than `least_size`."""
    small = 0
    for row in range(len(keypoints)):
        for column in range(4):
            if not abs(keypoints[row, column]) < np.inf:
                return row, small
        small += keypoints[row, KEYPOINT.size] < least_size
    return -1, small


@inline
def bucket(value: float, count: int) -> int:
    """Round down to an index below `count`. NaN becomes 0."""
    return (np.int64(value) if value < count else count - 1) if value > 0 else 0


@kernel
def nearby_first(keypoints: ndarray, width: int, height: int, sizes: int) -> ndarray:
    """Order rows by up to 8 size classes, then by tile, so that each leaves the next one's pixels in the cache."""
    buckets, starts = empty(len(keypoints), np.int64), zeros(sizes * _TILES * _TILES + 1, np.uint32)
    for row in range(len(keypoints)):
        size = 0
        for limit in range(sizes - 1):
            size += keypoints[row, KEYPOINT.size] > _SIZE_LIMITS[limit]
        x, y = (
            bucket(keypoints[row, KEYPOINT.x] * (_TILES / width), _TILES),
            bucket(keypoints[row, KEYPOINT.y] * (_TILES / height), _TILES),
        )
        buckets[row] = (size * _TILES + y) * _TILES + (_TILES - 1 - x if y & 1 else x)
        starts[buckets[row] + 1] += 1
    for at in range(len(starts) - 1):
        starts[at + 1] += starts[at]
    order = empty(len(keypoints), np.int64)
    for row in range(len(keypoints)):
        order[starts[buckets[row]]] = row
        starts[buckets[row]] += 1
    return order


@kernel
def locations_of(records: ndarray) -> ndarray:
    """Return rows of x, y, octave, angle from keypoint records seen as 6 floats."""
    locations, octaves = empty((len(records), 4), np.float32), records.view(np.int32)
    for row in range(len(records)):
        (
            locations[row, LOCATION.x],
            locations[row, LOCATION.y],
            locations[row, LOCATION.octave],
            locations[row, LOCATION.angle],
        ) = (
            records[row, KEYPOINT.x],
            records[row, KEYPOINT.y],
            octaves[row, KEYPOINT.octave],
            records[row, KEYPOINT.angle],
        )
    return locations
