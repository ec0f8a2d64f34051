"""A Kalman filter of the IMU's state, the calibration, and clones of the camera's pose at keyframes.

Vision tells it how the clones lie against the newest. Such evidence can be tried, which moves the estimate and leaves
the filter's belief alone, or absorbed for good. So a track is linearised anew at each keyframe, and still counts once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import adjoint, cross_matrix, from_motion, inverse, orthonormal
from beblid_ros.inertial.calibration import Calibration, Noise
from beblid_ros.inertial.samples import ImuSamples
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.camera import linearise_camera
from beblid_ros.kernels.inertial.dense import carry, eliminate, move_all, product
from beblid_ros.kernels.inertial.layouts import ERROR, GRAVITY
from beblid_ros.kernels.inertial.propagation import propagate
from beblid_ros.kernels.odometry.tuning import REJOIN_METRES
from beblid_ros.odometry.estimate import Reach

_MOTION, _CORE = ERROR.lever_arm, ERROR.clones
_TURN, _VELOCITY = slice(ERROR.rotation, ERROR.velocity), slice(ERROR.velocity, ERROR.gyro_bias)
# Errors are turns about the filter's origin, which follows the IMU in steps of this many metres to keep them precise.
_REACH = 20.0
# The angular velocity is the mean over this many seconds either way, since vibration says nothing of a clock.
_RATE_SECONDS = 0.025


class Evidence(NamedTuple):
    """The information matrix and vector of each older clone's error less the newest one's, and then of the readout."""

    information: np.ndarray
    vector: np.ndarray


class Prediction(NamedTuple):
    """The camera in the filter's world. The rest is on its own axes, and `unseen` is against the newest clone."""

    pose: np.ndarray
    covariance: np.ndarray
    unseen: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray

    @property
    def is_sure(self) -> bool:
        """Without the velocity there is no scale, and no way through a blackout."""
        limit = max(tuning.VELOCITY_LIMIT**2, tuning.VELOCITY_SHARE**2 * float(self.velocity[:3] @ self.velocity[:3]))
        return bool(self.velocity_covariance[:3, :3].trace() < limit)

    @property
    def reach(self) -> Reach:
        return Reach(np.zeros(3), REJOIN_METRES + 5 * abs(float(self.unseen[:3, :3].trace())) ** 0.5)


class _Motion(NamedTuple):
    """The IMU at `time`, on its own clock."""

    time: float
    pose: np.ndarray
    velocity: np.ndarray


class InertialFilter:
    """`cameras` are the clones, oldest first, from `origin`. Times are the camera's, and `time` is the last one's."""

    def __init__(
        self,
        samples: ImuSamples,
        noise: Noise,
        calibration: Calibration,
        time: float,
        start: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        """`start` has the IMU's pose and velocity, and the covariance of `ERROR` up to the clones."""
        self._samples, self._noise, self.calibration, self.time = samples, noise, calibration, time
        self._motion, self._covariance = _Motion(time + calibration.offset, *start[:2]), start[2]
        self.cameras, self.origin, self._jacobian = np.empty((0, 4, 4)), np.zeros(3), np.eye(6, _CORE)
        # The belief's mean as an error of the estimate.
        self._mean = np.zeros(_CORE)
        # The estimate's covariance, with the evidence that was tried: of the core, and then of the newest clone.
        self._posterior = np.zeros((_CORE + 6, _CORE + 6))
        self._posterior[:_CORE, :_CORE] = self._covariance
        self._expected, self._corrected = self._posterior.diagonal(), np.zeros(_CORE)

    def _propagated(self, time: float) -> tuple[_Motion, np.ndarray, np.ndarray]:
        start, pose, velocity = self._motion.time, self._motion.pose.copy(), self._motion.velocity.copy()
        end = max(time + self.calibration.offset, start)
        samples, biases = self._samples.between(start, end), self.calibration.biases
        transition, added = propagate(samples, (start, end), pose, velocity, biases, GRAVITY, self._noise.densities)
        return _Motion(end, pose, velocity), transition, added

    def _camera(self, motion: _Motion) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the camera's pose, the Jacobian of its error by the core's, and its angular velocity in the world."""
        camera, jacobian, rate = motion.pose @ self.calibration.camera, np.zeros((6, _CORE)), np.empty(3)
        samples = self._samples.between(motion.time - _RATE_SECONDS, motion.time + _RATE_SECONDS)
        variance, biases = self._noise.scatter[0] ** 2 / (2 * _RATE_SECONDS), self.calibration.biases
        linearise_camera(
            motion.pose, motion.velocity, camera, samples, biases, variance, self._posterior, jacobian, rate
        )
        return camera, jacobian, rate

    def advance(self, time: float) -> None:
        """Move the IMU's state on to a frame."""
        self._noise.hear(self._samples, min(self._motion.time, time - 0.2), time + self.calibration.offset)
        seconds, self.time = time - self.time, time
        self._motion, transition, added = self._propagated(time)
        self._mean[:_MOTION] = transition @ self._mean[:_MOTION]
        for covariance in (self._covariance, self._posterior):
            carry(covariance, transition, added)
            wandering = covariance.reshape(-1)[:: len(covariance) + 1]
            wandering[ERROR.mounting : ERROR.offset] += tuning.MOUNTING_WALK**2 * seconds
            wandering[ERROR.offset] += tuning.OFFSET_WALK**2 * seconds
        if np.abs(self._motion.pose[:3, 3]).max() > _REACH:
            self._move_origin(self._motion.pose[:3, 3].copy())

    def _move_origin(self, way: np.ndarray) -> None:
        self.origin, self._motion.pose[:3, 3] = self.origin + way, 0
        self.cameras[:, :3, 3] -= way
        change = np.eye(max(len(self._mean), len(self._posterior)))
        for at in (ERROR.position, *range(_CORE, len(change), 6)):
            change[at : at + 3, at + 3 : at + 6] = -cross_matrix(way)
        self._mean = change[: len(self._mean), : len(self._mean)] @ self._mean
        self._jacobian[:, _MOTION:] = change[:6, :6] @ self._jacobian[:, _MOTION:]
        for covariance in (self._covariance, self._posterior):
            own = change[: len(covariance), : len(covariance)]
            covariance[:] = product(own, product(own, covariance).T)

    def clone(self) -> None:
        """Keep the camera's pose at the filter's time."""
        camera, jacobian, _ = self._camera(self._motion)
        if len(self.cameras) and not jacobian[:, ERROR.offset].any():
            # At rest, only noise would make one clone's Jacobian differ from the last, and that would tilt the camera.
            jacobian[:, _MOTION : ERROR.offset] = self._jacobian[:, _MOTION : ERROR.offset]
        self.cameras, self._jacobian = np.concatenate([self.cameras, camera[None]]), jacobian
        self._mean = np.concatenate([self._mean, jacobian @ self._mean[:_CORE]])
        self._covariance = _with_clone(self._covariance, jacobian)
        self._posterior = _with_clone(self._posterior[:_CORE, :_CORE], jacobian)
        self._expected, self._corrected = self._posterior.diagonal(), np.zeros(_CORE)

    def drop_oldest(self) -> None:
        kept = np.concatenate([np.arange(_CORE), np.arange(_CORE + 6, len(self._mean))])
        self.cameras, self._mean = self.cameras[1:], self._mean[kept]
        self._covariance = self._covariance.take(kept, 0).take(kept, 1)

    def _seen(self, rows: np.ndarray) -> np.ndarray:
        """Return what evidence is about, of anything with a row for each part of the error."""
        clones = rows[_CORE:].reshape(len(self.cameras), 6, -1)
        return np.concatenate([(clones[:-1] - clones[-1]).reshape(-1, clones.shape[2]), rows[ERROR.readout, None]])

    def _solve(self, evidence: Evidence, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean with the evidence, and what it takes of the covariance of these rows."""
        information, crossed = evidence.information, self._seen(self._covariance)
        system = product(information, self._seen(crossed.T))
        system.reshape(-1)[:: len(system) + 1] += 1
        innovation, chosen = (
            evidence.vector - information @ self._seen(self._mean[:, None])[:, 0],
            crossed.take(rows, 1),
        )
        eliminate(system := np.concatenate([system, innovation[:, None], product(information, chosen)], 1))
        solved = system[:, len(system) :]
        change, taken = solved[:, 0] @ crossed, product(chosen.T, solved[:, 1:])
        if not math.isfinite(change.sum()):
            raise np.linalg.LinAlgError("the filter's system is singular")
        return self._mean + change, (taken + taken.T) / 2

    def attempt(self, evidence: Evidence) -> float:
        """Move the estimate to where the belief and this evidence put it. Return the chi-squared of that step."""
        rows = self._newest_rows()
        step, taken = self._solve(evidence, rows)
        self._posterior = self._covariance.take(rows, 0).take(rows, 1) - taken
        self._retract(step)
        seen = self._seen(step[:, None])[:, 0]
        return float(seen @ evidence.information @ seen)

    def absorb(self, evidence: Evidence) -> None:
        """Add evidence to the belief for good. It must be linearised at the estimate."""
        self._mean, taken = self._solve(evidence, np.arange(len(self._mean)))
        self._covariance -= taken

    def update(self, evidence: Evidence) -> None:
        """Absorb evidence that will not be linearised again, and move the estimate to the belief."""
        self.absorb(evidence)
        self._posterior = self._covariance.take(self._newest_rows(), 0).take(self._newest_rows(), 1)
        self._retract(self._mean.copy())

    def _newest_rows(self) -> np.ndarray:
        return np.concatenate([np.arange(_CORE), np.arange(len(self._mean) - 6, len(self._mean))])

    def _retract(self, step: np.ndarray) -> None:
        if not (np.abs(step) < 1e6).all():
            raise np.linalg.LinAlgError("the filter's step is not finite")
        self._mean, self._corrected = self._mean - step, self._corrected + step[:_CORE]
        change, calibration = from_motion(step[: ERROR.velocity]), self.calibration
        velocity = change[:3, :3] @ self._motion.velocity + step[_VELOCITY]
        self._motion = _Motion(self._motion.time, orthonormal(change @ self._motion.pose), velocity)
        self.cameras = moved(self.cameras, step[_CORE:].reshape(-1, 6))
        mounting = from_motion(step[ERROR.lever_arm : ERROR.offset])
        calibration.camera[:3, :3] = mounting[:3, :3] @ calibration.camera[:3, :3]
        calibration.camera[:3, 3] += mounting[:3, 3]
        calibration.biases += step[ERROR.gyro_bias : ERROR.lever_arm]
        calibration.offset += float(step[ERROR.offset])
        calibration.readout += float(step[ERROR.readout])

    def review(self) -> float:
        """Compare this keyframe's correction with the expected one, and learn the noise. Return the larger ratio."""
        expected = np.maximum(self._expected - self._posterior.diagonal(), 1e-3 * self._expected + 1e-18)
        ratios = np.array([(self._corrected[part] ** 2).sum() / expected[part].sum() for part in (_TURN, _VELOCITY)])
        self._noise.learn(ratios)
        self.calibration.covariance = self._posterior[ERROR.gyro_bias : _CORE, ERROR.gyro_bias : _CORE].copy()
        return float(ratios.max())

    @property
    def tilt_variance(self) -> float:
        """Of the newest clone, about each level axis."""
        return float(self._posterior[_CORE + 3, _CORE + 3] + self._posterior[_CORE + 4, _CORE + 4]) / 2

    def predict(self, time: float) -> Prediction:
        """Return the camera at a later time, and change nothing."""
        motion, transition, added = self._propagated(time)
        covariance, (camera, jacobian, rate) = self._posterior.copy(), self._camera(motion)
        carry(covariance, transition, added)
        own, turn, rows = adjoint(inverse(camera)), camera[:3, :3].T, np.zeros((18, _CORE + 6))
        rows[:6, :_CORE] = rows[6:12, :_CORE] = own @ jacobian
        rows[6:12, _CORE:] = -own
        velocity = turn @ (motion.velocity + cross_matrix(rate) @ (camera[:3, 3] - motion.pose[:3, 3]))
        rows[12:15, _VELOCITY], rows[15:, ERROR.gyro_bias : ERROR.accel_bias] = turn, self.calibration.camera[:3, :3].T
        rows[12:15, ERROR.mounting : ERROR.offset] = cross_matrix(velocity) @ self.calibration.camera[:3, :3].T
        found = rows @ covariance @ rows.T
        found = (found + found.T) / 2
        found.reshape(-1)[15 * 19 :: 19] += self._noise.scatter[0] ** 2 / (2 * _RATE_SECONDS)
        camera[:3, 3] += self.origin
        return Prediction(
            camera, found[:6, :6], found[6:12, 6:12], np.concatenate([velocity, turn @ rate]), found[12:, 12:]
        )


def moved(poses: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Apply a small motion of the world to each pose."""
    result = poses.copy()
    move_all(result, np.ascontiguousarray(motions))
    return result


def _with_clone(covariance: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    size, crossed = len(covariance), jacobian @ covariance[:_CORE]
    grown = np.empty((size + 6, size + 6))
    grown[:size, :size], grown[size:, :size], grown[:size, size:] = covariance, crossed, crossed.T
    own = crossed[:, :_CORE] @ jacobian.T
    grown[size:, size:] = (own + own.T) / 2
    return grown
