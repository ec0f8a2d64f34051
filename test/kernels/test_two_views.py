import zlib

import cv2
import numpy as np
import pytest

from beblid_ros.geometry.verification import MotionCheck
from beblid_ros.kernels.geometry import sampling, two_views
from beblid_ros.kernels.geometry.two_views import EPIPOLAR, PLANE
from support.two_views import FOCAL, MOTIONS, matches

LIMIT = (2 / FOCAL) ** 2


def packed(motion, **options):
    now, then, right = matches(motion, 0, **options)
    pairs, rows = two_views.pack(now, then, 0.0, 0.0, FOCAL)
    assert sorted(rows) == list(range(len(now))) and np.allclose(pairs.T * FOCAL, np.c_[now, then][rows])
    return pairs, right[rows]


def opencv_errors(kind, matrix, pairs):
    now, then = (np.c_[part.T, np.ones(len(part.T))] for part in (pairs[:2], pairs[2:]))
    if kind == PLANE:
        return ((cv2.perspectiveTransform(then[None, :, :2], matrix)[0] - now[:, :2]) ** 2).sum(1)
    return np.array([cv2.sampsonDistance(a, b, matrix) for a, b in zip(then, now)])


@pytest.mark.parametrize(("kind", "motion"), [(EPIPOLAR, "sideways"), (PLANE, "plane")])
def test_a_sample_and_a_refit_are_as_close_as_opencvs_fit_of_the_right_pairs(kind, motion):
    (pairs, right), start = packed(motion, count=61), np.empty(9, np.float32)
    sampling.sample(kind, pairs, LIMIT, 20, 0, start)
    model, support = two_views.refit(kind, start, pairs, 61, LIMIT, 3)
    errors, matrix = two_views.errors(kind, model, pairs), model.reshape(3, 3).astype(float)
    assert np.allclose(errors, opencv_errors(kind, matrix, pairs), rtol=1e-2, atol=1e-10)
    assert support == pytest.approx(np.maximum(1 - errors / LIMIT, 0).sum(), abs=0.3)
    now, then = pairs[:2, right].T, pairs[2:, right].T
    theirs = (cv2.findHomography(then, now) if kind == PLANE else cv2.findFundamentalMat(then, now, cv2.FM_8POINT))[0]
    assert errors[right].mean() < 1.25 * opencv_errors(kind, theirs, pairs)[right].mean()
    assert kind == PLANE or abs(np.linalg.det(matrix)) < 1e-7


@pytest.mark.parametrize("motion", ["sideways", "forward"])
def test_any_seven_exact_pairs_give_the_motion(motion):
    pairs, model = packed(motion, count=30, wrong=0, noise=0)[0], np.empty(9, np.float32)
    assert all(sampling.sample(EPIPOLAR, pairs, LIMIT, 1, seed, model) > 29 for seed in range(10))


def test_two_pairs_off_a_plane_give_the_epipole():
    then = np.random.default_rng(0).uniform(-1, 1, (10, 2))
    pairs = two_views.pack(then + (then - (0.2, -0.1)) * np.linspace(0.1, 0.3, 10)[:, None], then, 0.0, 0.0, 1.0)[0]
    model = np.empty(9, np.float32)
    assert sampling.sample_epipole(np.eye(3, dtype=np.float32).ravel(), pairs, LIMIT, 1, model) > 9.9
    assert np.allclose((0.2, -0.1, 1) @ model.reshape(3, 3), 0, atol=1e-5)


def test_flags_and_models_have_the_same_bits_on_every_cpu():
    check, checksum, model = MotionCheck(), 0, np.empty(9, np.float32)
    for motion in MOTIONS:
        now, then = (np.round(points * 16) / 16 for points in matches(motion, 0, count=150, noise=0.7)[:2])
        pairs = two_views.pack(now, then, 0.0, 0.0, FOCAL)[0]
        checksum = zlib.crc32(check.inliers(now, then, 2.0, FOCAL), checksum)
        for kind in (EPIPOLAR, PLANE):
            sampling.sample(kind, pairs, LIMIT, 5, 0, model)
            checksum = zlib.crc32(two_views.refit(kind, model, pairs, 99, LIMIT, 3)[0], checksum)
    assert checksum == 2094430806
