"""A frame's features as measurements, and the sensor's noise, which is learnt because no message states it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.guided import binary_words
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.odometry.adjustment import Evidence
from beblid_ros.kernels.odometry.layouts import FEATURE, OBSERVATION_DTYPE, OCTAVES, Bounds, Sensor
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
# Before any evidence, the offset is within about this share of the noise. Evidence halves in 140 keyframes.
_OFFSET_PRIOR, _MEMORY = 0.5, 0.995
# A larger offset, as a share of the usual inverse depth, comes from a wrong pose.
_MOST_OFFSET = 0.1
# A point is far if its inverse depth is within this many sigmas of zero.
_FAR_SIGMAS = 120.0
# Noise beyond this, in 1/m, comes from depths that were taken a moment apart from the image, and not from a rig.
_CALM_DEPTH_SIGMA = 0.003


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
    """`records` are of `OBSERVATION_DTYPE`, and `words` their descriptors."""

    records: np.ndarray
    words: np.ndarray
    focal: float
    bounds: Bounds

    def inverse_depths(self) -> np.ndarray:
        """Return those that were measured."""
        values = self.records["inverse_depth"]
        return values[values > 0]


class SensorModel:
    """The noise of each octave and of depths, and a constant error in inverse depth, as a rig gets when it flexes.

    A fifth of a pixel of disparity costs a car one percent of its path. Parallax knows nothing of the rig,
    so when the camera moves, near and far points disagree with it in a way that only this offset explains.
    """

    def __init__(self) -> None:
        self._pixel_sigmas, self._last = np.full(OCTAVES, 0.3), np.empty(0, OBSERVATION_DTYPE)
        self._shutter = Shutter()
        self._depth_sigma = self._usual_inverse_depth = self._far_inverse_depth = self._offset = (
            self._offset_evidence
        ) = 0.0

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
        return Sensor(seen.focal, self._depth_sigma, self._offset, self._usual_inverse_depth, self._shutter.readout)

    def note_depths(self, seen: Observations) -> None:
        values = seen.inverse_depths()
        if len(values):
            ranks = [len(values) // 10, len(values) // 2]
            self._far_inverse_depth, self._usual_inverse_depth = np.partition(values, ranks)[ranks].tolist()
            self._depth_sigma = self._depth_sigma or max(0.01 * self._usual_inverse_depth, _LEAST_DEPTH_SIGMA)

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

    @property
    def _calm_sigma(self) -> float:
        return min(self._depth_sigma, _CALM_DEPTH_SIGMA)

    @property
    def _doubt(self) -> float:
        """Only far points tell the offset from errors of the lens and the tracks. Without them it is held near zero."""
        return (self._far_inverse_depth / (_FAR_SIGMAS * self._calm_sigma)) ** 4

    @property
    def offset_information(self) -> float:
        return (self._offset_evidence + 1 / (_OFFSET_PRIOR * self._calm_sigma) ** 2) * (1 + self._doubt)

    def learn(self, of_offset: Evidence, of_readout: Evidence) -> None:
        self._shutter.learn(of_readout)
        evidence, change = of_offset.information, of_offset.change
        pull = evidence * self._doubt
        offset = self._offset + change - self._offset * pull / (self.offset_information + evidence + pull)
        limit = _MOST_OFFSET * self._usual_inverse_depth
        self._offset = min(max(offset, -limit), limit)
        self._offset_evidence = _MEMORY * self._offset_evidence + evidence
