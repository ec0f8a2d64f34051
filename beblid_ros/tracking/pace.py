"""Picks frames at a rate, by their stamps."""

from __future__ import annotations

# A frame that is this share of the period after the last one is on time, so that jitter does not halve the rate.
_ON_TIME = 0.9
# A frame is poor if a recent one had more than this many times its features.
_RICHER = 1.6


class Pace:
    """The first `hurried` frames are all due."""

    def __init__(self, hurried: int = 0) -> None:
        self._hurried, self._richest, self._richest_ns = hurried, 0, 0
        self._last_ns: int | None = None

    def is_due(self, stamp_ns: int, hz: float, features: int = 0) -> bool:
        """A frame with few `features` gives way while richer ones come at this rate."""
        self._hurried = max(self._hurried - 1, -1)
        if features >= self._richest or not 0 <= (stamp_ns - self._richest_ns) * hz < _ON_TIME * 1e9:
            self._richest, self._richest_ns = features, stamp_ns
        seconds = -1.0 if self._last_ns is None else (stamp_ns - self._last_ns) / 1e9
        if self._hurried < 0 and hz and (0 <= seconds < _ON_TIME / hz or _RICHER * features < self._richest):
            return False
        self._last_ns = stamp_ns
        return True
