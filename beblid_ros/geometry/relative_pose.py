"""A relative pose with its uncertainty."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.geometry.poses import carried, inverse, to_motion


class RelativePose(NamedTuple):
    """One frame's pose in another, and its covariance in its own axes: translation, then rotation."""

    pose: np.ndarray
    covariance: np.ndarray

    def inverse(self) -> RelativePose:
        return RelativePose(inverse(self.pose), carried(self.pose, self.covariance))

    def then(self, step: RelativePose) -> RelativePose:
        return RelativePose(self.pose @ step.pose, carried(inverse(step.pose), self.covariance) + step.covariance)

    @staticmethod
    def exact(pose: np.ndarray | None = None) -> RelativePose:
        """Return a pose without an error, by default the identity."""
        return RelativePose(np.eye(4) if pose is None else pose, np.zeros((6, 6)))

    @property
    def variance(self) -> float:
        """One variance to compare relative poses by, in which a radian weighs as much as two metres."""
        x, y, z, a, b, c = self.covariance.diagonal().tolist()
        return float(x + y + z + 4 * (a + b + c))

    def mahalanobis(self, pose: np.ndarray) -> float:
        """Return the squared Mahalanobis distance of another pose, which is 6 on average."""
        miss = to_motion(inverse(self.pose) @ pose)
        return float(miss @ cv2.invert(self.covariance + 1e-12 * np.eye(6), flags=cv2.DECOMP_LU)[1] @ miss)


def drift(metres: float, radians: float, share: float) -> np.ndarray:
    """Return the covariance of being off by a share of a way, in which a hundred metres also count as a radian."""
    return np.diag(np.repeat([share * metres, share * (radians + metres / 100)], 3) ** 2)
