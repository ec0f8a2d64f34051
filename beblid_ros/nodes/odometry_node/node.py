"""odometry_node: `features` and perhaps an IMU in, and odometry, a path and TF out, by REP 103 and 105."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from beblid_ros.errors import BeblidError
from beblid_ros.formats.messages.clouds import landmark_records, stamp_of
from beblid_ros.formats.messages.px4 import Px4Clock
from beblid_ros.inertial.warmup import warm_up_inertial
from beblid_ros.nodes.common.features import Features
from beblid_ros.nodes.common.handover import Inlet
from beblid_ros.nodes.common.health import Health, Status
from beblid_ros.nodes.common.messages import cloud_message
from beblid_ros.nodes.common.parameters import Parameters
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.nodes.common.subscription import steady_timer
from beblid_ros.nodes.odometry_node.flight import FlightOutput
from beblid_ros.nodes.odometry_node.inertial import InertialInput
from beblid_ros.nodes.odometry_node.memory import PoseMemory
from beblid_ros.nodes.odometry_node.outputs import Outputs
from beblid_ros.nodes.odometry_node.progress import Progress
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.floor import FloorCheck
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.settings.nodes import OdometryNodeSettings, check_odometry
from beblid_ros.tracking.pace import Pace

# A frame waits this long for the joint that moves its camera.
_SECONDS_FOR_A_JOINT = 0.2
_SLOWEST_HZ = 2.5


class OdometryNode(Node):
    def __init__(self, **options: Any) -> None:
        super().__init__("odometry_node", **options)
        self._options = Parameters(self, OdometryNodeSettings, check_odometry)
        check_odometry(settings := self._options.settings, set())
        self._health = Health(self, _SLOWEST_HZ)
        with self._health.compiling():
            warm_up_inertial() if settings.imu else warm_up_odometry()
        self._odometry, self._pace, self._floor = Odometry(), Pace(), FloorCheck()
        self._progress = Progress(self.get_logger(), self._health.complain)
        self._mounting: Mounting | None = None
        self._camera_frame, self._frame_ns, self._has_joint = "", 0, False
        self._memory, self._px4_clock = self._open_memory(), Px4Clock()
        self._tf = RobotTf(self, self._health.complain, settings.camera_mount)
        self._outputs = Outputs(self, self._tf, settings)
        self._flight = FlightOutput(
            self, settings, self._tf, self._px4_clock, self._memory.resets if self._memory else 0
        )
        self._inertial: InertialInput | None = None
        if settings.imu:
            self._inertial = InertialInput(
                self, settings, self._tf, self._px4_clock, self._on_sample, self._health.complain
            )
            self._landmarks = self.create_publisher(PointCloud2, "landmarks", 10)
            self.create_service(Trigger, "~/save_imu", self._save_imu)
        self._features = Inlet(self, PointCloud2, "features", self._on_features)
        self._health.watch(self._status, self._features.why_silent)
        self._problems: list[str] = []
        steady_timer(self, 0.25, self._tick)

    def _open_memory(self) -> PoseMemory | None:
        try:
            return PoseMemory(self.get_fully_qualified_name())
        except OSError as error:
            cause = "another node has this one's name" if isinstance(error, BlockingIOError) else error
            self.get_logger().warning(f"the pose is not kept, so a restart would begin at the origin: {cause}")
            return None

    def _on_features(self, message: Any) -> None:
        self._health.supply.note(stamp_of(message))
        self._camera_frame, base = message.header.frame_id, self._options.settings.base_frame
        try:
            given = Features.of(message)
            features = given.frame
            self._px4_clock.note_frame(features.stamp_ns, self.get_clock().now().nanoseconds)
            if self._inertial:
                self._inertial.catch_up()
                self._inertial.place(base, self._camera_frame)
            estimate = (self._inertial.odometry if self._inertial else self._odometry).update(features)
        except BeblidError as error:
            self._health.complain(f"message skipped: {error}")
            return
        self._progress.note(estimate, features, (self._inertial or self._odometry).findings, bool(self._inertial))
        if self._inertial and self._landmarks.get_subscription_count():
            self._publish_landmarks(message.header, given.records, self._inertial.odometry.depths(features.ids))
        has_joints = partial(self._tf.covers, base, self._camera_frame, features.stamp_ns)
        self._tf.when(has_joints, _SECONDS_FOR_A_JOINT, partial(self._publish_frame, estimate))

    def _publish_frame(self, estimate: Estimate) -> None:
        settings, seconds = self._options.settings, (estimate.stamp_ns - self._frame_ns) / 1e9
        if self._mounting is None:
            self._mounting = self._first_mounting(estimate.stamp_ns)
        mount = self._tf.mount(settings.base_frame, self._camera_frame, estimate.stamp_ns, seconds)
        body = self._mounting.of_base(estimate, mount.pose, mount.joint)
        self._frame_ns, self._has_joint = estimate.stamp_ns, mount.joint is not None
        self._flight.take_frame(body, mount, self._progress.findings, settings)
        self._outputs.publish_frame(body, seconds, settings)
        if settings.planar:
            self._floor.add(body, seconds)
        if self._memory:
            self._memory.keep(body, self._flight.resets)

    def _first_mounting(self, stamp_ns: int) -> Mounting:
        is_level = bool(self._inertial)
        if start := self._memory.start_for(stamp_ns, is_level) if self._memory else None:
            self.get_logger().warning("going on from the pose at which the last odometry_node ended")
        return Mounting(is_level, start)

    def _on_sample(self, stamp_ns: int) -> None:
        """A joint is not known ahead of the frames, so its base gets no poses between them."""
        settings = self._options.settings
        if not (self._inertial and self._mounting) or self._has_joint:
            return
        for_odom = settings.odom_hz and self._pace.is_due(stamp_ns, settings.odom_hz)
        for_flight = self._flight.wants_prediction(stamp_ns)
        if (for_odom or for_flight) and (estimate := self._inertial.odometry.predict()):
            mount = self._tf.mount(settings.base_frame, self._camera_frame, self._frame_ns)
            body = self._mounting.of_base(estimate, mount.pose)
            if for_flight:
                self._flight.take_prediction(body, settings)
            if for_odom:
                self._outputs.publish_prediction(body, settings)

    def _publish_landmarks(self, header: Any, features: np.ndarray, depths: np.ndarray | None) -> None:
        if depths is not None:
            self._landmarks.publish(cloud_message(header, landmark_records(features, depths)))

    def _save_imu(self, _: Any, response: Any) -> Any:
        try:
            assert self._inertial is not None
            response.success, response.message = True, self._inertial.save(self._options.settings.learnt_imu_file)
        except BeblidError as error:
            response.success, response.message = False, str(error)
        return response

    def _tick(self) -> None:
        settings = self._options.settings
        self._features.follow()
        self._tf.serve_waiting()
        self._outputs.publish_path()
        self._problems = [*filter(None, [*self._outputs.conflicts(settings), self._flight.problem()])]
        lesser = self._outputs.detour(settings), self._floor.problem, self._flight.limitation
        for problem in filter(None, [*self._problems, *lesser]):
            self._health.complain(problem)

    def _status(self) -> Status:
        status = self._progress.status(self._problems)
        return status._replace(values=status.values | {"flight_resets": self._flight.resets})

    def destroy_node(self) -> None:
        if self._memory:
            self._memory.close()
        super().destroy_node()
