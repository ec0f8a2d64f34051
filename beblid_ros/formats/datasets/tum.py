"""The TUM RGB-D layout."""

from __future__ import annotations

import re
from pathlib import Path

from beblid_ros.formats.datasets.listing import first_truth, listed_recording, read_listing
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings

# From the TUM RGB-D benchmark's own page of camera parameters. Its third camera is undistorted.
_TUM_CAMERAS = {
    "1": Camera(517.3, 516.5, 318.6, 255.3, (0.2624, -0.9531, -0.0054, 0.0026, 1.1633), size=(640, 480)),
    "2": Camera(520.9, 521.0, 325.1, 249.7, (0.2312, -0.7849, -0.0033, -0.0001, 0.9172), size=(640, 480)),
    "3": Camera(535.4, 539.2, 320.1, 247.6, size=(640, 480)),
}


def open_tum(path: Path, settings: InputSettings) -> Recording:
    recording = listed_recording(
        path, "TUM", settings, read_listing(path / "rgb.txt", path), depth=read_listing(path / "depth.txt", path)
    )
    recording.depth_scale, recording.truth = 1 / 5000, first_truth(settings, path / "groundtruth.txt")
    if not settings.calibration and (site := re.search(r"fr(?:eiburg)?([123])", path.resolve().name)):
        recording.cameras = (_TUM_CAMERAS[site[1]],)
        recording.notes.append(f"used the benchmark's calibration of its camera {site[1]}, going by the folder's name")
    return recording
