"""Decides whether tracks go on into a frame."""

from __future__ import annotations

from typing import NamedTuple

_LONGEST_GAP_NS = 2_000_000_000
# After a longer pause than this many intervals, the last motion says no more.
_MOST_PACE = 4.0


class Step(NamedTuple):
    """`pace` is the time since the last frame, in units of the interval before that."""

    stamp_ns: int
    last_stamp_ns: int
    pace: float
    restarted: bool


class Continuity:
    """Tracks go on while the kind of frame holds and time moves forward. A camera that never stamps is all zeros."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._kind: object = None
        self._stamp_ns = self._interval_ns = 0

    def step(self, stamp_ns: int, kind: object) -> Step:
        last, interval = self._stamp_ns, stamp_ns - self._stamp_ns
        goes_on = kind == self._kind and (0 < interval <= _LONGEST_GAP_NS or stamp_ns == last == 0)
        pace = min(interval / self._interval_ns, _MOST_PACE) if goes_on and self._interval_ns else 1.0
        self._kind, self._stamp_ns, self._interval_ns = kind, stamp_ns, interval if goes_on else 0
        return Step(stamp_ns, last if goes_on else 0, pace, not goes_on)
