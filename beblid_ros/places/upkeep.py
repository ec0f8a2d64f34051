"""Which views become places, and which places go. A map should grow with the ground covered, and not with time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.belief import SURE_VARIANCE, Belief, Constraint
from beblid_ros.places.comparison import LEAST_SUPPORT, Recognition, Verdict
from beblid_ros.places.contents import PlaceMap
from beblid_ros.places.corners import Corners
from beblid_ros.places.search import Search

# A view adds nothing to a place that covers this share of it, and of whose features it has this share.
_COVERED, _ALIKE = 0.7, 0.45
# Nor does it if its matches have moved by less than this share of the diagonal. But then the place has changed, if
# less than this share of it is confirmed or less than this share of its features is found.
_SAME_VIEWPOINT, _UNCHANGED, _STILL_ALIKE = 0.03, 0.85, 0.25
# In radians, as of `viewpoint_distances`: a place this near should be recognised, and one this near is on the spot.
_NEAR, _ON_THE_SPOT = 0.25, 0.08
# One spot may have this many looks, such as by day and by lamplight.
_MOST_LOOKS = 2
# A view replaces no place that has more than this many times its contrast.
_SHARPER = 1.5
# This far from the last recognition, in metres, a place must be missed on two visits. The robot may be elsewhere.
_CONFIRMED_METRES = 20.0
# Each renewal passes on a small error of the pose. So a place waits twice as long for each, up to this.
_LONGEST_WAIT_S = 86400.0
_USUAL_INVERSE_DEPTH = 1 / 3


def viewpoint_distances(poses: np.ndarray, others: np.ndarray, inverse_depth: float = 0.0) -> np.ndarray:
    """Return about how far the scene moves between cameras, in radians: their turn and their parallax."""
    apart, turned = (np.linalg.norm(poses[..., :3, axis] - others[..., :3, axis], axis=-1) for axis in (3, 2))
    return apart * (inverse_depth or _USUAL_INVERSE_DEPTH) + turned


class Plan(NamedTuple):
    """Keep the view. If it `replaces` a place, that has the camera in it, or only its number without depths."""

    replaces: Constraint | int | None = None


class Upkeep:
    def __init__(self, content: PlaceMap, belief: Belief) -> None:
        self._places, self._graph, self._belief = content.places, content.graph, belief
        # By place: the stamps of its last visit and its first miss since, and its renewals.
        self._visited, self._missed, self._renewals = dict[int, int](), dict[int, int](), dict[int, int]()

    def nearest(self, here: Constraint | None, view: Corners, reach: float, most: int) -> dict[int, float]:
        """Return the places that see about what the camera does, nearest first, with their distances."""
        if here is None:
            return {}
        components = self._graph.components
        distances = viewpoint_distances(self._graph.poses, self._belief.pose_of(here), view.usual_inverse_depth)
        near = [
            place for place in np.flatnonzero(distances < reach).tolist() if components[place] == components[here.place]
        ]
        return {place: distances[place] for place in sorted(near, key=distances.item)[:most]}

    def note_visits(self, loops: list[Recognition], stamp_ns: int, min_age_s: float) -> None:
        for seen in loops:
            if seen.place not in self._visited or abs(stamp_ns - self._visited[seen.place]) > min_age_s * 1e9:
                self._places.visits[seen.place] += 1
            self._visited[seen.place], self._places.last_used[seen.place] = stamp_ns, self._places.taken
            self._missed.pop(seen.place, None)

    def plan(self, view: Corners, found: list[Recognition], search: Search, min_age_s: float) -> Plan | None:
        """Decide by the recognitions that were believed."""
        sure = [seen for seen in found if seen.verdict != Verdict.PARTIAL]
        if any(_shows_the_same(seen) for seen in sure):
            return None
        if on_the_spot := [seen for seen in sure if seen.shift < _SAME_VIEWPOINT]:
            changed = [seen for seen in on_the_spot if self._may_replace(view, seen.place, min_age_s)]
            # The origin's place is never replaced, so its new look stands beside it.
            if not changed or any(not _has_changed(seen) for seen in on_the_spot):
                return None
            if seen := next((seen for seen in changed if not self._holds_origin(seen.place)), None):
                return Plan(Constraint(seen.place, seen.relative, True) if seen.relative else seen.place)
            return Plan() if len(on_the_spot) == 1 else None
        # A few lights in the dark stay where they are, while the noise around them changes.
        if view.view.is_faint and any(c.still_seeds >= LEAST_SUPPORT for c in search.comparisons.values()):
            return None
        return self._plan_by_pose(view, search, min_age_s)

    def _plan_by_pose(self, view: Corners, search: Search, min_age_s: float) -> Plan | None:
        """A place has changed if the camera is where it was taken, and does not recognise it."""
        anchor, stamp_ns = self._belief.anchor, view.view.stamp_ns
        if anchor is None:
            return Plan()
        near, looks = self.nearest(anchor, view, _NEAR, 2 * _MOST_LOOKS), 0
        for place, distance in near.items():
            route = self._graph.route(place, anchor.place)
            assert route is not None
            camera: RelativePose = route.relative.then(anchor.relative)
            if camera.variance > SURE_VARIANCE or place in search.refused:
                continue
            looks += distance < _ON_THE_SPOT
            if place in search.missed and not search.refused and not self._holds_origin(place):
                missed_before = abs(stamp_ns - self._missed.setdefault(place, stamp_ns)) > min_age_s * 1e9
                is_gone = missed_before or self._belief.unconfirmed < _CONFIRMED_METRES
                if is_gone and self._may_replace(view, place, min_age_s):
                    return Plan(Constraint(place, camera, True))
        return Plan() if looks < _MOST_LOOKS else None

    def _holds_origin(self, place: int) -> bool:
        return place == self._graph.home and bool(self._graph.neighbours(place))

    def _may_replace(self, view: Corners, place: int, min_age_s: float) -> bool:
        head = self._places.heads[place]
        wait_s = min(max(min_age_s, 1.0) * 2.0 ** min(self._renewals.get(place, 0), 20), _LONGEST_WAIT_S)
        is_as_good = not view.view.is_faint and head.contrast <= _SHARPER * view.view.contrast
        return is_as_good and abs(view.view.stamp_ns - head.stamp_ns) >= max(wait_s, min_age_s) * 1e9

    def note_replaced(self, place: int, is_renewal: bool) -> None:
        self._renewals[place] = self._renewals.get(place, 0) + 1 if is_renewal else 0
        self._visited.pop(place, None)
        self._missed.pop(place, None)

    def least_useful(self, needed: set[int]) -> int | None:
        """A place is useful if no neighbour sees the same, and if the robot comes back to it, often and lately."""
        places, graph, table = self._places, self._graph, self._graph.table
        uniqueness = np.ones(len(places))
        distances = viewpoint_distances(graph.poses[table["source"]], graph.poses[table["target"]])
        for end in ("source", "target"):
            np.minimum.at(uniqueness, table[end], distances + _ON_THE_SPOT)
        turnovers = (places.taken - np.array(places.last_used)) / len(places)
        usefulness = uniqueness * np.log2(2 + np.array(places.visits)) * np.exp2(-turnovers)
        usefulness[[*needed, *filter(self._holds_origin, [graph.home])]] = np.inf
        return int(usefulness.argmin()) if usefulness.min() < np.inf else None


def _has_changed(seen: Recognition) -> bool:
    return seen.overlap.confirmed < _UNCHANGED or seen.likeness < _STILL_ALIKE


def _shows_the_same(seen: Recognition) -> bool:
    is_alike = seen.overlap.covered >= _COVERED and seen.likeness >= _ALIKE
    return is_alike and not (seen.shift < _SAME_VIEWPOINT and _has_changed(seen))
