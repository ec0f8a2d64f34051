"""Points from the two rays of a stereo match."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.layouts import ANSWER
from beblid_ros.kernels.memory import empty


@inline
def _turned(rotation: ndarray, x: float, y: float) -> tuple[float, float, float]:
    """Move a point on z = 1 to that plane of a rotated camera. Also returns its depth there."""
    z = rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2]
    scale = 1 / z if z > 1e-3 else np.nan
    return (
        (rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2]) * scale,
        (rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2]) * scale,
        z,
    )


class Rectification(NamedTuple):
    """Each camera's rotation into the rectified frame, the way back for the right one, and pixels per unit there."""

    left: ndarray
    right: ndarray
    right_back: ndarray
    focal: float
    baseline: float


# Below this disparity in pixels a point is too far for a depth. It keeps its right pixel down to the noise below 0,
# or far points would seem nearer on average.
_MIN_DISPARITY, _LEAST_DISPARITY = 0.25, -2.0
# How far from its epipolar line a match may lie, in pixels: a few times what is usual in the frame, within these.
_TIGHTEST, _LOOSEST = 1.0, 2.0


@kernel
def triangulate(
    rig: Rectification, left: ndarray, right: ndarray, answers: ndarray, tracks: ndarray, slots: ndarray
) -> ndarray:
    """Return the points of pairs of rays on z = 1. `right` is moved onto its epipolar lines, or becomes NaN.

    Each row's track keeps its disparity, and its answer's shear.
    """
    points, usual, count = empty((len(left), 3), np.float32), 0.0, 1e-9
    for row in range(len(left)):
        right[row, 0], right[row, 1], _ = _turned(rig.right, right[row, 0], right[row, 1])
        off = abs(right[row, 1] - _turned(rig.left, left[row, 0], left[row, 1])[1]) * rig.focal
        if off < _LOOSEST:
            usual, count = usual + off, count + 1
    limit = min(max(4 * usual / count, _TIGHTEST), _LOOSEST)
    for row in range(len(left)):
        x, y, tilt = _turned(rig.left, left[row, 0], left[row, 1])
        disparity = (x - right[row, 0]) * rig.focal
        if not (abs(right[row, 1] - y) * rig.focal < limit and disparity > _LEAST_DISPARITY):
            disparity = np.nan
        right[row, 0], right[row, 1], _ = _turned(rig.right_back, x - disparity / rig.focal, y)
        depth = rig.baseline * rig.focal / (disparity * tilt) if disparity > _MIN_DISPARITY else np.nan
        points[row, 0], points[row, 1], points[row, 2] = left[row, 0] * depth, left[row, 1] * depth, depth
        track, shear = tracks[slots[row]], answers[row, ANSWER.shear]
        track.disparity, track.shear = disparity, shear if shear == shear else track.shear
    return points
