import cv2
import numpy as np
import pytest

from beblid_ros.errors import InputError
from beblid_ros.geometry.verification import MotionCheck, verify
from beblid_ros.kernels.geometry import sampling
from support.two_views import DEGENERATE, FOCAL, MOTIONS, matches


def opencv_flags(now, then):
    return cv2.findFundamentalMat(then, now, cv2.USAC_FAST, 2.0, 0.999, 2000)[1].ravel() > 0


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("wrong", [0.08, 0.5])
@pytest.mark.parametrize("calibrated", [FOCAL, 0])
def test_right_matches_stay_and_no_more_wrong_ones_than_with_opencv(motion, wrong, calibrated):
    check, origin = MotionCheck(), (0, 0) if calibrated else (376, 240)
    for seed in range(4):
        now, then, right = matches(motion, seed, wrong=wrong, reach=300)
        flags = check.inliers(now + origin, then + origin, 2.0, calibrated)
        assert flags[right].mean() > 0.98
        # A wrong match along its epipolar line passes any test, but a free epipole must not be bent towards one.
        assert flags[~right].sum() <= (0 if motion in DEGENERATE else opencv_flags(now, then)[~right].sum() + 4)


def test_any_motion_may_follow_any_other():
    for before in MOTIONS:
        for after in MOTIONS:
            check = MotionCheck()
            check.inliers(*matches(before, 0)[:2], 2.0, FOCAL)
            now, then, right = matches(after, 1)
            flags = check.inliers(now, then, 2.0, FOCAL)
            assert flags[right].mean() > 0.99 and flags[~right].mean() < (0.02 if after in DEGENERATE else 0.2)


@pytest.mark.parametrize("motion", ["still", "rotation", "forward", "sideways"])
def test_a_steady_motion_is_sampled_once_until_a_reset(motion, monkeypatch):
    check, calls, sample = MotionCheck(), [], sampling.sample
    check.inliers(*matches(motion, 0)[:2], 2.0, FOCAL)
    monkeypatch.setattr(sampling, "sample", lambda *arguments: calls.append(1) or sample(*arguments))
    for seed in range(1, 6):
        now, then, right = matches(motion, seed)
        assert check.inliers(now, then, 2.0, FOCAL)[right].all() and not calls
    check.reset()
    assert check.inliers(now, then, 2.0, FOCAL)[right].all() and calls


@pytest.mark.parametrize("zoom", [0.2, 8])
def test_the_size_of_the_image_does_not_matter(zoom):
    now, then, right = matches("sideways", 0, noise=0.2 / zoom, reach=300)
    flags = verify(zoom * then + 5000, zoom * now + 5000, 1.0)
    assert flags[right].mean() > 0.99 and flags[~right].mean() < 0.2


def test_a_flat_scene_is_held_to_its_homography():
    now, then, right = matches("plane", 0, wrong=0.7)
    theirs = cv2.findHomography(then, now, cv2.RANSAC, 3.0)[1].ravel() > 0
    assert np.array_equal(verify(then, now, 2.0, flat=True), right) and (theirs == right).mean() > 0.99
    assert verify(*matches("sideways", 0)[:2], 2.0, flat=True).mean() < 0.4


@pytest.mark.parametrize("flat", [False, True])
def test_unusable_pairs_are_false_and_too_few_are_all_false(flat):
    now, then, _ = matches("rotation", 0, count=15, wrong=0)
    now[0, 0], then[1, 1], now[2, 1] = np.nan, np.inf, 1e300
    assert verify(then, now, 2.0, flat).tolist() == [False] * 3 + [True] * 12
    for count in (0, 2, 14):
        flags = verify(then[:count], now[:count], 2.0, flat)
        assert flags.shape == (count,) and flags.dtype == bool and not flags.any()
    with pytest.raises(InputError, match=r"\(15, 2\) and \(14, 2\)"):
        verify(then[1:], now, 2.0, flat)


@pytest.mark.filterwarnings("error")
def test_exact_and_collapsed_points_leave_the_next_frame_unharmed():
    check, (now, then, right) = MotionCheck(), matches("forward", 0)
    line = np.c_[np.arange(50.0), np.zeros(50)]
    for points, shift in ((then.round(), 0), (then.round(), 3), (line, 1), (np.ones((50, 2)), 0)):
        assert check.inliers(points + shift, points, 2.0, FOCAL).all()
        assert check.inliers(now, then, 2.0, FOCAL)[right].all()
        check.reset()
    assert check.inliers(*np.random.default_rng(0).uniform(-300, 300, (2, 300, 2)), 2.0, FOCAL).mean() < 0.1
