"""Reaches every kernel of a live frame, so that `make test-arm` and `make test-bounds` run them all."""

import numpy as np

from beblid_ros import Camera, FrontEnd, Odometry, set_threads
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS
from beblid_ros.tracking.warmup import warm_up
from support import texture

FOCAL, BASELINE, DISPARITY, STEP = 300, 0.1, 10, 4


def test_the_warm_ups_run():
    warm_up(DEFAULT_WEIGHTS)
    warm_up_odometry()


def drive_past_a_wall():
    wall, pose = texture(720, 400), np.eye(4)
    pose[0, 3] = BASELINE
    left, right = (Camera(FOCAL, FOCAL, 320, 200, pose=at) for at in (np.eye(4), pose))
    front_end, odometry = FrontEnd(400, camera=left, right_camera=right), Odometry()
    for number in range(10):
        image, partner = (wall[:, at : at + 640] for at in (STEP * number, STEP * number + DISPARITY))
        frame = front_end.process(image, (number + 1) * 50_000_000, right=partner)
        yield odometry.update(frame).pose


def test_a_stereo_camera_is_followed_alike_on_one_thread_and_on_three():
    poses = np.array(list(drive_past_a_wall()))
    assert np.allclose(poses[-1, :3, 3], (9 * STEP * BASELINE / DISPARITY, 0, 0), atol=0.005)
    set_threads(3)
    assert np.array_equal(poses, list(drive_past_a_wall()))
