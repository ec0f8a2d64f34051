"""Predicts the camera's motion from its last velocity."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import from_motion, to_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.odometry.estimate import Interval, Step

UNKNOWN_VELOCITY = np.diag(np.repeat(tuning.LOST_SPEEDS, 3) ** 2)


class ConstantVelocity:
    """A prediction is the last frame's pose in the new one. `velocity_covariance` is None unless it was measured."""

    def __init__(self) -> None:
        self.velocity, self.unseen_seconds = np.zeros(6), 0.0
        self.velocity_covariance: np.ndarray | None = None

    @property
    def is_coasting(self) -> bool:
        return self.unseen_seconds <= tuning.COAST_SECONDS

    @property
    def unseen_covariance(self) -> np.ndarray:
        """Of the motion since the last frame that was measured."""
        return UNKNOWN_VELOCITY * self.unseen_seconds**2

    def predict(self, interval: Interval) -> np.ndarray:
        return from_motion(-self.velocity * interval.seconds)

    def correct(self, step: Step, interval: Interval) -> None:
        """Take a measured frame. A step that makes up for a loss is no velocity."""
        self.velocity_covariance = None
        if interval.seconds > 0 and not self.unseen_seconds:
            self.velocity = -to_motion(step.back) / interval.seconds
            self.velocity_covariance = step.covariance / interval.seconds**2
        self.unseen_seconds = 0.0

    def coast(self, interval: Interval) -> np.ndarray:
        """Take a frame that was not measured, and return the motion to assume."""
        self.unseen_seconds += interval.elapsed
        self.velocity, self.velocity_covariance = self.velocity * (self.is_coasting and interval.seconds > 0), None
        return self.predict(interval)

    def restart(self) -> None:
        self.unseen_seconds = 0.0
