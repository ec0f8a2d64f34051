"""A ground truth with a file for each frame, as ScanNet and 7-Scenes have it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.pictures import natural_order
from beblid_ros.formats.tables import table_rows
from beblid_ros.formats.trajectories import Trajectory, are_no_rotations, read_trajectory


def frame_number(file: Path) -> int | None:
    numbers = re.findall(r"[0-9]+", file.name.rpartition(".")[0])
    return int(numbers[-1]) if numbers else None


def read_pose(file: Path) -> np.ndarray:
    """Where a data set's own tracking failed, a pose is infinite."""
    rows = list(table_rows(file))
    try:
        numbers = [float(cell) for row in rows for cell in row.cells]
    except ValueError as error:
        raise FileError(f"{file} must hold 4 rows of 4 numbers: {error}") from error
    if not np.isfinite(numbers).all() or not any(numbers):
        return np.full((4, 4), np.nan)
    pose = np.r_[numbers, 0, 0, 0, 1][:16].reshape(4, 4) if len(numbers) in (12, 16) else np.zeros((4, 4))
    if are_no_rotations(pose[None, :3, :3])[0] or not np.allclose(pose[3], (0, 0, 0, 1), atol=1e-3):
        raise FileError(f"{file} must hold 4 rows of 4 numbers: a rotation and a translation")
    return pose


def with_gaps(stamps: Sequence[int] | None, poses: np.ndarray, source: str) -> Trajectory:
    """Take a pose for each frame. One that is not finite is a dropout."""
    missing = ~np.isfinite(poses).all((1, 2))
    poses = np.where(missing[:, None, None], np.nan, poses)
    note = f"{source} has no pose for {missing.sum()} of {len(poses)} frames, which are not compared"
    return Trajectory(
        None if stamps is None else np.array(stamps, np.int64), poses, notes=(note,) * bool(missing.any())
    )


def read_pose_files(files: Sequence[Path], images: Sequence[tuple[int, Path]], source: str) -> Trajectory:
    """A pose belongs to the image of its name, or else of its number. Without image files, they go in their order."""
    if not images:
        return with_gaps(None, np.array([read_pose(file) for file in files]), source)
    images = sorted(images)
    named, numbered = {file.stem: file for file in files}, {frame_number(file): file for file in files}
    is_named = any(image.stem in named for _, image in images)
    found = [named.get(image.stem) if is_named else numbered.get(frame_number(image)) for _, image in images]
    poses = np.array([read_pose(file) if file else np.full((4, 4), np.nan) for file in found])
    return with_gaps([stamp for stamp, _ in images], poses, source)


def read_truth(path: Path, order: str, images: Sequence[tuple[int, Path]] = ()) -> Trajectory:
    """Read a trajectory's file, or a folder with a file for each pose."""
    if not path.is_dir():
        return read_trajectory(path, order)
    files = sorted((file for file in path.glob("[!.]*.txt") if frame_number(file) is not None), key=natural_order)
    if not files:
        raise FileError(f"{path} is a folder, but has no numbered .txt files of poses")
    return read_pose_files(files, images, f"{path.resolve().name}/")
