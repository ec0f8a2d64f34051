"""Recognises an input by what it holds."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from beblid_ros.errors import FileError, SettingError
from beblid_ros.formats.bags.bag import bag_files
from beblid_ros.formats.bags.recording import open_bag
from beblid_ros.formats.calibration import load_cameras
from beblid_ros.formats.datasets.folders import open_folder
from beblid_ros.formats.datasets.video import open_video
from beblid_ros.formats.messages.camera_info import is_rectified
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import read_trajectory
from beblid_ros.settings.inputs import InputSettings


def _recognise(path: Path, settings: InputSettings) -> Recording:
    if not path.is_dir() and not path.is_file():
        raise FileError(f"{path} does not exist" if not path.exists() else f"{path} is not a file or a folder")
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir() and not (path / "metadata.yaml").exists() and (recording := open_folder(path, settings)):
        return recording
    if bag_files(path):
        return open_bag(path, settings)
    if recording := open_folder(path, settings) if path.is_dir() else open_video(path, settings):
        return recording
    raise FileError(f"{path} is not a bag, a EuRoC, KITTI or TUM folder, a folder of images or a video")


def open_recording(path: str | Path, settings: InputSettings | None = None) -> Recording:
    settings = settings or InputSettings()
    try:
        recording = _recognise(Path(path), settings)
    except OSError as error:
        raise FileError(f"cannot read {error.filename or path}: {error.strerror}") from error
    if recording.frame_count == 0:
        raise FileError(f"{path} looks like a {recording.kind} folder, but has no images")
    if recording.kind != "bag" and (settings.topic or settings.right_topic or settings.depth_topic):
        raise SettingError(f"topics belong to bags, and {path} is {recording.kind}")
    if settings.calibration:
        rectified = is_rectified(settings.rectified, recording.topics.get("image", ""))
        recording.cameras = load_cameras(settings.calibration, settings.right_calibration, rectified=rectified)
    if settings.truth and (recording.kind != "bag" or Path(settings.truth).is_file()):
        recording.truth, recording.truth_is_camera = read_trajectory(settings.truth), False
    if not recording.cameras:
        recording.notes.append("there is no calibration, so results are in pixels only. Pass --calibration FILE")
    image_sets = recording.image_sets
    recording.image_sets = lambda: (
        dataclasses.replace(image_set, cameras=image_set.cameras or recording.cameras) for image_set in image_sets()
    )
    return recording
