"""The samples of an IMU on a known path, with the noise and the wandering biases that it is stated to have."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import inverse, to_motion
from beblid_ros.kernels.inertial.layouts import GRAVITY

# The step of the differences, in seconds, and the sigmas of the first biases.
_STEP, _BIASES = 1e-3, np.repeat([0.01, 0.05], 3)


def exact_readings(path: Callable[[float], np.ndarray], times: np.ndarray) -> np.ndarray:
    """Return the gyroscope and the accelerometer of an IMU whose pose in a level world is `path`."""
    readings = np.empty((len(times), 6))
    for reading, time in zip(readings, times.tolist()):
        before, now, after = (path(time + step) for step in (-_STEP, 0, _STEP))
        reading[:3] = to_motion(inverse(before) @ after)[3:] / (2 * _STEP)
        reading[3:] = ((before - 2 * now + after)[:3, 3] / _STEP**2 + (0, 0, GRAVITY)) @ now[:3, :3]
    return readings


def with_errors(readings: np.ndarray, imu: Imu, hz: float, rng: np.random.Generator) -> np.ndarray:
    noise, walks = (rng.standard_normal(readings.shape) for _ in range(2))
    biases = rng.normal(0, _BIASES) + walks.cumsum(0) * np.repeat([imu.gyro_walk, imu.accel_walk], 3) / hz**0.5
    return readings + biases + noise * np.repeat([imu.gyro_noise, imu.accel_noise], 3) * hz**0.5
