"""Where /tf_static puts the camera on the robot, and a link of our own on /tf."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile

from beblid_ros.errors import BeblidError
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, TransformTree
from beblid_ros.nodes.common.messages import transform_message


class RobotTf:
    """Without tf2_msgs it says so, and sends nothing."""

    def __init__(self, node: Any, complain: Callable[[str], None]) -> None:
        self._node, self._complain, self._tree = node, complain, TransformTree()
        self._mounts: dict[tuple[str, str], np.ndarray] = {}
        self._publisher, self._moving, self._warned = None, None, False
        try:
            kind = importlib.import_module("tf2_msgs.msg").TFMessage
        except ImportError:
            node.get_logger().warning("tf2_msgs is not installed, so there is no TF")
            return
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(kind, "/tf_static", self._on_static_transforms, latched)
        self._publisher = node.create_publisher(kind, "/tf", 100)

    def _on_static_transforms(self, message: Any) -> None:
        self._mounts.clear()
        for transform in message.transforms:
            try:
                self._tree.add([transform], static=True)
            except BeblidError as error:
                self._complain(f"the static transform of '{transform.child_frame_id}' is left out: {error}")

    def follow_moving(self, wanted: bool) -> None:
        """Listen to /tf only while something is looked for there, because it is busy."""
        if wanted and self._publisher and not self._moving:
            self._moving = self._node.create_subscription(self._publisher.msg_type, "/tf", self._on_transforms, 100)
        elif self._moving and not wanted:
            self._node.destroy_subscription(self._moving)
            self._moving = None

    def _on_transforms(self, message: Any) -> None:
        with contextlib.suppress(BeblidError):
            self._tree.add(message.transforms, static=False)
        for moves in self._tree.moving.values():
            del moves[:-1]

    def imu_in_optical(self, imu_frame: str, camera_frame: str) -> np.ndarray | None:
        return self._tree.imu_in_optical(imu_frame, camera_frame)

    def may_learn_mount(self, base: str, camera_frame: str) -> bool:
        """Say whether the mount is unknown, and someone could still send it."""
        has_source = self._publisher and self._node.count_publishers(self._node.resolve_topic_name("/tf_static"))
        return bool(has_source) and self._tree.fixed(base, camera_frame) is None

    def mount(self, base: str, camera_frame: str) -> np.ndarray:
        """Return the camera's optical axes in the base."""
        if (base, camera_frame) not in self._mounts:
            self._mounts = {(base, camera_frame): self._look_up(base, camera_frame)}
        return self._mounts[base, camera_frame]

    def _look_up(self, base: str, camera_frame: str) -> np.ndarray:
        pose, log = self._tree.fixed(base, camera_frame), self._node.get_logger()
        if pose is None:
            if not self._warned:
                self._warned = True
                log.warning(
                    f"/tf_static does not join {base} and '{camera_frame}': "
                    f"taking the camera to sit at {base}, facing forward"
                )
            return BODY_FROM_OPTICAL
        # Features are on optical axes whatever their header says, as when they were recorded from a simulator.
        turn = self._tree.from_optical(camera_frame)
        if not np.array_equal(turn, np.eye(4)):
            log.warning(
                f"'{camera_frame}' is not an optical frame: taking the camera to look along its x axis", once=True
            )
        return pose @ turn

    def send(self, header: Any, child_frame: str, pose: np.ndarray) -> None:
        if self._publisher:
            self._publisher.publish(self._publisher.msg_type(transforms=[transform_message(header, child_frame, pose)]))
