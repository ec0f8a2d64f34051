"""The places' poses, and the measured relative poses between them. Plain data: `optimiser.py` solves it."""

from __future__ import annotations

import heapq
from collections import Counter
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths, orthonormal
from beblid_ros.geometry.relative_pose import RelativePose

# A second measurement of an edge replaces the first if its variance is below this share.
_MUCH_BETTER = 0.5


class Edge(NamedTuple):
    """`relative` is the place `target` in the place `source`. An edge of odometry alone is not `seen`."""

    source: int
    target: int
    relative: RelativePose
    seen: bool


class Route(NamedTuple):
    """One place in another by the surest chain of edges, and the chain's length in metres and radians."""

    relative: RelativePose
    metres: float
    radians: float


class PoseGraph:
    """Each connected component is named by the one place in it whose pose is held fixed.

    Two places have at most one edge of each kind, so the graph grows with the places and not with time.
    """

    def __init__(self) -> None:
        self.poses: list[np.ndarray] = []
        self.components: list[int] = []
        self.edges: list[Edge] = []
        # The vertical on a place's own axes, where an IMU has given it.
        self.ups: dict[int, np.ndarray] = {}
        # When two components are joined, this place's stays where it is, and otherwise the older.
        self.home = 0
        # Counts the joins, each of which moves poses.
        self.joins = 0
        self._neighbours: list[dict[tuple[int, bool], int]] = []

    def add_place(self, pose: np.ndarray) -> None:
        self.components.append(len(self.poses))
        self.poses.append(pose)
        self._neighbours.append({})

    def connect(self, edge: Edge) -> bool:
        """Add an edge, unless one nearly as good is there. If it joins two components, one moves to fit."""
        known = self._neighbours[edge.source].get((edge.target, edge.seen))
        if known is not None and edge.relative.variance > _MUCH_BETTER * self.edges[known].relative.variance:
            return False
        if self.components[edge.source] != self.components[edge.target]:
            self._join(edge)
        self._neighbours[edge.source][edge.target, edge.seen] = len(self.edges)
        self._neighbours[edge.target][edge.source, edge.seen] = len(self.edges)
        self.edges.append(edge)
        return True

    def current_edges(self) -> list[Edge]:
        """Return the edges that no later one has replaced."""
        return [e for n, e in enumerate(self.edges) if self._neighbours[e.source][e.target, e.seen] == n]

    def _join(self, edge: Edge) -> None:
        source, target = self.components[edge.source], self.components[edge.target]
        change = self.poses[edge.source] @ edge.relative.pose @ inverse(self.poses[edge.target])
        staying = min(source, target, key=lambda component: (component != self.components[self.home], component))
        moving, change = (target, change) if staying == source else (source, inverse(change))
        alone = not self._neighbours[moving]
        for place in (
            [moving] if alone else [place for place, component in enumerate(self.components) if component == moving]
        ):
            self.poses[place], self.components[place] = orthonormal(change @ self.poses[place]), staying
        self.joins += not alone

    def largest_component(self) -> int:
        return Counter(self.components).most_common(1)[0][0]

    def mahalanobis(self, edge: Edge) -> float:
        """Return the squared Mahalanobis distance of the poses from an edge."""
        return edge.relative.mahalanobis(inverse(self.poses[edge.source]) @ self.poses[edge.target])

    def route(self, source: int, target: int) -> Route | None:
        """Search by Dijkstra's method, in which an edge is as long as it is uncertain."""
        if self.components[source] != self.components[target]:
            return None
        onward: dict[int, int] = {}
        queue = [(0.0, target, -1)]
        while source not in onward:
            variance, place, by = heapq.heappop(queue)
            if place not in onward:
                onward[place] = by
                for (other, _), number in self._neighbours[place].items():
                    if other not in onward:
                        heapq.heappush(queue, (variance + self.edges[number].relative.variance, other, number))
        route, place = Route(RelativePose.exact(), 0.0, 0.0), source
        while place != target:
            edge = self.edges[onward[place]]
            step, place = (
                (edge.relative, edge.target) if edge.source == place else (edge.relative.inverse(), edge.source)
            )
            metres, radians = lengths(step.pose)
            route = Route(route.relative.then(step), route.metres + metres, route.radians + radians)
        return route
