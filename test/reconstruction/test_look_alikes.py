"""A facade with a porch, seen from along the street, where every mistake of one window lies on its epipolar line."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from beblid_ros.kernels.tracking.distant import LINK_DTYPE
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.reconstruction.three_views import drop_misplaced
from beblid_ros.reconstruction.tracks import drop_contradictions
from beblid_ros.reconstruction.two_views import PairMatches, on_epipolar_lines

# The first points are on a window, and the next ones on its twin.
COUNT, WINDOW = 400, 20


def street(places):
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(-3, 3, (COUNT, 2)), np.where(np.arange(COUNT) > 300, rng.uniform(6, 8, COUNT), 10)]
    points[:WINDOW, :2] = rng.uniform(-0.3, 0.3, (WINDOW, 2)) + (-1, 4)
    points[WINDOW : 2 * WINDOW] = points[:WINDOW] + (2, 0, 0)
    photos = []
    for place in places:
        keypoints = np.zeros(COUNT, [("x", "f4"), ("y", "f4")])
        pixels = 500 * (points[:, :2] - (place, 0)) / points[:, 2:] + (400, 300) + rng.normal(0, 0.05, (COUNT, 2))
        keypoints["x"], keypoints["y"] = pixels.T
        photos.append(Photo("", Path(), (800, 600), (800, 600), keypoints, np.empty(0)))
    return photos


def pair(photos, first, second, rows, partners):
    matches, links = np.zeros(len(rows), [("query", int), ("train", int)]), np.zeros(len(rows), LINK_DTYPE)
    matches["query"], matches["train"] = rows, partners
    for axis in "xy":
        links[f"first_{axis}"], links[axis] = (
            photos[first].keypoints[axis][rows],
            photos[second].keypoints[axis][partners],
        )
    return PairMatches(first, second, matches, links)


def test_a_third_view_tells_one_window_from_the_next_though_it_sees_only_half_of_one():
    photos, rows = street([0, 0.5, 2]), np.r_[:WINDOW, 2 * WINDOW : COUNT : 2]
    near = pair(photos, 0, 1, *[np.r_[: WINDOW // 2, 2 * WINDOW : COUNT]] * 2)
    far = pair(photos, 0, 2, rows, rows + WINDOW * (rows < WINDOW))
    assert on_epipolar_lines(far.links)[:WINDOW].all()
    drop_misplaced(photos, [near, far])
    assert far.matches["query"].tolist() == rows[WINDOW:].tolist() and len(near.matches) == COUNT - 30


@pytest.mark.parametrize("step", [0, 0.01, 0.1, 0.5])
def test_right_matches_stay_however_little_parallax_the_third_view_has(step):
    photos, rows = street([0, step, 2]), np.arange(COUNT)
    pairs = [pair(photos, first, second, rows, rows) for first, second in itertools.combinations(range(3), 2)]
    drop_misplaced(photos, pairs)
    assert [len(one.matches) for one in pairs] == [COUNT] * 3


def test_a_track_never_holds_two_places_of_one_photograph():
    photos, rows, fewer = street([0, 1, 2]), np.arange(COUNT), np.r_[:WINDOW, 2 * WINDOW : COUNT]
    pairs = [pair(photos, n, n + 1, rows, rows) for n in (0, 1)]
    pairs.append(pair(photos, 0, 2, fewer, fewer + WINDOW * (fewer < WINDOW)))
    drop_contradictions(photos, pairs)
    assert [len(one.matches) for one in pairs] == [COUNT, COUNT, COUNT - 2 * WINDOW]
