"""Feeds a mapper from one camera and its odometry."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.errors import InputError, MissingDependencyError
from beblid_ros.geometry.poses import carried, from_motion, inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.odometry_buffer import OdometryBuffer, Reading, Travel
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.trajectory import CorrectedTrajectory, Waypoint
from beblid_ros.places.view import View, view_of
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.pace import Pace


class LoopCloser:
    """The odometry follows the robot's base, and the map holds the camera. A `mount` is the camera in the base."""

    def __init__(self, mapper: Mapper, most_waypoints: float = math.inf, spacing: float = 0.0) -> None:
        self.mapper, self.trajectory = mapper, CorrectedTrajectory(mapper.map.graph, most_waypoints, spacing)
        # The base at the last view, unless nothing ties that to a place.
        self.here: Waypoint | None = None
        self._base_in_odom, self._mount = np.eye(4), np.eye(4)
        self._hint: RelativePose | None = None

    def hint(self, base: RelativePose) -> None:
        """Take someone's word for where the base is in the map. It counts from the next view on."""
        if not len(self.mapper.map.places):
            raise InputError("the map has no places yet, and a new map starts where the odometry is")
        self._hint = base

    def covariance(self) -> np.ndarray:
        """Return the covariance of `here` against the map's origin, on the base's own axes."""
        return carried(self._mount, self.mapper.belief.covariance())

    def look(self, view: View, travel: Travel, mount: np.ndarray, extend: bool = True) -> list[Recognition]:
        """Return the view's loops."""
        mounted = RelativePose.exact(mount)
        self.mapper.belief.move(
            *(way and mounted.inverse().then(way).then(mounted) for way in (travel.way, travel.bound))
        )
        self._base_in_odom = self._base_in_odom if travel.pose is None else travel.pose
        self.here, self._mount = None, mount
        if self._hint:
            self.mapper.belief.hint(self._hint.then(mounted))
            self._hint = None
        loops = self.mapper.look(view, self._base_in_odom @ mount, extend, travel.level)
        if self.mapper.transfer:
            self.trajectory.follow(self.mapper.path_transfer or self.mapper.transfer)
        if anchor := self.mapper.belief.whereabouts:
            self.here = Waypoint(view.stamp_ns, anchor.place, anchor.relative.pose @ inverse(mount))
            self.trajectory.add(self.here)
        return loops


def _step(before: Reading, now: Reading) -> np.ndarray:
    """The twist leaves out a correction that the pose is blending in. With an IMU, it may be that of one instant."""
    if now.level:
        return inverse(before.pose) @ now.pose
    return inverse(from_motion(now.velocity * (before.stamp_ns - now.stamp_ns) / 1e9))


class InlineLoopCloser(LoopCloser):
    """Takes each frame with the camera's own odometry, in the caller's thread. `notes` say what stands in its way."""

    def __init__(self, settings: LoopSettings, most_waypoints: float = math.inf) -> None:
        optimiser, self.notes, self.searches = None, list[str](), 0
        try:
            optimiser = Optimiser()
        except MissingDependencyError as error:
            self.notes.append(f"loops are found, but {error}")
        super().__init__(Mapper(settings, optimiser), most_waypoints)
        self.corrects, self._pace, self._odometry = optimiser is not None, Pace(), OdometryBuffer()
        self._search_hz = settings.search_hz
        # The last frame's waypoint and reading, while the odometry has not been lost since a search.
        self._last: tuple[Waypoint, Reading] | None = None

    def take(self, features: FeatureFrame, reading: Reading | None) -> list[Recognition]:
        """Return the frame's loops. The frames between searches join the trajectory by their odometry."""
        if reading:
            self._odometry.add(reading)
        if not self._pace.is_due(features.stamp_ns, self._search_hz, len(features.ids)):
            if reading and reading.measured and self._last:
                last, before = self._last
                self._last = Waypoint(features.stamp_ns, last.place, last.in_place @ _step(before, reading)), reading
                self.trajectory.add(self._last[0])
            elif reading:
                self._last = None
            return []
        self._last = None
        try:
            loops = self.look(view_of(features), self._odometry.travel_to(features.stamp_ns), np.eye(4))
        except InputError as error:
            self.notes += {f"no loops: {error}"}.difference(self.notes)
            return []
        if reading and self.here:
            self._last = self.here, reading
        self.searches += 1
        return loops
