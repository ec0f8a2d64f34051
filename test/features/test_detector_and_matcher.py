import multiprocessing
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, Describer, Detector, FrontEnd, Matcher, set_threads
from beblid_ros.evaluation.descriptors.image_matching import Trial, homography_views
from beblid_ros.evaluation.replay.runlog import coverage
from beblid_ros.threads import run_tasks
from support import panned, texture, twins


@pytest.mark.parametrize("name", ["native", "orb", "fast", "gftt", "sift"])
def test_each_detector_has_its_right_scale_and_honours_a_mask(name):
    mask = np.ones((240, 320), bool)
    mask[:, 100:180] = False
    detector, views = Detector(300, detector=name), (panned(0), panned(7, 4))
    a, b = (detector.detect(view, mask) for view in views)
    assert 100 < len(a) <= 300 and mask[np.rint(a["y"]).astype(int), np.rint(a["x"]).astype(int)].all()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        matches = Matcher().match(Describer().compute(views[0], a), Describer().compute(views[1], b))
    assert len(matches) > 50 and np.mean(np.abs(a["x"][matches["query"]] - b["x"][matches["train"]] - 7) < 2) > 0.9
    assert len(detector.detect(texture(2, 2))) == 0


def test_keypoints_follow_opencv_conventions():
    found = Detector(500).detect(texture())
    assert len(found) == 500 and np.allclose(found["size"], 31 * 1.25 ** found["octave"])
    assert found["angle"].min() >= 0 and found["angle"].max() < 360 and found["octave"].max() == 6
    assert (Detector(upright=True).detect(texture())["angle"] == -1).all()


def test_positions_are_sub_pixel():
    wide = cv2.GaussianBlur(texture(1280, 960), (0, 0), 2)
    a, b = (
        Detector(200, levels=1).detect(cv2.resize(np.roll(wide, n, 1), (320, 240), interpolation=cv2.INTER_AREA))
        for n in (0, 1)
    )
    flow = (b["x"] + 1j * b["y"]) - (a["x"] + 1j * a["y"])[:, None]
    assert np.median(flow[np.abs(flow) < 1.5].real) == pytest.approx(0.25, abs=0.07)


def test_more_distinct_correct_matches_and_more_coverage_than_orb_on_oxford(data):
    describer, views, totals = Describer(), list(homography_views(data / "oxford"))[::3], []
    for name in ("native", "orb"):
        trials = [Trial.of(pair, Detector(1000, detector=name)) for pair in views]
        matches = [
            Matcher().match(describer.compute(t.views.first, t.first), describer.compute(t.views.second, t.second))
            for t in trials
        ]
        covered = [coverage(t.second["x"], t.second["y"], t.views.second.shape) for t in trials]
        # One corner that is matched on several levels counts once.
        right = [t.first[m["query"][t.correct(m)]] for t, m in zip(trials, matches)]
        points = [found["x"] + 1j * found["y"] for found in right]
        distinct = sum(len(p) - np.triu(np.abs(p[:, None] - p) < 3, 1).any(0).sum() for p in points)
        totals.append((distinct, np.mean(covered)))
    assert totals[0][0] >= 1.3 * totals[1][0] and totals[0][1] > totals[1][1]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Detector(0), "max_features must be a whole number from 1"),
        (lambda: Detector(max_feature=5), "Did you mean 'max_features'"),
        (lambda: Detector(detector="surf"), "one of native"),
        (lambda: Detector().detect(texture(), np.ones((2, 2))), "mask"),
        (lambda: Matcher(ratio=float("nan")), "ratio"),
        (
            lambda: Matcher().match(np.zeros((1, 32), np.uint8), np.zeros((1, 64), np.uint8)),
            "32 x uint8 cannot be matched with 64",
        ),
        (lambda: Matcher().match(np.zeros(64, np.uint8), None), "2-D"),
        (lambda: Matcher().match(np.full((1, 4), np.nan), np.zeros((1, 4))), "NaN"),
        (lambda: set_threads(-1), "threads"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(BeblidError, match=cause):
        call()


def test_matching_nothing_and_a_lone_candidate():
    rows = np.arange(128, dtype=np.uint8).reshape(2, 64)
    for a, b in ((rows, rows[:0]), (rows[:0], rows), (None, rows)):
        assert Matcher().match(a, b).dtype.names == ("query", "train", "distance") and not len(Matcher().match(a, b))
    assert Matcher().match(rows, rows[1:]).tolist() == [(1, 0, 0.0)]


@pytest.mark.parametrize("cross_check", [False, True])
def test_real_valued_rows_match_by_l2(cross_check):
    a, b = np.random.default_rng(0).integers(-2, 3, (2, 80, 6)).astype(np.float32)
    expected = twins.accepted(np.linalg.norm(a[:, None] - b, axis=2), 0.9, cross_check, 2.1)
    assert np.allclose(Matcher(0.9, cross_check, 2.1).match(a, b).tolist(), expected)


def everything(_=None):
    front_end = FrontEnd(2000)
    first, second = (front_end.process(panned(n, 0, 640, 480)) for n in (0, 5))
    parts = second.keypoints, Describer().compute(texture(), second.keypoints), second.matches, second.ids
    return [part.tobytes() for part in (*parts, Matcher().match(first.descriptors, second.descriptors))]


def test_results_are_identical_at_any_thread_count_from_many_threads_and_after_a_fork():
    expected = everything()
    for count in (2, 3, 8):
        set_threads(count)
        assert everything() == expected
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(everything, range(8))) == [expected] * 8
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(everything, range(2)).get(120) == [expected] * 2


def test_idle_threads_sleep_and_errors_reach_the_caller():
    set_threads(4)
    with pytest.raises(ZeroDivisionError):
        run_tasks([lambda: time.sleep(0.01), lambda: 1 / 0, lambda: 3])
    everything()
    used = time.process_time()
    time.sleep(0.3)
    assert time.process_time() - used < 0.05
