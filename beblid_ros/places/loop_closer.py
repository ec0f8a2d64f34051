"""Feeds a mapper from one camera and its odometry. place_node and the replay both run this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.odometry_buffer import Travel
from beblid_ros.places.view import View

# A frame that is this share of the period after the last search is on time, so that jitter does not halve the rate.
_ON_TIME = 0.9


class Waypoint(NamedTuple):
    """A pose that is held relative to a place, so that it follows when loops move the place."""

    stamp_ns: int
    place: int
    in_place: np.ndarray


class Pace:
    """Which frames to search in. The first `hurried` all are."""

    def __init__(self, hurried: int = 0) -> None:
        self._hurried = hurried
        self._last_ns: int | None = None

    def is_due(self, stamp_ns: int, hz: float) -> bool:
        self._hurried = max(self._hurried - 1, -1)
        seconds = -1.0 if self._last_ns is None else (stamp_ns - self._last_ns) / 1e9
        if self._hurried < 0 and hz and 0 <= seconds < _ON_TIME / hz:
            return False
        self._last_ns = stamp_ns
        return True


class LoopCloser:
    """The odometry follows the robot's base, and the map holds the camera. A `mount` is the camera in the base."""

    def __init__(self, mapper: Mapper) -> None:
        self.mapper = mapper
        # The base at the last view, unless nothing ties that to a place.
        self.here: Waypoint | None = None
        self._base_in_odom = np.eye(4)

    def look(self, view: View, travel: Travel, mount: np.ndarray, extend: bool = True) -> list[Recognition]:
        """Return the view's loops."""
        mounted = RelativePose.exact(mount)
        self.mapper.move(travel.way and mounted.inverse().then(travel.way).then(mounted))
        self._base_in_odom = self._base_in_odom if travel.pose is None else travel.pose
        self.here = None
        loops = self.mapper.look(view, self._base_in_odom @ mount, extend)
        if anchor := self.mapper.anchor:
            self.here = Waypoint(view.stamp_ns, anchor.place, anchor.relative.pose @ inverse(mount))
        return loops

    def pose_of(self, waypoint: Waypoint) -> np.ndarray:
        return self.mapper.map.graph.poses[waypoint.place] @ waypoint.in_place

    def component_of(self, waypoint: Waypoint) -> int:
        return self.mapper.map.graph.components[waypoint.place]
