from types import SimpleNamespace as Fields

import numpy as np

from beblid_ros.formats.messages.odometry import MOST_MEASURED_VARIANCE, read_odometry
from beblid_ros.geometry.poses import carried, from_motion
from beblid_ros.odometry.propagator import UNKNOWN_VELOCITY


def reading_with(covariance):
    zero = Fields(x=0, y=0, z=0, w=1)
    header, twist = Fields(stamp=Fields(sec=1, nanosec=0)), Fields(linear=zero, angular=zero)
    pose = Fields(position=zero, orientation=zero)
    return read_odometry(Fields(header=header, pose=pose, twist=Fields(twist=twist, covariance=covariance.ravel())))


def test_a_loss_is_read_as_one_however_the_camera_is_mounted():
    mounts = [from_motion(np.array([0.1, 0, 0.2, 0, pitch, 0])) for pitch in np.radians(range(0, 90, 2))]
    assert not any(reading_with(carried(mount, UNKNOWN_VELOCITY)).measured for mount in mounts)
    assert reading_with(MOST_MEASURED_VARIANCE * np.eye(6)).measured
