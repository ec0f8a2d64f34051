"""Keeps false loops out of a pose graph, and takes back those that got in.

An edge is judged by the cycle that it closes: the rest of the cycle must be able to have drifted that far. Odometry is
never dropped. A loop is, when the solved graph cannot fit it or when more loops speak against it than for it.
"""

from __future__ import annotations

from collections import Counter, deque

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.places.graph import Edge, PoseGraph, Route
from beblid_ros.places.optimiser import Optimiser

# A measurement is refused at this squared Mahalanobis distance from the graph. That allows for a drift of this share
# of the way, whatever the odometry claims, and for this many metres and radians besides.
IMPLAUSIBLE, MOST_DRIFT, _SLACK_METRES, _SLACK_RADIANS = 25.0, 0.02, 0.05, 0.02
_SLACK = np.diag(np.repeat([_SLACK_METRES, _SLACK_RADIANS], 3) ** 2)
# A false loop can hide by bending the odometry. So loops are suspect once its errors have grown by this many variances.
_STRAIN = 50.0
# Refused loops overrule accepted ones if they lead from and to this many places, and outnumber them by this many.
_LEAST_DISSENT, _MAJORITY, _MOST_DISSENT = 3, 2, 300


def fits(graph: PoseGraph, source: int, target: int, relative: RelativePose) -> bool:
    """Say whether a measurement of one place in another agrees with the poses as they are."""
    as_they_are = inverse(graph.poses[source]) @ graph.poses[target]
    return RelativePose(relative.pose, relative.covariance + _SLACK).mahalanobis(as_they_are) < IMPLAUSIBLE


def _rules_out(route: Route, relative: RelativePose, metres: float = 0.0, radians: float = 0.0) -> bool:
    allowance = drift(route.metres + metres, route.radians + radians, MOST_DRIFT) + _SLACK
    doubted = RelativePose(route.relative.pose, route.relative.covariance + relative.covariance + allowance)
    return doubted.mahalanobis(relative.pose) > IMPLAUSIBLE


def contradicts(graph: PoseGraph, source: int, target: int, relative: RelativePose, *beside: float) -> bool:
    """Say whether the way between two places rules a measurement out. `beside` it are metres and radians of its own."""
    # Most fit the poses as they are, which spares the search for a route.
    if graph.components[source] != graph.components[target] or fits(graph, source, target, relative):
        return False
    route = graph.route(source, target)
    return route is not None and _rules_out(route, relative, *beside)


class Auditor:
    """`dropped` counts the loops that were taken back."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._strain, self.dropped = graph, 0.0, 0
        self._dissent: deque[Edge] = deque(maxlen=_MOST_DISSENT)

    def solve(self, optimiser: Optimiser) -> None:
        graph = self._graph
        optimiser.solve(graph)
        errors, seen = graph.errors(), graph.table["seen"].copy()
        if errors[~seen].sum() > self._strain + _STRAIN or (errors[seen] > IMPLAUSIBLE).any():
            # From the odometry alone a false loop is far off, and has no hold. Where that has gaps, most loops win.
            graph.regroup(np.where(seen, 1 + errors, 0))
            optimiser.solve(graph, lets_go=True)
            if self._readmit(graph.drop(np.flatnonzero(seen & (graph.errors(_SLACK) > IMPLAUSIBLE)).tolist())):
                optimiser.solve(graph)
                optimiser.solve(graph, lets_go=True)
            errors = graph.errors()
        self._strain = float(errors[~graph.table["seen"]].sum())

    def _readmit(self, edges: list[Edge]) -> int:
        """Put back the edges that the others allow, the best supported first. Return how many."""
        graph, count = self._graph, 0
        if edges:
            graph.regroup()
        for edge in sorted(edges, key=lambda edge: -edge.support):
            if not contradicts(graph, *edge[:3]):
                graph.connect(edge)
                count += 1
        self.dropped += len(edges) - count
        return count

    def forget(self, place: int) -> None:
        kept = [edge for edge in self._dissent if place not in edge[:2]]
        self._dissent = deque(kept, _MOST_DISSENT)

    def appeal(self, edge: Edge) -> bool:
        """Take a refused loop from a known place to the camera's. Say whether it and its like have won."""
        if edge.source == edge.target or any(edge[:2] == other[:2] for other in self._dissent):
            return False
        self._dissent.append(edge)
        allies = [other for other in self._dissent if self._agree(edge, other)]
        sources, targets = (len({ally[end] for ally in allies}) for end in (0, 1))
        # Among many identical bays, the same views ask for other corrections too.
        views = {ally.target for ally in allies}
        if 2 * sum(other.target in views for other in self._dissent) > 3 * len(allies):
            return False
        if min(sources, targets) < _LEAST_DISSENT or not (rows := self._opponents(edge, sources - _MAJORITY)):
            return False
        graph = self._graph
        opponents = graph.drop(rows)
        graph.regroup()
        for ally in allies:
            graph.connect(ally)
        graph.regroup(graph.table["variance"])
        self._readmit(opponents)
        self._dissent.clear()
        return True

    def _agree(self, edge: Edge, other: Edge) -> bool:
        """Say whether the correction that one loop asks for would suit another."""
        poses = self._graph.poses
        back, on = inverse(poses[other.source]) @ poses[edge.source], inverse(poses[edge.target]) @ poses[other.target]
        foreseen = RelativePose.exact(back).then(edge.relative).then(RelativePose.exact(on))
        metres, radians = np.add(lengths(back), lengths(on))
        return not _rules_out(Route(foreseen, metres, radians, []), other.relative)

    def _opponents(self, edge: Edge, most: int) -> set[int]:
        """Return the rows of the loops that rule an edge out, or none if they have more than `most` support.

        Each route that rules it out uses up one of the support of each loop on it, as in a maximum flow.
        """
        table, used, spent = self._graph.table, Counter[int](), set[int]()
        for _ in range(most + 1):
            route = self._graph.route(edge.source, edge.target, spent)
            if route is None or not _rules_out(route, edge.relative):
                return spent
            if not (loops := [row for row in route.rows if table["seen"][row]]):
                break
            used.update(loops)
            spent.update(row for row in loops if used[row] >= table["support"][row])
        return set()
