"""Times the stages of a frame."""

from __future__ import annotations

import time


class Stopwatch:
    def __init__(self) -> None:
        self.laps_ms: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self.laps_ms[stage], self._last = (now - self._last) * 1e3, now
