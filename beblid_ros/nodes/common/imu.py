"""A node's subscription to sensor_msgs/Imu, or to PX4's own IMU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Imu

from beblid_ros.errors import BeblidError
from beblid_ros.formats.messages.imu import read_imu
from beblid_ros.formats.messages.px4 import is_px4_imu, read_sensor_combined
from beblid_ros.geometry.imu import ImuSample
from beblid_ros.launching.plans import imu_topic
from beblid_ros.nodes.common.messages import px4_message_type

# Best effort, which any driver serves. Some send bursts, and a second of samples may wait for a slow frame.
_QOS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)


class ImuInput:
    """`frame_id` is that of the last message. PX4's have none, and are given on the vehicle's axes."""

    def __init__(
        self, node: Any, setting: str, take: Callable[[ImuSample], None], complain: Callable[[str], None]
    ) -> None:
        self._node, self._take, self._complain, self.frame_id = node, take, complain, ""
        self.name: str = node.resolve_topic_name(imu_topic(setting))
        self.is_px4 = is_px4_imu(self.name)
        self._kind = "px4_msgs/msg/SensorCombined" if self.is_px4 else "sensor_msgs/msg/Imu"
        kind = px4_message_type("SensorCombined") if self.is_px4 else Imu
        self._subscription = node.create_subscription(kind, imu_topic(setting), self._on_message, _QOS)

    def _on_message(self, message: Any) -> None:
        self._read(message)
        self.catch_up()

    def catch_up(self) -> None:
        """Take the samples that wait. An executor gives one a turn, so frames would overtake them."""
        subscription = self._subscription
        for _ in range(_QOS.depth):
            with subscription.handle:
                taken = subscription.handle.take_message(subscription.msg_type, False)
            if taken is None:
                return
            self._read(taken[0])

    def _read(self, message: Any) -> None:
        self.frame_id = "" if self.is_px4 else message.header.frame_id
        try:
            self._take(read_sensor_combined(message) if self.is_px4 else read_imu(message))
        except BeblidError as error:
            self._complain(f"IMU sample skipped: {error}")

    def why_silent(self) -> str:
        kinds = {publisher.topic_type for publisher in self._node.get_publishers_info_by_topic(self.name)}
        if wrong := kinds - {self._kind}:
            return f"{self.name} carries {', '.join(sorted(wrong))}, not {self._kind.replace('/msg', '')}"
        if kinds:
            return f"{self.name} has a publisher, but no usable samples come"
        others = [name for name, kinds in self._node.get_topic_names_and_types() if "sensor_msgs/msg/Imu" in kinds]
        others = [name for name in others if self._node.count_publishers(name)]
        return f"no publisher on {self.name}" + (f". There are IMUs on {', '.join(others[:4])}" if others else "")
