"""Predicts the camera's motion from its last velocity."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.odometry.estimate import ANYWHERE, Interval, Reach, Step

UNKNOWN_VELOCITY = np.diag(np.repeat(tuning.LOST_SPEEDS, 3) ** 2)


class ConstantVelocity:
    """A prediction is the last frame's pose in the new one. `velocity_covariance` is None unless it was measured."""

    def __init__(self) -> None:
        self.velocity, self.unseen_seconds = np.zeros(6), 0.0
        self.velocity_covariance: np.ndarray | None = None
        # The last measured speed along each axis, and the way that it would have gone beyond the one assumed.
        self._known: np.ndarray | None = None
        self._missing, self._period = np.zeros(3), 0.0
        # The seconds of this loss before the last restart, while no frame has been tracked from there.
        self._earlier = 0.0

    @property
    def is_coasting(self) -> bool:
        return self._earlier + self.unseen_seconds <= tuning.COAST_SECONDS

    @property
    def unseen_covariance(self) -> np.ndarray:
        """Of the motion since the last frame that was measured."""
        covariance = UNKNOWN_VELOCITY * self.unseen_seconds * (self.unseen_seconds + 2 * self._earlier)
        if self.unseen_seconds:
            covariance[:3, :3] += self._missing[:, None] * self._missing
        return covariance

    @property
    def reach(self) -> Reach:
        if self._known is None or not self.unseen_seconds:
            return ANYWHERE
        seconds, earlier = self._earlier + self.unseen_seconds + self._period, self._earlier
        slack = 0.0 if earlier else tuning.REJOIN_METRES
        return Reach(self._missing, slack + tuning.MOST_ACCELERATION * (seconds**2 - earlier**2) / 2)

    def choose(self, first: np.ndarray, second: np.ndarray, interval: Interval) -> int | None:
        """Say which of two steps is right, counting from 0, if another sensor can tell."""
        return None

    def predict(self, interval: Interval) -> np.ndarray:
        return from_motion(-self.velocity * (self._period if interval.is_jump else interval.seconds))

    def correct(self, step: Step, interval: Interval) -> None:
        """Take a measured frame. A step that makes up for a loss is no velocity."""
        self.velocity_covariance = None
        if interval.seconds and not interval.is_jump and not self.unseen_seconds:
            self.velocity = step.motion / -interval.seconds
            self.velocity_covariance = step.covariance / interval.seconds**2
            self._known, self._period = self.velocity[:3], interval.seconds
        self.unseen_seconds, self._earlier, self._missing = 0.0, 0.0, np.zeros(3)

    def coast(self, interval: Interval) -> np.ndarray:
        """Take a frame that was not measured, and return the motion to assume."""
        self.unseen_seconds += interval.elapsed
        self.velocity, self.velocity_covariance = self.velocity * (self.is_coasting and interval.seconds > 0), None
        if self._known is not None:
            self._missing = self._missing + (self._known - self.velocity[:3]) * interval.elapsed
        return self.predict(interval)

    def restart(self) -> None:
        self._earlier, self.unseen_seconds, self._missing = self._earlier + self.unseen_seconds, 0.0, np.zeros(3)
