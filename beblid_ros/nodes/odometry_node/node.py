"""odometry_node: `features` and perhaps an IMU in, and odometry, a path and TF out, by REP 103 and 105."""

from __future__ import annotations

import dataclasses
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from beblid_ros.errors import BeblidError, SettingError
from beblid_ros.formats.messages.clouds import landmark_records, read_features, stamp_of
from beblid_ros.inertial.warmup import warm_up_inertial
from beblid_ros.nodes.common.health import ERROR, OK, WARN, Health, Status, finding_values
from beblid_ros.nodes.common.messages import cloud_message, header_message, pose_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, steady_timer
from beblid_ros.nodes.odometry_node.inertial import InertialInput
from beblid_ros.nodes.odometry_node.messages import for_rtabmap, odometry_message, with_loss_marked
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.places.loop_closer import Pace
from beblid_ros.settings.nodes import OdometryNodeSettings
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Finding, Severity

_PATH_POSES = 1000


class OdometryNode(Node):
    def __init__(self) -> None:
        super().__init__("odometry_node")
        self._options = Parameters(self, OdometryNodeSettings, self._check)
        self._check(self._options.settings, set())
        self.get_logger().info("compiling the kernels, or loading them from the cache, before subscribing")
        settings = self._options.settings
        warm_up_inertial() if settings.imu else warm_up_odometry()
        self._odometry, self._mounting = Odometry(), Mounting(level=bool(settings.imu))
        self._trail: deque[list[Any]] = deque(maxlen=_PATH_POSES)
        self._trail_grew, self._pace = False, Pace()
        self._state, self._trouble, self._camera_frame = "waiting", "", ""
        self._frame_ns = self._published_ns = 0
        self._findings: list[Finding] = []
        self._values = {"inliers": 0, "frames": 0, "frames_lost": 0}
        self._odom, self._path = (
            self.create_publisher(OdometryMessage, "odom", 100 if settings.odom_hz else 10),
            self.create_publisher(Path, "path", 1),
        )
        self._rtabmap_odom = self.create_publisher(OdometryMessage, "odom_rtabmap", 10)
        self._tf = RobotTf(self, lambda text: self._health.complain(text))
        self._inertial: InertialInput | None = None
        if settings.imu:
            self._inertial = InertialInput(
                self, settings, self._tf, self._on_sample, lambda text: self._health.complain(text)
            )
            self._landmarks = self.create_publisher(PointCloud2, "landmarks", 10)
            self.create_service(Trigger, "~/save_imu", self._save_imu)
        self._features = AdaptiveSubscription(self, PointCloud2, "features", self._on_features)
        self._health: Health = Health(self, self._status, self._features.why_silent)
        steady_timer(self, 0.25, self._tick)

    def _check(self, settings: OdometryNodeSettings, changed: set[str]) -> None:
        if len({"", settings.odom_frame, settings.base_frame}) < 3:
            raise SettingError("odom_frame and base_frame must be two different names")
        if fixed := sorted(changed & {"calibration", "imu_calibration", "rectified"}):
            raise SettingError(f"{fixed[0]} is read at start")

    def _on_features(self, message: Any) -> None:
        self._health.heard()
        self._camera_frame = message.header.frame_id
        try:
            records = read_features(message)
            features = FeatureFrame.of(records, stamp_of(message), needs=("id",))
            if self._inertial:
                self._inertial.place(self._camera_frame)
            estimate = (self._inertial.odometry if self._inertial else self._odometry).update(features)
        except BeblidError as error:
            self._health.complain(f"message skipped: {error}")
            return
        self._note(estimate, records)
        if self._inertial and self._landmarks.get_subscription_count():
            self._publish_landmarks(message.header, records, self._inertial.odometry.depths(features.ids))
        body, seconds = self._of_base(estimate), (estimate.stamp_ns - self._frame_ns) / 1e9
        # Between the IMU's poses, which are newer, a frame's own would step back in time.
        if not self._frame_ns < estimate.stamp_ns <= self._published_ns:
            self._publish(body)
        elif not estimate.has_velocity:
            self._publish(dataclasses.replace(body, stamp_ns=self._published_ns + 1))
        self._frame_ns = estimate.stamp_ns
        self._link(body, seconds)

    def _on_sample(self, stamp_ns: int) -> None:
        hz = self._options.settings.odom_hz
        if not (hz and self._inertial and self._pace.is_due(stamp_ns, hz)):
            return
        if (estimate := self._inertial.odometry.predict()) and estimate.stamp_ns > self._published_ns:
            self._publish(self._of_base(estimate))

    def _of_base(self, estimate: Estimate) -> Estimate:
        return self._mounting.of_base(estimate, self._tf.mount(self._options.settings.base_frame, self._camera_frame))

    def _publish(self, body: Estimate) -> None:
        settings, self._published_ns = self._options.settings, body.stamp_ns
        header = header_message(body.stamp_ns, settings.odom_frame)
        self._odom.publish(odometry_message(header, settings.base_frame, with_loss_marked(body)))
        if settings.publish_tf:
            self._tf.send(header, settings.base_frame, body.pose)

    def _link(self, body: Estimate, seconds: float) -> None:
        """Give a frame's pose to the path, and to RTAB-Map."""
        settings = self._options.settings
        header = header_message(body.stamp_ns, settings.odom_frame)
        if self._rtabmap_odom.get_subscription_count() and (linked := for_rtabmap(body, seconds)):
            self._rtabmap_odom.publish(odometry_message(header, settings.base_frame, linked))
        self._trail.append([header, pose_message(body.pose)])
        self._trail_grew = True

    def _publish_landmarks(self, header: Any, features: np.ndarray, depths: np.ndarray | None) -> None:
        if depths is not None:
            self._landmarks.publish(cloud_message(header, landmark_records(features, depths)))

    def _note(self, estimate: Estimate, features: np.ndarray) -> None:
        self._values = {
            "inliers": estimate.inliers,
            "frames": self._values["frames"] + 1,
            "frames_lost": self._values["frames_lost"] + (not estimate.tracking),
        }
        if estimate.tracking and self._trouble:
            self.get_logger().info("tracking again", throttle_duration_sec=1.0)
        self._state, self._trouble = estimate.status.value, ""
        before, self._findings = self._findings, (self._inertial or self._odometry).findings
        for finding in (finding for finding in self._findings if finding not in before):
            self.get_logger().warning(finding.message, throttle_duration_sec=1.0)
        if self._inertial and not self._inertial.odometry.has_started:
            return
        if not estimate.tracking:
            with_depth = int(np.isfinite(features["z"]).sum())
            hint = ". It needs calibrated stereo or RGB-D, or an IMU" if len(features) and not with_depth else ""
            self._trouble = f"lost: {len(features)} features" + (
                "" if self._inertial else f", {with_depth} with depth{hint}"
            )
            self._health.complain(self._trouble)

    def _save_imu(self, _: Any, response: Any) -> Any:
        try:
            assert self._inertial is not None
            response.success, response.message = True, self._inertial.save(self._options.settings.learnt_imu_file)
        except BeblidError as error:
            response.success, response.message = False, str(error)
        return response

    def _tick(self) -> None:
        self._features.follow()
        if self._trail_grew and self._path.get_subscription_count():
            self._trail_grew = False
            self._path.publish(
                Path(header=self._trail[-1][0], poses=[PoseStamped(header=h, pose=p) for h, p in self._trail])
            )

    def _status(self) -> Status:
        values = self._values | finding_values(self._findings)
        texts = [f.message for f in self._findings if f.severity != Severity.NOTE or f.cause == "scale"]
        if self._trouble:
            return Status(ERROR, "; ".join([self._trouble, *texts]), values)
        level = WARN if texts or self._state in ("initialising", "inertial") else OK
        return Status(level, "; ".join([self._state, *texts]), values)
