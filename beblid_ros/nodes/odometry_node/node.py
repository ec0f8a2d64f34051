"""odometry_node: `features` in, and odometry, a path and TF out, by REP 103 and 105."""

from __future__ import annotations

import importlib
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, TransformStamped, Vector3
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from beblid_ros.errors import BeblidError, SettingError
from beblid_ros.formats.messages.clouds import read_features, stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, TransformTree
from beblid_ros.nodes.common.health import ERROR, OK, Health, Status
from beblid_ros.nodes.common.messages import header_message, pose_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, steady_timer
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry, warm_up_odometry
from beblid_ros.settings.nodes import OdometryNodeSettings

_PATH_POSES = 1000


class OdometryNode(Node):
    def __init__(self) -> None:
        super().__init__("odometry_node")
        self._options = Parameters(self, OdometryNodeSettings, self._check_frames)
        self._check_frames(self._options.settings, set())
        self.get_logger().info("compiling the kernels, or loading them from the cache, before subscribing")
        warm_up_odometry()
        self._odometry, self._mounting, self._tree = Odometry(), Mounting(), TransformTree()
        self._trail: deque[list[Any]] = deque(maxlen=_PATH_POSES)
        self._trail_grew, self._warned_of_mounting, self._lost_reason = False, False, ""
        self._values = {"inliers": 0, "frames": 0, "frames_lost": 0}
        self._odom, self._path = (
            self.create_publisher(OdometryMessage, "odom", 10),
            self.create_publisher(Path, "path", 1),
        )
        self._tf = self._connect_tf()
        self._features = AdaptiveSubscription(self, PointCloud2, "features", self._on_features)
        self._health = Health(self, self._status, self._features.why_silent)
        steady_timer(self, 0.25, self._tick)

    @staticmethod
    def _check_frames(settings: OdometryNodeSettings, _: set[str]) -> None:
        if len({"", settings.odom_frame, settings.base_frame}) < 3:
            raise SettingError("odom_frame and base_frame must be two different names")

    def _connect_tf(self) -> Any:
        try:
            kind = importlib.import_module("tf2_msgs.msg").TFMessage
        except ImportError:
            self.get_logger().warning("tf2_msgs is not installed, so there is no TF")
            return None
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.create_subscription(
            kind, "/tf_static", lambda message: self._tree.add(message.transforms, static=True), latched
        )
        return self.create_publisher(kind, "/tf", 100)

    def _base_from_camera(self, camera_frame: str) -> np.ndarray:
        base = self._options.settings.base_frame
        pose = self._tree.fixed(base, camera_frame)
        if pose is None and not self._warned_of_mounting:
            self._warned_of_mounting = True
            self.get_logger().warning(
                f"/tf_static does not join {base} and '{camera_frame}': "
                f"taking the camera to sit at {base}, facing forward"
            )
        return BODY_FROM_OPTICAL if pose is None else pose

    def _on_features(self, message: Any) -> None:
        self._health.heard()
        try:
            features = read_features(message)
            estimate = self._odometry.update(features, stamp_of(message))
        except BeblidError as error:
            self._health.complain(f"message skipped: {error}")
            return
        self._note(estimate.tracking, estimate.inliers, features)
        body, settings = (
            self._mounting.of_base(estimate, self._base_from_camera(message.header.frame_id)),
            self._options.settings,
        )
        odom = OdometryMessage(
            header=header_message(stamp_of(message), settings.odom_frame), child_frame_id=settings.base_frame
        )
        odom.pose.pose, odom.pose.covariance = pose_message(body.pose), body.covariance.ravel()
        odom.twist.twist.linear, odom.twist.twist.angular = (_vector(part) for part in np.split(body.velocity, 2))
        odom.twist.covariance = body.velocity_covariance.ravel()
        self._odom.publish(odom)
        if self._tf and settings.publish_tf:
            link = TransformStamped(header=odom.header, child_frame_id=settings.base_frame)
            link.transform.translation, link.transform.rotation = _vector(body.pose[:3, 3]), odom.pose.pose.orientation
            self._tf.publish(self._tf.msg_type(transforms=[link]))
        self._trail.append([odom.header, odom.pose.pose])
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
            (ERROR, self._lost_reason, self._values)
            if self._lost_reason
            else (OK, "tracking" if self._trail else "waiting", self._values)
        )


def _vector(values: np.ndarray) -> Any:
    return Vector3(**dict(zip("xyz", values.tolist())))
