"""The path that the robot took, held relative to places so that it follows when loops move them."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from beblid_ros.places.graph import NOWHERE, PoseGraph, Transfer


class Waypoint(NamedTuple):
    stamp_ns: int
    place: int
    in_place: np.ndarray


class CorrectedTrajectory:
    """A step under `spacing` metres replaces the last. At `most` waypoints, every second goes and that doubles."""

    def __init__(self, graph: PoseGraph, most: float = math.inf, spacing: float = 0.0) -> None:
        self._graph, self._most, self._spacing = graph, most, spacing
        self.waypoints: list[Waypoint] = []

    def add(self, waypoint: Waypoint) -> None:
        kept = self.waypoints
        if len(kept) > 1 and self._spacing > math.dist(*(self.pose_of(at)[:3, 3] for at in kept[-2:])):
            kept.pop()
        if len(kept) >= self._most:
            kept[:], self._spacing = kept[::2], 2 * self._spacing
        kept.append(waypoint)

    def follow(self, transfer: Transfer) -> None:
        for row, at in enumerate(self.waypoints):
            if at.place == transfer.place:
                self.waypoints[row] = Waypoint(at.stamp_ns, transfer.heir, transfer.in_heir.pose @ at.in_place)

    def pose_of(self, waypoint: Waypoint) -> np.ndarray:
        return self._graph.poses[waypoint.place] @ waypoint.in_place

    def joined(self, component: int | None = None) -> tuple[list[int], list[int], np.ndarray]:
        """Return the indices, stamps and poses in one component of the graph: by default, the one with the most."""
        of_places = self._graph.components
        components = {row: of_places[at.place] for row, at in enumerate(self.waypoints) if at.place != NOWHERE}
        if component is None and components:
            component = Counter(components.values()).most_common(1)[0][0]
        rows = [row for row, own in components.items() if own == component]
        chosen = [self.waypoints[row] for row in rows]
        return rows, [at.stamp_ns for at in chosen], np.reshape([self.pose_of(at) for at in chosen], (-1, 4, 4))
