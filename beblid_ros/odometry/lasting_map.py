"""Landmarks that outlast their tracks, so that a camera which stays in one place stops drifting."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry import lasting, tuning
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE, Sensor
from beblid_ros.odometry.estimate import ANYWHERE, Reach
from beblid_ros.odometry.landmarks import Landmarks
from beblid_ros.odometry.observations import Observations
from beblid_ros.odometry.pose_fit import PoseFit, fit_guided, fit_unguided

_MOST_ADDED = GRID * GRID * tuning.PER_CELL


class Fix(NamedTuple):
    """The camera's pose by the map, and the drift that the map had there. `rejoined` after a loss.

    `landmarks` are those that it rests on.
    """

    pose: np.ndarray
    covariance: np.ndarray
    drift: float
    rejoined: bool
    landmarks: np.ndarray


class LastingMap:
    """Landmarks stay where they were put, in the first frame's axes. When it is full, those unseen for longest go.

    It counts time in the frames that it locates, and calls them keyframes: one follows each of the window's, or few.
    """

    def __init__(self, descriptors: int) -> None:
        # A free slot is not `ranged`, so no camera sees it.
        self._all = Landmarks(
            np.zeros(tuning.CAPACITY, LANDMARK_DTYPE), np.zeros((tuning.CAPACITY, descriptors), np.uint32)
        )
        self._free = np.ones(tuning.CAPACITY, bool)
        self._end = self._keyframe = self._lost_at = self._attempts = 0
        self._mapped, self._reach, self._lost_pose = np.empty(0, bool), ANYWHERE, np.eye(4)

    def __len__(self) -> int:
        return tuning.CAPACITY - int(np.count_nonzero(self._free))

    @property
    def may_rejoin(self) -> bool:
        return self._attempts > 0

    def note_loss(self, pose: np.ndarray, reach: Reach) -> None:
        """Take the pose from which the camera goes on. A loss that was not made up adds to this one."""
        offset, metres = self._reach if self._attempts else (0.0, 0.0)
        self._reach, self._lost_pose = Reach(offset + pose[:3, :3] @ reach.offset, metres + reach.metres), pose
        self._lost_at, self._attempts = self._lost_at if self._attempts else self._keyframe, tuning.ATTEMPTS

    def locate(self, seen: Observations, pose: np.ndarray, sensor: Sensor) -> Fix | None:
        """Look for the landmarks that a frame should see from about `pose`."""
        self._keyframe += 1
        rejoined = self._relocalise(seen, pose, sensor) if self._attempts else None
        guess = rejoined.pose if rejoined else inverse(pose)
        (slots, locations), records = self._in_view(seen, guess), self._all.records
        near = Landmarks(lasting.with_trust(records, slots, self._keyframe), self._all.descriptors.take(slots, 0))
        links = kernels.link_tracks(near.records, seen.records)[0]
        near.link_nearby(seen, links, locations, tuning.MAP_PIXELS)
        fit = fit_guided(near.records, seen.records, links, [guess], sensor)
        self._mapped = fit.inliers if fit else links >= 0
        found = near.records.take(links[self._mapped])
        drift = lasting.account(
            records, self._free, slots, near.records, seen.records, links, self._mapped, self._keyframe
        )
        if fit and fit.votes >= 2 * tuning.MIN_INLIERS:
            return Fix(inverse(fit.pose), fit.covariance, drift, rejoined is not None, found)
        return rejoined and Fix(inverse(rejoined.pose), rejoined.covariance, math.inf, True, found)

    def _in_view(self, seen: Observations, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots, locations = kernels.project(self._all.records[: self._end], pose, seen.bounds, seen.focal)
        every = len(slots) // tuning.MOST_IN_VIEW + 1
        return slots[self._keyframe % every :: every].copy(), locations[self._keyframe % every :: every].copy()

    def _relocalise(self, seen: Observations, pose: np.ndarray, sensor: Sensor) -> PoseFit | None:
        self._attempts -= 1
        records = self._all.records[: self._end]
        older = records["added"] <= self._lost_at
        slots = np.flatnonzero(older & records["ranged"])
        candidates = self._all.take(slots[np.argsort(-records["seen"][slots], kind="stable")[: tuning.CANDIDATES]])
        fit = fit_unguided(candidates.records, seen.records, candidates.link_anywhere(seen), sensor)
        if not fit or fit.votes < 2 * tuning.MIN_INLIERS:
            return None
        # A place that looks the same may be another one.
        if not self._reach.allows((inverse(fit.pose) @ inverse(pose) @ self._lost_pose - self._lost_pose)[:3, 3]):
            return None
        # What was added since the loss is in the wrong place.
        self._drop(np.flatnonzero(~older))
        self._attempts = 0
        return fit

    def _drop(self, slots: np.ndarray) -> None:
        self._all.records["ranged"][slots], self._free[slots] = False, True

    def extend(self, seen: Observations, own: Landmarks, links: np.ndarray, pose: np.ndarray, drift: float) -> None:
        """Add linked landmarks of the frame that was just located, where it shows too few. `pose` is that of `own`."""
        records, descriptors = self._all
        if self._end + _MOST_ADDED > tuning.CAPACITY and len(self) + _MOST_ADDED > tuning.CAPACITY:
            used = np.flatnonzero(~self._free)
            oldest = np.argsort(records["seen"][used], kind="stable")
            self._drop(used[oldest[: max(tuning.CAPACITY // 10, _MOST_ADDED)]])
        chosen, slots = lasting.extend(
            records, self._free, seen.records, own.records, links, self._mapped, pose, drift, self._keyframe
        )
        if len(slots):
            descriptors[slots], self._end = own.descriptors.take(chosen, 0), max(self._end, slots.item(-1) + 1)
