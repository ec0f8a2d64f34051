"""An IMU as its user knows it."""

from __future__ import annotations

import dataclasses
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import checked_pose

NOISES = ("gyro_noise", "gyro_walk", "accel_noise", "accel_walk")


@dataclasses.dataclass(frozen=True)
class Imu:
    """`pose` is its 4x4 in the frame that the cameras' poses share, or None if nobody knows it.

    The noises are continuous densities, and only a floor: rad/s, rad/s², m/s² and m/s³, each per √Hz.
    The IMU's time is the camera's plus `time_offset` seconds.
    """

    pose: Any = None
    gyro_noise: float = 1.5e-4
    gyro_walk: float = 5e-5
    accel_noise: float = 2e-3
    accel_walk: float = 8e-3
    time_offset: float = 0.0

    def __post_init__(self) -> None:
        if self.pose is not None:
            object.__setattr__(self, "pose", checked_pose(self.pose, "IMU"))
        for name in (*NOISES, "time_offset"):
            value, least = getattr(self, name), 0 if name in NOISES else -1e3
            if not isinstance(value, Real) or not least <= float(value) < 1e3:
                raise InputError(f"the IMU's {name} must be a number from {least:g} to 1000, not {value!r}")
            object.__setattr__(self, name, float(value))


class ImuSample(NamedTuple):
    stamp_ns: int
    gyro: tuple[float, float, float]
    accel: tuple[float, float, float]


def pose_of_imu(imu: Imu) -> np.ndarray | None:
    return None if imu.pose is None else np.reshape(imu.pose, (4, 4))


def placed_imu(imu: Imu, change: np.ndarray) -> Imu:
    """Return an IMU with its pose in another frame."""
    pose = pose_of_imu(imu)
    return imu if pose is None else dataclasses.replace(imu, pose=change @ pose)


def checked_reading(reading: Any, sensor: str) -> tuple[float, float, float]:
    try:
        x, y, z = reading
        if math.hypot(x, y, z) < 1e6:
            return float(x), float(y), float(z)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"a reading of the {sensor} must be three finite numbers, not {reading!r:.80}")
