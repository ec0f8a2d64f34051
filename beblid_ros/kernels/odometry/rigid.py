"""Rigid motions inside kernels, as `geometry/poses.py` has them outside."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, step
from beblid_ros.kernels.memory import zeros


@allocating
def inverse(pose: ndarray) -> ndarray:
    result = zeros((4, 4), np.float64)
    for i in range(3):
        for j in range(3):
            result[i, j] = pose[j, i]
            result[i, 3] -= pose[j, i] * pose[j, 3]
    result[3, 3] = 1.0
    return result


@allocating
def product(first: ndarray, second: ndarray) -> ndarray:
    """Of any two square matrices."""
    result = zeros(first.shape, np.float64)
    for i in range(len(first)):
        for j in range(len(first)):
            for k in range(len(first)):
                result[i, j] += first[i, k] * second[k, j]
    return result


@step
def to_motion(pose: ndarray, motion: ndarray) -> None:
    trace, most = pose[0, 0] + pose[1, 1] + pose[2, 2], 0
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        motion[i], motion[3 + i], most = (
            pose[i, 3],
            pose[k, j] - pose[j, k],
            i if pose[i, i] > pose[most, most] else most,
        )
    w = 1 + trace
    # Near half a turn, the quaternion's largest term loses the fewest digits.
    if trace <= 0:
        w, sign = abs(motion[3 + most]), math.copysign(1.0, motion[3 + most])
        for i in range(3):
            motion[3 + i] = sign * (pose[i, most] + pose[most, i] + (1 - trace) * (i == most))
    sine = math.sqrt(motion[3] ** 2 + motion[4] ** 2 + motion[5] ** 2)
    for i in range(3, 6):
        motion[i] *= 2 * math.atan2(sine, w) / max(sine, 1e-300)


@allocating
def from_motion(motion: ndarray) -> ndarray:
    pose, angle = zeros((4, 4), np.float64), math.sqrt(motion[3] ** 2 + motion[4] ** 2 + motion[5] ** 2)
    scale, w = math.sin(angle / 2) / angle if angle else 0.5, math.cos(angle / 2)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        x, y, z = motion[3 + i] * scale, motion[3 + j] * scale, motion[3 + k] * scale
        pose[i, i], pose[i, j], pose[i, k] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
        pose[i, 3] = motion[i]
    pose[3, 3] = 1.0
    return pose
