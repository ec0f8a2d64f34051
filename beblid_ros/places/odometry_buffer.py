"""Odometry at its own rate, read at the camera's stamps: the way between them, and how sure it is."""

from __future__ import annotations

import math
import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import interpolated, inverse, lengths, to_motion
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.odometry.tuning import LONGEST_GAP_SECONDS, MOST_ACCELERATION, OF_MOTION
from beblid_ros.odometry.estimate import Estimate

# Odometry that states no variance, or a huge one for the axes that it does not use, is held to these, in m/s and rad/s.
_LEAST_SIGMA, _MOST_SIGMA = 1e-4, 1.0
_MOST_READINGS = 5000


class Reading(NamedTuple):
    """The odometry at one stamp: a frame's pose in odom, and its velocity on its own axes, if `measured`.

    `level` if that pose shows the vertical.
    """

    stamp_ns: int
    pose: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray
    measured: bool = True
    level: bool = False

    @staticmethod
    def of(estimate: Estimate) -> Reading:
        twist = estimate.velocity, estimate.velocity_covariance
        return Reading(
            estimate.stamp_ns, estimate.pose, *twist, estimate.has_velocity, estimate.level and estimate.tracking
        )


def _bounded(covariance: np.ndarray) -> np.ndarray:
    scales = _MOST_SIGMA / np.sqrt(np.maximum(covariance.diagonal(), _MOST_SIGMA**2))
    bounded = (covariance + covariance.T) / 2 * scales * scales[:, None]
    return bounded + np.eye(6) * (_LEAST_SIGMA**2 - min(np.linalg.eigvalsh(bounded)[0], 0))


class Travel(NamedTuple):
    """The way since the last stamp that was asked for, and the pose in odom. Each is None if it is not known.

    `bound` is the way with all that a loss may have hidden. It is too vague for an edge, but it rules places out.
    """

    way: RelativePose | None
    pose: np.ndarray | None
    level: bool = False
    bound: RelativePose | None = None


class OdometryBuffer:
    """One thread may add while another reads."""

    def __init__(self) -> None:
        self._waiting, self._changed = deque[Reading](maxlen=_MOST_READINGS), threading.Condition()
        self._newest_ns: int | None = None
        self._last: Reading | None = None
        self._way: RelativePose | None = None
        self._unexplained = np.zeros(6)
        self._bound: RelativePose | None = None
        # The last measured speed, and the seconds since.
        self._speed, self._unseen = math.inf, 0.0

    def add(self, reading: Reading) -> None:
        with self._changed:
            if reading.stamp_ns == self._newest_ns:
                return
            if self._newest_ns is not None and reading.stamp_ns < self._newest_ns:
                self._waiting.clear()
            self._waiting.append(reading)
            self._newest_ns = reading.stamp_ns
            self._changed.notify()

    def wait_for(self, stamp_ns: int, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._newest_ns is not None and self._newest_ns >= stamp_ns, seconds)

    def travel_to(self, stamp_ns: int) -> Travel:
        with self._changed:
            passed = []
            while self._waiting and self._waiting[0].stamp_ns <= stamp_ns:
                passed.append(self._waiting.popleft())
            after = self._waiting[0] if self._waiting else None
        for reading in passed:
            self._advance(reading)
        last = self._last
        if last and after and last.stamp_ns < stamp_ns < after.stamp_ns <= last.stamp_ns + LONGEST_GAP_SECONDS * 10**9:
            pose = interpolated(last.pose, after.pose, (stamp_ns - last.stamp_ns) / (after.stamp_ns - last.stamp_ns))
            self._advance(last := after._replace(stamp_ns=stamp_ns, pose=pose))
        if not last or last.stamp_ns != stamp_ns:
            self._way = self._bound = None
            return Travel(None, None)
        way, miss, self._way, self._unexplained = self._way, self._unexplained, RelativePose.exact(), np.zeros(6)
        # No odometry is believed beyond a share of the way.
        least = miss * miss[:, None] + drift(*lengths(way.pose), OF_MOTION) if way else 0.0
        bound, self._bound = self._bound, RelativePose.exact()
        return Travel(way and RelativePose(way.pose, way.covariance + least), last.pose, last.level, bound)

    def _advance(self, reading: Reading) -> None:
        last, self._last = self._last, reading
        if last:
            self._widen(last, reading)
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

    def _widen(self, last: Reading, reading: Reading) -> None:
        seconds, before, variances = (reading.stamp_ns - last.stamp_ns) / 1e9, self._unseen, np.zeros(6)
        self._unseen = 0.0 if reading.measured else before + seconds
        self._speed = math.hypot(*reading.velocity[:3].tolist()) if reading.measured else self._speed
        if self._bound is None or not 0 < seconds <= LONGEST_GAP_SECONDS or self._speed == math.inf:
            self._bound = None
            return
        if self._unseen:
            # The variances add up to those of the whole loss, whose reach is five sigmas.
            now, then = (((self._speed + MOST_ACCELERATION * t / 2) * t / 5, t) for t in (self._unseen, before))
            variances = np.repeat(np.square(now) - np.square(then), 3)
        self._bound = self._bound.then(RelativePose(inverse(last.pose) @ reading.pose, np.diag(variances)))
