import numpy as np

from beblid_ros import Camera, FrontEnd
from beblid_ros.settings.front_end import for_a_pose
from support import panned


def counts(images, **settings):
    front_end = FrontEnd(600, **settings)
    return [len(front_end.process(image).ids) for image in images]


def test_features_fall_to_the_least_while_tracks_last_and_rise_when_they_do_not():
    steady = [panned(shift) for shift in range(20)]
    noise = np.random.default_rng(0).integers(0, 256, (8, *steady[0].shape), np.uint8)
    found = counts([*steady, *noise], min_features=150)
    assert found[0] == 600 and all(130 <= count <= 150 for count in found[15:20]) and found[-1] == 600
    assert min(counts(steady)) > 550


def test_a_depth_image_keeps_all_features():
    front_end, depth = FrontEnd(600, camera=Camera(300, 300, 160, 120), min_features=150), np.ones((240, 320))
    assert min(len(front_end.process(panned(shift), depth=depth).ids) for shift in range(20)) > 550


def test_the_most_features_win_over_the_least():
    assert max(counts([panned(shift) for shift in range(12)], min_features=5000)) == 600


def test_a_count_that_is_given_is_left_alone():
    assert for_a_pose({"max_features": 2000}, with_imu=True) == for_a_pose({"min_features": 0}, with_imu=False) == {}
    assert for_a_pose({"ratio": 0.7}, with_imu=False) == {"min_features": 300}
