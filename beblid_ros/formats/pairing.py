"""Pairs two streams by their stamps, in bounded queues."""

from __future__ import annotations

from collections import deque
from typing import Generic, TypeVar

A = TypeVar("A")
B = TypeVar("B")

QUEUE_LENGTH = 8


class Pairer(Generic[A, B]):
    """Every leader comes out once and in order: with its partner, or alone once none can come."""

    def __init__(self, tolerance_ns: int) -> None:
        self.tolerance_ns = tolerance_ns
        self._leaders: deque[tuple[int, A]] = deque()
        self._partners: deque[tuple[int, B]] = deque(maxlen=QUEUE_LENGTH)
        self._last_stamps: list[int | None] = [None, None]
        self._periods: deque[int] = deque(maxlen=QUEUE_LENGTH)
        self._leaders_since_partner = 0

    def add_leader(self, stamp_ns: int, item: A) -> list[tuple[A, B | None]]:
        stale = []
        if self._went_back(0, stamp_ns):
            stale = self.flush()
        self._leaders.append((stamp_ns, item))
        self._leaders_since_partner += 1
        return stale + self._ready()

    def add_partner(self, stamp_ns: int, item: B) -> list[tuple[A, B | None]]:
        if self._went_back(1, stamp_ns):
            self._partners.clear()
        self._partners.append((stamp_ns, item))
        self._leaders_since_partner = 0
        return self._ready()

    def flush(self) -> list[tuple[A, B | None]]:
        """Give up on the partners of all waiting leaders."""
        waiting: list[tuple[A, B | None]] = [(item, None) for _, item in self._leaders]
        self._leaders.clear()
        return waiting

    def _went_back(self, stream: int, stamp_ns: int) -> bool:
        last, self._last_stamps[stream] = self._last_stamps[stream], stamp_ns
        if last is not None and stamp_ns > last:
            self._periods.append(stamp_ns - last)
        return last is not None and stamp_ns < last

    def _ready(self) -> list[tuple[A, B | None]]:
        # Never beyond half a period, or a fast camera's frame would pair with its partner's neighbour.
        tolerance = min(
            self.tolerance_ns,
            sorted(self._periods)[(len(self._periods) - 1) // 2] // 2 if self._periods else self.tolerance_ns,
        )
        ready: list[tuple[A, B | None]] = []
        while self._leaders:
            stamp, leader = self._leaders[0]
            gaps = [other - stamp for other, _ in self._partners]
            nearest = min(range(len(gaps)), key=lambda index: abs(gaps[index]), default=None)
            if nearest is not None and abs(gaps[nearest]) <= tolerance:
                ready.append((leader, [self._partners.popleft() for _ in range(nearest + 1)][-1][1]))
            elif self._overtaken(gaps) or max(len(self._leaders), self._leaders_since_partner) > QUEUE_LENGTH:
                ready.append((leader, None))
            else:
                break
            self._leaders.popleft()
        return ready

    def _overtaken(self, gaps: list[int]) -> bool:
        """A later partner proves a loss, unless it is left over from before a jump back in time."""
        return bool(gaps) and gaps[-1] > 0 and (len(self._leaders) > 1 or gaps[-1] < 10**9)
