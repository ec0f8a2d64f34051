"""odom_flight, and the same pose for the flight controller."""

from __future__ import annotations

from collections import deque
from typing import Any

from nav_msgs.msg import Odometry

from beblid_ros.formats.messages.px4 import Px4Clock
from beblid_ros.nodes.common.messages import header_message
from beblid_ros.nodes.common.robot_tf import Mount, RobotTf
from beblid_ros.nodes.odometry_node.controllers import Mavros, Px4Bridge
from beblid_ros.nodes.odometry_node.messages import odometry_message
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.flight import LINKS, FlightPose
from beblid_ros.settings.nodes import FLIGHT_PREFIXES, OdometryNodeSettings
from beblid_ros.tracking.findings import Finding

# Poses are at least this far apart, which is about 30 Hz and no multiple of a usual IMU's period. PX4 does not start on
# poses that are 0.2 s apart.
_SPACING_NS, _LONGEST_PERIOD_NS = 27 * 10**6, 190 * 10**6
# Only a camera with a longer period is helped out by the IMU. The controller has an IMU of its own, and a measured
# velocity is better than one that the rotors have shaken.
_SLOW_CAMERA_NS = 70 * 10**6


class FlightOutput:
    def __init__(self, node: Any, settings: OdometryNodeSettings, tf: RobotTf, clock: Px4Clock, resets: int) -> None:
        kind = settings.flight_controller
        self._log, self._flight = node.get_logger(), FlightPose(LINKS[kind], resets)
        self._publisher = node.create_publisher(Odometry, "odom_flight", 10)
        self._controller: Px4Bridge | Mavros | None = None
        prefix = settings.flight_prefix or FLIGHT_PREFIXES.get(kind, "")
        if kind != "none":
            self._controller = (
                Px4Bridge(node, prefix, self._flight, clock)
                if kind == "px4"
                else Mavros(node, prefix, self._flight, tf)
            )
        self._frame_ns = self._sent_ns = self._slow_poses = 0
        self._obstacle, self._periods_ns = "", deque([0] * 5, maxlen=5)

    @property
    def resets(self) -> int:
        return self._flight.resets

    @property
    def is_wanted(self) -> bool:
        return bool(self._controller or self._publisher.get_subscription_count())

    def wants_prediction(self, stamp_ns: int) -> bool:
        is_due = stamp_ns - self._sent_ns >= _SPACING_NS and sorted(self._periods_ns)[2] > _SLOW_CAMERA_NS
        return is_due and self._flight.is_sending and self.is_wanted

    def take_frame(self, body: Estimate, mount: Mount, findings: list[Finding], settings: OdometryNodeSettings) -> None:
        self._obstacle, resets = self._obstacle_to(mount, findings), self.resets
        if body.stamp_ns < self._frame_ns:
            self._sent_ns = 0
        self._periods_ns.append(body.stamp_ns - self._frame_ns)
        self._frame_ns = body.stamp_ns
        self._send(self._flight.take_frame(body, not self._obstacle, self.is_wanted), settings)
        if self.resets != resets and self.is_wanted:
            self._log.info(f"the flight pose starts anew: reset {self.resets}")

    def take_prediction(self, body: Estimate, settings: OdometryNodeSettings) -> None:
        self._send(self._flight.take_prediction(body), settings)

    def _obstacle_to(self, mount: Mount, findings: list[Finding]) -> str:
        # The odometry takes a camera that has always repeated for a simulator's. No flight may rest on that guess.
        if any(finding.cause == "camera_frozen" for finding in findings):
            return "the camera repeats one frame"
        if not mount.is_known and (self._controller or mount.joint is not None):
            return "the camera's place on the vehicle is not known. Set camera_mount, or publish it in TF"
        return self._controller.obstacle() if self._controller else ""

    def _send(self, body: Estimate | None, settings: OdometryNodeSettings) -> None:
        if body is None or body.stamp_ns - self._sent_ns < _SPACING_NS:
            return
        self._slow_poses = (self._slow_poses + 1) * (body.stamp_ns - self._sent_ns > _LONGEST_PERIOD_NS)
        self._sent_ns = body.stamp_ns
        if self._publisher.get_subscription_count():
            header = header_message(body.stamp_ns, settings.odom_frame)
            self._publisher.publish(odometry_message(header, settings.base_frame, body))
        if self._controller:
            self._controller.send(body)

    @property
    def limitation(self) -> str:
        text = "PX4 gets velocity and heading, and no position: the way through a loss is not known"
        return text * (self._flight.is_sending and not self._flight.has_position)

    def problem(self) -> str:
        """Say why a flight controller gets nothing of use although the odometry may be well."""
        controller = self._controller
        if not self.is_wanted:
            return ""
        if obstacle := self._obstacle or (controller and controller.obstacle()):
            return f"no flight pose: {obstacle}"
        if controller and self._flight.awaits_controller:
            return f"no flight pose: {controller.no_pose()}"
        if controller and not controller.publisher.get_subscription_count():
            return f"nobody takes the flight pose from {controller.publisher.topic_name}"
        return "the flight pose comes at 5 Hz or less, at which PX4 does not start" * (self._slow_poses > 3)
