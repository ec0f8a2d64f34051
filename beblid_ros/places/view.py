"""A frame's features as place recognition takes them. A place is a view's first rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.places.tree import UINT32S
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.frame import Frame

# Map files of version 1 hold these records as they are.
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
# A place numbers a frame's rows in 16 bits.
MOST_ROWS = 1 << 16
_GRID = 8
# Large features outlast blur, darkness and distance, and only those with a depth give a pose. So both rank higher.
_SIZE_POWER, _DEPTH_BONUS = 0.5, 2.0
# A contrast is that which this many cells of a grid reach. Responses below this are no grey levels, and say nothing.
_CONTRAST_GRID, _CONTRAST_CELLS, _LEAST_GREY_LEVELS = 4, 4, 2.0
# Keypoints are coarse from this many times the finest size. There a scene keeps its contrast, and noise averages out.
# A view is faint if it has fewer grey levels there, or less than this share of its finest keypoints'.
_COARSE, _FAINT_GREY_LEVELS, _FAINT_SHARE = 1.9, 16.0, 0.55
# Noise that a camera has smoothed is coarse too, but its corners are all alike: the ninth decile is within this many
# times the median. No noise has more contrast than this.
_EVEN, _MOST_NOISE = 1.35, 75.0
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
    """Any first rows are spread over the image, and are its best. `focal` is in pixels, or 0 without a calibration.

    `contrast` is that of the finest corners in grey levels, or 0 if unknown. What `is_faint` may be sensor noise.
    """

    stamp_ns: int
    model: Model
    focal: float
    features: np.ndarray
    descriptors: np.ndarray
    contrast: float = 0.0
    is_faint: bool = False

    def first(self, count: int) -> View:
        return self._replace(features=self.features[:count].copy(), descriptors=self.descriptors[:count])

    def undistorted(self, rows: np.ndarray) -> np.ndarray:
        """Return (N, 2) pixels of a camera without distortion."""
        return np.stack([self.features["x"][rows], self.features["y"][rows]], 1) * (self.focal or 1.0)


def view_of(frame: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None, to_keep: bool = True) -> View:
    """Take a frame, or the records of a `features` message with its stamp. Only one `to_keep` needs its contrast."""
    given = FeatureFrame.of(frame, stamp_ns, needs=("angle", "response"))
    whole = given.descriptors
    if whole.dtype != np.uint8 or whole.ndim != 2:
        raise InputError(f"places need binary descriptors, and these are {whole.dtype}. Choose binary weights")
    with np.errstate(all="ignore"):
        features = _ranked_features(given.columns[:, :MOST_ROWS], given.focal)
        contrast = _contrast(features, given.columns[FEATURE.response].take(features["row"])) if to_keep else ()
    kept = np.zeros((len(features), DESCRIPTOR_BYTES), np.uint8)
    kept[:, : whole.shape[1]] = whole[:, :DESCRIPTOR_BYTES].take(features["row"], 0)
    model = Model(given.model, whole.shape[1])
    return View(given.stamp_ns, model, given.focal, features, kept.view(np.uint32), *contrast)


def _contrast(features: np.ndarray, responses: np.ndarray) -> tuple[float, bool]:
    """Return the contrast of the finest corners, and whether the view is faint."""
    if not _LEAST_GREY_LEVELS < responses.max(initial=0) < 256:
        return 0.0, False
    cells = _cells(features["u"].astype(np.float32), features["v"].astype(np.float32), _CONTRAST_GRID)
    is_coarse = features["size"] >= features["size"].min() + np.log2(_COARSE) * SIZE_STEPS
    strongest, order = np.zeros((2, _CONTRAST_GRID**2)), np.argsort(responses)
    strongest[is_coarse[order].astype(np.intp), cells[order]] = responses[order]
    fine, coarse = np.sort(strongest)[:, -_CONTRAST_CELLS].tolist()
    coarse = coarse if is_coarse.any() else _FAINT_SHARE * fine
    median, high = responses[order[[len(order) // 2, len(order) * 9 // 10]]].tolist()
    is_like_noise = fine < _MOST_NOISE and (coarse < _FAINT_SHARE * fine or high < _EVEN * median)
    return max(fine, 0.0), is_like_noise or coarse < _FAINT_GREY_LEVELS


def _ranked_features(columns: np.ndarray, focal: float) -> np.ndarray:
    u, v, xn, yn, z, size, angle, response = columns[: FEATURE.radial]
    usable = (np.abs(u) + np.abs(v) < _LARGEST) & (size > 0) & np.isfinite(size + angle)
    with_ray = usable & (np.abs(xn) + np.abs(yn) < _LARGEST)
    rows = np.flatnonzero(with_ray if focal else usable)
    inverse_depth = np.where((z * _LARGEST > 1) & (focal > 0), 1 / z, 0)
    strength = response * size**_SIZE_POWER * np.where(inverse_depth > 0, _DEPTH_BONUS, 1)
    rows = rows[_spread_order(u[rows], v[rows], strength[rows])[:MOST_FEATURES]]
    features = np.empty(len(rows), FEATURE_DTYPE)
    features["x"], features["y"] = (xn[rows], yn[rows]) if focal else (u[rows], v[rows])
    features["row"], features["u"], features["v"] = rows, u[rows], v[rows]
    features["inverse_depth"] = inverse_depth[rows]
    features["size"] = np.clip(np.rint(np.log2(size[rows]) * SIZE_STEPS), 0, 255)
    features["angle"] = np.rint(angle[rows] % 360 * (ANGLE_STEPS / 360)).astype(np.int32) % ANGLE_STEPS
    return features


def _cells(u: np.ndarray, v: np.ndarray, grid: int) -> np.ndarray:
    column, row = ((side.clip(0) * (grid / (max(side.max(), 0) + 1))).astype(np.uint8) for side in (u, v))
    return row * np.uint8(grid) + column


def _spread_order(u: np.ndarray, v: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Order the rows so that the image's cells take turns, each with its strongest first."""
    if not len(u):
        return np.empty(0, np.intp)
    order = np.argsort(-strength, kind="stable")
    cells = _cells(u, v, _GRID)[order]
    by_cell = np.argsort(cells, kind="stable")
    counts, cells = np.bincount(cells), cells[by_cell]
    ranks = np.arange(len(u)) - (np.cumsum(counts) - counts)[cells]
    return order[by_cell[np.argsort(ranks, kind="stable")]]
