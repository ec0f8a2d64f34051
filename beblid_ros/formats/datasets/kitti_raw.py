"""A drive of KITTI raw, with its day's calibration and the poses of its GPS and IMU."""

from __future__ import annotations

import re
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.files import read_text
from beblid_ros.formats.calibration.kitti import imu_from_cameras
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth
from beblid_ros.formats.datasets.listing import Listing, TimedFile, beside, listed_recording, timed_by_name
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.tables import table_rows
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import inverse, rigid
from beblid_ros.settings.inputs import InputSettings

_EARTH_RADIUS = 6_378_137.0
# The gyroscope and the accelerometer on the body's axes. The three columns after each are levelled.
_BODY_COLUMNS = (17, 18, 19, 11, 12, 13)


def _timed(folder: Path, files: list[Path], settings: InputSettings) -> Listing:
    """A file's number is its line in timestamps.txt. A dropped frame has an empty line there."""
    index = folder / "timestamps.txt"
    if not index.is_file():
        return timed_by_name(files, settings)
    lines, timed = read_text(index).split("\n"), []
    dated = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    for position, file in enumerate(files):
        number = int(file.stem) if file.stem.isdecimal() else position
        line = dated[position] if len(dated) == len(files) else "".join(lines[number : number + 1])
        if not (date := re.match(r"\W*(\d{4}-\d\d-\d\d)[\sT]+(\d\d:\d\d:\d\d(\.\d+)?)", line)):
            raise FileError(f"{index} has '{line[:40]}' for {file.name}, not a time such as 2011-09-26 13:02:25.96")
        try:
            timed.append(TimedFile(int(np.datetime64(f"{date[1]}T{date[2]}", "ns").astype(np.int64)), file))
        except ValueError as error:
            raise FileError(f"{index}: {error}") from error
    return timed


def _imu_poses(folder: Path, settings: InputSettings) -> Trajectory:
    """Turn latitude, longitude, altitude, roll, pitch and yaw into metres east, north and up of the start."""
    files = _timed(folder, sorted((folder / "data").glob("*.txt")), settings)
    try:
        fixes = np.array([next(table_rows(file.path)).cells[:6] for file in files], np.float64).reshape(-1, 6)
    except (ValueError, StopIteration) as error:
        raise FileError(f"each file in {folder / 'data'} must start with a position and three angles") from error
    if not len(fixes) or not np.isfinite(fixes).all():
        raise FileError(f"{folder / 'data'} holds no usable poses")
    latitude, longitude = np.radians(fixes[:, :2].T)
    mercator = np.c_[longitude, np.arcsinh(np.tan(latitude))] * _EARTH_RADIUS * np.cos(latitude[0])
    positions, poses = np.c_[mercator, fixes[:, 2]], []
    for position, angles in zip(positions - positions[0], fixes[:, 3:]):
        roll, pitch, yaw = (cv2.Rodrigues(axis)[0] for axis in np.diag(angles))
        poses.append(rigid(yaw @ pitch @ roll, position))
    return Trajectory.of([(file.stamp_ns, pose) for file, pose in zip(files, poses)])


def _mounting(recording: Recording, day: Path) -> np.ndarray | None:
    """Return the left camera's pose in the IMU."""
    if not recording.cameras:
        return None
    shared = imu_from_cameras(day, not any(recording.cameras[0].distortion))
    return None if shared is None else shared @ pose_of_camera(recording.cameras[0])


def _set_oxts_truth(recording: Recording, drive: Path, day: Path, settings: InputSettings) -> None:
    try:
        recording.truth, recording.truth_is_camera = _imu_poses(drive / "oxts", settings), False
        if (mounting := _mounting(recording, day)) is not None:
            recording.truth = Trajectory(recording.truth.stamps_ns, recording.truth.poses @ mounting)
            recording.truth_is_camera = True
    except BeblidError as error:
        recording.notes.append(f"the ground truth is incomplete: {error}")


def _imu_log(recording: Recording, drive: Path, day: Path, settings: InputSettings) -> ImuLog:
    files, readings = _timed(drive / "oxts", sorted((drive / "oxts/data").glob("*.txt")), settings), []
    for file in files:
        try:
            cells = next(table_rows(file.path)).cells
            readings.append([float(cells[column]) for column in _BODY_COLUMNS])
        except (ValueError, IndexError, StopIteration) as error:
            raise FileError(f"{file.path} must hold the 30 numbers of an OXTS reading") from error
    log, mounting = (
        ImuLog.of((file.stamp_ns for file in files), readings, drive / "oxts", recording.notes),
        _mounting(recording, day),
    )
    return log if mounting is None else log._replace(imu=Imu(inverse(mounting)))


def open_kitti_raw(path: Path, settings: InputSettings) -> Recording | None:
    """Take a drive, or the folder of one of its cameras."""
    whole = path.resolve()
    camera = next((folder for folder in (whole, whole.parent) if re.fullmatch("image_0[0-3]", folder.name)), None)
    drive = camera.parent if camera else whole
    numbers = [int(camera.name[-1])] if camera else [0, 2, 1, 3]
    first = next((number for number in numbers if (drive / f"image_0{number}" / "data").is_dir()), None)
    if first is None:
        return None
    left = _timed(drive / f"image_0{first}", list_pictures(drive / f"image_0{first}/data"), settings)
    right = [] if camera or first % 2 else list_pictures(drive / f"image_0{first + 1}/data")
    recording = listed_recording(path, "KITTI raw", settings, left, beside(left, right, settings))
    calibration = first_file(*(folder / "calib_cam_to_cam.txt" for folder in (drive, drive.parent)))
    calibrate(recording, settings, lambda: cameras_in([calibration], settings, first), first)
    if not right:
        recording.cameras, recording.other_cameras = recording.cameras[:1], recording.other_cameras[:1]
    set_truth(recording, settings, None, None)
    if (drive / "oxts/data").is_dir():
        day = calibration.parent if calibration else drive.parent
        recording.find_imu = lambda: _imu_log(recording, drive, day, settings)
        if not recording.truth:
            _set_oxts_truth(recording, drive, day, settings)
    return recording
