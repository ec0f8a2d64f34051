"""Times the stages of a frame."""

from __future__ import annotations

from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self.laps_ms: dict[str, float] = {}
        self._last = perf_counter()

    def lap(self, stage: str) -> None:
        """Add the time since the last lap to a stage's, so that none is left out."""
        now = perf_counter()
        self.laps_ms[stage], self._last = self.laps_ms.get(stage, 0.0) + (now - self._last) * 1e3, now
