"""How the camera's pose follows from the filter's state."""

from __future__ import annotations

from numpy import ndarray

from beblid_ros.kernels.inertial.layouts import ERROR, SAMPLE
from beblid_ros.kernels.jit import kernel

# A rate or a velocity is real beyond this many variances.
_SURE = 20.0


@kernel
def linearise_camera(
    imu: ndarray,
    velocity: ndarray,
    camera: ndarray,
    samples: ndarray,
    biases: ndarray,
    rate_variance: float,
    covariance: ndarray,
    jacobian: ndarray,
    rate: ndarray,
) -> None:
    """Fill a `jacobian` of zeros: the camera's error by the state's. Set `rate` to the samples' mean, in the world.

    Noise in the rate or the velocity would pass for evidence on the clocks' offset, so within it each counts as none.
    """
    rate[0] = rate[1] = rate[2] = spin = speed = velocity_variance = 0.0
    for axis in range(3):
        mean = -biases[axis]
        for row in range(len(samples)):
            mean += samples[row, SAMPLE.gyro + axis] / len(samples)
        for i in range(3):
            rate[i] += imu[i, axis] * mean
        spin, speed = spin + mean * mean, speed + velocity[axis] ** 2
        velocity_variance += covariance[ERROR.velocity + axis, ERROR.velocity + axis]
    of_rate = max(1 - _SURE * rate_variance / (spin + 1e-30), 0.0)
    of_velocity = max(1 - _SURE * velocity_variance / (speed + 1e-30), 0.0)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        jacobian[i, i] = jacobian[3 + i, 3 + i] = 1.0
        for axis in range(3):
            jacobian[i, ERROR.lever_arm + axis] = jacobian[3 + i, ERROR.mounting + axis] = imu[i, axis]
            jacobian[i, ERROR.mounting + axis] = camera[j, 3] * imu[k, axis] - camera[k, 3] * imu[j, axis]
        jacobian[i, ERROR.offset] = of_velocity * velocity[i] + of_rate * (imu[j, 3] * rate[k] - imu[k, 3] * rate[j])
        jacobian[3 + i, ERROR.offset] = of_rate * rate[i]
