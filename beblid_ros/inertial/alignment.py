"""Fits an IMU to a camera's own trajectory, in closed form: first their rotations, and then their translations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.inertial.calibration import Calibration
from beblid_ros.inertial.samples import GYRO
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.layouts import GRAVITY, SAMPLE
from beblid_ros.kernels.inertial.propagation import propagate

# No camera measures a rate better than this, in rad/s.
_LEAST_RATE_SIGMA = 0.005
# Before any evidence, the mean acceleration is within this many m/s² of none.
_ACCELERATION = 3.0


class Rates(NamedTuple):
    """A camera's mean angular velocity on its own axes, between each start and end."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(times: np.ndarray, poses: np.ndarray, joined: np.ndarray) -> Rates:
        """Take the steps into the poses that are `joined` to the one before."""
        ends = np.flatnonzero(joined[1:]) + 1
        turns = poses[ends - 1, :3, :3].transpose(0, 2, 1) @ poses[ends, :3, :3]
        sines = (turns[:, (2, 0, 1), (1, 2, 0)] - turns[:, (1, 2, 0), (2, 0, 1)]) / 2
        sine = np.linalg.norm(sines, axis=1) + 1e-30
        angles = np.arctan2(sine, (turns.trace(0, 1, 2) - 1) / 2)
        return Rates(times[ends - 1], times[ends], sines * (angles / sine / (times[ends] - times[ends - 1]))[:, None])


class TurnFit(NamedTuple):
    """The gyroscope as `scale` times `matrix` times the camera's rate, plus a bias. Its clock is `offset` ahead."""

    matrix: np.ndarray
    scale: float
    offset: float
    bias: np.ndarray
    squares: float


class TurnFits:
    """The gyroscope against a camera's rates, at each of some offsets. `variance` is that of one rate on one axis."""

    def __init__(self, samples: np.ndarray, rates: Rates, offsets: np.ndarray) -> None:
        times, gyro = samples[:, SAMPLE.time], samples[:, GYRO]
        angles = np.zeros_like(gyro)
        np.cumsum((gyro[1:] + gyro[:-1]) * (np.diff(times) / 2)[:, None], 0, out=angles[1:])
        edges = np.array([rates.starts, rates.ends])[:, None] + offsets[:, None]
        # Beyond the samples, the nearest rate holds.
        turned = np.stack([np.interp(edges, times, angle) for angle in angles.T], -1)
        turned += (
            np.maximum(edges - times[-1], 0)[..., None] * gyro[-1]
            + np.minimum(edges - times[0], 0)[..., None] * gyro[0]
        )
        measured = (turned[1] - turned[0]) / (rates.ends - rates.starts)[:, None]
        self._offsets, self._means, self._mean, self.count = (
            offsets,
            measured.mean(1),
            rates.values.mean(0),
            len(edges[0, 0]),
        )
        measured, seen = measured - self._means[:, None], rates.values - self._mean
        self._moments, self._gyro_squares = measured.transpose(0, 2, 1) @ seen, (measured * measured).sum((1, 2))
        self.spread, self.mean_rate = seen.T @ seen, float(np.linalg.norm(self._mean))
        self._decomposed = np.linalg.svd(self._moments)
        best = min(self.free(1).squares, self.free(-1).squares) if self.count > 5 else math.inf
        self.variance = max(best / (3 * self.count - 8), _LEAST_RATE_SIGMA**2) if self.count > 5 else math.inf

    def _fit(self, at: int, matrix: np.ndarray, scale: float, squares: float) -> TurnFit:
        return TurnFit(matrix, scale, float(self._offsets[at]), self._means[at] - scale * matrix @ self._mean, squares)

    def given(self, matrix: np.ndarray, offset: float | None = None) -> TurnFit:
        """With a known rotation, at the best offset or the one nearest to `offset`."""
        squares = self._gyro_squares + self.spread.trace() - 2 * (self._moments * matrix).sum((1, 2))
        at = int(np.argmin(squares if offset is None else np.abs(self._offsets - offset)))
        return self._fit(at, matrix, 1.0, float(squares[at]))

    def free(self, handedness: int) -> TurnFit:
        """With the best rotation, or with the best mirror image of one. The squares are on the camera's scale."""
        left, values, right = self._decomposed
        signs = np.ones_like(values)
        signs[:, 2] = handedness * np.sign(np.linalg.det(left @ right))
        shared = (values * signs).sum(1)
        squares = self.spread.trace() - shared**2 / (self._gyro_squares + 1e-30)
        at = int(np.argmin(squares))
        scale = float(self._gyro_squares[at] / (shared[at] + 1e-30))
        return self._fit(at, left[at] * signs[at] @ right[at], scale, float(squares[at]))

    def rotation_covariance(self) -> np.ndarray:
        """Of a free fit's rotation, on the camera's axes."""
        return np.linalg.inv((np.eye(3) * self.spread.trace() - self.spread) / self.variance + np.eye(3))


class Start(NamedTuple):
    """In the trajectory's frame: gravity, the IMU's velocity at each pose, and the metres in one of its units.

    `tilt` is the sigma of gravity's direction, and `misfit` is about 1 if the IMU and the trajectory agree.
    """

    gravity: np.ndarray
    velocities: np.ndarray
    velocity_covariance: np.ndarray
    tilt: float
    scale: float
    scale_sigma: float
    misfit: float


def fit_translations(
    samples: np.ndarray,
    times: np.ndarray,
    cameras: np.ndarray,
    calibration: Calibration,
    noise: tuple[float, float],
    scale_prior: tuple[float, float],
) -> Start:
    """`noise` is a position's sigma in metres, and the accelerometer's density. The prior is a mean and a sigma.

    The unknowns are the first position and velocity, gravity, the accelerometer's bias and the scale.
    """
    count, turns, since = len(times), cameras[:, :3, :3] @ calibration.camera[:3, :3].T, times - times[0]
    # The IMU's way and velocity without gravity from rest, and then their Jacobians by the bias.
    ways, velocities = np.zeros((2, count, 3, 4))
    pose, velocity, edges = np.eye(4), np.zeros(3), (times + calibration.offset).tolist()
    for n in range(1, count):
        pose[:3, :3], seconds = turns[n - 1], edges[n] - edges[n - 1]
        propagate(samples, (edges[n - 1], edges[n]), pose, velocity, calibration.biases, 0.0)
        velocities[n, :, 1:] = velocities[n - 1, :, 1:] - (turns[n - 1] + turns[n]) * (seconds / 2)
        ways[n, :, 1:] = ways[n - 1, :, 1:] + (velocities[n - 1, :, 1:] + velocities[n, :, 1:]) * (seconds / 2)
        ways[n, :, 0], velocities[n, :, 0] = pose[:3, 3], velocity
    rows, each = np.zeros((count, 3, 14)), np.eye(3) * since[:, None, None]
    rows[..., :3], rows[..., 3:6], rows[..., 6:9] = np.eye(3), each, each * since[:, None, None] / 2
    rows[..., 9:12], rows[..., 12] = ways[..., 1:], cameras[0, :3, 3] - cameras[:, :3, 3]
    rows[..., 13] = -ways[..., 0] - turns @ calibration.camera[:3, 3]
    # White noise that is integrated twice.
    early, late = np.minimum.outer(since, since), np.maximum.outer(since, since)
    covariance = noise[1] ** 2 * early**2 * (3 * late - early) / 6 + noise[0] ** 2 * np.eye(count)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), rows.reshape(count, -1)).reshape(-1, 14)

    gravity, priors = -velocities[-1, :, 0] / since[-1], np.zeros((8, 14))
    priors[:3, 6:9], priors[:3, 13] = np.eye(3) / _ACCELERATION, gravity / _ACCELERATION
    priors[3:6, 9:12], priors[6, 12:] = np.eye(3) / tuning.ACCEL_BIAS, np.array([1, scale_prior[0]]) / scale_prior[1]
    for _ in range(4):
        down = gravity / (np.linalg.norm(gravity) + 1e-30)
        priors[7, 6:9], priors[7, 13] = 100 * down, 100 * GRAVITY
        system = whitened.T @ whitened + priors.T @ priors
        covariance = np.linalg.inv(system[:13, :13])
        solution = covariance @ system[:13, 13]
        gravity = solution[6:9]
    misfit = float(system[13, 13] - solution @ system[:13, 13]) / max(3 * count - 5, 1)
    covariance *= max(misfit, 1.0)
    of_last = np.concatenate([np.eye(3), each[-1], velocities[-1, :, 1:]], 1)
    return Start(
        gravity,
        solution[3:6] + since[:, None] * gravity + velocities @ np.concatenate([[1], solution[9:12]]),
        of_last @ covariance[3:12, 3:12] @ of_last.T,
        math.sqrt(covariance[6:9, 6:9].trace() / 2) / GRAVITY,
        float(solution[12]),
        math.sqrt(covariance[12, 12]),
        misfit,
    )
