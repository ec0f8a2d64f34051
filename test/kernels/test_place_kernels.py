"""Each kernel of place recognition against plain NumPy."""

import numpy as np

from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.places.growth import SPOT, match_expected, sample_pose
from beblid_ros.kernels.places.neighbours import count_agreeing, count_near, nearest_of
from beblid_ros.kernels.places.projection import IMAGED, are_visible, imaged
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


def test_the_index_votes_for_the_place_that_a_noisy_view_shows():
    rng, index = np.random.default_rng(0), Index()
    places = rng.integers(0, 2**32, (60, 190, 8), np.uint32)
    for place, descriptors in enumerate(places):
        index.put(place, descriptors)
    for place in (0, 31, 59):
        noise = np.packbits(rng.random((190, 256)) < 0.05, 1).view(np.uint32)
        votes = index.votes(places[place] ^ noise, 256, np.zeros(60, bool))
        assert np.array_equal(index.descriptors_of(place), places[place])
        assert votes.argmax() == place and np.sort(votes)[-2] < votes[place] / 20


def test_copies_of_one_descriptor_neither_hang_the_index_nor_win_votes():
    index, descriptors = Index(), np.random.default_rng(0).integers(0, 2**32, (100, 8), np.uint32)
    for place in range(40):
        index.put(place, np.zeros((190, 8), np.uint32))
    index.put(40, descriptors)
    votes = index.votes(np.r_[descriptors, np.zeros((300, 8), np.uint32)], 256, np.zeros(41, bool))
    assert np.flatnonzero(votes).tolist() == [40]


def test_a_place_that_is_replaced_leaves_the_index():
    rng, index, old = np.random.default_rng(0), Index(), np.zeros(30, bool)
    before, after = rng.integers(0, 2**32, (2, 30, 190, 8), np.uint32)
    for places in (before, after):
        for place, descriptors in enumerate(places):
            index.put(place, descriptors)
    assert not any(index.votes(descriptors, 256, old).any() for descriptors in before)
    assert [index.votes(descriptors, 256, old).argmax() for descriptors in after] == list(range(30))


def test_an_expected_feature_is_matched_only_within_its_radius_size_and_angle():
    rng, found = np.random.default_rng(0), np.zeros((len(SPOT), 64), np.float32)
    found[:2], descriptors = np.mgrid[:8, :8].reshape(2, 64) * 20, rng.integers(0, 2**32, (64, 8), np.uint32)
    expected = found.copy()
    expected[SPOT.radius], expected[SPOT.x] = 30, found[SPOT.x] + 15
    expected[SPOT.x, 0], expected[SPOT.octave, 1], expected[SPOT.angle, 2], expected[SPOT.angle, 3] = 31, 1, 0.2, 0.95
    rows, distances = match_expected(expected, descriptors ^ np.uint32(1), found, descriptors, 60)
    assert rows.tolist() == [-1, -1, -1, *range(3, 64)] and set(distances[3:].tolist()) == {8}


def test_a_pose_is_sampled_from_matches_of_which_two_in_three_are_wrong():
    rng, pose = np.random.default_rng(0), from_motion(np.array([0.5, -0.2, 1.0, 0.1, 0.6, -0.2]))[:3]
    landmarks = rng.uniform((-2, -2, 3), (2, 2, 6), (60, 3)).T
    moved, right = pose[:, :3] @ landmarks + pose[:, 3:], np.arange(60) % 3 == 0
    moved[:, ~right] = np.roll(moved[:, ~right], 1, 1)
    ranges = np.linalg.norm(moved, axis=0)
    sights = np.vstack([landmarks, moved / ranges, ranges * rng.uniform(0.9, 1.1, 60), np.full(60, 0.005**2)])
    agree = sample_pose(np.ascontiguousarray(sights, np.float32), found := np.eye(3, 4, dtype=np.float32))
    assert np.array_equal(agree, right) and np.allclose(found, pose, atol=1e-3)


def test_points_are_imaged_and_flagged_unless_outside_hidden_or_much_nearer():
    rng, pose = np.random.default_rng(0), from_motion(np.array([0.5, 0, -1.0, 0, 0.3, 0]))
    points, others = rng.uniform([[-1], [-1], [1], [0.1]], [[1], [1], [1], [0.8]], (2, 4, 200)).astype(np.float32)
    seen, own, moved = imaged(points, pose, 300.0), imaged(others, np.eye(4), 300.0), pose[:3] @ points
    rays, ranges = moved / np.linalg.norm(moved, axis=0), np.linalg.norm(moved, axis=0)
    zooms, pixels = np.linalg.norm(points[:3], axis=0) / ranges, 600 * rays[:2] / (1 + rays[2])
    assert np.allclose(seen, [*rays, *pixels, zooms, points[3] / ranges], rtol=1e-3, atol=1e-4)
    flat, ranged = own[IMAGED.u : IMAGED.zoom], rng.random(200) < 0.5
    beside = nearest_of(seen[IMAGED.u : IMAGED.zoom], flat)
    hidden = ranged[beside] & (own[IMAGED.nearness, beside] > 1.3 * seen[IMAGED.nearness])
    inside = ((flat.min(1) <= pixels.T) & (flat.max(1) >= pixels.T)).all(1) & (rays[2] > 0)
    assert np.array_equal(are_visible(seen, own, ranged), inside & ~hidden & (zooms < 2.5) & (zooms > 0.4))
