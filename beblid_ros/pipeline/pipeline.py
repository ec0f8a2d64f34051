"""The rig check, the front end, the odometry and places, one after another."""

from __future__ import annotations

import dataclasses
import functools
from os import PathLike
from typing import Any

import numpy as np

from beblid_ros.errors import InputError, SettingError
from beblid_ros.features.gray import check_image
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.given import GivenCameras, given_imu
from beblid_ros.formats.calibration.kalibr_writer import write_kalibr
from beblid_ros.formats.pictures import read_gray
from beblid_ros.geometry.camera import Camera, pose_of_camera
from beblid_ros.geometry.imu import Imu, placed_imu
from beblid_ros.geometry.poses import inverse
from beblid_ros.inertial.odometry import InertialOdometry
from beblid_ros.inertial.warmup import warm_up_inertial
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.places.loop_closer import InlineLoopCloser
from beblid_ros.places.odometry_buffer import Reading
from beblid_ros.places.places import Loop
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.front_end import FrontEndSettings, for_a_pose
from beblid_ros.settings.inputs import DEPTH_SOURCES
from beblid_ros.settings.nodes import PipelineSettings
from beblid_ros.tracking.feature_frame import FeatureFrame, checked_stamp
from beblid_ros.tracking.findings import Finding, Severity
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check import RigCheck, warm_up_rig_check
from beblid_ros.tracking.stream import CameraStream
from beblid_ros.tracking.warmup import warm_up

# An hour at 30 Hz, in about 40 MB. A longer trajectory is thinned.
_MOST_WAYPOINTS = 110_000


@functools.cache
def _compile(weights: str, stereo: bool, with_imu: bool) -> None:
    warm_up(weights, stereo=stereo, gyro=with_imu)
    warm_up_rig_check()
    warm_up_inertial() if with_imu else warm_up_odometry()


class Pipeline:
    """Follows one camera from its images to its pose. It compiles its kernels when it is made, and never on a frame."""

    def __init__(
        self,
        camera: Camera | None,
        right_camera: Camera | None = None,
        imu: Imu | None = None,
        *,
        mask: np.ndarray | str | PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(mask, str | PathLike):
            settings, mask = {**settings, "mask": mask}, None
        asked = PipelineSettings.parse(settings)
        if not (imu is None or isinstance(imu, Imu)):
            raise InputError("imu must be a beblid_ros.Imu or None. load_imu() reads one from a file")
        asked = asked.changed(**for_a_pose(asked.given(), imu is not None, asked.search_hz if asked.places else None))
        given = self._calibration_files(asked)
        self._settings = chosen = asked.changed(depth_scale=given.depth_scale(asked))
        front_end = self._front_end(
            camera=camera, right_camera=right_camera, mask=read_gray(chosen.mask) if chosen.mask else mask
        )
        self._cameras = given.over(Cameras(tuple(filter(None, (camera, camera and right_camera)))))
        self._depth_camera, self._notes = given.depth, given.doubts(asked)
        self._stream = CameraStream(front_end, RigCheck(asked, chosen.depth_scale))
        self._inertial = None if imu is None else InertialOdometry(self._stated(imu, camera))
        self._odometry = self._inertial or Odometry()
        self._closer = InlineLoopCloser(chosen, _MOST_WAYPOINTS) if chosen.places else None
        self._frame: Frame | None = None
        self._loops: list[Loop] = []
        _compile(
            chosen.weights, "right" in DEPTH_SOURCES[chosen.mode] and len(self._cameras.cameras) != 1, imu is not None
        )
        if chosen.places:
            warm_up_places()

    def _calibration_files(self, settings: PipelineSettings) -> GivenCameras:
        return GivenCameras.read(settings)

    def _front_end(self, **rig: Any) -> FrontEnd:
        return FrontEnd(**rig, **self._settings.values(FrontEndSettings))

    def _stated(self, imu: Imu, camera: Camera | None) -> Imu:
        """Return the IMU in the left optical frame. What the settings' files say comes first, as for the cameras."""
        if not self._cameras.cameras:
            raise InputError("an IMU needs a calibrated camera")
        left, settings = self._cameras.cameras[0], self._settings
        imu = placed_imu(imu, inverse(pose_of_camera(camera or left)))
        return given_imu(imu, settings.calibration, settings.imu_calibration, left)

    def _with_imu(self) -> InertialOdometry:
        if self._inertial is None:
            raise SettingError("this needs Pipeline(..., imu=Imu())")
        return self._inertial

    def add_imu(self, stamp_ns: int, gyro: Any, accel: Any) -> None:
        """Take a sample in rad/s and m/s². Any thread may call. A bad one raises and changes nothing."""
        self._stream.front_end._steering.add(self._with_imu().add_imu(stamp_ns, gyro, accel))

    def predict(self) -> Estimate | None:
        """Return the pose at the newest IMU sample, or None while there is none. Call it between frames."""
        return self._with_imu().predict()

    def process(
        self, image: np.ndarray, stamp_ns: int, right: np.ndarray | None = None, depth: np.ndarray | None = None
    ) -> Estimate:
        """Return the next frame's pose. A bad image raises and changes nothing. A bad second one costs the depths."""
        check_image(image)
        sources = DEPTH_SOURCES[self._settings.mode]
        cameras = self._cameras.fitting(image, right is not None)
        images = ImageSet(
            checked_stamp(stamp_ns),
            image,
            right if "right" in sources else None,
            depth if "depth" in sources else None,
            cameras=cameras.cameras,
            other_cameras=cameras.others,
            depth_camera=self._depth_camera,
        )
        return self._locate(self._see(images))

    def _see(self, images: ImageSet) -> Frame:
        self._frame = self._stream.process(images)
        return self._frame

    def _locate(self, frame: Frame) -> Estimate:
        features = FeatureFrame.of(frame)
        estimate = self._odometry.update(features)
        if self._stream.corrected.right is not None and (yaw := self._odometry._take_yaw()):
            self._stream.rig.turn_right_camera(yaw)
        # The first place fixes which way is up, so it waits for the IMU.
        if self._closer and (self._inertial is None or self._inertial.has_started):
            features = features.with_depths(self._inertial.depths(features.ids) if self._inertial else None)
            self._loops = [Loop.of(loop) for loop in self._closer.take(features, Reading.of(estimate))]
        return estimate

    @property
    def frame(self) -> Frame | None:
        """The last image's features."""
        return self._frame

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the rig now, and what was done about it."""
        notes = [] if self._closer is None else self._closer.notes
        found = self._stream.findings + self._odometry.findings + self._notes
        return found + [Finding("places", Severity.NOTE, note) for note in notes]

    @property
    def imu(self) -> Imu | None:
        """The IMU with the pose and the clock's offset that have been learnt."""
        return placed_imu(self._inertial.imu, pose_of_camera(self._cameras.cameras[0])) if self._inertial else None

    def save_calibration(self, path: str | PathLike[str]) -> None:
        """Write the cameras and what has been learnt of the IMU as a Kalibr file."""
        shape = None if self._stream.corrected.image is None else self._stream.corrected.image.shape[1::-1]
        cameras = self._stream.corrected.cameras or self._cameras.cameras
        write_kalibr(path, self._with_imu().imu, [dataclasses.replace(c, size=c.size or shape) for c in cameras])

    @property
    def loops(self) -> list[Loop]:
        """The places that the last frame showed again, best first."""
        return self._loops

    def trajectory(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames' stamps, and their poses as the loops so far have corrected them."""
        if self._closer is None:
            raise SettingError("a corrected trajectory needs Pipeline(..., places=True)")
        self._closer.mapper.solve()
        _, stamps, poses = self._closer.trajectory.joined()
        return np.array(stamps, np.int64), poses
