"""Each kernel of place recognition against plain NumPy."""

import numpy as np

from beblid_ros.kernels.places.neighbours import count_agreeing, count_near, nearest_of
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
