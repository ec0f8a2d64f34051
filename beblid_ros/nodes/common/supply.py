"""Whether a node's input comes as it should. No ROS here."""

from __future__ import annotations

import math
import statistics
import time
from collections import deque
from collections.abc import Callable

# Nothing for this many seconds and this many usual periods is starvation. The first input may take longer.
_SILENT_SECONDS, _SILENT_PERIODS, _FIRST_SECONDS = 1.0, 3, 2.5
# The rate is judged by this many intervals. One that lasts for this many becomes the usual one.
_JUDGED, _REMEMBERED = 5, 1000
_THINNED = 4


class Supply:
    """Rates are by the stamps, so a recording may be played at any speed."""

    def __init__(self, slowest_hz: float = 0.0, clock: Callable[[], float] = time.monotonic) -> None:
        self._slowest_hz, self._clock = slowest_hz, clock
        self.start()

    def start(self) -> None:
        self._heard_at, self._stamp_ns, self.has_come = self._clock(), 0, False
        self._intervals, self._periods = deque[float](maxlen=_JUDGED), deque[float](maxlen=_REMEMBERED)

    def note(self, stamp_ns: int) -> None:
        if self.has_come and stamp_ns > self._stamp_ns:
            self._intervals.append((stamp_ns - self._stamp_ns) / 1e9)
            if len(self._intervals) == _JUDGED:
                self._periods.append(statistics.median(self._intervals))
        self._heard_at, self._stamp_ns, self.has_come = self._clock(), stamp_ns, True

    @property
    def silence(self) -> float:
        """The seconds since the last input, if those are too many, or else 0."""
        seconds, usual = self._clock() - self._heard_at, min(self._periods, default=math.nan)
        return seconds * (seconds > (max(_SILENT_SECONDS, _SILENT_PERIODS * usual) if usual > 0 else _FIRST_SECONDS))

    @property
    def shortage(self) -> str:
        if not self._periods:
            return ""
        hz, usual_hz = 1 / self._periods[-1], 1 / min(self._periods)
        if hz < usual_hz / _THINNED:
            return f"{hz:.1f} frames a second come, where {usual_hz:.0f} did"
        return f"only {hz:.1f} frames a second come" if hz < self._slowest_hz else ""
