"""From a frame's fit to the pose that is reported: the step, the covariances and the smoothing.

As NumPy calls on so few numbers, these would cost as much as the fit.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.rigid import from_motion, inverse, product, to_motion


@inline
def _squared(motion: ndarray, at: int) -> float:
    return motion[at] ** 2 + motion[at + 1] ** 2 + motion[at + 2] ** 2


@step
def _grow_with(motion: ndarray, share: float, covariance: ndarray) -> None:
    for i in range(6):
        covariance[i, i] += share**2 * _squared(motion, i // 3 * 3)
        covariance[i, i] += (i >= 3) * tuning.RADIANS_PER_METRE**2 * _squared(motion, 0)


@kernel
def measure_step(
    back: ndarray, fit_covariance: ndarray, features: int, readout_share: float
) -> tuple[ndarray, ndarray]:
    """Return the motion between two frames, and its covariance. The shutter's readout takes a share of that time."""
    motion, covariance = empty(6, np.float64), empty((6, 6), np.float64)
    to_motion(back, motion)
    sharing = min(max(features, tuning.SHARING_FEATURES[0]), tuning.SHARING_FEATURES[1]) / tuning.SHARING_FEATURES[1]
    for i in range(6):
        for j in range(6):
            covariance[i, j] = tuning.SHAPED * sharing * fit_covariance[i, j]
        for j in range(i // 3 * 3, i // 3 * 3 + 3):
            covariance[i, i] += tuning.ROUND / 3 * sharing * fit_covariance[j, j]
    _grow_with(motion, tuning.OF_MOTION + tuning.OF_READOUT * min(readout_share, 1.0), covariance)
    return motion, covariance


@kernel
def carried(pose: ndarray, covariance: ndarray, added: ndarray) -> ndarray:
    """Return the covariance of a small motion on the pose's right side as that of one on its left, plus `added`."""
    adjoint, result = zeros((6, 6), np.float64), empty((6, 6), np.float64)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for column in range(3):
            adjoint[i, column] = adjoint[3 + i, 3 + column] = pose[i, column]
            adjoint[i, 3 + column] = pose[j, 3] * pose[k, column] - pose[k, 3] * pose[j, column]
    half = product(adjoint, covariance)
    for i in range(6):
        for j in range(i + 1):
            total = added[i, j]
            for k in range(6):
                total += half[i, k] * adjoint[j, k]
            result[i, j] = result[j, i] = total
    return result


@kernel
def reported_covariance(covariance: ndarray, pose: ndarray, lag: ndarray) -> ndarray:
    """Add the calibration's error, and that of a correction which has yet to arrive."""
    result, motion = empty((6, 6), np.float64), empty(6, np.float64)
    for i in range(6):
        for j in range(6):
            result[i, j] = covariance[i, j] + lag[i] * lag[j]
    to_motion(pose, motion)
    _grow_with(motion, tuning.CALIBRATION_ERROR, result)
    return result


@kernel
def smoothed(pose: ndarray, back: ndarray, best: ndarray, seconds: float) -> tuple[ndarray, ndarray]:
    """Move a pose by a step, and as far towards the `best` as continuity allows. Return it, and its lag behind that."""
    lag, motion, share = empty(6, np.float64), empty(6, np.float64), 1.0
    to_motion(product(inverse(best), product(pose, inverse(back))), lag)
    to_motion(back, motion)
    for at in range(0, 6, 3):
        length, moved = math.sqrt(_squared(lag, at)), math.sqrt(_squared(motion, at))
        allowed = max(tuning.SLEW_SHARE * moved, (tuning.SLEW_RATE + length / tuning.SLEW_SECONDS) * seconds)
        share = min(share, allowed / max(length, 1e-300))
    for i in range(6):
        lag[i] *= 1 - share
    return product(best, from_motion(lag)), lag
