"""Whether a view shows a place. A false loop bends a map, so each test here can refuse it.

Matches must fit one camera motion, be more than a repeated pattern would give, and reach over most of what the two
views should share.
"""

from __future__ import annotations

import enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.kernels.layouts import MATCH_DTYPE
from beblid_ros.places.corners import Corners
from beblid_ros.places.flat_views import grow_in_image
from beblid_ros.places.overlap import Overlap
from beblid_ros.places.seeds import Pairs, Seeds
from beblid_ros.places.two_views import Guess, Member, guess_pose, locate

# The seeds that make a guess worth growing.
LEAST_SUPPORT = 6
# The matches that a place itself must have, and the distinct corners of a weak recognition, of a sure one, and of a
# sure one that no metric pose has tested.
_LEAST_OWN, _WEAK_CORNERS, _SURE_CORNERS, _FLAT_CORNERS = 8, 12, 16, 20
# A pose's largest deviation: in radians, and in metres or as a share of the scene's distance.
_MOST_RADIANS, _MOST_METRES, _MOST_SHARE = 0.06, 0.2, 0.01
# A deviation from few corners is itself unsure. So a sure pose at that limit needs this many, and a finer one fewer.
_AMPLE_CORNERS = 32
# The share that must be confirmed, by the number of matches. Few leave holes by chance, and many should leave none.
_MATCHES, _LEAST_CONFIRMED = (40, 100), (0.66, 0.8)


class Verdict(enum.IntEnum):
    """What a recognition needs before it counts."""

    # A few far corners in one spot leave the pose open, however well they match. It never counts.
    VAGUE = 0
    # Part of the view differs. It may be a changed place or a look-alike, so it counts only where it is expected.
    PARTIAL = 1
    # Its matches are few. It counts where it is expected, or if the last search agrees.
    WEAK = 2
    SURE = 3


class Recognition(NamedTuple):
    """A place in a view. `matches` are rows of the two frames, and `train_pixels` are where they lie in the place.

    `relative` is the view in the place, with depths. `likeness` is the share of the place's features that were found,
    and `shift` the share of the image's diagonal by which the usual match has moved.
    """

    place: int
    train_stamp_ns: int
    matches: np.ndarray
    train_pixels: np.ndarray
    relative: RelativePose | None
    verdict: Verdict
    overlap: Overlap
    likeness: float
    shift: float


class Comparison:
    """Making one matches descriptors, which is cheap. `recognition` does the rest."""

    def __init__(self, view: Corners, place: Corners, number: int) -> None:
        self.view, self.place, self.number, self.seeds = view, place, number, Seeds(view, place)
        self.is_metric = bool(view.view.focal and place.view.focal) and (place.has_depths or view.has_depths)

    @cached_property
    def moving_seeds(self) -> Pairs:
        pairs = self.seeds.pairs
        return pairs.take(~self.seeds.are_still(pairs))

    @property
    def still_seeds(self) -> int:
        return self.seeds.pairs.size - self.moving_seeds.size

    @cached_property
    def guesses(self) -> list[Guess]:
        """The robot's own body says that the camera has not moved, so what does move is asked first."""
        if not self.is_metric:
            return []
        guesses = [self._guess(self.moving_seeds)]
        if self.still_seeds >= LEAST_SUPPORT:
            guesses.append(Guess(np.eye(4), self.still_seeds))
        return [guess for guess in guesses if guess.support >= LEAST_SUPPORT]

    def _guess(self, pairs: Pairs) -> Guess:
        if self.place.has_depths:
            return guess_pose(self.view, [Member(self.place, np.eye(4))], [pairs])
        pose, support = guess_pose(self.place, [Member(self.view, np.eye(4))], [pairs.swapped()])
        return Guess(inverse(pose), support)

    def recognition(self, pose: np.ndarray, others: list[Member]) -> Recognition | None:
        """Grow a guess, with other places around this one, and judge what that finds."""
        if self.place.has_depths:
            found = locate(self.view, [Member(self.place, np.eye(4)), *others], pose)
        elif found := locate(self.place, [Member(self.view, np.eye(4))], inverse(pose)):
            found = found._replace(relative=found.relative.inverse(), pairs=[found.pairs[0].swapped()])
        return found and self._judged(found.pairs[0], found.matched, found.overlap, found.relative)

    @cached_property
    def alone(self) -> Recognition | None:
        """What the first guess gives, without neighbours or expectations."""
        if not self.is_metric:
            found = grow_in_image(self.seeds)
            return found and self._judged(found[0], found[0].size, found[1], None)
        return self.recognition(self.guesses[0].pose, []) if self.guesses else None

    def _roughness(self, relative: RelativePose | None) -> float:
        """Return a pose's deviation over the largest that it may have."""
        if relative is None:
            return 0.0
        metres, radians = np.sqrt(relative.covariance.diagonal().reshape(2, 3).sum(1)).tolist()
        near = (self.place if self.place.has_depths else self.view).usual_inverse_depth
        return max(radians / _MOST_RADIANS, metres * min(1 / _MOST_METRES, near / _MOST_SHARE))

    def _judged(
        self, pairs: Pairs, matched: int, overlap: Overlap, relative: RelativePose | None
    ) -> Recognition | None:
        if pairs.size < _LEAST_OWN:
            return None
        corners = self.seeds.distinct_corners(pairs) * matched / pairs.size
        then, now = self.seeds.pixels(pairs)
        shift = float(np.sort(np.hypot(*(now - then)))[pairs.size // 2]) / self.place.diagonal
        if corners < _WEAK_CORNERS:
            return None
        roughness, least = self._roughness(relative), _SURE_CORNERS if relative else _FLAT_CORNERS
        verdict = Verdict.SURE if corners >= max(least, roughness * _AMPLE_CORNERS) else Verdict.WEAK
        verdict = verdict if overlap.confirmed > np.interp(matched, _MATCHES, _LEAST_CONFIRMED) else Verdict.PARTIAL
        verdict = verdict if roughness < 1 else Verdict.VAGUE
        matches = np.empty(pairs.size, MATCH_DTYPE)
        matches["query"], matches["distance"] = self.view.view.features["row"][pairs.rows], pairs.distances
        matches["train"] = self.place.view.features["row"][pairs.place_rows]
        order, stamp_ns = np.argsort(matches["query"]), self.place.view.stamp_ns
        likeness = pairs.size / len(self.place)
        return Recognition(
            self.number, stamp_ns, matches[order], then.T[order], relative, verdict, overlap, likeness, shift
        )
