"""From the camera's motion to the robot's, as nav_msgs/Odometry wants it."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.poses import adjoint, carried, continuing, inverse, on_parent_axes
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.odometry.estimate import Estimate

# The first pose is exact by definition, but filters divide by its variance.
_LEAST_VARIANCE = 1e-12


class Mounting:
    """The odom frame is where the base started. The pose stays continuous if the mounting is learnt late.

    With `level`, it takes only the base's first position and heading, at the first pose that is tracked.
    With `start`, the base starts there and not at the origin, and every pose has that doubt too.
    """

    def __init__(self, level: bool = False, start: RelativePose | None = None) -> None:
        self._level, self._has_started, self._start = level, False, start
        self._odom_from_start: np.ndarray | None = None
        self._base_from_camera, self._last_pose, self._had_joint = np.eye(4), np.eye(4), False

    def of_base(self, estimate: Estimate, base_from_camera: np.ndarray, joint: np.ndarray | None = None) -> Estimate:
        """Return the base's pose with its covariance on odom's axes, and its velocity on its own.

        `joint` is the velocity of a camera that can move against the base, on the camera's axes.
        """
        origin = self._start.pose if self._start else np.eye(4)
        has_joint, self._had_joint = self._had_joint and joint is not None, joint is not None
        if self._odom_from_start is None or (self._level and not self._has_started):
            self._has_started, start = estimate.tracking, estimate.pose @ inverse(base_from_camera)
            self._odom_from_start = self._keeping(origin, start) if self._level else origin @ base_from_camera
        elif not has_joint and not np.array_equal(base_from_camera, self._base_from_camera):
            base = self._odom_from_start @ self._last_pose @ inverse(self._base_from_camera)
            self._odom_from_start = self._keeping(base, self._last_pose @ inverse(base_from_camera))
        self._base_from_camera, self._last_pose = base_from_camera, estimate.pose
        pose = self._odom_from_start @ estimate.pose @ inverse(base_from_camera)
        covariance = carried(base_from_camera, estimate.covariance)
        if self._start:
            covariance = covariance + carried(inverse(pose) @ origin, self._start.covariance)
        velocity = estimate.velocity if joint is None or not estimate.has_velocity else estimate.velocity - joint
        return dataclasses.replace(
            estimate,
            pose=pose,
            covariance=on_parent_axes(pose, covariance) + _LEAST_VARIANCE * np.eye(6),
            velocity=adjoint(base_from_camera) @ velocity,
            velocity_covariance=carried(base_from_camera, estimate.velocity_covariance),
        )

    def _keeping(self, held: np.ndarray, base: np.ndarray) -> np.ndarray:
        return continuing(held, base) if self._level and self._has_started else held @ inverse(base)
