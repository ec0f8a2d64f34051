"""odometry_node's IMU: its samples, where it sits, and what is learnt of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from beblid_ros.errors import BeblidError
from beblid_ros.formats.calibration.given import GivenCameras, given_imu
from beblid_ros.formats.calibration.kalibr_writer import write_kalibr
from beblid_ros.formats.messages.px4 import Px4Clock
from beblid_ros.geometry.imu import Imu, ImuSample
from beblid_ros.inertial.odometry import InertialOdometry
from beblid_ros.nodes.common.imu import ImuInput
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.settings.nodes import OdometryNodeSettings
from beblid_ros.tracking.findings import Finding


class InertialInput:
    """A file's word on the IMU's place comes before TF's. `on_sample` is called once the odometry has the sample."""

    def __init__(
        self,
        node: Any,
        settings: OdometryNodeSettings,
        tf: RobotTf,
        px4_clock: Px4Clock,
        on_sample: Callable[[int], None],
        complain: Callable[[str], None],
    ) -> None:
        files = CameraSettings(calibration=settings.calibration, rectified=settings.rectified)
        self._cameras = GivenCameras.read(files, [node.resolve_topic_name("image")]).chosen.cameras
        imu = given_imu(Imu(), settings.calibration, settings.imu_calibration, next(iter(self._cameras), None))
        self.odometry, self._tf, self._on_sample = InertialOdometry(imu), tf, on_sample
        self._is_placed, self._log = imu.pose is not None, node.get_logger()
        self._px4_clock, self._now = px4_clock, node.get_clock().now
        self._input = ImuInput(node, settings.imu, self._take, complain)

    def _take(self, sample: ImuSample) -> None:
        if self._input.is_px4:
            self._px4_clock.note_px4(sample.stamp_ns, self._now().nanoseconds)
            sample = sample._replace(stamp_ns=sample.stamp_ns - self._px4_clock.imu_offset_ns)
        self.odometry.add_imu(*sample)
        self._on_sample(sample.stamp_ns)

    def catch_up(self) -> None:
        self._input.catch_up()

    def place(self, base: str, camera_frame: str) -> None:
        """Look in TF until that or the motion has shown where the IMU is."""
        imu_frame = base if self._input.is_px4 else self._input.frame_id
        if self._is_placed or not imu_frame:
            return
        pose = self._tf.imu_in_optical(imu_frame, base, camera_frame)
        if self.odometry.is_mounted:
            self._log.info(
                "the motion has shown how the IMU is turned. Call ~/save_imu to keep that for the next start"
            )
        elif pose is not None:
            self.odometry.place_imu(pose)
            self._log.info(f"the IMU is placed {np.linalg.norm(pose[:3, 3]):.3f} m from the camera")
        self._is_placed = self.odometry.is_mounted

    @property
    def findings(self) -> list[Finding]:
        found = self.odometry.findings
        return [f._replace(text=self._input.why_silent()) if f.cause == "imu_silent" else f for f in found]

    def save(self, path: str) -> str:
        if not path:
            raise BeblidError("set learnt_imu_file to the file that this is to write")
        write_kalibr(path, self.odometry.imu, self._cameras)
        return f"wrote {path}. Pass it as imu_calibration"
