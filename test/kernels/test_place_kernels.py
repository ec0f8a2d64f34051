"""Each kernel of place recognition against plain NumPy."""

import numpy as np

from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.places.neighbours import count_agreeing, count_near, nearest_of
from beblid_ros.kernels.places.two_depths import RESIDUAL, sum_squares
from beblid_ros.places.index import Index


def points(seed, count):
    return np.random.default_rng(seed).integers(0, 300, (2, count)).astype(np.float32)


def test_neighbours_are_counted_and_found():
    first, second = points(0, 77), points(1, 131)
    offsets = first[:, :, None] - second[:, None]
    assert np.array_equal(count_near(first, second, 40.5), (np.hypot(*offsets) < 40.5).sum(1))
    assert np.array_equal(nearest_of(first, second), np.abs(offsets).sum(0).argmin(1))


def test_matches_agree_if_their_keypoints_turn_and_zoom_explain_them():
    then, change = points(0, 90).T @ [1, 1j], 1.5j
    now = np.where(np.arange(90) < 60, then * change + 7, points(1, 90).T @ [1, 1j])
    pairs = np.array([then.real, then.imag, now.real, now.imag, np.zeros(90), np.full(90, 1.5)], np.float32)
    apart, moved = then - then[:, None], now - now[:, None]
    agree = (abs(apart) > 5.5) & (abs(apart) < 80.5) & (abs(moved - apart * change) < 0.5 * abs(apart * change))
    assert np.array_equal(count_agreeing(pairs, 5.5, 80.5), agree.sum(1)) and agree[:60].sum() > 20 * agree[60:].sum()


def test_the_two_depth_fit_weighs_each_point_by_both_views_noise():
    rng, transform = np.random.default_rng(0), from_motion(np.array([0.3, -0.1, 0.2, 0.05, 0.2, -0.1]))

    def seen(pose, point):
        moved = pose @ [point[0], point[1], 1, point[2]]
        return moved[[0, 1, 3]] / moved[2]

    source = np.r_[rng.uniform((-0.5, -0.5, 0.2), (0.5, 0.5, 0.5), (20, 3)).T, np.full((2, 20), [[1e-3], [0.02]])]
    target, errors, expected = source.copy(), np.empty(20), np.zeros((6, 7))
    target[:3] = np.array([seen(transform, point) for point in source[:3].T]).T + rng.normal(0, 2e-3, (3, 20))
    sums = sum_squares(transform, source, target, 4.0, 1e9, errors)
    for point, measured, error in zip(source[:3].T, target[:3].T, errors):
        at = seen(transform, point)
        by_motion = np.array([(seen(from_motion(1e-7 * axis) @ transform, point) - at) / 1e-7 for axis in np.eye(6)]).T
        by_depth = (seen(transform, point + (0, 0, 1e-7)) - at) / 1e-7 * 0.02
        across = 1e-6 * (1 + (at[2] / point[2]) ** 2)
        weight = np.linalg.inv(np.diag([across, across, 0.02**2]) + np.outer(by_depth, by_depth))
        assert np.isclose(error, (measured - at) @ weight @ (measured - at), rtol=1e-3)
        expected += by_motion.T @ weight @ np.c_[by_motion, measured - at] / (1 + error / 4)
    assert np.allclose(sums[:, RESIDUAL], expected[:, 6], rtol=1e-3, atol=1)
    assert np.allclose(sums[:, :RESIDUAL], expected[:, :6], rtol=1e-3, atol=10)


def test_the_index_votes_for_the_place_that_a_noisy_view_shows():
    rng, index = np.random.default_rng(0), Index()
    places = rng.integers(0, 2**32, (60, 200, 8), np.uint32)
    for descriptors in places:
        index.add(descriptors)
    for place in (0, 31, 59):
        noise = np.packbits(rng.random((200, 256)) < 0.05, 1).view(np.uint32)
        votes = index.votes(places[place] ^ noise, 256, 60)
        assert np.array_equal(index.descriptors_of(place), places[place])
        assert votes.argmax() == place and np.sort(votes)[-2] < votes[place] / 20


def test_copies_of_one_descriptor_neither_hang_the_index_nor_win_votes():
    index, descriptors = Index(), np.random.default_rng(0).integers(0, 2**32, (100, 8), np.uint32)
    for _ in range(40):
        index.add(np.zeros((500, 8), np.uint32))
    index.add(descriptors)
    assert np.flatnonzero(index.votes(np.r_[descriptors, np.zeros((300, 8), np.uint32)], 256, 41)).tolist() == [40]
