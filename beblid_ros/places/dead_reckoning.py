"""The way that the odometry has come since a known pose, and how sure it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths, to_motion
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.odometry.tuning import LONGEST_GAP_SECONDS
from beblid_ros.odometry.estimate import Estimate

# Odometry that states no variance, or a huge one for the axes that it does not use, is held to these, in m/s and rad/s.
_LEAST_SIGMA, _MOST_SIGMA = 1e-4, 1.0
# No odometry is believed beyond this share of the way.
_LEAST_DRIFT = 0.005


class Reading(NamedTuple):
    """The odometry at one stamp: a frame's pose in odom, and its velocity on its own axes, if `measured`."""

    stamp_ns: int
    pose: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray
    measured: bool = True

    @staticmethod
    def of(estimate: Estimate) -> Reading:
        twist = estimate.velocity, estimate.velocity_covariance
        return Reading(estimate.stamp_ns, estimate.pose, *twist, estimate.has_velocity)


def _bounded(covariance: np.ndarray) -> np.ndarray:
    scales = _MOST_SIGMA / np.sqrt(np.maximum(covariance.diagonal(), _MOST_SIGMA**2))
    bounded = (covariance + covariance.T) / 2 * scales * scales[:, None]
    return bounded + np.eye(6) * (_LEAST_SIGMA**2 - min(np.linalg.eigvalsh(bounded)[0], 0))


class DeadReckoning:
    def __init__(self) -> None:
        self.last: Reading | None = None
        self._way: RelativePose | None = None
        self._unexplained = np.zeros(6)

    def advance(self, reading: Reading) -> None:
        last, self.last = self.last, reading
        if last is None or self._way is None:
            return
        seconds = (reading.stamp_ns - last.stamp_ns) / 1e9
        if not reading.measured or not 0 < seconds <= LONGEST_GAP_SECONDS:
            self._way = None
            return
        step = inverse(last.pose) @ reading.pose
        self._way = self._way.then(RelativePose(step, _bounded(reading.velocity_covariance) * seconds**2))
        # A pose that moves otherwise than its twist says is being corrected, or has jumped. That is no motion.
        self._unexplained += to_motion(step) - reading.velocity * seconds

    def lose(self) -> None:
        self._way = None

    def take(self) -> RelativePose | None:
        """Return the way since the last call, or None if the odometry was lost on it."""
        way, unexplained = self._way, self._unexplained
        self._way, self._unexplained = RelativePose.exact() if self.last else None, np.zeros(6)
        if way is None:
            return None
        least = drift(*lengths(way.pose), _LEAST_DRIFT)
        return RelativePose(way.pose, way.covariance + unexplained * unexplained[:, None] + least)
