import numpy as np

from beblid_ros import Camera, FrontEnd
from beblid_ros.settings.front_end import for_a_pose
from beblid_ros.tracking.pace import Pace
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


def test_a_depth_image_starts_with_few_features():
    front_end, depth = FrontEnd(600, camera=Camera(300, 300, 160, 120), min_features=150), np.ones((240, 320))
    assert max(len(front_end.process(panned(shift), depth=depth).ids) for shift in range(20)) == 150


def test_a_few_frames_are_full_and_the_tracks_last_through_them():
    front_end, pace = FrontEnd(600, min_features=150, full_hz=4), Pace()
    frames = [front_end.process(panned(number), number * 50_000_000) for number in range(31)]
    assert [number for number in range(14, 31) if len(frames[number].ids) > 150] == [15, 20, 25, 30]
    assert len(frames[30].ids) > 550 and np.count_nonzero(frames[30].ages >= 15) > 100
    after = frames[26].matches
    assert len(after) > 130 and np.array_equal(frames[26].ids[after["query"]], frames[25].ids[after["train"]])
    # Places that start at any frame fall in step.
    searched = [number for number in range(17, 31) if pace.is_due(frames[number].stamp_ns, 4, len(frames[number].ids))]
    assert searched == [17, 25, 30]


def test_the_most_features_win_over_the_least():
    assert max(counts([panned(shift) for shift in range(12)], min_features=5000)) == 600


def test_a_count_that_is_given_is_left_alone():
    assert for_a_pose({"max_features": 2000}, with_imu=True) == for_a_pose({"min_features": 0}, with_imu=False) == {}
    assert for_a_pose({"ratio": 0.7}, with_imu=False) == {"min_features": 300}
    assert for_a_pose({}, False, search_hz=2.0) == {"min_features": 300, "full_hz": 2.0}
    assert for_a_pose({}, False, search_hz=0.0) == for_a_pose({}, True, search_hz=2.0) == {}
