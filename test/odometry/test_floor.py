import numpy as np
import pytest

from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion
from beblid_ros.odometry.floor import FloorCheck, body_on_floor
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from support.vehicle import FPS, base_at, features_of, stamp_at


@pytest.mark.parametrize("pitch", [0.03, 0.3])
def test_the_pose_stays_on_the_floor_and_a_wrong_pitch_is_named(pitch):
    odometry, mounting, check = Odometry(), Mounting(), FloorCheck()
    mount = from_motion(np.array([0, 0, 0, 0, pitch, 0])) @ BODY_FROM_OPTICAL
    for number, records in enumerate(features_of(85, mount=lambda _: mount)):
        body = mounting.of_base(odometry.update(records, stamp_at(number)), BODY_FROM_OPTICAL)
        check.add(body, 1 / FPS)
        if number == 40:
            in_space, flat = body, body_on_floor(body)
    assert abs(in_space.pose[2, 3]) > 0.02 and flat.pose[2].tolist() == [0, 0, 1, 0] and not flat.velocity[2:5].any()
    assert np.allclose(flat.pose, base_at(40), atol=0.05) and np.linalg.eigvalsh(flat.covariance).min() > 0
    assert ("degrees off its floor" in check.problem) == (pitch > 0.1)
