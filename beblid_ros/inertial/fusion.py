"""A filter's life: keyframes wait for the IMU, start it, correct it, and end it if they disagree."""

from __future__ import annotations

import abc
import math
from collections import deque
from typing import Generic, TypeVar

import numpy as np

from beblid_ros.inertial.filter import InertialFilter
from beblid_ros.inertial.starter import Starter
from beblid_ros.kernels.inertial import tuning
from beblid_ros.tracking.findings import Severity

Seen = TypeVar("Seen")


class Fusion(abc.ABC, Generic[Seen]):
    """`seen_at` is the time of the last keyframe that vision corrected."""

    def __init__(self, starter: Starter) -> None:
        self.starter, self.waiting = starter, deque[tuple[float, Seen]]()
        self.filter: InertialFilter | None = None
        self.offered_at = self.seen_at = -math.inf
        self._generation, self._at_odds = starter.samples.generation, 0

    def offer(self, time: float, seen: Seen) -> None:
        self.waiting.append((time, seen))
        self.offered_at = time

    def catch_up(self, now: float) -> None:
        """Use the keyframes that the IMU has reached, and those that have waited too long for it."""
        samples, starter = self.starter.samples, self.starter
        self._heed_corrections()
        if samples.newest < now + starter.learnt.offset - tuning.SILENT_SECONDS and self.filter:
            self.stop()
        while self.waiting:
            time = self.waiting[0][0]
            if samples.newest < time + starter.learnt.offset and now - time < tuning.WAIT_SECONDS:
                return
            try:
                self._use(*self.waiting.popleft())
            except np.linalg.LinAlgError:
                self.stop(diverged=True)
            self._heed_corrections()

    @property
    def is_outdated(self) -> bool:
        return self._generation != self.starter.samples.generation

    def _heed_corrections(self) -> None:
        if self.is_outdated:
            self._generation = self.starter.samples.generation
            self.starter.forget()
            if self.filter:
                self.stop()

    def _use(self, time: float, seen: Seen) -> None:
        if self.filter is None:
            self.filter = self._try_start(time, seen)
            self._generation = self.starter.samples.generation if self.filter else self._generation
            return
        self.filter.advance(time)
        self._at_odds = max(self._at_odds - 1, 0) if self._correct(self.filter, time, seen) else self._at_odds + 2
        if self._at_odds >= 2 * tuning.PATIENCE:
            text = "the IMU and the camera disagreed, so their fusion starts again"
            self.starter.samples.note("imu_diverged", Severity.FAULT, text, 10)
            self.stop(diverged=True)

    def stop(self, diverged: bool = False) -> None:
        self.filter, self._at_odds = None, 0
        if diverged:
            self.starter.forget()

    def interrupt(self) -> None:
        """The camera's clock has jumped, so nothing that has a time holds."""
        self.stop()
        self.waiting.clear()
        self.starter.keyframes.clear()
        self.offered_at = self.seen_at = -math.inf

    @abc.abstractmethod
    def _try_start(self, time: float, seen: Seen) -> InertialFilter | None: ...

    @abc.abstractmethod
    def _correct(self, filter: InertialFilter, time: float, seen: Seen) -> bool:
        """Correct a filter that is at the keyframe's time. Say whether the two agreed."""
