"""Inputs that are not bags: EuRoC, KITTI and TUM folders, a folder of images, a video."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration import read_cameras
from beblid_ros.formats.pictures import list_pictures, read_picture
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, paired_image_sets
from beblid_ros.formats.trajectories import Trajectory, parse_stamp, read_trajectory, table_rows
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.stream import ImageSet

Listing = Sequence[tuple[int, Path]]
_KITTI_FOLDERS = (("image_0", "image_1"), ("image_l", "image_r"), ("image_2", "image_3"), ("left", "right"))
# From the TUM RGB-D benchmark's own page of camera parameters. Its third camera is undistorted.
_TUM_CAMERAS = {
    "1": Camera(517.3, 516.5, 318.6, 255.3, (0.2624, -0.9531, -0.0054, 0.0026, 1.1633), size=(640, 480)),
    "2": Camera(520.9, 521.0, 325.1, 249.7, (0.2312, -0.7849, -0.0033, -0.0001, 0.9172), size=(640, 480)),
    "3": Camera(535.4, 539.2, 320.1, 247.6, size=(640, 480)),
}


def _recording(
    path: Path, kind: str, settings: InputSettings, images: Listing, right: Listing = (), depth: Listing = ()
) -> Recording:
    role = chosen_depth_source(settings.mode, bool(right), bool(depth))

    def pending(listing: Listing) -> Iterator[Pending]:
        return (Pending(stamp, stamp, partial(read_picture, file)) for stamp, file in listing)

    def image_sets() -> Iterator[ImageSet]:
        return paired_image_sets(pending(images), pending(right if role == "right" else depth), role, settings.sync_ms)

    return Recording(str(path), kind, image_sets, len(images), role)


def _listing(index: Path, folder: Path) -> Listing:
    """Read rows of stamp and file name."""
    if not index.is_file():
        return []
    rows = []
    for number, cells in table_rows(index):
        if len(cells) != 2:
            raise FileError(f"{index}, line {number} must hold a time and a file name")
        rows.append((parse_stamp(cells[0], f"{index}, line {number}"), folder / cells[1].replace("\\", "/")))
    return rows


def _first_truth(settings: InputSettings, *paths: Path) -> Trajectory | None:
    return None if settings.truth else next((read_trajectory(path) for path in paths if path.is_file()), None)


def _euroc(path: Path, root: Path, settings: InputSettings) -> Recording:
    left, right = (_listing(root / name / "data.csv", root / name / "data") for name in ("cam0", "cam1"))
    recording = _recording(path, "EuRoC", settings, left, right)
    sensors = [root / name / "sensor.yaml" for name in ("cam0", "cam1")]
    if not settings.calibration and sensors[0].is_file():
        recording.cameras = tuple(read_cameras(sensor)[0] for sensor in sensors if sensor.is_file())
    recording.truth, recording.truth_is_camera = (
        _first_truth(settings, root / "state_groundtruth_estimate0" / "data.csv"),
        False,
    )
    if recording.truth and recording.cameras:
        # The truth is the body's pose, and a camera's own pose is in the body.
        poses = recording.truth.poses @ np.reshape(recording.cameras[0].pose, (4, 4))
        recording.truth, recording.truth_is_camera = Trajectory(recording.truth.stamps_ns, poses), True
    return recording


def _tum(path: Path, settings: InputSettings) -> Recording:
    recording = _recording(
        path, "TUM", settings, _listing(path / "rgb.txt", path), depth=_listing(path / "depth.txt", path)
    )
    recording.depth_scale, recording.truth = 1 / 5000, _first_truth(settings, path / "groundtruth.txt")
    if not settings.calibration and (site := re.search(r"fr(?:eiburg)?([123])", path.resolve().name)):
        recording.cameras = (_TUM_CAMERAS[site[1]],)
        recording.notes.append(f"used the benchmark's calibration of its camera {site[1]}, going by the folder's name")
    return recording


def _evenly(files: Sequence[Path], fps: float) -> Listing:
    return [(round(number * 1e9 / fps), file) for number, file in enumerate(files)]


def _kitti(path: Path, folders: tuple[str, str], settings: InputSettings) -> Recording:
    files, times = list_pictures(path / folders[0]), path / "times.txt"
    left = _evenly(files, settings.fps)
    if times.is_file():
        stamps = [parse_stamp(cells[0], f"{times}, line {number}") for number, cells in table_rows(times)]
        if len(stamps) < len(files):
            raise FileError(f"{times} has {len(stamps)} times for {len(files)} images")
        left = list(zip(stamps, files))
    right_files = list_pictures(path / folders[1])
    # By name where names agree, so that one missing file does not shift all later pairs.
    named = {file.stem: file for file in right_files}
    right = [(stamp, named[file.stem]) for stamp, file in left if file.stem in named]
    recording = _recording(
        path, "KITTI", settings, left, right or [(stamp, file) for (stamp, _), file in zip(left, right_files)]
    )
    if not settings.calibration and (path / "calib.txt").is_file():
        recording.cameras = read_cameras(path / "calib.txt", colour=folders[0] == "image_2")
    whole = path.resolve()
    recording.truth = _first_truth(settings, path / "poses.txt", whole.parent.parent / "poses" / f"{whole.name}.txt")
    return recording


def open_folder(path: Path, settings: InputSettings) -> Recording | None:
    for root in (path, path / "mav0"):
        if (root / "cam0" / "data.csv").is_file():
            return _euroc(path, root, settings)
    if (path / "rgb.txt").is_file():
        return _tum(path, settings)
    for folders in _KITTI_FOLDERS:
        if (path / folders[0]).is_dir():
            return _kitti(path, folders, settings)
    files = list_pictures(path)
    return _recording(path, "images", settings, _evenly(files, settings.fps)) if files else None


def open_video(path: Path, settings: InputSettings) -> Recording | None:
    def capture() -> cv2.VideoCapture:
        # An absolute path, which FFmpeg cannot take for a network address.
        return cv2.VideoCapture(str(path.resolve()))

    probe = capture()
    fps, count, readable = probe.get(cv2.CAP_PROP_FPS), int(probe.get(cv2.CAP_PROP_FRAME_COUNT)), probe.grab()
    probe.release()
    if not readable:
        return None
    chosen_depth_source(settings.mode, False, False)
    period_ns = 1e9 / (fps if 0.5 <= fps <= 10_000 else settings.fps)

    def image_sets() -> Iterator[ImageSet]:
        video, number = capture(), 0
        try:
            while (read := video.read())[0]:
                yield ImageSet(round(number * period_ns), cv2.cvtColor(read[1], cv2.COLOR_BGR2GRAY))
                number += 1
        finally:
            video.release()
        if number < count - 2:
            recording.notes.append(f"the video claims {count} frames, and only {number} could be decoded")

    recording = Recording(str(path), "video", image_sets, count if count > 0 else None)
    return recording
