"""Builds the map from views and odometry, and says where in it the camera is.

The camera is always known relative to one place, its anchor. A view is constrained by the odometry from the anchor, and
by the places that it shows. If it becomes a place, those constraints become its edges. If not, they become edges
between those places, so a robot that stays in one building adds nothing to the graph.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths, orthonormal
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.graph import Edge, PoseGraph
from beblid_ros.places.map_file import PlaceMap
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.recogniser import PLACE_FEATURES, Found, Recogniser
from beblid_ros.places.view import View
from beblid_ros.settings.places import LoopSettings

_RECOGNITIONS = 3
# A recognition is refused at this squared Mahalanobis distance from where the camera should be. That allows for a drift
# of this share of the way, whatever the odometry claims, and for this many metres and radians besides.
_IMPLAUSIBLE, _MOST_DRIFT, _SLACK_METRES, _SLACK_RADIANS = 25.0, 0.02, 0.05, 0.02
_SLACK = np.diag(np.repeat([_SLACK_METRES, _SLACK_RADIANS], 3) ** 2)
# The graph is solved when its new edges miss the poses by this many variances in all. Beyond this many places that
# grows with their number, as does the cost.
_WORTH_SOLVING, _SMALL_MAP = 6.0, 500
# Odometry is poor if it has this many times a recognition's variance.
_POOR = 10.0
# After this many searches in a row in which all was refused, it may be the odometry that is wrong.
_PATIENCE = 8
_LEAST_VARIANCE = 1e-10
# No pose in a map is surer than this, and one that nothing joins to the origin could be anywhere.
_FLOOR, _UNKNOWN = np.diag(np.repeat([0.003, 0.001], 3) ** 2), 1e4 * np.eye(6)


class Constraint(NamedTuple):
    """The camera in a place. One from odometry alone is not `seen`."""

    place: int
    relative: RelativePose
    seen: bool


def _constraints(recognitions: list[Recognition]) -> list[Constraint]:
    return [Constraint(seen.place, seen.relative, True) for seen in recognitions if seen.relative]


class Mapper:
    """Without an optimiser it finds and checks loops all the same, and leaves the poses as they were first put."""

    def __init__(
        self, settings: LoopSettings, optimiser: Optimiser | None, loaded: PlaceMap | None = None, level: bool = False
    ) -> None:
        """With `level`, the loaded places keep their vertical."""
        self.settings, self._optimiser = settings, optimiser
        self.map = (loaded or PlaceMap(Recogniser(), PoseGraph(), 0.0))._replace(min_age_s=settings.min_age_s)
        self.anchor: Constraint | None = None
        # Where the camera can be, by the anchor that it had before a loss which no loop has made up.
        self._before_loss: Constraint | None = None
        # Where someone said that the camera is, until a view settles it. It never becomes an edge.
        self._hint: Constraint | None = None
        self.refused = self._refused_in_a_row = 0
        self._loaded, self._unsolved = len(self.map.places), 0.0
        # Where the odometry's frame was last known to be. It places what is seen while lost, until a loop joins it.
        self._map_from_odom = np.eye(4)
        if self._loaded:
            self.map.graph.home = self.map.graph.largest_component()
            self.map.graph.ups = {n: pose[2, :3] for n, pose in enumerate(self.map.graph.poses) if level}
            self.solve()

    @property
    def is_joined(self) -> bool:
        """Say whether edges lead from the camera to the map's origin."""
        anchor, graph = self.anchor, self.map.graph
        return anchor is not None and graph.components[anchor.place] == graph.components[graph.home]

    @property
    def is_localised(self) -> bool:
        """A new map starts where the robot is. In a loaded one, the robot has to be found."""
        return self._hint is not None or (self.is_joined if self._loaded else self.anchor is not None)

    @property
    def whereabouts(self) -> Constraint | None:
        return self._hint or self.anchor

    def hint(self, camera: RelativePose) -> None:
        """Take the camera's pose in the map from outside, in place of what was believed."""
        home = self.map.graph.home
        self._hint = Constraint(home, RelativePose.exact(inverse(self.map.graph.poses[home])).then(camera), False)
        self.anchor = self._before_loss = None
        self._refused_in_a_row = 0

    def covariance(self) -> np.ndarray:
        """Return the covariance of the camera against the map's origin, on its own axes."""
        here, graph = self.whereabouts, self.map.graph
        if here is None or not (route := graph.route(graph.home, here.place)):
            return _UNKNOWN
        return route.relative.then(here.relative).covariance + _FLOOR

    @property
    def is_contradicted(self) -> bool:
        """The robot was carried off without its odometry noticing, or is in an exact copy of a known room."""
        return self._refused_in_a_row >= _PATIENCE

    def solve(self) -> None:
        self._unsolved = 0.0
        if self._optimiser and self.map.graph.edges:
            self._optimiser.solve(self.map.graph)

    def move(self, way: RelativePose | None, bound: RelativePose | None = None) -> None:
        """Take the camera's way since the last call, or None if that is not known, and what bounds it."""
        if self._hint and way:
            self._hint = self._hint._replace(relative=self._hint.relative.then(way))
        anchor = self.anchor
        known = (
            self._before_loss
            if self._before_loss and not (anchor and self._joined(anchor, self._before_loss))
            else None
        )
        known = known or (None if way else anchor)
        self._before_loss = Constraint(known.place, known.relative.then(bound), False) if known and bound else None
        self.anchor = Constraint(anchor.place, anchor.relative.then(way), False) if anchor and way else None

    def look(self, view: View, in_odom: np.ndarray, extend: bool, level: bool = False) -> list[Recognition]:
        """Take the view from where the camera now is, and return its loops. `level` if `in_odom` shows the vertical."""
        places = self.map.places
        if not places.usable(view):
            return []
        # A map that is not extended cannot be wrecked, so there the views may win.
        if self.is_contradicted and not extend:
            self.anchor = self._before_loss = None
        first_young = places.first_young(view.stamp_ns, self.settings.min_age_s, self._loaded)
        found = self._plausible(places.search(view, first_young, _RECOGNITIONS))
        constraints = [
            *_constraints(found.old),
            *filter(self._adds_to_odometry, _constraints(found.young)),
            *filter(None, [self.anchor]),
        ]
        constraints.sort(key=lambda constraint: constraint.relative.variance)
        self.anchor = constraints[0] if constraints else None
        if extend:
            if found.is_new() and len(places) < self.settings.max_places:
                self._keep(view, self._map_from_odom @ in_odom)
                self.map.graph.ups |= {len(places) - 1: in_odom[2, :3]} if level else {}
            self._connect(constraints)
        if self.is_joined or self.is_contradicted:
            self._hint = None
        if self.anchor:
            self._map_from_odom = self.map.graph.poses[self.anchor.place] @ self.anchor.relative.pose @ inverse(in_odom)
        return found.old

    def _adds_to_odometry(self, young: Constraint) -> bool:
        """Our odometry has seen a young place's features already, and measured them better by tracking."""
        anchor = self.anchor
        return (
            not anchor or not self._joined(anchor, young) or anchor.relative.variance > _POOR * young.relative.variance
        )

    def _keep(self, view: View, guess: np.ndarray) -> None:
        self.map.graph.add_place(orthonormal(guess))
        self.anchor = Constraint(self.map.places.keep(view.first(PLACE_FEATURES)), RelativePose.exact(), True)

    def _connect(self, constraints: list[Constraint]) -> None:
        anchor, graph = self.anchor, self.map.graph
        for constraint in constraints:
            if anchor and constraint.place != anchor.place:
                pose, covariance = constraint.relative.then(anchor.relative.inverse())
                relative = RelativePose(
                    orthonormal(pose), (covariance + covariance.T) / 2 + _LEAST_VARIANCE * np.eye(6)
                )
                is_odometry = not constraint.seen and anchor.relative.variance == 0
                if graph.connect(edge := Edge(constraint.place, anchor.place, relative, not is_odometry)):
                    self._unsolved += graph.mahalanobis(edge)
        if self._unsolved > _WORTH_SOLVING * max(len(graph.poses) / _SMALL_MAP, 1):
            self.solve()

    def _plausible(self, found: Found) -> Found:
        """Drop what looks right and cannot be: no image tells two identical rooms apart, but the way between does."""
        constraints = _constraints([*found.old, *found.young])
        known = [constraint for constraint in (self.anchor, self._before_loss, self._hint) if constraint]
        wrong = {seen.place for seen in constraints if any(self._contradict(one, seen) for one in known)}
        # Where the way is not known, two recognitions that exclude each other are both in doubt.
        unchecked = [
            constraint for constraint in constraints if not self.anchor or not self._joined(self.anchor, constraint)
        ]
        for number, constraint in enumerate(unchecked):
            for other in unchecked[:number]:
                wrong |= {constraint.place, other.place} if self._contradict(other, constraint) else set()
        self.refused += len(wrong)
        plausible = Found(*([seen for seen in age if seen.place not in wrong] for age in found))
        self._refused_in_a_row = self._refused_in_a_row + 1 if found.old and not plausible.old else 0
        return plausible

    def _joined(self, first: Constraint, second: Constraint) -> bool:
        return self.map.graph.components[first.place] == self.map.graph.components[second.place]

    def _contradict(self, known: Constraint, constraint: Constraint) -> bool:
        if not self._joined(known, constraint):
            return False
        poses, measured = self.map.graph.poses, constraint.relative.then(known.relative.inverse())
        # Most recognitions fit the poses as they are, which spares the search for a route.
        as_they_are = inverse(poses[constraint.place]) @ poses[known.place]
        if RelativePose(measured.pose, measured.covariance + _SLACK).mahalanobis(as_they_are) < _IMPLAUSIBLE:
            return False
        route = self.map.graph.route(constraint.place, known.place)
        assert route is not None
        metres, radians = lengths(known.relative.pose)
        expected = route.relative.then(known.relative)
        allowance = drift(route.metres + metres, route.radians + radians, _MOST_DRIFT) + _SLACK
        doubted = RelativePose(expected.pose, expected.covariance + constraint.relative.covariance + allowance)
        return doubted.mahalanobis(constraint.relative.pose) > _IMPLAUSIBLE
