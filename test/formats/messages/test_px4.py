from types import SimpleNamespace as Fields

import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.messages.px4 import (
    Px4Clock,
    read_sensor_combined,
    read_vehicle_odometry,
    vehicle_odometry_fields,
    versioned,
)
from beblid_ros.geometry.poses import from_motion

MS, NOW = 10**6, 10**18


def test_a_climbing_left_turn_is_written_forward_right_and_down():
    pose = from_motion(np.array([1, 2, 3, 0, 0, np.pi / 2]))
    body = Fields(pose=pose, velocity=np.arange(1.0, 7), resets=257, inliers=400)
    body.covariance = body.velocity_covariance = np.diag(np.arange(1.0, 7))
    fields = vehicle_odometry_fields(body, 1_234_567_890)
    assert np.isnan(vehicle_odometry_fields(body, 0, has_position=False)["position"]).all()
    expected = {
        "position": [1, -2, -3],
        "q": [0.5**0.5, 0, 0, -(0.5**0.5)],
        "velocity": [1, -2, -3],
        "angular_velocity": [4, -5, -6],
        "position_variance": [1, 2, 3],
        "orientation_variance": [5, 4, 6],
        "velocity_variance": [1, 2, 3],
        "timestamp": 1_234_567,
        "timestamp_sample": 1_234_567,
        "pose_frame": 2,
        "velocity_frame": 3,
        "reset_counter": 1,
        "quality": 100,
    }
    assert fields.keys() == expected.keys() and all(np.allclose(fields[name], expected[name]) for name in fields)
    assert np.allclose(read_vehicle_odometry(Fields(**fields))[1], pose, atol=1e-6)
    with pytest.raises(BeblidError, match="no pose"):
        read_vehicle_odometry(Fields(**fields | {"q": [np.nan, 0, 0, 0]}))


def test_a_level_imu_reads_plus_g_in_the_middle_of_its_interval():
    message = Fields(timestamp=10_000, gyro_integral_dt=5000, accelerometer_timestamp_relative=0)
    message.gyro_rad, message.accelerometer_m_s2 = np.array([1, 2, 3], "f4"), np.array([0, 0, -9.75], "f4")
    assert read_sensor_combined(message) == (7_500_000, (1, -2, -3), (0, 0, 9.75))
    message.accelerometer_timestamp_relative = 2**31 - 1
    with pytest.raises(BeblidError, match="no accelerometer"):
        read_sensor_combined(message)


def test_a_later_version_of_a_message_has_its_own_topic():
    assert [versioned("/t", kind) for kind in (object, Fields(MESSAGE_VERSION=0), Fields(MESSAGE_VERSION=2))] == [
        "/t",
        "/t",
        "/t_v2",
    ]


@pytest.mark.parametrize(
    ("px4_ahead", "camera_ahead", "offset"),
    [
        (0, -60 * MS, 0),
        (7000 * MS - NOW, -60 * MS, 6998 * MS - NOW),
        (-(10**12), -(10**12) - 60 * MS, 0),
        (0, -2000 * MS, None),
        (7000 * MS - NOW, -2000 * MS, None),
    ],
    ids=["synchronised", "since boot", "a recording", "late frames", "both"],
)
def test_stamps_go_by_the_clock_that_px4_writes(px4_ahead, camera_ahead, offset):
    clock = Px4Clock()
    for number, delay in enumerate((9, 2, 30)):
        clock.note_px4(NOW + number * 50 * MS + px4_ahead, NOW + (number * 50 + delay) * MS)
    clock.note_frame(NOW + 130 * MS + camera_ahead, NOW + 130 * MS)
    assert (clock.offset_ns, clock.is_at_odds, clock.imu_offset_ns) == (offset, offset is None, offset or 0)
