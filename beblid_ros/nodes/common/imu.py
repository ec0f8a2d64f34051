"""A node's subscription to sensor_msgs/Imu."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from beblid_ros.errors import BeblidError
from beblid_ros.formats.messages.imu import read_imu
from beblid_ros.geometry.imu import ImuSample
from beblid_ros.launching.plans import imu_topic

# Best effort, which any driver serves. Some send bursts, and a second of samples may wait for a slow frame.
_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)


class ImuInput:
    """`frame_id` is that of the last message."""

    def __init__(
        self, node: Any, setting: str, take: Callable[[ImuSample], None], complain: Callable[[str], None]
    ) -> None:
        self._node, self._take, self._complain, self.frame_id = node, take, complain, ""
        self._subscription = node.create_subscription(Imu, imu_topic(setting), self._on_message, _QOS)
        self.name: str = node.resolve_topic_name(imu_topic(setting))

    def _on_message(self, message: Any) -> None:
        self.frame_id = message.header.frame_id
        try:
            self._take(read_imu(message))
        except BeblidError as error:
            self._complain(f"IMU sample skipped: {error}")

    def why_silent(self) -> str:
        kinds = {publisher.topic_type for publisher in self._node.get_publishers_info_by_topic(self.name)}
        if wrong := kinds - {"sensor_msgs/msg/Imu"}:
            return f"{self.name} carries {', '.join(sorted(wrong))}, not sensor_msgs/Imu"
        if kinds:
            return f"{self.name} has a publisher, but no usable samples come"
        others = [name for name, kinds in self._node.get_topic_names_and_types() if "sensor_msgs/msg/Imu" in kinds]
        others = [name for name in others if self._node.count_publishers(name)]
        return f"no publisher on {self.name}" + (f". There are IMUs on {', '.join(others[:4])}" if others else "")
