"""What a layout finds beside its images, and how the files that the user gave take its place."""

from __future__ import annotations

import dataclasses
import filecmp
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from beblid_ros.errors import BeblidError
from beblid_ros.formats.calibration.choice import Cameras, choose_cameras
from beblid_ros.formats.calibration.given import GivenCameras
from beblid_ros.formats.calibration.reader import read_calibration
from beblid_ros.formats.datasets.pose_files import frame_number, read_truth
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.inputs import InputSettings

_USUAL_CALIBRATIONS = (
    "camera.yaml",
    "calibration.yaml",
    "calib.yaml",
    "camchain.yaml",
    "calib.txt",
    "calibration.txt",
    "intrinsics.txt",
    "camera-intrinsics.txt",
)


def first_file(*paths: Path) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def cameras_in(files: Sequence[Path | None], settings: InputSettings, first: int = 0) -> Cameras:
    """Read the left camera's file and the right's, as far as they exist."""
    paths = [path for path in files if path and path.is_file()]
    if not paths or paths[0] != files[0]:
        return Cameras()
    return choose_cameras(read_calibration(*paths), paths[0], settings.rectified, first=first)


def usual_cameras(folder: Path, settings: InputSettings) -> Cameras:
    """Read a calibration that lies in a folder under a usual name. It may be something else, so it may fail."""
    try:
        return cameras_in([first_file(*(folder / name for name in _USUAL_CALIBRATIONS))], settings)
    except BeblidError as error:
        return Cameras(notes=(f"{error}. It was not used",))


def calibrate(recording: Recording, settings: InputSettings, find: Callable[[], Cameras], first: int = 0) -> Cameras:
    """Give a recording its cameras: the user's files over those that `find` returns. Return the latter."""
    given = GivenCameras.read(settings, first=first)
    try:
        found = find()
    except BeblidError:
        if not settings.calibration:
            raise
        found = Cameras()
    chosen = given.over(found)
    recording.use(chosen)
    recording.depth_scale = chosen.depth_scale or found.depth_scale or recording.depth_scale
    recording.depth_camera = given.depth or recording.depth_camera
    return found


def set_truth(
    recording: Recording,
    settings: InputSettings,
    found: Path | None,
    body_from_camera: np.ndarray | None,
    by_number: bool = False,
) -> None:
    """The layout's own truth is a body's pose, if its place is known. Another file may be any frame's.

    With `by_number`, an image's number is its row among poses without times, also when some images were left out.
    """
    given = Path(settings.truth) if settings.truth else None
    if not (path := given or found):
        return
    truth = read_truth(path, settings.truth_order, recording.images)
    own = found is not None and (path.samefile(found) or filecmp.cmp(path, found, shallow=False))
    numbers = [frame_number(file) for _, file in recording.images]
    rows = [number for number in numbers if number is not None and number < len(truth.poses)]
    if by_number and truth.stamps_ns is None and len(truth.poses) > len(rows) == len(numbers):
        truth = dataclasses.replace(truth, poses=truth.poses[rows])
    recording.truth_is_camera = own and body_from_camera is not None
    if own and body_from_camera is not None and not np.array_equal(body_from_camera, np.eye(4)):
        truth = dataclasses.replace(truth, poses=truth.poses @ body_from_camera, assumed_order="")
    recording.truth = truth
