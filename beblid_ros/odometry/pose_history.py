"""The last seconds of a moving frame, to be read at another sensor's stamps."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from beblid_ros.geometry.poses import interpolated

_KEPT_NS, _MOST_KEPT = 5 * 10**9, 5000


class PoseHistory:
    """`read` makes a pose of what was added, so that a busy topic costs little until it is asked for."""

    def __init__(self, read: Callable[[Any], np.ndarray] = np.asarray) -> None:
        self._read, self._items = read, list[Any]()
        self.stamps: list[int] = []

    def add(self, stamp_ns: int, item: Any) -> None:
        """A stamp that goes far back is of a new clock. One that is a little late is left out."""
        if self.stamps and stamp_ns <= self.stamps[-1]:
            if stamp_ns > self.stamps[-1] - 10**9:
                return
            self.clear()
        self.stamps.append(stamp_ns)
        self._items.append(item)
        old = max(bisect.bisect(self.stamps, stamp_ns - _KEPT_NS) - 1, len(self.stamps) - _MOST_KEPT, 0)
        del self.stamps[:old], self._items[:old]

    def clear(self) -> None:
        self.stamps.clear()
        self._items.clear()

    def covers(self, stamp_ns: int) -> bool:
        return bool(self.stamps) and self.stamps[0] <= stamp_ns <= self.stamps[-1]

    @property
    def is_resting(self) -> bool:
        return len(self._items) > 1 and np.array_equal(self._read(self._items[-2]), self._read(self._items[-1]))

    def at(self, stamp_ns: int) -> np.ndarray:
        """Beyond either end, the pose there holds."""
        after = bisect.bisect(self.stamps, stamp_ns)
        if after in (0, len(self.stamps)) or self.stamps[after - 1] == stamp_ns:
            return self._read(self._items[max(after - 1, 0)])
        first, second = self.stamps[after - 1 : after + 1]
        ends = self._read(self._items[after - 1]), self._read(self._items[after])
        return interpolated(*ends, (stamp_ns - first) / (second - first))
