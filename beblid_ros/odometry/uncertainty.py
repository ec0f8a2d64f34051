"""How wrong the pose may be."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.odometry.reporting import carried, reported_covariance

EXACT = np.zeros((6, 6))


class Uncertainty:
    """The covariance of the pose, in its own frame. It grows with each step, and a known place takes that back.

    `scale_sigma` is the share by which the window's scale may have drifted since it last had depths.
    """

    def __init__(self) -> None:
        self._covariance, self._doubt, self.scale_sigma = np.zeros((6, 6)), np.zeros(2), 0.0

    @property
    def drift(self) -> float:
        """The variance of the rotation, which is the same in any frame and so measures what has added up."""
        return sum(self._covariance.diagonal().tolist()[3:])

    def add(self, back: np.ndarray, covariance: np.ndarray, doubt: np.ndarray | None = None) -> None:
        """`back` is the last pose in the new one. A `doubt` is an error that may be the same in each step."""
        self._covariance = carried(back, self._covariance, covariance)
        if doubt is not None:
            # Such errors add up, and not their squares.
            before, self._doubt = self._doubt, self._doubt + np.linalg.norm(doubt.reshape(2, 3), axis=1)
            self._covariance += np.diag(np.repeat(self._doubt**2 - before**2, 3))

    def return_to(self, drift: float, share: float) -> None:
        if drift < self.drift:
            kept = 1 - share * (1 - drift / self.drift)
            self._covariance, self._doubt = self._covariance * kept, self._doubt * kept**0.5

    def covariance(self, pose: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Of a reported pose, which is a motion of `lag` from the best one."""
        return reported_covariance(self._covariance, pose, lag)
