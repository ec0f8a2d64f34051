"""A trajectory of TartanAir, in its first version or its second."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.values import rectified_pair
from beblid_ros.formats.datasets.layout import calibrate, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import Listing, TimedFile, beside, first_size, listed_recording, timed_by_name
from beblid_ros.formats.datasets.pose_files import frame_number
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.pictures import list_depths, list_pictures, read_array, read_depth
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import inverse, rigid
from beblid_ros.settings.inputs import InputSettings

# Only the front cameras are a pair along their own x axis.
_RIGHT_OF = {"left": "right", "lcam_front": "rcam_front"}
_CAMERAS = (*_RIGHT_OF, *(f"lcam_{way}" for way in ("left", "right", "back", "top", "bottom")), "right")
_BASELINE = 0.25
# Its poses and its IMU are on the axes forward, right and down.
_NED_FROM_OPTICAL = rigid(np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]]), np.zeros(3))
# The sky is a sphere some kilometres away.
_SKY_METRES = 1000


def _read_depth(path: Path) -> np.ndarray:
    depth = read_depth(path, packed_floats=True)
    return np.where(depth < _SKY_METRES, depth, 0).astype(np.float32) if depth.dtype.kind == "f" else depth


def _nanoseconds(path: Path) -> list[int]:
    seconds = read_array(path).astype(np.float64).ravel()
    if not (np.abs(seconds) < 9e9).all():
        raise FileError(f"{path} must hold times in seconds")
    return (np.rint(seconds * 1e6).astype(np.int64) * 1000).tolist()


def _imu_log(folder: Path, notes: list[str]) -> ImuLog:
    stamps, readings = _nanoseconds(folder / "imu_time.npy"), [read_array(folder / f"{n}.npy") for n in ("gyro", "acc")]
    if any(part.shape != (len(stamps), 3) for part in readings):
        raise FileError(f"{folder}: gyro.npy and acc.npy must have three numbers for each time in imu_time.npy")
    return ImuLog.of(stamps, np.hstack(readings), folder, notes)._replace(imu=Imu(inverse(_NED_FROM_OPTICAL)))


def _timed(files: list[Path], clock: Path, settings: InputSettings) -> Listing:
    """With an IMU, an image's number is its row among the camera's times."""
    if "fps" in settings.given() or not clock.is_file():
        return timed_by_name(files, settings)
    stamps = _nanoseconds(clock)
    rows = list(range(len(files))) if len(stamps) == len(files) else [frame_number(file) or 0 for file in files]
    if max(rows, default=0) >= len(stamps):
        raise FileError(f"{clock} has {len(stamps)} times, and the images are numbered up to {max(rows)}")
    return [TimedFile(stamps[row], file) for row, file in zip(rows, files)]


def open_tartanair(path: Path, settings: InputSettings) -> Recording | None:
    side = next((side for side in _CAMERAS if any(path.glob(f"image_{side}/[0-9]*_{side}.*"))), None)
    if side is None:
        return None
    images = _timed(list_pictures(path / f"image_{side}"), path / "imu/cam_time.npy", settings)
    right = beside(images, list_pictures(path / f"image_{_RIGHT_OF[side]}"), settings) if side in _RIGHT_OF else []
    depth = beside(images, list_depths(path / f"depth_{side}"), settings)
    recording = listed_recording(path, "TartanAir", settings, images, right, depth, _read_depth)

    def find() -> Cameras:
        found, size = usual_cameras(path, settings), first_size(images)
        if found.cameras or size is None:
            return found
        # Both versions see 90 degrees across.
        camera = Camera(size[0] / 2, size[0] / 2, size[0] / 2, size[1] / 2, size=size)
        note = (
            f"used TartanAir's own calibration: 90 degrees across{f', and a baseline of {_BASELINE} m' * bool(right)}"
        )
        return Cameras(rectified_pair(camera, _BASELINE * bool(right)), notes=(*found.notes, note))

    calibrate(recording, settings, find)
    set_truth(recording, settings, first_file(path / f"pose_{side}.txt"), _NED_FROM_OPTICAL, by_number=True)
    if side in _RIGHT_OF and all(
        (path / f"imu/{name}.npy").is_file() for name in ("imu_time", "cam_time", "gyro", "acc")
    ):
        recording.find_imu = lambda: _imu_log(path / "imu", recording.notes)
    return recording
