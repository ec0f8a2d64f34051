import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import Matcher
from beblid_ros.features.matcher import as_words
from beblid_ros.kernels.matching import hamming, windows
from support import twins

seeds = st.integers(0, 2**32 - 1)


def descriptors(rng, count, length):
    """Few kinds of byte, so that distances tie often, and the extremes."""
    rows = rng.choice(np.uint8([0, 255, rng.integers(256), rng.integers(256)]), (count, length))
    rows[::5], rows[1::7] = 0, 255
    return rows


@given(
    seeds,
    st.integers(1, 50),
    st.integers(1, 300),
    st.sampled_from([1, 7, 32, 61, 64, 96, 256]),
    st.sampled_from([0.7, 1]),
    st.booleans(),
    st.sampled_from([0, 200]),
)
def test_full_search_equals_its_twin_ties_included(seed, queries, trains, length, ratio, cross_check, limit):
    rng = np.random.default_rng(seed)
    first, second = descriptors(rng, queries, length), descriptors(rng, trains, length)
    expected = twins.accepted(twins.hamming(first, second), ratio, cross_check, limit)
    assert Matcher(ratio, cross_check, limit).match(first, second).tolist() == expected


@given(seeds, st.sampled_from([32, 64]))
def test_distances_of_arbitrary_bits(seed, length):
    first, second = np.random.default_rng(seed).integers(0, 256, (2, 40, length), np.uint8)
    nearest, runner_up, _ = hamming.search(as_words(first), as_words(second), 0)
    assert np.array_equal(np.c_[nearest, runner_up] >> hamming.INDEX_BITS, np.sort(twins.hamming(first, second))[:, :2])


@given(seeds, st.integers(0, 40), st.integers(0, 200))
def test_window_search_equals_its_twin(seed, queries, trains):
    rng = np.random.default_rng(seed)
    first, second = rng.integers(0, 256, (queries, 32), np.uint8), rng.integers(0, 256, (trains, 32), np.uint8)
    locations = rng.integers((0, 0, 0, 0), (60, 40, 4, 360), (trains, 4)).astype(np.float32)
    locations[::9, rng.integers(4)] = np.nan
    corners = np.sort(rng.integers(-20, 80, (queries, 2, 2))).reshape(queries, 4)
    boxes = np.c_[corners, rng.integers(0, 4, queries), rng.choice([-1, 5, 180, 350], queries)].astype(np.float32)
    boxes[::11, 0] = np.nan
    keys = windows.search(as_words(first), boxes, as_words(second), locations)

    (x, y, octave, angle), (left, right, top, bottom, wanted_octave, wanted_angle) = locations.T, boxes.T[:, :, None]
    fits = (left <= x) & (x <= right) & (top <= y) & (y <= bottom) & (np.abs(octave - wanted_octave) <= 1.6)
    fits &= np.abs((angle - wanted_angle + 180) % 360 - 180) <= np.where(wanted_angle < 0, 180, 40)
    shifted = twins.hamming(first, second).astype(np.int64) << hamming.INDEX_BITS
    forward = np.where(fits, shifted + np.arange(trains), hamming.NO_KEY)
    assert np.array_equal(keys[0], forward.min(1, initial=hamming.NO_KEY))
    assert np.array_equal(
        keys[2], np.where(fits, shifted + np.arange(queries)[:, None], hamming.NO_KEY).min(0, initial=hamming.NO_KEY)
    )
    for row, rival in zip(forward, keys[1]):
        apart = np.abs(locations[:, :2] - locations[row.argmin(), :2]).max(1) > 3 if trains else []
        assert rival == row[apart].min(initial=hamming.NO_KEY)


def test_seeds_put_every_window_around_the_true_location():
    rng = np.random.default_rng(0)
    locations = rng.uniform((0, 0, 0, 0), (640, 480, 3, 360), (500, 4)).astype(np.float32)
    moved = (locations[:, 0] + 1j * locations[:, 1]) * 1.1 * np.exp(0.3j) + (40 - 25j)
    before = np.c_[moved.real, moved.imag, locations[:, 2:]].astype(np.float32)
    nearest = np.arange(0, 500, 5, dtype=np.uint32)
    nearest[::4] = rng.integers(500, size=25)
    boxes, agreeing = windows.predict(locations, before, nearest, np.full(100, 99 << 20, np.uint32), 5, 30.0, 4.0)
    assert agreeing >= 75 and np.abs(boxes[:, :2].mean(1) - before[:, 0]).mean() < 2
    assert ((boxes[:, [0, 2]] < before[:, :2]) & (before[:, :2] < boxes[:, [1, 3]])).all()
    assert np.allclose((boxes[:, 5] - locations[:, 3]) % 360, np.degrees(0.3), atol=0.1)
