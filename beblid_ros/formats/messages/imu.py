"""sensor_msgs/Imu, by REP 145."""

from __future__ import annotations

from typing import Any

from beblid_ros.errors import InputError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.geometry.imu import ImuSample


def read_imu(message: Any) -> ImuSample:
    """A covariance that starts with -1 says that its sensor is absent. The others' values are seldom true."""
    if -1 in (message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0]):
        sensor = "gyroscope" if message.angular_velocity_covariance[0] == -1 else "accelerometer"
        raise InputError(f"the IMU's message has no {sensor}. Use a topic with both sensors")
    gyro, accel = message.angular_velocity, message.linear_acceleration
    return ImuSample(stamp_of(message), (gyro.x, gyro.y, gyro.z), (accel.x, accel.y, accel.z))
