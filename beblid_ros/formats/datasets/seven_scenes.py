"""A sequence of 7-Scenes: frame-000000.color.png, .depth.png and .pose.txt, side by side."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import TimedFile, listed_recording, timed_by_name
from beblid_ros.formats.datasets.pose_files import read_pose_files
from beblid_ros.formats.pictures import list_pictures, read_picture
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings

# The data set has no calibration. These are the Kinect's nominal focal lengths, and its rate.
_COLOUR, _DEPTH = (Camera(focal, focal, 320, 240, size=(640, 480)) for focal in (525, 585))
_FPS = 30


def _read_depth(path: Path) -> np.ndarray:
    """The largest value marks a hole."""
    depth = read_picture(path)
    return np.where(depth == 65535, 0, depth).astype(np.uint16) if depth.dtype == np.uint16 else depth


def _frame_of(file: Path) -> str:
    return file.name.partition(".")[0]


def open_seven_scenes(path: Path, settings: InputSettings) -> Recording | None:
    files = list_pictures(path)
    colour = [file for file in files if re.fullmatch(r"frame-\d+\.color", file.stem)]
    if not colour:
        return None
    images = timed_by_name(colour, settings if "fps" in settings.given() else settings.changed(fps=_FPS))
    named = {_frame_of(file): file for file in files if file.stem.endswith(".depth")}
    depth = [TimedFile(stamp, named[_frame_of(file)]) for stamp, file in images if _frame_of(file) in named]
    recording = listed_recording(path, "7-Scenes", settings, images, depth=depth, read_depth=_read_depth)

    def find() -> Cameras:
        for folder in (path, path.resolve().parent):
            if (found := usual_cameras(folder, settings)).cameras:
                return found
        recording.depth_camera = None if settings.calibration else _DEPTH
        return Cameras((_COLOUR,), notes=("used the Kinect's nominal calibration, as 7-Scenes has none of its own",))

    calibrate(recording, settings, find)
    # The layout fixes the unit, whatever data set the calibration was written for.
    recording.depth_scale = 0.001
    set_truth(recording, settings, None, None)
    if not recording.truth and (poses := sorted(path.glob("frame-*.pose.txt"))):
        recording.truth = read_pose_files(poses, images, "the sequence")
    return recording
