"""The two ways to a flight controller. Each hears its own pose, and sends it ours."""

from __future__ import annotations

import contextlib
import posixpath
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data

from beblid_ros.errors import InputError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.px4 import Px4Clock, read_vehicle_odometry, vehicle_odometry_fields, versioned
from beblid_ros.formats.messages.tf import pose_of
from beblid_ros.nodes.common.messages import header_message, px4_message_type
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.odometry_node.messages import odometry_message
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.flight import FlightPose


class Px4Bridge:
    """PX4's own DDS bridge."""

    def __init__(self, node: Any, prefix: str, flight: FlightPose, clock: Px4Clock) -> None:
        self._node, self._flight, self._clock, self._kind = node, flight, clock, px4_message_type("VehicleOdometry")
        self._heard_on = versioned(posixpath.join(prefix, "out/vehicle_odometry"), self._kind)
        topic = versioned(posixpath.join(prefix, "in/vehicle_visual_odometry"), self._kind)
        self.publisher = node.create_publisher(self._kind, topic, qos_profile_sensor_data)
        node.create_subscription(self._kind, self._heard_on, self._on_own_pose, qos_profile_sensor_data)

    def _on_own_pose(self, message: Any) -> None:
        self._clock.note_px4(message.timestamp * 1000, self._node.get_clock().now().nanoseconds)
        with contextlib.suppress(InputError):
            stamp_ns, pose, variance = read_vehicle_odometry(message)
            if self._clock.offset_ns is not None:
                self._flight.note_controller(stamp_ns - self._clock.offset_ns, pose, variance)

    def obstacle(self) -> str:
        if not self._clock.is_heard:
            return f"{self.no_pose()}. Start the agent, and use the px4_msgs of PX4's version"
        if self._clock.is_at_odds:
            return "the frames are late, or stamped by neither this computer's clock nor PX4's"
        return ""

    def no_pose(self) -> str:
        return f"PX4's own pose does not come on {self._heard_on}"

    def send(self, body: Estimate) -> None:
        stamp_ns = body.stamp_ns + (self._clock.offset_ns or 0)
        self.publisher.publish(self._kind(**vehicle_odometry_fields(body, stamp_ns, self._flight.has_position)))


class Mavros:
    """MAVROS turns a pose by the static twins of its two frames, and by garbage if one has none."""

    def __init__(self, node: Any, prefix: str, flight: FlightPose, tf: RobotTf) -> None:
        self._flight, self._tf = flight, tf
        self._heard_on = posixpath.join(prefix, "local_position/odom")
        self.publisher = node.create_publisher(Odometry, posixpath.join(prefix, "odometry/out"), 10)
        node.create_subscription(Odometry, self._heard_on, self._on_own_pose, qos_profile_sensor_data)

    def _on_own_pose(self, message: Any) -> None:
        with contextlib.suppress(InputError):
            self._flight.note_controller(stamp_of(message), pose_of(message))

    def _frames(self) -> list[str]:
        """The names serve for nothing else, so they are MAVROS's and not ours."""
        usual = {"_ned": "odom", "_frd": "base_link"}
        if not self._tf.is_available:
            return list(usual.values())
        found = [(name, self._tf.tree.with_twins(ending)) for ending, name in usual.items()]
        return [name if name in frames else frames[0] for name, frames in found if frames]

    def obstacle(self) -> str:
        return "MAVROS's frames odom_ned and base_link_frd are not on /tf_static. Start it" * (len(self._frames()) < 2)

    def no_pose(self) -> str:
        return (
            f"the controller's own pose does not come on {self._heard_on}, so it gets 10 s of silence to reset itself"
        )

    def send(self, body: Estimate) -> None:
        world, base = self._frames()
        self.publisher.publish(odometry_message(header_message(body.stamp_ns, world), base, body))
