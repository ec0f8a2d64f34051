"""One camera's landmarks outside the window: as depths of a frame's features, and in the lasting map."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.geometry.poses import continuing, interpolated, inverse
from beblid_ros.inertial.filter import InertialFilter
from beblid_ros.inertial.tracks import TrackWindow
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.odometry.layouts import LANDMARK_DTYPE, NO_LINK, Sensor
from beblid_ros.kernels.odometry.tuning import SHAPED
from beblid_ros.odometry.estimate import Reach
from beblid_ros.odometry.landmarks import Landmarks
from beblid_ros.odometry.lasting_map import Fix, LastingMap
from beblid_ros.odometry.observations import Observations


def ranged(window: TrackWindow, filter: InertialFilter, pose: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Return a row for each track: its inverse depth from a `pose` in the filter's world, and the sigma. Or NaN."""
    known, found = window.landmarks.compress(window.known()), np.full((len(tracks), 2), np.nan)
    if len(known):
        at = known["track"].searchsorted(tracks).clip(max=len(known) - 1)
        rows = np.flatnonzero(known["track"][at] == tracks)
        known, local = known.take(at[rows]), pose.copy()
        local[:3, 3] -= filter.origin
        zooms = ((inverse(local)[2] @ filter.cameras)[known["anchor"]] * known["point"]).sum(1)
        found[rows] = np.array([known["point"][:, 3], known["sigma"]]).T / np.where(zooms > 0, zooms, np.nan)[:, None]
    return found


class MonocularMap:
    """It corrects position and heading, and the vertical is the filter's. `drift` is a variance of the position."""

    def __init__(self) -> None:
        self._map: LastingMap | None = None
        self._kind, self.consulted_at, self.drift = (0, 0), -math.inf, 0.0

    def note_loss(self, pose: np.ndarray, reach: Reach) -> None:
        self.consulted_at = -math.inf
        if self._map:
            self._map.note_loss(pose, reach)

    def consult(
        self, seen: Observations, model: int, depths: np.ndarray, pose: np.ndarray, window: TrackWindow
    ) -> tuple[np.ndarray, bool]:
        """Return the change of the world that the map asks for, and whether it ends a loss. Add what has `depths`."""
        if self._map is None or self._kind != (model, seen.descriptors.shape[1]):
            self._map, self._kind = LastingMap(seen.descriptors.shape[1]), (model, seen.descriptors.shape[1])
        records, change = seen.records.copy(), np.eye(4)
        records["sigma"] *= window.pixel_sigma
        seen = seen._replace(records=records)
        if fix := self._map.locate(seen, pose, Sensor(seen.focal, 1.0, 0.0, 1.0, 0.0)):
            change = continuing(interpolated(pose, fix.pose, self._gain(fix)), pose)
        is_sure = depths[:, 1] < tuning.KNOWN_DEPTH / 4 * depths[:, 0]
        if window.parallax < tuning.REST_PIXELS and len(window.times) >= tuning.KEYFRAMES - 1:
            # From where it was placed, a landmark needs no depth. That holds a camera which rests or only turns.
            depths, is_sure = np.where(is_sure[:, None], depths, window.usual), np.ones(len(depths), bool)
        own = np.zeros(len(records), LANDMARK_DTYPE)
        own["point"] = np.array([records["x"], records["y"], np.ones(len(own)), depths[:, 0]]).T
        own["depth_axis"][:, 3] = np.hypot(depths[:, 1], tuning.MAP_SCALE * depths[:, 0])
        own["track"], own["octave"], own["ranged"] = records["track"], records["octave"], True
        own["trust"] = 1 - depths[:, 1] / depths[:, 0]
        links = np.where(is_sure, np.arange(len(own)), NO_LINK)
        self._map.extend(seen, Landmarks(own, seen.descriptors), links, change @ pose, self.drift)
        return change, bool(fix and fix.rejoined)

    def _gain(self, fix: Fix) -> float:
        """The map's scale is as wrong as the filter's was, so a fix holds only near where its landmarks were placed."""
        if fix.rejoined:
            self.drift = min(self.drift, fix.drift)
            return 1.0
        axes, weights = fix.landmarks["depth_axis"], np.maximum(fix.landmarks["trust"], 0)
        squares = np.average(((axes[:, :3] / axes[:, 3:] - fix.pose[:3, 3]) ** 2).sum(1), weights=weights)
        variance = SHAPED * fix.covariance[:3, :3].trace() + tuning.MAP_SCALE**2 * squares
        # Its error is much the same in the next search, so only the drift beyond that is taken back.
        excess = max(self.drift - fix.drift - variance, 0.0)
        gain = excess / (excess + variance)
        self.drift -= gain * excess
        return gain
