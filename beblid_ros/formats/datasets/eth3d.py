"""A sequence of the ETH3D SLAM benchmark with its stereo or its IMU part. Without those it is in TUM's layout."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth
from beblid_ros.formats.datasets.listing import beside, listed_recording, read_listing
from beblid_ros.formats.datasets.pose_files import read_pose
from beblid_ros.formats.imu_log import read_imu_table
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import placed
from beblid_ros.geometry.poses import inverse
from beblid_ros.settings.inputs import InputSettings

_DEPTH_SCALE = 1 / 5000
_STEREO_FILES = ("calibration2.txt", "extrinsics_1_2.txt")


def open_eth3d(path: Path, settings: InputSettings) -> Recording | None:
    has_second = all((path / name).is_file() for name in _STEREO_FILES)
    if not all((path / name).is_file() for name in ("rgb.txt", "calibration.txt")):
        return None
    if not has_second and not (path / "imu.txt").is_file():
        return None
    images, depth = read_listing(path / "rgb.txt", path), read_listing(path / "depth.txt", path)
    second = beside(images, list_pictures(path / "rgb2"), settings) if has_second else []
    is_stereo = bool(second) and (settings.mode == "stereo" or (settings.mode == "auto" and not depth))
    first_from_second = read_pose(path / "extrinsics_1_2.txt") if is_stereo else np.eye(4)
    # The depth and the truth belong to the first camera, which is the right one.
    is_swapped = first_from_second[0, 3] < 0
    left, right = (second, images) if is_swapped else (images, second if is_stereo else [])
    recording = listed_recording(path, "ETH3D", settings, left, right, () if is_stereo else depth)
    if second and not is_stereo and settings.mode == "auto":
        recording.notes.append("there are images of a second camera, which were not used. Pass --mode stereo for them")

    def find() -> Cameras:
        found = cameras_in([path / "calibration.txt"], settings)
        if not is_stereo:
            return found
        first, other = found.cameras[0], cameras_in([path / "calibration2.txt"], settings).cameras[0]
        if is_swapped:
            return Cameras((other, placed(other, first, inverse(first_from_second))))
        return Cameras((first, placed(first, other, first_from_second)))

    recording.depth_scale = _DEPTH_SCALE
    calibrate(recording, settings, find)
    set_truth(recording, settings, first_file(path / "groundtruth.txt"), first_from_second if is_swapped else np.eye(4))
    if (path / "imu.txt").is_file():
        recording.find_imu = lambda: read_imu_table(path / "imu.txt", recording.notes)
    return recording
