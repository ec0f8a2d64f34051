"""Integrates IMU samples, with the transition of the error and the covariance that the noise adds."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.dense import add_product
from beblid_ros.kernels.inertial.layouts import ERROR, SAMPLE
from beblid_ros.kernels.jit import inline, kernel, step

_SIZE = ERROR.lever_arm
# The error's transition changes slowly, so it takes steps of this many seconds.
_ERROR_SECONDS = 0.02
Vector = tuple[float, float, float]


@inline
def _turned(pose: ndarray, x: float, y: float, z: float) -> Vector:
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z,
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z,
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z,
    )


@inline
def _turn(pose: ndarray, a: float, b: float, c: float) -> None:
    """Multiply the rotation from the right by that of a rotation vector, by Rodrigues's formula."""
    angle = math.sqrt(a * a + b * b + c * c) + 1e-30
    first, second = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    for row in range(3):
        x, y, z = pose[row, 0], pose[row, 1], pose[row, 2]
        u, v, w = y * c - z * b, z * a - x * c, x * b - y * a
        pose[row, 0] += first * u + second * (v * c - w * b)
        pose[row, 1] += first * v + second * (w * a - u * c)
        pose[row, 2] += first * w + second * (u * b - v * a)


@inline
def _read(samples: ndarray, before: int, after: int, share: float, at: int, biases: ndarray) -> Vector:
    """Return the gyroscope or the accelerometer between two samples, less its bias."""
    return (
        samples[before, at] + share * (samples[after, at] - samples[before, at]) - biases[at - 1],
        samples[before, at + 1] + share * (samples[after, at + 1] - samples[before, at + 1]) - biases[at],
        samples[before, at + 2] + share * (samples[after, at + 2] - samples[before, at + 2]) - biases[at + 1],
    )


@step
def _step_error(middle: ndarray, gravity: float, seconds: float, variances: ndarray, matrices: ndarray) -> None:
    """Take `matrices[0]`, the transition, and `matrices[1]`, the covariance, on by a step.

    `middle` has the rotation's columns, the position and the velocity halfway. `variances` are what the step's
    gyroscope, accelerometer and two biases add.
    """
    transition, covariance, change, work = matrices[0], matrices[1], matrices[2], matrices[3]
    for i in range(_SIZE):
        for j in range(_SIZE):
            change[i, j], work[i, j] = i == j, 0.0
    p, r, v, half = ERROR.position, ERROR.rotation, ERROR.velocity, seconds / 2
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        change[p + i, v + i] = seconds
        for axis in range(3):
            turn, gyro, accel = -seconds * middle[i, axis], ERROR.gyro_bias + axis, ERROR.accel_bias + axis
            by_gravity = (middle[1, axis] * (i == 0) - middle[0, axis] * (i == 1)) * gravity * half
            of_velocity = middle[j, 4] * middle[k, axis] - middle[k, 4] * middle[j, axis] + by_gravity
            of_position = middle[j, 3] * middle[k, axis] - middle[k, 3] * middle[j, axis] + half * of_velocity
            change[r + i, gyro], change[v + i, accel], change[p + i, accel] = turn, turn, turn * half
            change[v + i, gyro], change[p + i, gyro] = -seconds * of_velocity, -seconds * of_position
    change[v, r + 1], change[v + 1, r] = gravity * seconds, -gravity * seconds
    change[p, r + 1], change[p + 1, r] = gravity * seconds * half, -gravity * seconds * half
    for target, passes in ((transition, 1), (covariance, 2)):
        for number in range(passes):
            add_product(change, target, work)
            for i in range(_SIZE):
                for j in range(_SIZE):
                    target[i, j] = work[j, i] if number + 1 < passes else work[i, j]
            for i in range(_SIZE):
                for j in range(_SIZE):
                    work[i, j] = 0.0
    # White noise acts over a step as a bias does.
    for i in range(ERROR.gyro_bias):
        for j in range(ERROR.gyro_bias):
            for axis in range(6):
                bias = ERROR.gyro_bias + axis
                covariance[i, j] += change[i, bias] * change[j, bias] * variances[axis // 3] / (seconds * seconds)
    for axis in range(3):
        covariance[p + axis, p + axis] += variances[1] * seconds * seconds / 12
        covariance[ERROR.gyro_bias + axis, ERROR.gyro_bias + axis] += variances[2]
        covariance[ERROR.accel_bias + axis, ERROR.accel_bias + axis] += variances[3]


@inline
def _note_half(pose: ndarray, velocity: ndarray, middle: ndarray, kept: float) -> None:
    for i in range(3):
        for j in range(5):
            middle[i, j] = kept * middle[i, j] + (pose[i, j] if j < 4 else velocity[i]) / 2


@kernel
def _propagate(
    samples: ndarray,
    time: float,
    end: float,
    pose: ndarray,
    velocity: ndarray,
    biases: ndarray,
    gravity: float,
    densities: ndarray,
    matrices: ndarray,
    middle: ndarray,
    variances: ndarray,
) -> None:
    after, last, since = 0, len(samples) - 1, time
    _note_half(pose, velocity, middle, 0.0)
    while time < end:
        while after <= last and samples[after, SAMPLE.time] <= time:
            after += 1
        before, beyond = max(after - 1, 0), min(after, last)
        stop = min(samples[after, SAMPLE.time] if after <= last else end, end, time + _ERROR_SECONDS)
        seconds, spacing = stop - time, samples[beyond, SAMPLE.time] - samples[before, SAMPLE.time]
        lead = time + seconds / 2 - samples[before, SAMPLE.time]
        # Outside the samples the nearest one holds, which is as wrong as a line across a gap of three times the way.
        share, spacing = (lead / spacing, spacing) if spacing > 0 else (0.0, 3 * abs(lead))
        a, b, c = _read(samples, before, beyond, share, SAMPLE.gyro, biases)
        _turn(pose, a * seconds / 2, b * seconds / 2, c * seconds / 2)
        x, y, z = _read(samples, before, beyond, share, SAMPLE.accel, biases)
        x, y, z = _turned(pose, x, y, z)
        _turn(pose, a * seconds / 2, b * seconds / 2, c * seconds / 2)
        for axis, acceleration in enumerate((x, y, z - gravity)):
            pose[axis, 3] += (velocity[axis] + acceleration * seconds / 2) * seconds
            velocity[axis] += acceleration * seconds
        unseen = 1.0 if samples[before, SAMPLE.clipped] else min(spacing / tuning.UNSEEN_SECONDS, 1.0) ** 5
        for kind in range(4):
            variances[kind] += (densities[kind] ** 2 + unseen * tuning.UNSEEN_DENSITIES[kind] ** 2) * seconds
        time = stop
        if len(matrices) and (time - since >= 0.99 * _ERROR_SECONDS or time >= end):
            _note_half(pose, velocity, middle, 1.0)
            _step_error(middle, gravity, time - since, variances, matrices)
            _note_half(pose, velocity, middle, 0.0)
            since, variances[0], variances[1], variances[2], variances[3] = time, 0.0, 0.0, 0.0, 0.0


def propagate(
    samples: ndarray,
    times: tuple[float, float],
    pose: ndarray,
    velocity: ndarray,
    biases: ndarray,
    gravity: float,
    densities: ndarray | None = None,
) -> ndarray:
    """Move the IMU's `pose` and `velocity` in place, from one time to a later one. `samples` must not be empty.

    With the `densities` of both sensors' noise and then of their biases' walks, return the transition and covariance.
    """
    matrices = np.zeros((0 if densities is None else 4, _SIZE, _SIZE))
    matrices.reshape(-1, _SIZE**2)[:1, :: _SIZE + 1] = 1
    densities = np.zeros(4) if densities is None else densities
    _propagate(samples, *times, pose, velocity, biases, gravity, densities, matrices, np.zeros((3, 5)), np.zeros(4))
    return matrices[:2]
