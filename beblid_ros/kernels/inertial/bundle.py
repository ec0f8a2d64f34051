"""What one camera's tracks say about its keyframes' poses, with the landmarks eliminated.

The unknowns are each keyframe's error, the shutter's readout, and a factor on all the landmarks' priors. That factor
keeps the priors from stating a scale. `cameras` are the keyframes' poses in the world.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.jit import kernel, step
from beblid_ros.kernels.odometry.algebra import magnified, robust_weight, solve, transformed

# A measurement's row: its Jacobian by the landmark, the keyframe and the readout, and then its residual.
_KEY, _READOUT, _RESIDUAL = 3, 9, 10


class _Scratch(NamedTuple):
    relative: ndarray
    rows: ndarray
    own: ndarray
    change: ndarray
    shared: ndarray


@step
def _relate(cameras: ndarray, relative: ndarray) -> None:
    """Set relative[anchor, key] to the anchor's pose in that keyframe."""
    for anchor in range(len(cameras)):
        for key in range(anchor + 1):
            for i in range(3):
                for j in range(4):
                    total = 0.0
                    for k in range(3):
                        total += cameras[key, k, i] * (cameras[anchor, k, j] - (j == 3) * cameras[key, k, 3])
                    relative[anchor, key, i, j] = total


@step
def _linearise(landmark: Any, measurements: ndarray, readout: float, spread: float, scratch: _Scratch) -> float:
    """Set a landmark's rows, but for the keyframes' part, and its normal equations. Return its squared residuals."""
    own, point, total = scratch.own, landmark.point, 0.0
    for i in range(4):
        own[i, 0] = own[i, 1] = own[i, 2] = 0.0
    own[0, 0] = own[1, 1] = 1.0
    own[2, 2] = 1 / (landmark.slack * landmark.prior) ** 2
    own[3, 2] = own[2, 2] * (landmark.prior - point[3])
    for key in range(landmark.anchor + 1):
        seen, pose, rows = measurements[key], scratch.relative[landmark.anchor, key], scratch.rows[key]
        if seen.sigma == 0:
            continue
        px, py, pz = transformed(pose, point)
        ratio = 1 / max(pz, 1e-2)
        x, y = px * ratio, py * ratio
        miss_x, miss_y = magnified(seen, seen.x - readout * seen.skew_x - x, seen.y - readout * seen.skew_y - y)
        squared = (miss_x**2 + miss_y**2) / seen.sigma**2
        weight, total = robust_weight(squared / spread) / (seen.sigma * math.sqrt(spread)), total + squared
        # The residual's Jacobian by the point in this keyframe. `_by_keyframe` goes on from there.
        for i, (by_x, by_y) in enumerate(((1.0, 0.0), (0.0, 1.0), (-x, -y))):
            rows[0, _KEY + i], rows[1, _KEY + i] = magnified(seen, by_x * ratio * weight, by_y * ratio * weight)
        rows[0, _READOUT], rows[1, _READOUT] = magnified(seen, seen.skew_x * weight, seen.skew_y * weight)
        rows[0, _RESIDUAL], rows[1, _RESIDUAL] = miss_x * weight, miss_y * weight
        for term in range(2):
            a, b, c = rows[term, _KEY], rows[term, _KEY + 1], rows[term, _KEY + 2]
            for i, column in enumerate((0, 1, 3)):
                rows[term, i] = a * pose[0, column] + b * pose[1, column] + c * pose[2, column]
                own[3, i] += rows[term, i] * rows[term, _RESIDUAL]
                for j in range(i + 1):
                    own[i, j] += rows[term, i] * rows[term, j]
    return total


@step
def _triangulate(landmark: Any, measurements: ndarray, readout: float, spread: float, scratch: _Scratch) -> None:
    landmark.count, landmark.error, landmark.sigma, point = 0, np.nan, np.inf, landmark.point
    for key in range(landmark.until):
        if measurements[key].sigma > 0:
            landmark.count, landmark.anchor = landmark.count + 1, key
            point[0], point[1], point[2] = measurements[key].x, measurements[key].y, 1.0
    for iteration in range(4 * (landmark.count > 1)):
        # The first step is taken as if all measurements were right, since the depth may be far off.
        total = _linearise(landmark, measurements, readout, spread * (1 if iteration else 100), scratch)
        if not (total < 1e12 and solve(scratch.own, scratch.change)):
            landmark.error, point[3] = np.inf, landmark.prior
            return
        landmark.error, landmark.sigma = total / (2 * landmark.count - 3), 1 / scratch.own[2, 2]
        point[0] += scratch.change[0]
        point[1] += scratch.change[1]
        # Noise may put a far point a little beyond infinity. Forbidding that would bias the poses.
        point[3] = max(point[3] + scratch.change[2], -0.1 * landmark.prior)
        if iteration and abs(scratch.change[2]) < landmark.sigma:
            return


@step
def _by_keyframe(rows: ndarray, camera: ndarray, world: tuple[float, float, float], inverse_depth: float) -> None:
    for term in range(2):
        a, b, c = rows[term, _KEY], rows[term, _KEY + 1], rows[term, _KEY + 2]
        x = camera[0, 0] * a + camera[0, 1] * b + camera[0, 2] * c
        y = camera[1, 0] * a + camera[1, 1] * b + camera[1, 2] * c
        z = camera[2, 0] * a + camera[2, 1] * b + camera[2, 2] * c
        turn = y * world[2] - z * world[1], z * world[0] - x * world[2], x * world[1] - y * world[0]
        for i, along in enumerate((x, y, z)):
            rows[term, _KEY + i], rows[term, _KEY + 3 + i] = -inverse_depth * along, turn[i]


@step
def _add(landmark: Any, measurements: ndarray, cameras: ndarray, scratch: _Scratch, system: ndarray) -> None:
    """Add a linearised landmark to the lower triangle of `system`, and eliminate it. Its `own` is factored."""
    factor, shared, keys, size = scratch.own, scratch.shared, len(cameras), len(system)
    world, first = transformed(cameras[landmark.anchor], landmark.point), keys
    for i in range(3):
        for j in range(size):
            shared[i, j] = 0.0
    for key in range(landmark.anchor + 1):
        if measurements[key].sigma == 0:
            continue
        rows, first = scratch.rows[key], min(first, key)
        _by_keyframe(rows, cameras[key], world, landmark.point[3])
        for i in range(8):
            to, a, b = 6 * key + i if i < 6 else size - 3 + 2 * (i - 6), rows[0, _KEY + i], rows[1, _KEY + i]
            for j in range(i + 1):
                at = 6 * key + j if j < 6 else size - 3 + 2 * (j - 6)
                system[to, at] += a * rows[0, _KEY + j] + b * rows[1, _KEY + j]
            for j in range(3):
                shared[j, to] += a * rows[0, j] + b * rows[1, j]
    by_depth = 1 / (landmark.slack * landmark.prior)
    by_factor, miss = -1 / landmark.slack, (landmark.prior - landmark.point[3]) * by_depth
    system[size - 2, size - 2] += by_factor * by_factor
    system[size - 1, size - 2] += miss * by_factor
    shared[2, size - 2], shared[2, size - 1] = by_depth * by_factor, shared[2, size - 1] + by_depth * miss
    start, one, two, three = 6 * first, 1 / factor[0, 0], 1 / factor[1, 1], 1 / factor[2, 2]
    for j in range(start, size):
        a = shared[0, j] = shared[0, j] * one
        b = shared[1, j] = (shared[1, j] - factor[1, 0] * a) * two
        shared[2, j] = (shared[2, j] - factor[2, 0] * a - factor[2, 1] * b) * three
    for i in range(start, size):
        a, b, c = shared[0, i], shared[1, i], shared[2, i]
        if a != 0 or c != 0:
            # Unsigned, so that the loop is free of checks for negative indices, and becomes vectors.
            for j in range(np.uint64(start), np.uint64(i + 1)):
                system[i, j] -= a * shared[0, j] + b * shared[1, j] + c * shared[2, j]


@kernel
def _reduce(
    landmarks: ndarray,
    measurements: ndarray,
    cameras: ndarray,
    readout: float,
    spread: float,
    scratch: _Scratch,
    system: ndarray,
) -> None:
    _relate(cameras, scratch.relative)
    for index in range(len(landmarks)):
        landmark, seen = landmarks[index], measurements[index]
        if not len(system):
            _triangulate(landmark, seen, readout, spread, scratch)
        elif landmark.error < tuning.TRACK_GATE * spread:
            _linearise(landmark, seen, readout, spread, scratch)
            if solve(scratch.own, scratch.change):
                _add(landmark, seen, cameras, scratch, system)


def _run(
    landmarks: ndarray, measurements: ndarray, cameras: ndarray, readout: float, spread: float, size: int
) -> ndarray:
    keys, system = len(cameras), np.zeros((size, size))
    scratch = _Scratch(
        np.empty((keys, keys, 3, 4)),
        np.empty((keys, 2, _RESIDUAL + 1)),
        np.zeros((4, 4)),
        np.empty(3),
        np.empty((3, size)),
    )
    _reduce(landmarks, measurements, cameras, readout, spread, scratch, system)
    return system


def triangulate(landmarks: ndarray, measurements: ndarray, cameras: ndarray, readout: float, spread: float) -> None:
    """Fit each landmark to its measurements before `until`, whose variance is taken as `spread` times the stated."""
    _run(landmarks, measurements, cameras, readout, spread, 0)


def reduce(
    landmarks: ndarray, measurements: ndarray, cameras: ndarray, readout: float, spread: float
) -> tuple[ndarray, ndarray]:
    """Return the information matrix and vector of the unknowns, from the triangulated landmarks that fit."""
    lower = _run(landmarks, measurements, cameras, readout, spread, 6 * len(cameras) + 3)
    information = lower[:-1, :-1] + lower[:-1, :-1].T
    information.flat[:: len(information) + 1] /= 2
    return information, lower[-1, :-1]
