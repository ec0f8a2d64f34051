"""odometry_node: `features` in, and odometry, a path and TF out, by REP 103 and 105."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from beblid_ros.errors import BeblidError, SettingError
from beblid_ros.formats.messages.clouds import read_features, stamp_of
from beblid_ros.nodes.common.health import ERROR, OK, Health, Status
from beblid_ros.nodes.common.messages import header_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, steady_timer
from beblid_ros.nodes.odometry_node.messages import for_rtabmap, odometry_message, with_loss_marked
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.settings.nodes import OdometryNodeSettings

_PATH_POSES = 1000


class OdometryNode(Node):
    def __init__(self) -> None:
        super().__init__("odometry_node")
        self._options = Parameters(self, OdometryNodeSettings, self._check_frames)
        self._check_frames(self._options.settings, set())
        self.get_logger().info("compiling the kernels, or loading them from the cache, before subscribing")
        warm_up_odometry()
        self._odometry, self._mounting = Odometry(), Mounting()
        self._trail: deque[list[Any]] = deque(maxlen=_PATH_POSES)
        self._trail_grew, self._lost_reason = False, ""
        self._stamp_ns = 0
        self._values = {"inliers": 0, "frames": 0, "frames_lost": 0}
        self._odom, self._path = (
            self.create_publisher(OdometryMessage, "odom", 10),
            self.create_publisher(Path, "path", 1),
        )
        self._rtabmap_odom = self.create_publisher(OdometryMessage, "odom_rtabmap", 10)
        self._tf = RobotTf(self, lambda text: self._health.complain(text))
        self._features = AdaptiveSubscription(self, PointCloud2, "features", self._on_features)
        self._health: Health = Health(self, self._status, self._features.why_silent)
        steady_timer(self, 0.25, self._tick)

    @staticmethod
    def _check_frames(settings: OdometryNodeSettings, _: set[str]) -> None:
        if len({"", settings.odom_frame, settings.base_frame}) < 3:
            raise SettingError("odom_frame and base_frame must be two different names")

    def _on_features(self, message: Any) -> None:
        self._health.heard()
        try:
            features, stamp_ns = read_features(message), stamp_of(message)
            estimate = self._odometry.update(features, stamp_ns)
        except BeblidError as error:
            self._health.complain(f"message skipped: {error}")
            return
        seconds, self._stamp_ns = (stamp_ns - self._stamp_ns) / 1e9, stamp_ns
        self._note(estimate.tracking, estimate.inliers, features)
        mount = self._tf.mount(self._options.settings.base_frame, message.header.frame_id)
        self._publish(self._mounting.of_base(estimate, mount), seconds)

    def _publish(self, body: Estimate, seconds: float) -> None:
        settings = self._options.settings
        header = header_message(self._stamp_ns, settings.odom_frame)
        odom = odometry_message(header, settings.base_frame, with_loss_marked(body))
        self._odom.publish(odom)
        if settings.publish_tf:
            self._tf.send(header, settings.base_frame, body.pose)
        if self._rtabmap_odom.get_subscription_count() and (linked := for_rtabmap(body, seconds)):
            self._rtabmap_odom.publish(odometry_message(header, settings.base_frame, linked))
        self._trail.append([header, odom.pose.pose])
        self._trail_grew = True

    def _note(self, tracking: bool, inliers: int, features: np.ndarray) -> None:
        self._values = {
            "inliers": inliers,
            "frames": self._values["frames"] + 1,
            "frames_lost": self._values["frames_lost"] + (not tracking),
        }
        if tracking and self._lost_reason:
            self.get_logger().info("tracking again", throttle_duration_sec=1.0)
        self._lost_reason = ""
        if not tracking:
            with_depth = int(np.isfinite(features["z"]).sum())
            hint = ". It needs calibrated stereo or RGB-D" if len(features) and not with_depth else ""
            self._lost_reason = f"lost: {len(features)} features, {with_depth} with depth{hint}"
            self._health.complain(self._lost_reason)

    def _tick(self) -> None:
        self._features.follow()
        if self._trail_grew and self._path.get_subscription_count():
            self._trail_grew = False
            self._path.publish(
                Path(header=self._trail[-1][0], poses=[PoseStamped(header=h, pose=p) for h, p in self._trail])
            )

    def _status(self) -> Status:
        return (
            Status(ERROR, self._lost_reason, self._values)
            if self._lost_reason
            else Status(OK, "tracking" if self._trail else "waiting", self._values)
        )
