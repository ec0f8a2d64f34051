"""A frame that repeats the last one is no measurement, unless the camera is a simulated one without noise."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.odometry import tuning
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Certainty, Finding, Severity

# The oldest tracks come first, so this many rows tell.
_ROWS = 24
_FROZEN = Finding("camera_frozen", Severity.FAULT, "the camera repeats one frame. Restart its driver")
_NOISELESS = Finding(
    "camera_frozen",
    Severity.NOTE,
    "the images are identical, and are taken for a simulated camera at rest. A real one has frozen",
    Certainty.POSSIBLE,
)


def _is_repeat(last: FeatureFrame, features: FeatureFrame) -> bool:
    """A sensor's noise may leave a track in its place, but not every bit of its descriptor too."""
    now, then = features.columns[FEATURE.u, :_ROWS], last.columns[FEATURE.u, : 2 * _ROWS]
    if set(now.tolist()).isdisjoint(then.tolist()):
        return False
    rows, before = np.nonzero(now[:, None] == then)
    if 2 * len(rows) <= _ROWS or last.descriptors.shape[1] != features.descriptors.shape[1]:
        return False
    same = (last.descriptors[before] == features.descriptors[rows]).all(1)
    same &= last.columns[FEATURE.v, before] == features.columns[FEATURE.v, rows]
    return bool(2 * np.count_nonzero(same) > _ROWS)


def _has_stayed(last: FeatureFrame, features: FeatureFrame) -> bool:
    _, before, after = np.intersect1d(last.ids, features.ids, return_indices=True)
    ways = np.abs(last.columns[: FEATURE.xn, before] - features.columns[: FEATURE.xn, after]).sum(0)
    return bool(2 * np.count_nonzero(ways < tuning.RESUMED_PIXELS) > len(last.ids))


class Repeats:
    """A camera has no noise if it repeats from its first frame on, or goes on from where it was after a long repeat."""

    def __init__(self) -> None:
        self._last: FeatureFrame | None = None
        self._frames, self._repeats, self._since_ns, self._is_noiseless = 0, 0, 0, False
        self.finding: Finding | None = None

    def live(self, features: FeatureFrame, is_moving: bool = False) -> FeatureFrame:
        """Return a frame, or none of its features. `is_moving` is another sensor's word."""
        last, self._last, self._frames = self._last, features, self._frames + 1
        if last is None or features.stamp_ns == last.stamp_ns:
            return features
        if _is_repeat(last, features):
            self._is_noiseless = (self._is_noiseless or self._frames == 2) and not is_moving
            self._repeats, self._since_ns = self._repeats + 1, self._since_ns if self._repeats else last.stamp_ns
            self.finding = _NOISELESS if self._is_noiseless else _FROZEN
            return features if self._is_noiseless else features.first(0)
        if self._repeats and (self._is_noiseless or last.stamp_ns - self._since_ns > tuning.PARKED_SECONDS * 1e9):
            self._is_noiseless = _has_stayed(last, features)
        self._repeats, self.finding = 0, None
        return features

    @property
    def is_repeating(self) -> bool:
        return self._repeats > 0
