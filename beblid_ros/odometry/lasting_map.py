"""Landmarks that outlast their tracks, so that a camera which stays in one place stops drifting."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.kernels.layouts import NO_TRACK
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE, Sensor
from beblid_ros.odometry.estimate import ANYWHERE, Reach
from beblid_ros.odometry.landmarks import Landmarks
from beblid_ros.odometry.observations import Observations
from beblid_ros.odometry.pose_fit import PoseFit, fit_guided, fit_unguided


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
        slots, locations = self._in_view(seen, guess)
        near = self._all.take(slots)
        links, _ = kernels.link_tracks(near.records, seen.records)
        near.link_nearby(seen, links, locations, tuning.MAP_PIXELS)
        ages = self._keyframe - near.records["added"]
        near.records["trust"] = np.where(ages < tuning.VOTING_AGE, -1, np.minimum(ages / tuning.TRUSTED_AGE, 1))
        fit = fit_guided(near.records, seen.records, links, [guess], sensor)
        self._mapped = fit.inliers if fit else links >= 0
        found = near.records.take(links[self._mapped])
        self._account(slots, slots[links[self._mapped]], seen.records["track"][self._mapped])
        if fit and fit.votes >= 2 * tuning.MIN_INLIERS:
            drift = float(np.average(found["drift"], weights=np.maximum(found["trust"], 0)))
            return Fix(inverse(fit.pose), fit.covariance, drift, rejoined is not None, found)
        return rejoined and Fix(inverse(rejoined.pose), rejoined.covariance, math.inf, True, found)

    def _in_view(self, seen: Observations, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots, locations = kernels.project(self._all.records[: self._end], pose, seen.bounds, seen.focal)
        every = len(slots) // tuning.MOST_IN_VIEW + 1
        return slots[self._keyframe % every :: every], locations[self._keyframe % every :: every].copy()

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

    def _account(self, in_view: np.ndarray, found: np.ndarray, tracks: np.ndarray) -> None:
        records = self._all.records
        records["track"][in_view] = NO_TRACK
        records["track"][found], records["seen"][found] = tracks, self._keyframe
        credit = records["credit"]
        credit[found] = np.minimum(credit[found] + tuning.REWARD, tuning.MOST_CREDIT) + 1
        credit[in_view] -= 1
        self._drop(in_view[credit[in_view] <= 0])

    def _drop(self, slots: np.ndarray) -> None:
        self._all.records["ranged"][slots], self._free[slots] = False, True

    def extend(self, seen: Observations, own: Landmarks, links: np.ndarray, pose: np.ndarray, drift: float) -> None:
        """Add linked landmarks of the frame that was just located, where it shows too few. `pose` is that of `own`."""
        cells, rows = seen.records["cell"], np.flatnonzero((links >= 0) & ~self._mapped)
        rows = rows[np.lexsort((-own.records["trust"][links[rows]], cells[rows]))]
        rank = np.arange(len(rows)) - np.searchsorted(cells[rows], cells[rows])
        rows = rows[rank + np.bincount(cells[self._mapped], minlength=GRID * GRID)[cells[rows]] < tuning.PER_CELL]
        if not len(rows):
            return
        new, descriptors = own.take(links[rows])
        new["inverse_depth"] = new["point"][:, 3]
        new["point"], new["depth_axis"] = new["point"] @ pose.T, new["depth_axis"] @ pose.T
        new["added"] = new["seen"] = self._keyframe
        new["credit"], new["drift"], new["refound"] = tuning.FIRST_CREDIT, drift, True
        if len(self) + len(rows) > tuning.CAPACITY:
            self._drop(np.argsort(self._all.records["seen"], kind="stable")[: max(tuning.CAPACITY // 10, len(rows))])
        slots = np.flatnonzero(self._free)[: len(rows)]
        self._all.records[slots], self._all.descriptors[slots], self._free[slots] = new, descriptors, False
        self._end = max(self._end, int(slots[-1]) + 1)
