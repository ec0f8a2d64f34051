"""`initialpose`: where someone says that the robot is, as RViz's 2D Pose Estimate and Nav2 send it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from beblid_ros.errors import BeblidError, InputError
from beblid_ros.formats.messages.tf import pose_of
from beblid_ros.geometry.poses import inverse, on_parent_axes
from beblid_ros.geometry.relative_pose import RelativePose

# For a variance that is left at 0, in metres and radians. RViz states these for x, y and yaw, and knows no height.
_UNSTATED_SIGMAS = np.array([0.5, 0.5, 1.0, 0.26, 0.26, 0.26])
_MOST_VARIANCE = 1e4


def _read_hint(message: Any, map_frame: str) -> RelativePose:
    if message.header.frame_id.lstrip("/") not in ("", map_frame):
        raise InputError(f"it is in the frame '{message.header.frame_id}', and must be in '{map_frame}'")
    pose, variances = pose_of(message), np.array(message.pose.covariance, float)[::7]
    variances = np.where(variances > 0, np.minimum(variances, _MOST_VARIANCE), _UNSTATED_SIGMAS**2)
    return RelativePose(pose, on_parent_axes(inverse(pose), np.diag(variances)))


class HintInput:
    """Holds the newest hint for the thread that searches."""

    def __init__(self, node: Any, map_frame: Callable[[], str], complain: Callable[[str], None]) -> None:
        self._map_frame, self._complain, self._waiting = map_frame, complain, deque[RelativePose](maxlen=1)
        # Reliable, because a hint is sent once.
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_message, 1)

    def _on_message(self, message: Any) -> None:
        try:
            self._waiting.append(_read_hint(message, self._map_frame()))
        except BeblidError as error:
            self._complain(f"initialpose is ignored: {error}")

    def pass_to(self, take: Callable[[RelativePose], None]) -> None:
        """Hand over the base's pose in the map, if one has come."""
        try:
            if self._waiting:
                take(self._waiting.pop())
        except BeblidError as error:
            self._complain(f"initialpose is ignored: {error}")
