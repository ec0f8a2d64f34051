"""Whether a view shows a place. A false loop wrecks a map, so each test here can refuse it.

Matches must move with their neighbours, fit one camera motion, be more than a repeated pattern would give, and
reach over most of what the two views should share. The last tells a room from another with the same poster.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.geometry.verification import verify
from beblid_ros.kernels.layouts import MATCH_DTYPE
from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.places.neighbours import PAIR, count_agreeing, count_near, nearest_of
from beblid_ros.places.overlap import Side, affine, diagonal, overlap
from beblid_ros.places.two_views import fit_relative_pose, have_depths
from beblid_ros.places.view import ANGLE_STEPS, SIZE_STEPS, View

LEAST_MATCHES = 25
_RATIO = 0.9
# The largest distance of a match and of a rival, as shares of the bits, and of a rival as a multiple of the nearest's.
_FAR_SHARE, _RIVAL_SHARE, _RIVAL_RATIO = 0.3, 0.21, 1.5
_LEAST_AGREEING, _LEAST_AGREEING_RIVALS = 2, 4
# Lengths as shares of the image's diagonal. Within these, two keypoints are one corner, and neighbours.
_SAME_CORNER, _NEIGHBOURHOOD = 0.012, 0.15
# A rival leads at least this far from where the matches do, and casts doubt on those within this.
_ELSEWHERE, _DOUBTS = 0.04, 0.06
# RANSAC's limit in pixels, which grows with the image beyond this diagonal.
_INLIER_PIXELS, _USUAL_DIAGONAL = 2.0, 900
# Corners that no rival puts in doubt: how many a loop needs, and which share of all.
_LEAST_DISTINCT, _DISTINCT_SHARE = 20, 0.35
# Rivals put a corner in doubt if they are this share of the matches around it.
_DOUBTING_SHARE = 0.3
_LEAST_CONFIRMED = 0.7
_ZOOMS = np.exp2(np.arange(-255, 256) / SIZE_STEPS).astype(np.float32)
_TURNS = np.exp(2j * np.pi * np.arange(ANGLE_STEPS) / ANGLE_STEPS).astype(np.complex64)


class Recognition(NamedTuple):
    """A place in a view. `matches` are rows of the two frames, and `train_pixels` are where they lie in the place.

    `relative` is the view in the place, with depths. `likeness` is about 1 for the very same view.
    """

    place: int
    train_stamp_ns: int
    matches: np.ndarray
    train_pixels: np.ndarray
    relative: RelativePose | None
    likeness: float


class _Pairs(NamedTuple):
    """Matches as rows of the place and of the view, and as pixels with a row of u and a row of v."""

    place_rows: np.ndarray
    rows: np.ndarray
    then: np.ndarray
    now: np.ndarray

    def take(self, chosen: np.ndarray) -> _Pairs:
        return _Pairs(*(part.compress(chosen, -1) for part in self))


class Comparison:
    """Matches a view with a place, which is cheap. Its length counts the matches, and `recognition` tests them."""

    def __init__(self, view: View, place: View, number: int) -> None:
        self._view, self._place, self._number = view, place, number
        self._pixels, self._place_pixels = view.pixels(), place.pixels()
        self._diagonal = diagonal(self._place_pixels)
        self._nearest, self._second, reverse = hamming.search(place.descriptors, view.descriptors, 0)
        matches = hamming.accept(self._nearest, self._second, reverse, _RATIO, True, _FAR_SHARE * place.model.bits)
        pairs = self._pairs_of(matches["query"], matches["train"])
        self._pairs = pairs.take(self._agreeing(pairs) >= _LEAST_AGREEING)

    def __len__(self) -> int:
        return len(self._pairs.rows)

    def _pairs_of(self, place_rows: np.ndarray, rows: np.ndarray) -> _Pairs:
        return _Pairs(place_rows, rows, self._place_pixels.take(place_rows, 1), self._pixels.take(rows, 1))

    def _agreeing(self, pairs: _Pairs) -> np.ndarray:
        then, now = self._place.features.take(pairs.place_rows), self._view.features.take(pairs.rows)
        zoom = _ZOOMS[now["size"].astype(np.intp) - then["size"] + len(_ZOOMS) // 2]
        change = zoom * _TURNS[now["angle"] - then["angle"]]
        rows = np.empty((len(PAIR), len(now)), np.float32)
        (rows[PAIR.x], rows[PAIR.y]), (rows[PAIR.to_x], rows[PAIR.to_y]) = pairs.then, pairs.now
        rows[PAIR.real], rows[PAIR.imaginary] = change.real, change.imag
        return count_agreeing(rows, _SAME_CORNER * self._diagonal, _NEIGHBOURHOOD * self._diagonal)

    def recognition(self) -> Recognition | None:
        view, place, pairs, relative = self._view, self._place, self._pairs, None
        if len(pairs.rows) >= LEAST_MATCHES:
            limit = _INLIER_PIXELS * max(self._diagonal / _USUAL_DIAGONAL, 1.0)
            pairs = pairs.take(verify(place.undistorted(pairs.place_rows), view.undistorted(pairs.rows), limit))
        if len(pairs.rows) >= LEAST_MATCHES and have_depths(view, pairs.rows, place, pairs.place_rows):
            if not (fit := fit_relative_pose(view, pairs.rows, place, pairs.place_rows)):
                return None
            relative, pairs = fit[0], pairs.take(fit[1])
        if len(pairs.rows) < LEAST_MATCHES:
            return None
        then, now = Side(place, self._place_pixels, pairs.then), Side(view, self._pixels, pairs.now)
        of_view = overlap(now, then, relative and relative.pose)
        of_place = overlap(then, now, relative and inverse(relative.pose))
        if of_place.confirmed + of_view.confirmed <= _LEAST_CONFIRMED * (of_place.shared + of_view.shared):
            return None
        if not self._is_distinct(pairs):
            return None
        likeness = min(of_view.confirmed, 2 * len(pairs.rows) / len(place.features))
        return self._as_recognition(pairs, relative, likeness)

    def _is_distinct(self, pairs: _Pairs) -> bool:
        """Say whether enough corners lie where no second set of matches, as of a repeated pattern, agrees too."""
        keys = np.array([self._nearest, self._second])
        distances = keys >> hamming.INDEX_BITS
        good = distances <= np.minimum(distances[0] * _RIVAL_RATIO + 4, _RIVAL_SHARE * self._place.model.bits)
        rivals = self._pairs_of(good.nonzero()[1], keys[good] & (hamming.MAX_ROWS - 1))
        # The nearest match says where a rival should lead, the less surely the farther it is.
        beside = nearest_of(rivals.then, pairs.then)
        away = rivals.then - pairs.then[:, beside]
        miss = rivals.now - pairs.now[:, beside] - affine(pairs.then, pairs.now)[:, :2] @ away
        rivals = rivals.take(np.hypot(*miss) > _ELSEWHERE * self._diagonal + np.hypot(*away) / 2)
        rivals = rivals.take(self._agreeing(rivals) >= _LEAST_AGREEING_RIVALS)
        doubts, support = (count_near(pairs.then, other.then, _DOUBTS * self._diagonal) for other in (rivals, pairs))
        corners = 1 / count_near(pairs.then, pairs.then, _SAME_CORNER * self._diagonal / 2)
        distinct = corners[doubts < _DOUBTING_SHARE * support].sum()
        return bool(distinct >= max(_LEAST_DISTINCT, _DISTINCT_SHARE * corners.sum()))

    def _as_recognition(self, pairs: _Pairs, relative: RelativePose | None, likeness: float) -> Recognition:
        matches = np.empty(len(pairs.rows), MATCH_DTYPE)
        matches["query"] = self._view.features["row"][pairs.rows]
        matches["train"] = self._place.features["row"][pairs.place_rows]
        matches["distance"] = self._nearest[pairs.place_rows] >> hamming.INDEX_BITS
        order = np.argsort(matches["query"])
        return Recognition(self._number, self._place.stamp_ns, matches[order], pairs.then.T[order], relative, likeness)
