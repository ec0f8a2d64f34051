"""Pairs two streams by their stamps, in bounded queues."""

from __future__ import annotations

from collections import deque
from typing import Generic, TypeVar

A = TypeVar("A")
B = TypeVar("B")

QUEUE_LENGTH = 8


class Synchronizer(Generic[A, B]):
    """The first stream's items come out once and in order: paired with the second's, or alone once none can come."""

    def __init__(self, tolerance_ns: int) -> None:
        self.tolerance_ns = tolerance_ns
        self._firsts: deque[tuple[int, A]] = deque()
        self._seconds: deque[tuple[int, B]] = deque(maxlen=QUEUE_LENGTH)
        self._last_stamps: list[int | None] = [None, None]
        self._periods: deque[int] = deque(maxlen=QUEUE_LENGTH)
        self._firsts_since_second = 0

    def add_first(self, stamp_ns: int, item: A) -> list[tuple[A, B | None]]:
        stale = []
        if self._went_back(0, stamp_ns):
            stale = self.flush()
        self._firsts.append((stamp_ns, item))
        self._firsts_since_second += 1
        return stale + self._ready()

    def add_second(self, stamp_ns: int, item: B) -> list[tuple[A, B | None]]:
        if self._went_back(1, stamp_ns):
            self._seconds.clear()
        self._seconds.append((stamp_ns, item))
        self._firsts_since_second = 0
        return self._ready()

    def flush(self) -> list[tuple[A, B | None]]:
        """Let every waiting item out alone."""
        waiting: list[tuple[A, B | None]] = [(item, None) for _, item in self._firsts]
        self._firsts.clear()
        return waiting

    def _went_back(self, stream: int, stamp_ns: int) -> bool:
        last, self._last_stamps[stream] = self._last_stamps[stream], stamp_ns
        if last is not None and stamp_ns > last:
            self._periods.append(stamp_ns - last)
        return last is not None and stamp_ns < last

    def _ready(self) -> list[tuple[A, B | None]]:
        # Never beyond half a period, or a fast camera's frame would pair with the other camera's next.
        tolerance = min(
            self.tolerance_ns,
            sorted(self._periods)[(len(self._periods) - 1) // 2] // 2 if self._periods else self.tolerance_ns,
        )
        ready: list[tuple[A, B | None]] = []
        while self._firsts:
            stamp, first = self._firsts[0]
            gaps = [other - stamp for other, _ in self._seconds]
            nearest = min(range(len(gaps)), key=lambda index: abs(gaps[index]), default=None)
            if nearest is not None and abs(gaps[nearest]) <= tolerance:
                ready.append((first, [self._seconds.popleft() for _ in range(nearest + 1)][-1][1]))
            elif self._overtaken(gaps) or max(len(self._firsts), self._firsts_since_second) > QUEUE_LENGTH:
                ready.append((first, None))
            else:
                break
            self._firsts.popleft()
        return ready

    def _overtaken(self, gaps: list[int]) -> bool:
        """A later item of the second stream proves a loss, unless it is left over from before a jump back in time."""
        return bool(gaps) and gaps[-1] > 0 and (len(self._firsts) > 1 or gaps[-1] < 10**9)
