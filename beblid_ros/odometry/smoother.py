"""Keeps the reported pose continuous while the estimator's is corrected."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import inverse, to_motion
from beblid_ros.kernels.odometry.reporting import smoothed


class Smoother:
    """`lag` is the reported `pose` as a motion from the estimator's."""

    def __init__(self) -> None:
        self.pose, self.lag = np.eye(4), np.zeros(6)

    def follow(self, back: np.ndarray, best: np.ndarray, seconds: float) -> None:
        """Move by a frame's step, and as far towards the `best` pose as continuity allows."""
        self.pose, self.lag = smoothed(self.pose, back, best, seconds)

    def coast(self, back: np.ndarray) -> None:
        self.pose = self.pose @ inverse(back)

    def hold(self, best: np.ndarray) -> None:
        self.lag = to_motion(inverse(best) @ self.pose)
