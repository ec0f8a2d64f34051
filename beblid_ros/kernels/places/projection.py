"""One view's features from another's camera."""

from __future__ import annotations

import math
from collections import namedtuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.places.neighbours import find_nearest

# float32, a row each: a feature's unit ray, its pixel in a stereographic camera, how many times nearer it has come,
# and one over its distance.
_Imaged = namedtuple("_Imaged", "x y z u v zoom nearness")
IMAGED = _Imaged(*range(7))
# A point is hidden if the other view's feature beside it is this many times nearer.
_HIDING = 1.3
# A point that is this many times nearer to one camera looks too different to match.
_MOST_ZOOM = 2.5


@inline
def _moved(pose: ndarray, axis: int, x: float, y: float, inverse_depth: float) -> float:
    return pose[axis, 0] * x + pose[axis, 1] * y + pose[axis, 2] + pose[axis, 3] * inverse_depth


@kernel
def imaged(points: ndarray, pose: ndarray, focal: float) -> ndarray:
    """Return the rows of `IMAGED` for homogeneous points on z = 1, whose camera has a pose in this one."""
    seen = empty((len(IMAGED), points.shape[1]), np.float32)
    for at in range(points.shape[1]):
        a, b, w = points[0, at], points[1, at], points[3, at]
        x, y, z = _moved(pose, 0, a, b, w), _moved(pose, 1, a, b, w), _moved(pose, 2, a, b, w)
        scale = 1 / math.sqrt(x * x + y * y + z * z + 1e-12)
        flat = 2 * focal * scale / (1.0001 + z * scale)
        seen[IMAGED.x, at], seen[IMAGED.y, at], seen[IMAGED.z, at] = x * scale, y * scale, z * scale
        seen[IMAGED.u, at], seen[IMAGED.v, at] = x * flat, y * flat
        seen[IMAGED.zoom, at], seen[IMAGED.nearness, at] = scale * math.sqrt(1 + a * a + b * b), w * scale
    return seen


@kernel
def are_visible(seen: ndarray, own: ndarray, ranged: ndarray) -> ndarray:
    """Flag what a camera should show of `seen`, by its `own` features and which of them have a depth."""
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    for at in range(own.shape[1]):
        left, right = min(left, own[IMAGED.u, at]), max(right, own[IMAGED.u, at])
        top, bottom = min(top, own[IMAGED.v, at]), max(bottom, own[IMAGED.v, at])
    beside = find_nearest(seen[IMAGED.u : IMAGED.zoom], own[IMAGED.u : IMAGED.zoom])
    visible = empty(len(beside), np.bool_)
    for at in range(len(beside)):
        inside = left <= seen[IMAGED.u, at] <= right and top <= seen[IMAGED.v, at] <= bottom and seen[IMAGED.z, at] > 0
        hidden = ranged[beside[at]] and own[IMAGED.nearness, beside[at]] > _HIDING * seen[IMAGED.nearness, at]
        visible[at] = inside and not hidden and 1 / _MOST_ZOOM < seen[IMAGED.zoom, at] < _MOST_ZOOM
    return visible
