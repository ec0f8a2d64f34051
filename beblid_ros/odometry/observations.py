"""A frame's features as measurements, and the sensor's noise, which is learnt because no message states it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.guided import binary_words
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry.layouts import FEATURE, OBSERVATION_DTYPE, OCTAVES, Bounds, Sensor
from beblid_ros.odometry.depth_offset import DepthOffset
from beblid_ros.odometry.shutter import Shutter
from beblid_ros.tracking.frame import Frame

COLUMNS = FEATURE._fields
# Of more features, the oldest tracks are used. This bounds a frame's work.
MOST_FEATURES = 2000
_PIXEL_SIGMAS = (0.08, 3.0)
_LEAST_DEPTH_SIGMA = 5e-5
# The most that a sigma changes in a frame, as a logarithm.
_LEARNING_RATE = 0.4
# Only between frames this far apart does a track's move tell its velocity.
_SKEW_SECONDS = (1e-3, 0.25)


class Features(NamedTuple):
    """What the odometry reads of a frame or a message. `columns` are those of `COLUMNS`."""

    columns: tuple[np.ndarray, ...]
    ids: np.ndarray
    descriptors: np.ndarray
    model: int

    @staticmethod
    def of(given: Frame | np.ndarray) -> Features:
        if isinstance(given, Frame):
            keypoints = given.keypoints
            columns = keypoints["x"], keypoints["y"], *given.normalized.T, given.points[:, 2], keypoints["size"]
            # As a message has them, so that both give the same poses.
            return Features(columns, given.ids.astype(np.uint32), given.descriptors, given.fingerprint)
        names = getattr(getattr(given, "dtype", None), "names", None)
        if not names or given.ndim != 1:
            raise InputError(f"odometry takes a Frame or the records of read_features, not {type(given).__name__}")
        missing = [name for name in (*COLUMNS, "id", "model", "descriptor") if name not in names]
        if missing:
            raise InputError(f"odometry needs feature records, and these lack {', '.join(missing)}")
        model = int(given["model"][0]) if len(given) else 0
        return Features(tuple(given[name] for name in COLUMNS), given["id"], given["descriptor"], model)


class Observations(NamedTuple):
    """`records` are of `OBSERVATION_DTYPE`, and `descriptors` their descriptors."""

    records: np.ndarray
    descriptors: np.ndarray
    focal: float
    bounds: Bounds

    def inverse_depths(self) -> np.ndarray:
        """Return those that were measured."""
        values = self.records["inverse_depth"]
        return values[values > 0]


class SensorModel:
    """The noise of each octave and of depths, the depths' offset, and the shutter."""

    def __init__(self) -> None:
        self.offset, self.shutter = DepthOffset(), Shutter()
        self._pixel_sigmas, self._last = np.full(OCTAVES, 0.3), np.empty(0, OBSERVATION_DTYPE)
        self._depth_sigma = self._usual_inverse_depth = 0.0

    def observe(self, features: Features, seconds: float) -> Observations:
        columns, count = np.empty((len(FEATURE), len(features.ids)), np.float32), len(features.ids)
        for index, column in enumerate(features.columns):
            columns[index] = column
        records, rows = np.empty(count, OBSERVATION_DTYPE), np.empty(count, np.int64)
        count, focal, bounds = kernels.observe(
            columns, features.ids.astype(np.int64), self._pixel_sigmas, records, rows
        )
        records, rows = records[:count], rows[:count]
        if len(rows) > MOST_FEATURES:
            oldest = np.sort(np.argsort(records["track"], kind="stable")[:MOST_FEATURES])
            records, rows = records.take(oldest), rows[oldest]
        if _SKEW_SECONDS[0] < seconds < _SKEW_SECONDS[1]:
            kernels.set_skews(self._last, records, seconds)
        self._last = records
        return Observations(records, binary_words(features.descriptors.take(rows, 0)), focal, Bounds(*bounds))

    def sensor(self, seen: Observations) -> Sensor:
        return Sensor(seen.focal, self._depth_sigma, self.offset.value, self._usual_inverse_depth, self.shutter.readout)

    def note_depths(self, seen: Observations) -> None:
        values = seen.inverse_depths()
        if len(values):
            ranks = [len(values) // 10, len(values) // 2]
            far, self._usual_inverse_depth = np.partition(values, ranks)[ranks].tolist()
            self._depth_sigma = self._depth_sigma or max(0.01 * self._usual_inverse_depth, _LEAST_DEPTH_SIGMA)
            self.offset.note_scene(self._depth_sigma, far, self._usual_inverse_depth)

    @staticmethod
    def empty_tally() -> np.ndarray:
        return np.zeros((OCTAVES + 1, 2))

    def learn_noise(self, tally: np.ndarray) -> None:
        """Nudge each sigma until half of the errors exceed a Gaussian's median."""
        under, over = tally.T
        factors = np.exp(_LEARNING_RATE * (over - under) / (over + under + 5))
        lowest, highest = _PIXEL_SIGMAS
        sigmas = self._pixel_sigmas * factors[:OCTAVES]
        self._pixel_sigmas = np.minimum(np.maximum(sigmas, lowest), highest)
        self._depth_sigma = max(self._depth_sigma * float(factors[OCTAVES]), _LEAST_DEPTH_SIGMA)
