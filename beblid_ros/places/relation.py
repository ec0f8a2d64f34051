"""A relative pose with its uncertainty."""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.geometry.poses import adjoint, from_motion, inverse, to_motion


class Relation(NamedTuple):
    """One frame's pose in another, and its covariance in its own axes: translation, then rotation."""

    pose: np.ndarray
    covariance: np.ndarray

    def inverse(self) -> Relation:
        carried = adjoint(self.pose)
        return Relation(inverse(self.pose), carried @ self.covariance @ carried.T)

    def then(self, step: Relation) -> Relation:
        carried = adjoint(inverse(step.pose))
        return Relation(self.pose @ step.pose, carried @ self.covariance @ carried.T + step.covariance)

    @staticmethod
    def identity() -> Relation:
        return Relation(np.eye(4), np.zeros((6, 6)))

    @property
    def doubt(self) -> float:
        """One variance to compare relations by, in which a radian weighs as much as two metres."""
        x, y, z, a, b, c = self.covariance.diagonal().tolist()
        return float(x + y + z + 4 * (a + b + c))

    def surprise(self, pose: np.ndarray) -> float:
        """Return the squared Mahalanobis distance of another pose, which is 6 on average."""
        miss = to_motion(inverse(self.pose) @ pose)
        return float(miss @ cv2.invert(self.covariance + 1e-12 * np.eye(6), flags=cv2.DECOMP_LU)[1] @ miss)


def lengths(pose: np.ndarray) -> tuple[float, float]:
    """Return how far a pose moves and turns, in metres and radians."""
    x, y, z, a, b, c = to_motion(pose).tolist()
    return math.hypot(x, y, z), math.hypot(a, b, c)


def drift(metres: float, radians: float, share: float) -> np.ndarray:
    """Return the covariance of being off by a share of a way, in which a hundred metres also count as a radian."""
    return np.diag(np.repeat([share * metres, share * (radians + metres / 100)], 3) ** 2)


def orthonormal(pose: np.ndarray) -> np.ndarray:
    """Keep rounding from adding up to a matrix that is no rotation."""
    return from_motion(to_motion(pose))
