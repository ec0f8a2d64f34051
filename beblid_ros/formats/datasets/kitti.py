"""The KITTI odometry layout."""

from __future__ import annotations

from pathlib import Path

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration import read_cameras
from beblid_ros.formats.datasets.listing import (
    TimedFile,
    evenly_timed,
    first_truth,
    listed_recording,
)
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import parse_stamp, table_rows
from beblid_ros.settings.inputs import InputSettings

KITTI_FOLDERS = (("image_0", "image_1"), ("image_l", "image_r"), ("image_2", "image_3"), ("left", "right"))


def open_kitti(path: Path, folders: tuple[str, str], settings: InputSettings) -> Recording:
    files, times = list_pictures(path / folders[0]), path / "times.txt"
    left = evenly_timed(files, settings.fps)
    if times.is_file():
        stamps = [parse_stamp(cells[0], f"{times}, line {number}") for number, cells in table_rows(times)]
        if len(stamps) < len(files):
            raise FileError(f"{times} has {len(stamps)} times for {len(files)} images")
        left = list(map(TimedFile, stamps, files))
    right_files = list_pictures(path / folders[1])
    # By name where names agree, so that one missing file does not shift all later pairs.
    named = {file.stem: file for file in right_files}
    right = [TimedFile(stamp, named[file.stem]) for stamp, file in left if file.stem in named]
    recording = listed_recording(
        path, "KITTI", settings, left, right or [TimedFile(stamp, file) for (stamp, _), file in zip(left, right_files)]
    )
    if not settings.calibration and (path / "calib.txt").is_file():
        recording.cameras = read_cameras(path / "calib.txt", colour=folders[0] == "image_2")
    whole = path.resolve()
    recording.truth = first_truth(settings, path / "poses.txt", whole.parent.parent / "poses" / f"{whole.name}.txt")
    return recording
