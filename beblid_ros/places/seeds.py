"""The first matches of a view with a place, by descriptors alone, and whether a repeated pattern gave them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.places.neighbours import PAIR, count_agreeing, count_near, nearest_of
from beblid_ros.places.corners import Corners
from beblid_ros.places.overlap import affine
from beblid_ros.places.view import ANGLE_STEPS, SIZE_STEPS

_RATIO = 0.9
# The largest distance of a match and of a rival, as shares of the bits, and of a rival as a multiple of the nearest's.
_FAR_SHARE, _RIVAL_SHARE, _RIVAL_RATIO = 0.3, 0.21, 1.5
_LEAST_AGREEING, _LEAST_AGREEING_RIVALS = 2, 4
# Lengths as shares of the image's diagonal. Within these, two keypoints are one corner, and neighbours.
_SAME_CORNER, _NEIGHBOURHOOD = 0.012, 0.15
# A rival leads at least this far from where the matches do, and casts doubt on those within this.
_ELSEWHERE, _DOUBTS = 0.04, 0.06
# Rivals put a corner in doubt if they are this share of the matches around it. This share must be in no doubt.
_DOUBTING_SHARE, _DISTINCT_SHARE = 0.3, 0.35
_STILL_PIXELS = 2.0
_ZOOMS = np.exp2(np.arange(-255, 256) / SIZE_STEPS).astype(np.float32)
_TURNS = np.exp(2j * np.pi * np.arange(ANGLE_STEPS) / ANGLE_STEPS).astype(np.complex64)


class Pairs(NamedTuple):
    """Matches as rows of the place and of the view, with their Hamming distances."""

    place_rows: np.ndarray
    rows: np.ndarray
    distances: np.ndarray

    def take(self, chosen: np.ndarray) -> Pairs:
        return Pairs(self.place_rows[chosen], self.rows[chosen], self.distances[chosen])

    def swapped(self) -> Pairs:
        return Pairs(self.rows, self.place_rows, self.distances)

    @property
    def size(self) -> int:
        return len(self.rows)


class Seeds:
    """`pairs` has the likeliest first, and the first `agreeing` of them move as their neighbours do."""

    def __init__(self, view: Corners, place: Corners) -> None:
        self.view, self.place = view, place
        self._nearest, self._second, reverse = hamming.search(place.view.descriptors, view.view.descriptors, 0)
        matches = hamming.accept(self._nearest, self._second, reverse, _RATIO, True, _FAR_SHARE * view.view.model.bits)
        pairs = Pairs(matches["query"].astype(np.intp), matches["train"].astype(np.intp), matches["distance"])
        agreeing = self._agreeing(pairs)
        ratios = pairs.distances / (self._second[pairs.place_rows] >> hamming.INDEX_BITS)
        self.pairs = pairs.take(np.argsort(ratios - np.minimum(agreeing, 2 * _LEAST_AGREEING)))
        self.agreeing = int(np.count_nonzero(agreeing >= _LEAST_AGREEING))

    def pixels(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return where matches lie in the place and in the view."""
        return self.place.pixels.take(pairs.place_rows, 1), self.view.pixels.take(pairs.rows, 1)

    def changes(self, pairs: Pairs) -> np.ndarray:
        """Return each keypoint's zoom and turn, as a complex number."""
        then, now = self.place.view.features, self.view.view.features
        zooms = now["size"][pairs.rows].astype(np.intp) - then["size"][pairs.place_rows] + len(_ZOOMS) // 2
        return _ZOOMS[zooms] * _TURNS[now["angle"][pairs.rows] - then["angle"][pairs.place_rows]]

    def are_still(self, pairs: Pairs) -> np.ndarray:
        """Flag the matches that lie where they lay, as the robot's own body does from any place."""
        return np.hypot(*np.subtract(*self.pixels(pairs))) < _STILL_PIXELS * self.place.pixel

    def _agreeing(self, pairs: Pairs) -> np.ndarray:
        rows, change, diagonal = np.empty((len(PAIR), pairs.size), np.float32), self.changes(pairs), self.place.diagonal
        rows[PAIR.x : PAIR.to_x], rows[PAIR.to_x : PAIR.real] = self.pixels(pairs)
        rows[PAIR.real], rows[PAIR.imaginary] = change.real, change.imag
        return count_agreeing(rows, _SAME_CORNER * diagonal, _NEIGHBOURHOOD * diagonal)

    def distinct_corners(self, pairs: Pairs) -> float:
        """Count the verified corners where no second set of matches agrees too. If those are a small part, none."""
        keys, diagonal, (then, now) = np.array([self._nearest, self._second]), self.place.diagonal, self.pixels(pairs)
        distances = keys >> hamming.INDEX_BITS
        good = distances <= np.minimum(distances[0] * _RIVAL_RATIO + 4, _RIVAL_SHARE * self.view.view.model.bits)
        rivals = Pairs(good.nonzero()[1], keys[good] & (hamming.MAX_ROWS - 1), distances[good])
        # The nearest match says where a rival should lead, the less surely the farther it is.
        starts, ends = self.pixels(rivals)
        beside = nearest_of(starts, then)
        away = starts - then.take(beside, 1)
        miss = ends - now.take(beside, 1) - affine(then, now)[:, :2] @ away
        rivals = rivals.take(np.hypot(*miss) > _ELSEWHERE * diagonal + np.hypot(*away) / 2)
        starts = self.pixels(rivals.take(self._agreeing(rivals) >= _LEAST_AGREEING_RIVALS))[0]
        doubts, support = (count_near(then, other, _DOUBTS * diagonal) for other in (starts, then))
        corners = 1 / count_near(then, then, _SAME_CORNER * diagonal / 2)
        distinct = float(corners[doubts < _DOUBTING_SHARE * support].sum())
        return distinct if distinct >= _DISTINCT_SHARE * corners.sum() else 0.0
