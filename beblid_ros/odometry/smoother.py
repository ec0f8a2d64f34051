"""Keeps the reported pose continuous while the estimator's is corrected."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from beblid_ros.kernels.odometry import tuning


class Smoother:
    """`lag` is the reported `pose` as a motion from the estimator's."""

    def __init__(self) -> None:
        self.pose, self.lag = np.eye(4), np.zeros(6)

    def follow(self, back: np.ndarray, best: np.ndarray, seconds: float) -> None:
        """Move by a frame's step, and as far towards the `best` pose as continuity allows."""
        lag, share = to_motion(inverse(best) @ (self.pose @ inverse(back))), 1.0
        behind, motion = lag.tolist(), to_motion(back).tolist()
        for part in (slice(0, 3), slice(3, 6)):
            length, moved = math.hypot(*behind[part]), math.hypot(*motion[part])
            allowed = max(tuning.SLEW_SHARE * moved, (tuning.SLEW_RATE + length / tuning.SLEW_SECONDS) * seconds)
            share = min(share, allowed / max(length, 1e-300))
        self.lag = lag * (1 - share)
        self.pose = best if share == 1 else best @ from_motion(self.lag)

    def coast(self, back: np.ndarray) -> None:
        self.pose = self.pose @ inverse(back)

    def hold(self, best: np.ndarray) -> None:
        self.lag = to_motion(inverse(best) @ self.pose)
