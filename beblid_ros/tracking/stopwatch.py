"""Times the stages of a frame."""

from __future__ import annotations

import time


class Stopwatch:
    """Use as `with clock.stage(name):`. A stage's time runs from the end of the last, so that none is left out."""

    def __init__(self) -> None:
        self.laps_ms: dict[str, float] = {}
        self._stage, self._last = "", time.perf_counter()

    def stage(self, name: str) -> Stopwatch:
        """A stage without a name counts towards the next."""
        self._stage = name
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self._stage:
            now = time.perf_counter()
            self.laps_ms[self._stage], self._last = (now - self._last) * 1e3, now
