"""How many features a pose needs: few where tracks last, and many where most of them soon end."""

from __future__ import annotations

import numpy as np

from beblid_ros.settings.front_end import FrontEndSettings

# A track has lasted once it is this many frames old. A pose needs this share of `min_features` to have lasted.
_LASTING_AGE, _ENOUGH = 6, 0.4
# The share of such tracks is followed down by the first share of its change, and up by the second.
_FALL, _RISE = 0.3, 0.15
# The count moves in such steps, so that the tables that depend on it are seldom made anew.
_STEP = 20


class Demand:
    def __init__(self) -> None:
        self._share, self._frames = 0.0, 0

    def features(self, settings: FrontEndSettings, has_depth_image: bool) -> int:
        # The few tracks that a rich start leaves are no fair sample. On a mirroring floor they mislead a depth camera.
        if has_depth_image and self._frames <= _LASTING_AGE:
            self._share = 1.0
        needed = settings.min_features * max(_ENOUGH / max(self._share, 1e-3), 1.0)
        extra = round((needed - settings.min_features) / _STEP) * _STEP
        return min(settings.min_features + extra, settings.max_features)

    def note(self, ages: np.ndarray) -> None:
        self._frames += 1
        change = int(np.count_nonzero(ages >= _LASTING_AGE)) / max(len(ages), 1) - self._share
        self._share += change * (_RISE if change > 0 else _FALL)
