"""odom, its transform, the path and RTAB-Map's odometry, and who else publishes them."""

from __future__ import annotations

import dataclasses
from collections import deque
from functools import cached_property
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path

from beblid_ros.nodes.common.handover import Outlet
from beblid_ros.nodes.common.messages import header_message, pose_message
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.common.subscription import other_publishers
from beblid_ros.nodes.odometry_node.messages import for_rtabmap, odometry_message, with_loss_marked
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.floor import body_on_floor
from beblid_ros.settings.nodes import OdometryNodeSettings

_PATH_POSES = 1000
_INTO_MAVROS = "/odometry/out"


@dataclasses.dataclass
class _Stop:
    stamp_ns: int
    frame_id: str
    pose: np.ndarray

    @cached_property
    def message(self) -> Any:
        return PoseStamped(header=header_message(self.stamp_ns, self.frame_id), pose=pose_message(self.pose))


class Outputs:
    def __init__(self, node: Any, tf: RobotTf, settings: OdometryNodeSettings) -> None:
        self._node, self._tf = node, tf
        self._odom = Outlet(node.create_publisher(Odometry, "odom", 100 if settings.odom_hz else 10))
        self._is_into_mavros = self._odom.topic_name.endswith(_INTO_MAVROS)
        self._rtabmap_odom = node.create_publisher(Odometry, "odom_rtabmap", 10)
        self._path = node.create_publisher(Path, "path", 1)
        self._trail: deque[_Stop] = deque(maxlen=_PATH_POSES)
        self._trail_grew, self._published_ns = False, 0

    def publish_frame(self, body: Estimate, seconds: float, settings: OdometryNodeSettings) -> None:
        body = body_on_floor(body) if settings.planar else body
        # Between the IMU's poses, which are newer, a frame's own would step back in time.
        if seconds <= 0 or body.stamp_ns > self._published_ns:
            self._publish(body, settings)
        elif not body.has_velocity:
            self._publish(dataclasses.replace(body, stamp_ns=self._published_ns + 1), settings)
        if self._rtabmap_odom.get_subscription_count() and (linked := for_rtabmap(body, seconds)):
            header = header_message(body.stamp_ns, settings.odom_frame)
            self._rtabmap_odom.publish(odometry_message(header, settings.base_frame, linked))
        self._trail.append(_Stop(body.stamp_ns, settings.odom_frame, body.pose))
        self._trail_grew = True

    def publish_prediction(self, body: Estimate, settings: OdometryNodeSettings) -> None:
        if body.stamp_ns > self._published_ns:
            self._publish(body_on_floor(body) if settings.planar else body, settings)

    def _publish(self, body: Estimate, settings: OdometryNodeSettings) -> None:
        header, self._published_ns = header_message(body.stamp_ns, settings.odom_frame), body.stamp_ns
        # Remapped to where the flight pose goes, it would mix in a second frame, and poses that are not measured.
        if not (self._is_into_mavros and settings.flight_controller == "mavros"):
            self._odom.publish(odometry_message(header, settings.base_frame, with_loss_marked(body)))
        if settings.publish_tf:
            self._tf.send(header, settings.base_frame, body.pose)

    def publish_path(self) -> None:
        if self._trail_grew and self._path.get_subscription_count():
            self._trail_grew = False
            poses = [stop.message for stop in self._trail]
            self._path.publish(Path(header=poses[-1].header, poses=poses))

    def conflicts(self, settings: OdometryNodeSettings) -> list[str]:
        found, topic = [], self._odom.topic_name
        if self._is_into_mavros and settings.flight_controller != "mavros":
            found.append(
                f"odom goes to {topic}, and a flight controller would take a loss for standing still. "
                "Set flight_controller:=mavros in place of that remapping"
            )
        if names := other_publishers(self._node, topic):
            found.append(
                f"{topic} is also published by {', '.join(names)}. Give ours another name with odom_topic, "
                "or map with that odometry by visual_odometry:=false"
            )
        if settings.publish_tf and (rival := self._tf.rival(settings.odom_frame, settings.base_frame)):
            found.append(f"{rival}, and a frame has one parent. Turn that off, or set publish_tf:=false")
        return found

    def detour(self, settings: OdometryNodeSettings) -> str:
        base, carrier = settings.base_frame, self._tf.carrier(settings.odom_frame, settings.base_frame)
        if not settings.publish_tf or carrier == base.lstrip("/"):
            return ""
        return f"{base} already has a parent, so our transform goes to {carrier}. Set base_frame:={carrier}"
