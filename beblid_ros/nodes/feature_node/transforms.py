"""feature_node's view of /tf_static. Without tf2_msgs it knows frames by their names only."""

from __future__ import annotations

import functools
import importlib
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile

from beblid_ros.errors import InputError
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, TransformTree
from beblid_ros.nodes.common.messages import header_message, pose_message

_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class StaticTransforms:
    def __init__(self, node: Any) -> None:
        self._node, self._tree = node, TransformTree()
        self.camera_frames = functools.lru_cache(4)(self._tree.camera_frames)
        self._added: dict[str, Any] = {}
        self._publisher: Any = None
        try:
            self._kind = importlib.import_module("tf2_msgs.msg").TFMessage
            node.create_subscription(self._kind, "/tf_static", self._on_transforms, _LATCHED)
        except ImportError:
            self._kind = None

    def _on_transforms(self, message: Any) -> None:
        self.camera_frames.cache_clear()
        for transform in message.transforms:
            try:
                self._tree.add([transform], static=True)
            except InputError as error:
                self._node.get_logger().warning(f"the transform to {transform.child_frame_id} is ignored: {error}")

    def add_optical_frame(self, body: str, optical: str) -> bool:
        """Publish an optical frame on a camera's body frame, once. Say whether it is there."""
        if self._kind and optical not in self._added:
            link = self._added[optical] = TransformStamped(header=header_message(0, body), child_frame_id=optical)
            link.transform.rotation = pose_message(BODY_FROM_OPTICAL).orientation
            self._publisher = self._publisher or self._node.create_publisher(self._kind, "/tf_static", _LATCHED)
            self._publisher.publish(self._kind(transforms=list(self._added.values())))
        return optical in self._added
