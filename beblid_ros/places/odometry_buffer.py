"""Odometry at its own rate, read at the camera's stamps."""

from __future__ import annotations

import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import interpolated
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.kernels.odometry.tuning import LONGEST_GAP_SECONDS
from beblid_ros.places.dead_reckoning import DeadReckoning, Reading

_MOST_READINGS = 5000


class Travel(NamedTuple):
    """The way since the last stamp that was asked for, and the pose in odom. Each is None if it is not known."""

    way: RelativePose | None
    pose: np.ndarray | None


def _between(before: Reading, after: Reading, stamp_ns: int) -> Reading:
    share = (stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
    return after._replace(stamp_ns=stamp_ns, pose=interpolated(before.pose, after.pose, share))


class OdometryBuffer:
    """One thread may add while another reads."""

    def __init__(self) -> None:
        self._waiting, self._changed = deque[Reading](maxlen=_MOST_READINGS), threading.Condition()
        self._newest_ns: int | None = None
        self._reckoning = DeadReckoning()

    def add(self, reading: Reading) -> None:
        with self._changed:
            if reading.stamp_ns == self._newest_ns:
                return
            if self._newest_ns is not None and reading.stamp_ns < self._newest_ns:
                self._waiting.clear()
            self._waiting.append(reading)
            self._newest_ns = reading.stamp_ns
            self._changed.notify()

    def wait_for(self, stamp_ns: int, seconds: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._newest_ns is not None and self._newest_ns >= stamp_ns, seconds)

    def travel_to(self, stamp_ns: int) -> Travel:
        with self._changed:
            passed = []
            while self._waiting and self._waiting[0].stamp_ns <= stamp_ns:
                passed.append(self._waiting.popleft())
            after = self._waiting[0] if self._waiting else None
        for reading in passed:
            self._reckoning.advance(reading)
        last = self._reckoning.last
        if last and after and last.stamp_ns < stamp_ns < after.stamp_ns <= last.stamp_ns + LONGEST_GAP_SECONDS * 10**9:
            self._reckoning.advance(last := _between(last, after, stamp_ns))
        if last and last.stamp_ns == stamp_ns:
            return Travel(self._reckoning.take(), last.pose)
        self._reckoning.lose()
        return Travel(None, None)
