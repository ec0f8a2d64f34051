"""A frame's features as measurements, and the sensor's noise, which is learnt because no message states it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beblid_ros.features.guided import binary_words
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import OBSERVATION_DTYPE, OCTAVES, Bounds, Sensor
from beblid_ros.odometry.calibration import DepthOffset, Shutter
from beblid_ros.odometry.pose_fit import PoseFit
from beblid_ros.tracking.feature_frame import FeatureFrame

_LEAST_DEPTH_SIGMA = 5e-5
# Only between frames this far apart does a track's move tell its velocity.
_SKEW_SECONDS = (1e-3, 0.25)


class Observations(NamedTuple):
    """`records` are of `OBSERVATION_DTYPE`, and `descriptors` are packed in uint32. `depths` of them have one."""

    records: np.ndarray
    descriptors: np.ndarray
    focal: float
    bounds: Bounds
    depths: int


class SensorModel:
    """The noise of each octave and of depths, the depths' offset, and the shutter."""

    def __init__(self, pixel_sigmas: Sequence[float] | float = tuning.FIRST_PIXEL_SIGMA) -> None:
        self.offset, self.shutter = DepthOffset(), Shutter()
        self._pixel_sigmas, self._last = np.ones(OCTAVES) * pixel_sigmas, np.empty(0, OBSERVATION_DTYPE)
        self._depth_sigma = self._usual_inverse_depth = 0.0

    def observe(self, features: FeatureFrame, seconds: float) -> Observations:
        focal = features.focal or 1.0
        records, rows, depths, bounds = kernels.observe(features.columns, features.ids, self._pixel_sigmas, focal)
        if len(rows) > tuning.MOST_FEATURES:
            oldest = np.sort(np.argsort(records["track"], kind="stable")[: tuning.MOST_FEATURES])
            records, rows = records.take(oldest), rows[oldest]
            depths = int(np.count_nonzero(records["inverse_depth"] > 0))
        if _SKEW_SECONDS[0] < seconds < _SKEW_SECONDS[1]:
            kernels.set_skews(self._last, records, seconds)
        self._last = records
        return Observations(records, binary_words(features.descriptors.take(rows, 0)), focal, Bounds(*bounds), depths)

    def sensor(self, seen: Observations) -> Sensor:
        return Sensor(seen.focal, self._depth_sigma, self.offset.value, self._usual_inverse_depth, self.shutter.readout)

    def note_depths(self, seen: Observations) -> None:
        if seen.depths:
            # Those without one are NaN, and come last.
            values = np.sort(seen.records["inverse_depth"])
            far, self._usual_inverse_depth = values.item(seen.depths // 10), values.item(seen.depths // 2)
            self._depth_sigma = self._depth_sigma or max(0.01 * self._usual_inverse_depth, _LEAST_DEPTH_SIGMA)
            self.offset.note_scene(self._depth_sigma, far, self._usual_inverse_depth)

    def review(self, landmarks: np.ndarray, seen: Observations, fit: PoseFit, seconds: float) -> float:
        """Learn the noise from a frame's fit, and which landmarks move. Return the sum of their trust."""
        trust, factor = kernels.review(
            landmarks, seen.records, fit.links, fit.inliers, fit.errors, seconds, self._pixel_sigmas
        )
        self._depth_sigma = max(self._depth_sigma * factor, _LEAST_DEPTH_SIGMA)
        return trust
