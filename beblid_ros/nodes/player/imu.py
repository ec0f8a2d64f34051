"""The player's IMU: its samples, and its place on /tf_static."""

from __future__ import annotations

import contextlib
import importlib
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Imu

from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.imu import ImuSample, pose_of_imu
from beblid_ros.nodes.common.messages import header_message, transform_message

# Not the recorded name, so that a robot's own TF for that frame is never contradicted.
_FRAME = "played_imu"


class ImuOutput:
    def __init__(self, node: Any, recording: Recording, camera_frame: str) -> None:
        self.publisher, self._message = node.create_publisher(Imu, "imu", 1000), Imu()
        self._message.orientation_covariance[0] = -1
        if recording.imu is None or (pose := pose_of_imu(recording.imu)) is None:
            return
        # Without tf2_msgs the nodes learn the place, or take it from a file.
        with contextlib.suppress(ImportError):
            kind = importlib.import_module("tf2_msgs.msg").TFMessage
            latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            link = transform_message(header_message(0, camera_frame), _FRAME, pose)
            node.create_publisher(kind, "/tf_static", latched).publish(kind(transforms=[link]))

    def publish(self, sample: ImuSample) -> None:
        message = self._message
        gyro, accel, message.header = (
            message.angular_velocity,
            message.linear_acceleration,
            header_message(sample.stamp_ns, _FRAME),
        )
        (gyro.x, gyro.y, gyro.z), (accel.x, accel.y, accel.z) = sample.gyro, sample.accel
        self.publisher.publish(message)
