"""KITTI odometry's calib.txt, KITTI raw's calib_cam_to_cam.txt, and bare intrinsics."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.files import read_text
from beblid_ros.formats.calibration.values import Calibration, Document, as_numbers, distortion_of, numbers_of
from beblid_ros.formats.messages.camera_info import camera_of_matrix
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import inverse, rigid


def _cells(text: str) -> list[str]:
    return re.split(r"[\s,]+", text.strip(" ,\t"))


def labelled_rows(lines: list[str]) -> Document:
    return {name.strip(): _cells(cells) for name, _, cells in (line.partition(":") for line in lines)}


def _projecting(p: np.ndarray, size: tuple[int, int] | None = None) -> Camera:
    return camera_of_matrix(p, size=size, pose=rigid(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3])))


def read_kitti(lines: list[str]) -> Calibration:
    """Projection matrices, one a line, with or without their `P0:` labels."""
    rows = [_cells(line.rpartition(":")[2]) for line in lines if not re.match(r"(Tr|R)", line)]
    cameras = tuple(_projecting(as_numbers(row, f"P{index}", 12).reshape(3, 4)) for index, row in enumerate(rows))
    return Calibration(cameras, cameras)


def read_intrinsics(lines: list[str]) -> Calibration | None:
    """Read `fx fy cx cy`, as ETH3D writes it, or a camera matrix, as 7-Scenes' and ScanNet's users do."""
    rows = [_cells(line) for line in lines]
    if [len(row) for row in rows] == [4]:
        fx, fy, cx, cy = as_numbers(rows, "fx fy cx cy")
        return Calibration((Camera(fx, fy, cx, cy),))
    if len(rows) in (3, 4) and all(len(row) == len(rows) for row in rows):
        return Calibration((camera_of_matrix(as_numbers(rows, "the camera matrix").reshape(len(rows), -1)),))
    return None


def read_kitti_raw(lines: list[str]) -> Calibration:
    """The `_sync` drives are rectified, and the `_extract` ones are raw."""
    values, raw, rectified = labelled_rows(lines), [], []

    def size(name: str) -> tuple[int, int] | None:
        width, height = numbers_of(values, name, 2, (0, 0)).astype(int).tolist()
        return (width, height) if width else None

    numbers = [f"{n:02}" for n in range(4) if f"P_rect_{n:02}" in values or f"K_{n:02}" in values]
    if numbers != [f"{n:02}" for n in range(len(numbers))]:
        raise InputError(f"it has the cameras {', '.join(numbers)}, and lacks those before")
    for n in numbers:
        rectified.append(_projecting(numbers_of(values, f"P_rect_{n}", 12).reshape(3, 4), size(f"S_rect_{n}")))
        if f"K_{n}" in values:
            k, r = (numbers_of(values, f"{name}_{n}", 9).reshape(3, 3) for name in "KR")
            pose = np.linalg.inv(rigid(r, numbers_of(values, f"T_{n}", 3)))
            raw.append(camera_of_matrix(k, distortion_of(values, f"D_{n}"), "plumb_bob", size(f"S_{n}"), pose))
    return Calibration(tuple(raw or rectified), tuple(rectified), usually_rectified=True)


def imu_from_cameras(day: Path, rectified: bool) -> np.ndarray | None:
    """Return the pose in the IMU of the frame that the cameras' poses are in, if the day's folder has the files."""
    paths = [day / f"calib_{name}.txt" for name in ("imu_to_velo", "velo_to_cam", "cam_to_cam")]
    if not all(path.is_file() for path in paths):
        return None
    to_lidar, to_camera, cameras = (labelled_rows(read_text(path).split("\n")) for path in paths)
    pose = np.eye(4)
    for step in (to_lidar, to_camera):
        pose = rigid(numbers_of(step, "R", 9).reshape(3, 3), numbers_of(step, "T", 3)) @ pose
    return inverse(rigid(numbers_of(cameras, "R_rect_00", 9).reshape(3, 3), np.zeros(3)) @ pose if rectified else pose)
