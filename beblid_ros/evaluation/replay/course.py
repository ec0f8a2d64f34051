"""A run's poses, with what is known of each: its time, its truth, its claimed deviation and the IMU's state."""

from __future__ import annotations

import array
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.imu import Imu, pose_of_imu
from beblid_ros.geometry.poses import to_motion

# `sigmas` are the position's on the world's axes. `mounting` is the IMU's position and rotation vector in the camera.
_ROW = np.dtype(
    [
        ("frame", "i8"),
        ("pose", "f8", (4, 4)),
        ("truth", "f8", (4, 4)),
        ("tracking", "?"),
        ("sigmas", "f4", 3),
        ("biases", "f4", 6),
        ("time_offset", "f4"),
        ("mounting", "f8", 6),
    ],
    align=True,
)


class LearntImu(NamedTuple):
    """`biases` are the gyroscope's, then the accelerometer's."""

    imu: Imu
    biases: np.ndarray


class Course:
    """What is not known is NaN."""

    def __init__(self) -> None:
        self._stamps, self._rows, self._count = array.array("q"), np.empty(64, _ROW), 0

    def add_frame(self, stamp_ns: int) -> None:
        self._stamps.append(stamp_ns)

    def add_pose(
        self,
        pose: np.ndarray,
        truth: np.ndarray,
        tracking: bool,
        covariance: np.ndarray | None,
        learnt: LearntImu | None,
    ) -> None:
        """Give the last frame its pose. The covariance is on the pose's own axes."""
        rotation, mounting = pose[:3, :3], pose_of_imu(learnt.imu) if learnt else None
        sigmas = (
            np.nan if covariance is None else np.sqrt((rotation @ covariance[:3, :3] @ rotation.T).diagonal().clip(0))
        )
        of_imu = (learnt.biases, learnt.imu.time_offset) if learnt else (np.nan, np.nan)
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        frame = len(self._stamps) - 1
        self._rows[self._count] = (
            frame,
            pose,
            truth,
            tracking,
            sigmas,
            *of_imu,
            np.nan if mounting is None else to_motion(mounting),
        )
        self._count += 1

    @property
    def rows(self) -> np.ndarray:
        """A record for each frame that has a pose."""
        return self._rows[: self._count]

    def seconds(self, frames: np.ndarray) -> np.ndarray:
        """Return the time since the first frame. It goes on where the stamps jump back."""
        steps = np.diff(np.array(self._stamps, np.int64), prepend=self._stamps[:1]).clip(0) / 1e9
        return np.interp(frames, np.arange(len(steps)), np.cumsum(steps))

    def lost_stretches(self) -> np.ndarray:
        """Return the first and the last frame of each stretch whose poses were not measured."""
        edges = np.flatnonzero(np.diff(np.r_[True, self.rows["tracking"], True])).reshape(-1, 2)
        return self.rows["frame"][edges - (0, 1)]

    def lost_seconds(self) -> np.ndarray:
        return self.seconds(self.lost_stretches() + (-0.5, 0.5))
