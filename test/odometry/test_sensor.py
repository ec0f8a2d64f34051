"""What the odometry learns of the camera."""

import numpy as np
import pytest

from beblid_ros import Odometry
from beblid_ros.geometry.poses import from_motion
from support.point_scene import PointScene


def shaken(t):
    return from_motion(np.sin(t * np.array([2, 3, 1, 4, 5, 3])) * (0.3, 0.2, 0.2, 0.1, 0.15, 0.05))


@pytest.mark.parametrize("readout", [0, 0.03, -0.03])
def test_a_rolling_shutter_is_learnt_either_way_up(readout):
    scene, odometry, errors = PointScene(), Odometry(), []
    for number in range(150):
        t = number / 30
        # The camera stands at first, so that its first frame is not sheared.
        pose, later = shaken(max(t - 0.1, 0) ** 2 / (t + 0.5)), shaken(max(t - 0.099, 0) ** 2 / (t + 0.501))
        features, ahead = scene.features(pose), np.linalg.inv(later)
        points = scene.points[features["id"] % len(scene.points)]
        now, then = (points @ back[:3, :3].T + back[:3, 3] for back in (np.linalg.inv(pose), ahead))
        shear = (then[:, :2] / then[:, 2:] - now[:, :2] / now[:, 2:]) / 0.001 * readout * features["yn"][:, None]
        features["xn"] += shear[:, 0]
        features["yn"] += shear[:, 1]
        errors.append(np.linalg.norm((odometry.update(features, number * 33_333_333).pose - pose)[:3, 3]))
    # Uncorrected, it is 0.01.
    assert np.mean(errors[90:]) < 0.003


def test_a_rig_that_has_flexed_hardly_changes_the_scale():
    scene, odometry = PointScene(3000), Odometry()
    scene.points *= scene.rng.uniform(2, 20, (len(scene.points), 1))
    for number in range(40):
        pose = from_motion(np.array([0, 0, 0.5 * number, 0, 0, 0]))
        estimate = odometry.update(scene.features(pose, depth_offset=0.002), number * 10**8)
    # Uncorrected, the path is over 3% short.
    assert estimate.pose[2, 3] == pytest.approx(pose[2, 3], rel=0.015)
