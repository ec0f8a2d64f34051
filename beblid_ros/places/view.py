"""A frame's features as place recognition takes them. A place is a view's first rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.places.tree import UINT32S
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.frame import Frame

# Map files hold these records as they are.
FEATURE_DTYPE = np.dtype(
    [
        # On z = 1 with a calibration, and in pixels without.
        *((name, "<f4") for name in ("x", "y")),
        # Its row in the frame.
        ("row", "<u4"),
        # The pixel, to 11 bits, and 1 / z or 0.
        *((name, "<f2") for name in ("u", "v", "inverse_depth")),
        # In steps of `SIZE_STEPS` an octave, and of `ANGLE_STEPS` a turn.
        *((name, "u1") for name in ("size", "angle")),
    ]
)
SIZE_STEPS, ANGLE_STEPS = 16, 256
# Weights are trained one bit after another, so the first bits are the best descriptor of their length.
DESCRIPTOR_BYTES = 4 * UINT32S
MOST_FEATURES = 1500
_GRID, _SCARCE = 8, 0.3
_LARGEST = float(np.finfo(np.float16).max)


class Model(NamedTuple):
    """Which weights made the descriptors. Only those of one model compare."""

    fingerprint: int
    descriptor_bytes: int

    @property
    def bits(self) -> int:
        """How many of its bits a view keeps."""
        return 8 * min(self.descriptor_bytes, DESCRIPTOR_BYTES)

    def __str__(self) -> str:
        return f"weights of {8 * self.descriptor_bytes} bits and fingerprint {self.fingerprint:08x}"


class View(NamedTuple):
    """Any first rows are spread over the image, and are its best. `focal` is in pixels, or 0 without a calibration."""

    stamp_ns: int
    model: Model
    focal: float
    features: np.ndarray
    descriptors: np.ndarray

    def first(self, count: int) -> View:
        return self._replace(features=self.features[:count].copy(), descriptors=self.descriptors[:count])

    def pixels(self) -> np.ndarray:
        """Return a row of u and a row of v."""
        return np.array([self.features["u"], self.features["v"]], np.float32)

    def undistorted(self, rows: np.ndarray) -> np.ndarray:
        """Return (N, 2) pixels of a camera without distortion."""
        return np.stack([self.features["x"][rows], self.features["y"][rows]], 1) * (self.focal or 1.0)


def view_of(frame: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None) -> View:
    """Take a frame, or the records of a `features` message with its stamp."""
    given = FeatureFrame.of(frame, stamp_ns, needs=("angle", "response"))
    whole = given.descriptors
    if whole.dtype != np.uint8 or whole.ndim != 2:
        raise InputError(f"places need binary descriptors, and these are {whole.dtype}. Choose binary weights")
    with np.errstate(all="ignore"):
        features = _ranked_features(given.columns, given.focal)
    kept = np.zeros((len(features), DESCRIPTOR_BYTES), np.uint8)
    kept[:, : whole.shape[1]] = whole[:, :DESCRIPTOR_BYTES].take(features["row"], 0)
    return View(given.stamp_ns, Model(given.model, whole.shape[1]), given.focal, features, kept.view(np.uint32))


def _ranked_features(columns: np.ndarray, focal: float) -> np.ndarray:
    u, v, xn, yn, z, size, angle, response = columns[: FEATURE.radial]
    usable = (np.abs(u) + np.abs(v) < _LARGEST) & (size > 0) & np.isfinite(size + angle)
    with_ray = usable & (np.abs(xn) + np.abs(yn) < _LARGEST)
    rows = np.flatnonzero(with_ray if focal else usable)
    inverse_depth = np.where((z * _LARGEST > 1) & (focal > 0), 1 / z, 0)
    # One camera has depths for its oldest tracks only, and a place that dropped those would give no pose.
    is_scarce = np.count_nonzero(inverse_depth) < _SCARCE * len(rows)
    strength = response + np.where(inverse_depth > 0, response.max(initial=0), 0) if is_scarce else response
    rows = rows[_spread_order(u[rows], v[rows], strength[rows])[:MOST_FEATURES]]
    features = np.empty(len(rows), FEATURE_DTYPE)
    features["x"], features["y"] = (xn[rows], yn[rows]) if focal else (u[rows], v[rows])
    features["row"], features["u"], features["v"] = rows, u[rows], v[rows]
    features["inverse_depth"] = inverse_depth[rows]
    features["size"] = np.clip(np.rint(np.log2(size[rows]) * SIZE_STEPS), 0, 255)
    features["angle"] = np.rint(angle[rows] % 360 * (ANGLE_STEPS / 360)).astype(np.int32) % ANGLE_STEPS
    return features


def _spread_order(u: np.ndarray, v: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Order the rows so that the image's cells take turns, each with its strongest first."""
    if not len(u):
        return np.empty(0, np.intp)
    column, row = (np.clip(side * (_GRID / (max(side.max(), 0) + 1)), 0, _GRID - 1).astype(np.uint8) for side in (u, v))
    order = np.argsort(-strength, kind="stable")
    cells = (row * _GRID + column)[order]
    by_cell = np.argsort(cells, kind="stable")
    counts, cells = np.bincount(cells), cells[by_cell]
    ranks = np.arange(len(u)) - (np.cumsum(counts) - counts)[cells]
    return order[by_cell[np.argsort(ranks, kind="stable")]]
