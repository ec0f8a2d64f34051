"""Keeps frames within a time budget by shedding features and the finest pyramid levels."""

from __future__ import annotations

import statistics
from typing import NamedTuple

_LEAST_EFFORT = 0.15
# Decide on the median of this many frames, so that one hiccup sheds nothing.
_FRAMES = 5


class Allowance(NamedTuple):
    """`in_batches` if new features may wait until many are missing."""

    features: int
    finest_level: int
    in_batches: bool = False


class FrameBudget:
    def __init__(self) -> None:
        self.effort = 1.0
        self._times: list[float] = []

    def allowance(self, most_features: int) -> Allowance:
        if self.effort == 1:
            return Allowance(most_features, 0)
        # The finest levels hold most of the pixels, so they are the ones worth skipping.
        return Allowance(max(round(most_features * self.effort), 1), sum(self.effort < at for at in (0.6, 0.4, 0.25)))

    def record(self, spent_ms: float, budget_ms: float) -> None:
        if not budget_ms:
            self.effort = 1.0
            return
        self._times.append(spent_ms)
        if len(self._times) == _FRAMES:
            load = statistics.median(self._times) / budget_ms
            self._times.clear()
            if load > 1:
                self.effort = max(self.effort * max(0.9 / load, 0.5), _LEAST_EFFORT)
            elif load < 0.7:  # Leaves room for a level to come back without overshooting.
                self.effort = min(self.effort * 1.15, 1.0)
