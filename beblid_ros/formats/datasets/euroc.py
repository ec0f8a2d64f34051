"""The EuRoC layout."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.formats.calibration import read_cameras
from beblid_ros.formats.datasets.listing import first_truth, listed_recording, read_listing
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.settings.inputs import InputSettings


def open_euroc(path: Path, root: Path, settings: InputSettings) -> Recording:
    left, right = (read_listing(root / name / "data.csv", root / name / "data") for name in ("cam0", "cam1"))
    recording = listed_recording(path, "EuRoC", settings, left, right)
    sensors = [root / name / "sensor.yaml" for name in ("cam0", "cam1")]
    if not settings.calibration and sensors[0].is_file():
        recording.cameras = tuple(read_cameras(sensor)[0] for sensor in sensors if sensor.is_file())
    recording.truth, recording.truth_is_camera = (
        first_truth(settings, root / "state_groundtruth_estimate0" / "data.csv"),
        False,
    )
    if recording.truth and recording.cameras:
        # The truth is the body's pose, and a camera's own pose is in the body.
        poses = recording.truth.poses @ np.reshape(recording.cameras[0].pose, (4, 4))
        recording.truth, recording.truth_is_camera = Trajectory(recording.truth.stamps_ns, poses), True
    return recording
