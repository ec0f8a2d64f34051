"""px4_msgs. PX4's axes are forward, right and down, and its stamps are microseconds."""

from __future__ import annotations

import re
from collections import deque
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.imu import ImuSample
from beblid_ros.geometry.poses import from_quaternion, on_parent_axes, to_quaternion
from beblid_ros.odometry.estimate import Estimate

# Half a turn about x, between ROS's axes and PX4's, for the body and for a world without north alike.
_SIGNS = np.array([1.0, -1.0, -1.0])
_TURN = np.diag([*_SIGNS, 1.0])
_POSE_FRAME_FRD, _VELOCITY_FRAME_BODY_FRD, _NO_ACCELEROMETER = 2, 3, 0x7FFFFFFF
# Stamps this close are of one clock.
_SAME_CLOCK_NS = 5 * 10**8
# Each message came after it was stamped, so the earliest of about this many tells the offset of the clocks.
_CLOCK_MESSAGES = 500


def is_px4_imu(topic: str) -> bool:
    return bool(re.search(r"(^|/)sensor_combined(_v\d+)?$", topic))


def versioned(topic: str, kind: Any) -> str:
    version = getattr(kind, "MESSAGE_VERSION", 0)
    return f"{topic}_v{version}" if version else topic


def read_sensor_combined(message: Any) -> ImuSample:
    """Return a sample on ROS's axes. It is a mean, so it belongs to the middle of its interval."""
    if message.accelerometer_timestamp_relative == _NO_ACCELEROMETER:
        raise InputError("PX4's message has no accelerometer")
    (a, b, c), (x, y, z) = ((_SIGNS * part).tolist() for part in (message.gyro_rad, message.accelerometer_m_s2))
    return ImuSample(message.timestamp * 1000 - message.gyro_integral_dt * 500, (a, b, c), (x, y, z))


def read_vehicle_odometry(message: Any) -> tuple[int, np.ndarray, float]:
    """Return the stamp, the pose with z up, and the sum of the position's variances."""
    position, (w, x, y, z) = np.array(message.position, float), np.array(message.q, float)
    if not np.isfinite([*position, w, x, y, z]).all() or not np.any([w, x, y, z]):
        raise InputError("PX4 has no pose of its own yet")
    pose = _TURN @ from_quaternion(position, np.array([x, y, z, w])) @ _TURN
    return message.timestamp_sample * 1000, pose, float(np.nansum(message.position_variance))


def vehicle_odometry_fields(body: Estimate, stamp_ns: int, has_position: bool = True) -> dict[str, Any]:
    """The quality is the count of inliers, up to 100. To PX4, NaN is a part that is absent."""
    pose = _TURN @ body.pose @ _TURN
    vectors = {
        "position": pose[:3, 3] if has_position else np.full(3, np.nan),
        "q": np.roll(to_quaternion(pose), 1),
        "velocity": _SIGNS * body.velocity[:3],
        "angular_velocity": _SIGNS * body.velocity[3:],
        "position_variance": body.covariance.diagonal()[:3],
        "orientation_variance": on_parent_axes(body.pose.T, body.covariance).diagonal()[3:],
        "velocity_variance": body.velocity_covariance.diagonal()[:3],
    }
    return {name: vector.astype(np.float32) for name, vector in vectors.items()} | {
        "timestamp": stamp_ns // 1000,
        "timestamp_sample": stamp_ns // 1000,
        "pose_frame": _POSE_FRAME_FRD,
        "velocity_frame": _VELOCITY_FRAME_BODY_FRD,
        "reset_counter": body.resets % 256,
        "quality": min(max(body.inliers, 1), 100),
    }


class Px4Clock:
    """PX4 reads stamps by the clock that it writes them in: the agent's once they are synchronised, or else its own.

    `offset_ns` is that clock less the camera's, or None while nothing ties the two. `imu_offset_ns` moves only when
    that steps, because an odometry learns a small offset, and could not follow one that wavers.
    """

    def __init__(self) -> None:
        self.offset_ns: int | None = None
        self._newest_ns: int | None = None
        self.is_at_odds = False
        self._leads_ns, self.imu_offset_ns = deque[int](maxlen=_CLOCK_MESSAGES), 0

    @property
    def is_heard(self) -> bool:
        return bool(self._leads_ns)

    def note_px4(self, stamp_ns: int, now_ns: int) -> None:
        lead = stamp_ns - now_ns
        if self._leads_ns and abs(lead - self._leads_ns[-1]) > _SAME_CLOCK_NS:
            self._leads_ns.clear()
        self._newest_ns = stamp_ns
        self._leads_ns.append(lead)

    def note_frame(self, stamp_ns: int, now_ns: int) -> None:
        """Without a word from PX4 since the last frame, what was found holds."""
        newest_ns, self._newest_ns = self._newest_ns, None
        if newest_ns is None:
            return
        lead = max(self._leads_ns)
        if abs(now_ns - stamp_ns) < _SAME_CLOCK_NS:
            self.offset_ns = lead if abs(lead) >= _SAME_CLOCK_NS / 2 else 0
        elif abs(newest_ns - stamp_ns) < _SAME_CLOCK_NS:
            self.offset_ns = 0
        else:
            # A frame that is late looks like one of another clock, and must not pass for a new one.
            self.offset_ns = None
        self.is_at_odds = self.offset_ns is None
        if self.offset_ns is not None and abs(self.offset_ns - self.imu_offset_ns) > _SAME_CLOCK_NS / 5:
            self.imu_offset_ns = self.offset_ns
