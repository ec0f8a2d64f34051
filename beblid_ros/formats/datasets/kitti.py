"""The KITTI odometry layout, and any pair of left and right folders."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import TimedFile, beside, listed_recording, timed_by_name
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.tables import stamps_of, table_rows
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.settings.inputs import InputSettings

_RIGHT_OF = {
    "image_0": "image_1",
    "image_l": "image_r",
    "image_2": "image_3",
    "left": "right",
    "image_left": "image_right",
    "cam0": "cam1",
}


def open_kitti(path: Path, settings: InputSettings) -> Recording | None:
    if (folder := next((name for name in _RIGHT_OF if (path / name).is_dir()), None)) is None:
        return None
    left, times = timed_by_name(list_pictures(path / folder), settings), path / "times.txt"
    if times.is_file():
        stamps = stamps_of(list(table_rows(times)), times)
        if len(stamps) < len(left):
            raise FileError(f"{times} has {len(stamps)} times for {len(left)} images")
        # An image's number is its line, also when some images were left out.
        lines = [int(file.stem) if file.stem.isdecimal() else len(stamps) for _, file in left]
        lines = lines if len(stamps) > len(left) and max(lines, default=0) < len(stamps) else list(range(len(left)))
        left = [TimedFile(stamps[line], image.path) for line, image in zip(lines, left)]
    right = beside(left, list_pictures(path / _RIGHT_OF[folder]), settings)
    recording, first = listed_recording(path, "KITTI", settings, left, right), 2 * (folder == "image_2")

    def find() -> Cameras:
        calibration = first_file(path / "calib.txt")
        return cameras_in([calibration], settings, first) if calibration else usual_cameras(path, settings)

    found, whole = calibrate(recording, settings, find, first), path.resolve()
    truth = first_file(path / "poses.txt", whole.parent.parent / "poses" / f"{whole.name}.txt")
    # The truth is camera 0's, and the colour pair sits beside it.
    set_truth(recording, settings, truth, pose_of_camera(found.cameras[0]) if first and found.cameras else np.eye(4))
    if (
        recording.truth
        and times.is_file()
        and recording.truth.stamps_ns is None
        and len(recording.truth.poses) == len(stamps) > len(left)
    ):
        recording.truth = Trajectory.of(list(zip(stamps, recording.truth.poses)))
    return recording
