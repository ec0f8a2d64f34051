"""The calibration files that the settings name."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration.choice import Cameras, choose_cameras, overridden
from beblid_ros.formats.calibration.device import split_selection
from beblid_ros.formats.calibration.imu import with_file
from beblid_ros.formats.calibration.reader import read_calibration
from beblid_ros.formats.messages.camera_info import Readings
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Finding, Severity


def unusual_depth_scale(scale: float) -> str:
    return (
        f"16-bit depth has {1 / scale:g} units a metre, as the calibration file says. "
        "If it is in millimetres, as usual in ROS, set depth_scale to 0.001"
    )


def given_imu(found: Imu, calibration: str, imu_calibration: str, left: Camera | None) -> Imu:
    """Return an IMU with what the files say over what was found. `left` is the camera that was taken of them."""
    imu = with_file(found, calibration, left) if calibration else found
    return with_file(imu, imu_calibration, required=True) if imu_calibration else imu


def _depth_camera(path: str) -> Camera:
    calibration, (file, selection) = read_calibration(path), split_selection(path)
    if calibration.pick and not (selection.stream and selection.size):
        raise FileError(
            f"{file} describes a whole device. Name the depth's stream and size, as in {file}:depth:848x480"
        )
    return calibration.raw[0]


class GivenCameras(NamedTuple):
    chosen: Cameras
    right_only: bool
    depth: Camera | None

    @staticmethod
    def read(settings: CameraSettings, topics: Sequence[str] = (), first: int = 0) -> GivenCameras:
        """`topics` and `first` say which cameras of a larger rig are meant, as in `choose_cameras`."""
        chosen, path = Cameras(), settings.calibration or settings.right_calibration
        if path:
            calibration = read_calibration(path, settings.right_calibration if settings.calibration else None)
            chosen = choose_cameras(calibration, path, settings.rectified, topics, first)
        depth = _depth_camera(settings.depth_calibration) if settings.depth_calibration else None
        return GivenCameras(chosen, not settings.calibration, depth)

    @property
    def complete(self) -> bool:
        """Whether nothing that the input says could add to them."""
        return not self.right_only and len(self.chosen.cameras) == 2

    def depth_scale(self, settings: FrontEndSettings) -> float:
        return float(settings.given().get("depth_scale", self.chosen.depth_scale or settings.depth_scale))

    def doubts(self, settings: FrontEndSettings) -> list[Finding]:
        scale = self.depth_scale(settings)
        notes = [*self.chosen.notes, *[unusual_depth_scale(scale)] * (scale != settings.depth_scale)]
        return [Finding("calibration_file", Severity.NOTE, "; ".join(notes))] if notes else []

    def depth_camera(self, image: Readings | None, depth: Readings | None) -> Camera | None:
        """Take each one's CameraInfo. Aligned depth carries a copy of the image's, which may be the wrong one too."""
        if self.depth or depth is None:
            return self.depth
        copied = image is not None and any(side.fx == depth.said.fx and side.cx == depth.said.cx for side in image)
        return None if copied else depth.said

    def over(self, found: Cameras) -> Cameras:
        return overridden(found, self.chosen, self.right_only)
