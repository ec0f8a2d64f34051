"""Builds the map from views and odometry.

A view is constrained by the odometry from the anchor, and by the places that it shows. If it becomes a place, those
constraints become its edges. If not, they become edges between those places, so a robot that stays in one building
adds nothing to the graph.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from beblid_ros.geometry.poses import continuing, inverse, lengths, orthonormal
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.places.audit import MOST_DRIFT, Auditor
from beblid_ros.places.belief import Belief, Constraint, constraints_of
from beblid_ros.places.comparison import Comparison, Recognition, Verdict
from beblid_ros.places.contents import PlaceMap
from beblid_ros.places.corners import Corners
from beblid_ros.places.drift_check import DriftCheck
from beblid_ros.places.graph import NOWHERE, Edge, PoseGraph, Transfer, tidied
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.recogniser import PLACE_FEATURES, Recogniser
from beblid_ros.places.search import Search
from beblid_ros.places.upkeep import Plan, Upkeep
from beblid_ros.places.view import View
from beblid_ros.settings.places import PlacesSettings

# The graph is solved when its new edges miss the poses by this many variances in all. Beyond this many places that
# grows with their number, as does the cost.
_WORTH_SOLVING, _SMALL_MAP = 6.0, 500
# Odometry is poor if it has this many times a recognition's variance.
_POOR = 10.0
# So many places are tried for being near the camera, within this many radians of its viewpoint.
_EXPECTED, _IN_SIGHT = 3, 0.8
_MOST_SUPPORT = 255


class Mapper:
    """Without an optimiser it finds and checks loops all the same, and leaves the poses as they were first put."""

    def __init__(
        self,
        settings: PlacesSettings,
        optimiser: Optimiser | None,
        loaded: PlaceMap | None = None,
        level: bool = False,
        loops: int = 3,
    ) -> None:
        """`level` if the odometry will show the vertical. A search looks for up to `loops` old places."""
        self.settings, self._optimiser, self._loops = settings, optimiser, loops
        self.map = (loaded or PlaceMap(Recogniser(), PoseGraph(), 0.0))._replace(min_age_s=settings.min_age_s)
        graph, self._loaded = self.map.graph, len(self.map.places) > 0
        self.belief, self.auditor = Belief(graph), Auditor(graph)
        self._upkeep, self._drift = Upkeep(self.map, self.belief), DriftCheck()
        # The places before this one are old whatever their stamps say.
        self.first_serial, self.refused, self._unsolved = self.map.places.taken, 0, 0.0
        # What the last view did to a place that it replaced, and a better heir for the path that led by there.
        self.transfer: Transfer | None = None
        self.path_transfer: Transfer | None = None
        # Where the odometry's frame was last known to be. It places what is seen while lost, until a loop joins it.
        self._map_from_odom = np.eye(4)
        self._last_view: Corners | None = None
        # The places that were recognised since one was last kept.
        self._recognised: set[int] = set()
        # Levelling a map that was made without an IMU would turn it about its origin.
        self._takes_vertical = not self._loaded or bool(graph.ups)
        self.is_level = level and self._takes_vertical
        if self._loaded:
            graph.home, graph.is_settled = graph.origin(), True
            self.solve()

    @property
    def whereabouts(self) -> Constraint | None:
        """The camera in a place, by a hint or by its anchor."""
        return self.belief.whereabouts

    @property
    def anchor(self) -> Constraint | None:
        return self.belief.anchor

    @property
    def is_joined(self) -> bool:
        """Say whether edges or a hint lead from the camera to the map's origin."""
        return self.belief.is_joined or self.belief.is_hinted

    @property
    def is_localised(self) -> bool:
        """A new map starts where the robot is. In a loaded one, the robot has to be found."""
        return self.is_joined if self._loaded else self.anchor is not None

    @property
    def is_contradicted(self) -> bool:
        return self.belief.is_contradicted

    def solve(self) -> None:
        self._unsolved = 0.0
        if self._optimiser and len(self.map.graph.table):
            self.auditor.solve(self._optimiser)

    def find(self, view: View) -> Recognition | None:
        """Return the place that a view shows for sure, whatever was seen before it."""
        places, graph, *_ = self.map
        if not places.usable(view):
            return None
        search = Search(Corners(view), places, graph, np.zeros(len(places), bool))
        if seen := search.at_a_glance():
            return seen
        found = search.recognitions(False, 1, {})
        return next(iter(Belief(graph).sort(found, lambda: None).believed), None)

    def look(self, view: View, in_odom: np.ndarray, extend: bool, level: bool = False) -> list[Recognition]:
        """Take the view from where the camera now is, and return its loops. `level` if `in_odom` shows the vertical."""
        (places, graph, *_), belief, min_age_s = self.map, self.belief, self.settings.min_age_s
        self.transfer = self.path_transfer = None
        if belief.anchor is None:
            self._drift.in_odom.clear()
        if not places.usable(view):
            self._last_view = None
            belief.sort([], lambda: None)
            return []
        # A map that is not extended cannot be wrecked, so there the views may win.
        if belief.is_contradicted and not extend:
            belief.forget()
        corners, young = Corners(view), places.young(view.stamp_ns, min_age_s, self.first_serial)
        in_last_view = functools.cache(functools.partial(_recognition_in, self._last_view, corners))
        search, expected, self._last_view = Search(corners, places, graph, young), self._expected(corners), corners
        found = search.recognitions(False, self._loops, expected) + self._young_recognitions(search, expected)
        believed, refused = belief.sort(found, lambda: (seen := in_last_view()) and seen.relative)
        loops = [seen for seen in believed if not young[seen.place]]
        self.refused, search.refused = self.refused + len(refused), {seen.place for seen in refused}
        constraints = self._anchor_by(loops, [seen for seen in believed if young[seen.place]], in_odom)
        if extend:
            self._upkeep.note_visits(loops, view.stamp_ns, min_age_s)
            plan = self._upkeep.plan(corners, believed, search, min_age_s)
            # Noise is never seen twice.
            if plan and (not view.is_faint or _any_is_sure(believed) or _any_is_sure([in_last_view()])):
                constraints = self._keep(view, plan, constraints, in_odom, level and self._takes_vertical)
            self._connect(constraints)
            self._appeal(refused)
        belief.settle(any(not young[seen.place] for seen in refused), bool(loops))
        if here := belief.whereabouts:
            self._map_from_odom = belief.pose_of(here) @ inverse(in_odom)
        return loops[: self._loops]

    def _young_recognitions(self, search: Search, expected: dict[int, np.ndarray]) -> list[Recognition]:
        """Beside a good odometry they give no edges, and the best one tells whether the view is new."""
        found = search.recognitions(True, 1, expected)
        if self.belief.anchor and not any(map(self._adds_to_odometry, constraints_of(found))):
            return found
        return search.recognitions(True, self._loops, expected) if _any_is_sure(found) else found

    def _expected(self, view: Corners) -> dict[int, np.ndarray]:
        if not (here := self.belief.whereabouts):
            return {}
        poses, pose = self.map.graph.poses, self.belief.pose_of(here)
        return {place: inverse(poses[place]) @ pose for place in self._upkeep.nearest(here, view, _IN_SIGHT, _EXPECTED)}

    def _anchor_by(self, loops: list[Recognition], young: list[Recognition], in_odom: np.ndarray) -> list[Constraint]:
        """Return all that constrains the view, and make the surest the anchor."""
        belief = self.belief
        carried = [belief.anchor] if belief.anchor else []
        measured = [*constraints_of(loops), *filter(self._adds_to_odometry, constraints_of(young))]
        constraints = [*self._drift.checked(measured, in_odom), *carried]
        constraints.sort(key=lambda constraint: constraint.relative.variance)
        belief.anchor = constraints[0] if constraints else None
        self._recognised = {seen.place for seen in loops} | (self._recognised if carried else set())
        return constraints

    def _adds_to_odometry(self, young: Constraint) -> bool:
        """Our odometry has seen a young place's features already, and measured them better by tracking."""
        anchor = self.belief.anchor
        return (
            not (anchor and self.belief.joined(anchor, young))
            or anchor.relative.variance > _POOR * young.relative.variance
        )

    def _keep(
        self, view: View, plan: Plan, constraints: list[Constraint], in_odom: np.ndarray, level: bool
    ) -> list[Constraint]:
        """Make the view a place if there is room, and return its constraints as they then are."""
        (places, graph, *_), belief, replaces = self.map, self.belief, plan.replaces
        guess = orthonormal(self._map_from_odom @ in_odom)
        guess = continuing(guess, in_odom) @ in_odom if level else guess
        if isinstance(replaces, Constraint):
            # Odometry alone may have put the new view in the old place, and its edges are surer than that.
            self.path_transfer = graph.surest_neighbour(replaces.place)
            self.transfer = graph.move_place(replaces.place, replaces.relative)
        elif replaces is not None:
            self.transfer = graph.move_place(replaces, RelativePose.exact())
        elif len(places) < self.settings.max_places:
            graph.add_place(guess)
        elif (victim := self._upkeep.least_useful({constraint.place for constraint in constraints})) is not None:
            self.transfer = graph.vacate(victim)
            graph.poses[victim] = guess
        else:
            return constraints
        place = places.keep(view.first(PLACE_FEATURES), self.transfer.place if self.transfer else None)
        if self.transfer:
            belief.follow(self.transfer)
            self.auditor.forget(place)
            self._upkeep.note_replaced(place, replaces is not None)
        self._drift.in_odom[place] = in_odom
        if level:
            graph.ups[place] = in_odom[2, :3].copy()
        trail = [self._with_drift(belief.trail)] if belief.trail else []
        belief.start_at(place)
        return trail + [constraint for constraint in constraints if constraint.seen]

    def _with_drift(self, trail: Constraint) -> Constraint:
        """An edge's length stands for the way along it, so one that went further than that is less sure."""
        metres, radians = np.maximum(self.belief.trail_lengths - 2 * np.array(lengths(trail.relative.pose)), 0)
        return trail.then(RelativePose(np.eye(4), drift(metres, radians, MOST_DRIFT)))

    def _edge_to_anchor(self, constraint: Constraint) -> Edge:
        anchor = self.belief.anchor
        assert anchor is not None
        relative = tidied(constraint.relative.then(anchor.relative.inverse()))
        return Edge(constraint.place, anchor.place, relative, constraint.seen or anchor.seen)

    def _connect(self, constraints: list[Constraint]) -> None:
        anchor, graph = self.belief.anchor, self.map.graph
        if anchor is None:
            return
        is_kept = anchor.relative.variance == 0
        for constraint in constraints:
            if constraint.place != anchor.place:
                edge = self._edge_to_anchor(constraint)
                # The first edge of a new place stands for all that the camera has recognised on its way there.
                if is_kept and constraint.seen and self._recognised:
                    edge, self._recognised = edge._replace(support=min(len(self._recognised), _MOST_SUPPORT)), set()
                if graph.connect(edge):
                    self._unsolved += graph.mahalanobis(edge)
        if self._unsolved > _WORTH_SOLVING * max(len(graph.poses) / _SMALL_MAP, 1):
            self.solve()

    def _appeal(self, refused: list[Recognition]) -> None:
        """What was refused may be right, and an earlier loop wrong."""
        replaced = self.transfer.place if self.transfer else NOWHERE
        for constraint in constraints_of(refused) if self.belief.anchor else []:
            if constraint.place != replaced and self.auditor.appeal(self._edge_to_anchor(constraint)):
                self.belief.overrule()
                self.solve()
                return


def _recognition_in(earlier: Corners | None, view: Corners) -> Recognition | None:
    seen = earlier and Comparison(view, earlier, NOWHERE).alone
    return seen if seen and seen.verdict >= Verdict.WEAK else None


def _any_is_sure(found: Iterable[Recognition | None]) -> bool:
    return any(seen and seen.verdict == Verdict.SURE for seen in found)
