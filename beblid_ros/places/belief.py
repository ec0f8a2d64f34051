"""Where the camera is among the places, and which recognitions to believe.

The camera is known relative to one place, its anchor. Odometry carries that along, and recognitions renew it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.audit import contradicts, fits
from beblid_ros.places.comparison import Recognition, Verdict
from beblid_ros.places.graph import NOWHERE, PoseGraph, Transfer

# After this many searches in a row in which all was refused, it may be the odometry or the hint that is wrong.
_PATIENCE = 8
# A hint that no odometry carries grows this much vaguer with each search, in metres and radians.
_UNSEEN_WAY = RelativePose(np.eye(4), np.diag(np.repeat([0.1, 0.1], 3) ** 2))
# No pose in a map is surer than this, and one that nothing joins to the origin could be anywhere.
_FLOOR, _UNKNOWN = np.diag(np.repeat([0.003, 0.001], 3) ** 2), 1e4 * np.eye(6)
# The camera is where it is expected only while the expectation's variance is below this.
SURE_VARIANCE = 0.2**2
# A view whose matches have moved by less than this share of its diagonal may show only the robot's own body.
_STILL = 0.003


class Constraint(NamedTuple):
    """The camera in a place. One from odometry alone is not `seen`."""

    place: int
    relative: RelativePose
    seen: bool

    def then(self, way: RelativePose) -> Constraint:
        return Constraint(self.place, self.relative.then(way), self.seen)


def constraints_of(recognitions: list[Recognition]) -> list[Constraint]:
    return [Constraint(seen.place, seen.relative, True) for seen in recognitions if seen.relative]


class Sorted(NamedTuple):
    """`refused` looked right, and cannot be."""

    believed: list[Recognition]
    refused: list[Recognition]


class Belief:
    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self.anchor: Constraint | None = None
        # The camera in the last place that was kept, by odometry alone. No false loop can be hidden in it.
        self.trail: Constraint | None = None
        # Metres and radians along the trail, and metres since an old place was last recognised.
        self.trail_lengths, self.unconfirmed = np.zeros(2), 0.0
        # Where the camera can be, by the anchor that it had before a loss which no loop has made up.
        self._before_loss: Constraint | None = None
        # Where someone said that the camera is, until a view settles it. It never becomes an edge.
        self._hint: Constraint | None = None
        # What the last search found too weak, and the way since.
        self._weak: list[Constraint] = []
        self._way: RelativePose | None = None
        self._refused_in_a_row = 0
        # The covariances of some places against the origin, and the graph's revision when the first was worked out.
        self._of_places, self._revision = dict[int, np.ndarray](), 0

    @property
    def whereabouts(self) -> Constraint | None:
        return self._hint or self.anchor

    @property
    def is_joined(self) -> bool:
        """Say whether edges lead from the camera to the map's origin."""
        graph = self._graph
        return self.anchor is not None and graph.components[self.anchor.place] == graph.components[graph.home]

    @property
    def is_hinted(self) -> bool:
        return self._hint is not None

    @property
    def is_contradicted(self) -> bool:
        """The robot was carried off without its odometry noticing, or is in an exact copy of a known room."""
        return self._refused_in_a_row >= _PATIENCE

    def joined(self, first: Constraint, second: Constraint) -> bool:
        return self._graph.components[first.place] == self._graph.components[second.place]

    def pose_of(self, constraint: Constraint) -> np.ndarray:
        return self._graph.poses[constraint.place] @ constraint.relative.pose

    def move(self, way: RelativePose | None, bound: RelativePose | None = None) -> None:
        """Take the camera's way since the last call, or None if that is not known, and what bounds it."""
        anchor, known = self.anchor, self._before_loss
        if not known or (anchor and self.joined(anchor, known)):
            known = None if way else anchor
        self._before_loss = known.then(bound) if known and bound else None
        self.anchor, self.trail = (own.then(way) if own and way else None for own in (anchor, self.trail))
        self._hint, self._way = self._hint and self._hint.then(way or _UNSEEN_WAY), way
        if way:
            self.trail_lengths = self.trail_lengths + (step := lengths(way.pose))
            self.unconfirmed += step[0]

    def forget(self) -> None:
        self.anchor = self.trail = self._before_loss = self._hint = None
        self._refused_in_a_row = 0

    def overrule(self) -> None:
        """Drop what has spoken against the views."""
        self._before_loss, self._refused_in_a_row = None, 0

    def hint(self, camera: RelativePose) -> None:
        """Take the camera's pose in the map from outside, in place of what was believed."""
        self.forget()
        graph = self._graph
        members = graph.members(graph.components[graph.home])
        place = members[np.linalg.norm(graph.poses[members, :3, 3] - camera.pose[:3, 3], axis=1).argmin()]
        self._hint = Constraint(place, RelativePose.exact(inverse(graph.poses[place])).then(camera), False)

    def start_at(self, place: int) -> None:
        self.anchor = self.trail = Constraint(place, RelativePose.exact(), False)
        self.trail_lengths = np.zeros(2)

    def follow(self, transfer: Transfer) -> None:
        self.anchor, self.trail, self._before_loss, self._hint = (
            transferred(own, transfer) for own in (self.anchor, self.trail, self._before_loss, self._hint)
        )
        self._weak = [weak for weak in self._weak if weak.place != transfer.place]
        self._of_places.pop(transfer.place, None)

    def sort(self, found: list[Recognition], way_by_views: Callable[[], RelativePose | None]) -> Sorted:
        """Judge a search's recognitions. Without odometry, the way since the last search comes from the two views."""
        sure = [seen for seen in found if seen.verdict == Verdict.SURE]
        weak = [seen for seen in found if seen.verdict == Verdict.WEAK and seen.relative]
        # A weak one that leaves less of the view unconfirmed may be the real place, and the sure one its look-alike.
        fullest = max((seen.overlap.confirmed for seen in sure), default=1.0)
        wrong = self._ruled_out(constraints_of(sure + [seen for seen in weak if seen.overlap.confirmed > fullest]))
        believed = [seen for seen in sure if seen.place not in wrong]
        known = [
            own for own in (self.anchor, *constraints_of(believed)) if own and own.relative.variance < SURE_VARIANCE
        ]
        way = (self._way or way_by_views()) if weak and self._weak else None
        earlier = [constraint.then(way) for constraint in self._weak] if way else []
        for seen in found:
            if seen.verdict not in (Verdict.WEAK, Verdict.PARTIAL) or not seen.relative:
                continue
            (constraint,) = constraints_of([seen])
            witnesses = known if seen.verdict == Verdict.WEAK or seen.shift > _STILL else []
            if (
                seen.verdict == Verdict.WEAK
                and seen.place not in wrong
                and not self._ruled_out([*constraints_of(believed), constraint])
            ):
                witnesses = [*witnesses, *earlier, *filter(None, [self._hint])]
            believed += [seen] if any(self._agree(witness, constraint) for witness in witnesses) else []
        self._weak = constraints_of(weak)
        return Sorted(believed, [seen for seen in sure if seen.place in wrong])

    def settle(self, was_refused: bool, was_confirmed: bool) -> None:
        """Call after each search, with what became of the old places that it found."""
        self._refused_in_a_row = self._refused_in_a_row + 1 if was_refused and not was_confirmed else 0
        self.unconfirmed *= not was_confirmed
        if self._hint and (self.is_joined or self.is_contradicted):
            self._hint, self._refused_in_a_row = None, 0

    def _ruled_out(self, constraints: list[Constraint]) -> set[int]:
        """No image tells two identical rooms apart, but the way between does."""
        known = [constraint for constraint in (self.anchor, self._before_loss, self._hint) if constraint]
        wrong = {seen.place for seen in constraints if any(self._contradict(one, seen) for one in known)}
        # Where the way is not known, two recognitions that exclude each other are both in doubt.
        here = self.whereabouts
        unchecked = [seen for seen in constraints if not (here and self.joined(here, seen))]
        for number, constraint in enumerate(unchecked):
            for other in unchecked[:number]:
                wrong |= {constraint.place, other.place} if self._contradict(other, constraint) else set()
        return wrong

    def _contradict(self, known: Constraint, seen: Constraint) -> bool:
        measured, way = seen.relative.then(known.relative.inverse()), lengths(known.relative.pose)
        return contradicts(self._graph, seen.place, known.place, measured, *way)

    def _agree(self, known: Constraint, seen: Constraint) -> bool:
        measured = seen.relative.then(known.relative.inverse())
        return self.joined(known, seen) and fits(self._graph, seen.place, known.place, measured)

    def covariance(self) -> np.ndarray:
        """Return the camera's covariance against the origin, on its own axes: that of the surest way from there."""
        if self._hint:
            return self._hint.relative.covariance + _FLOOR
        if not (self.anchor and self.is_joined):
            return _UNKNOWN
        graph, known, place = self._graph, self._of_places, self.anchor.place
        # A search through a large graph is slow, so there the answers may be a few edges old.
        if graph.revision - self._revision > len(graph.poses) // 100:
            known.clear()
            self._revision = graph.revision
        if place not in known:
            start = min(graph.neighbours(place) & known.keys(), key=lambda n: known[n].trace(), default=graph.home)
            route = graph.route(start, place)
            assert route is not None
            known[place] = RelativePose(np.eye(4), known.get(start, np.zeros((6, 6)))).then(route.relative).covariance
        return RelativePose(np.eye(4), known[place]).then(self.anchor.relative).covariance + _FLOOR


def transferred(constraint: Constraint | None, transfer: Transfer) -> Constraint | None:
    if constraint is None or constraint.place != transfer.place:
        return constraint
    if transfer.heir == NOWHERE:
        return None
    return Constraint(transfer.heir, transfer.in_heir.then(constraint.relative), constraint.seen)
