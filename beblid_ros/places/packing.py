"""A place's features in 14 bytes each, as memory and the map file hold them."""

from __future__ import annotations

import numpy as np

from beblid_ros.places.view import FEATURE_DTYPE

# As in `FEATURE_DTYPE`, but x and y count steps of a size that each place states. With a calibration they are
# stereographic, which resolves a fisheye's rim and its centre alike.
PACKED_DTYPE = np.dtype([("x", "<i2"), ("y", "<i2"), ("row", "<u2"), *FEATURE_DTYPE.descr[3:]])
_MOST_STEPS = 32767


def _tail(records: np.ndarray) -> np.ndarray:
    """The eight bytes from `u` on are the same in both layouts."""
    return records.view(np.uint8).reshape(len(records), -1)[:, -8:]


def pack(features: np.ndarray, focal: float) -> tuple[np.ndarray, float]:
    """Return the records and their step."""
    xy, packed = np.array([features["x"], features["y"]], np.float64), np.empty(len(features), PACKED_DTYPE)
    if focal:
        xy /= 1 + np.sqrt(1 + xy[0] ** 2 + xy[1] ** 2)
    step = float(np.abs(xy).max()) / _MOST_STEPS or 1.0
    packed["x"], packed["y"] = np.rint(xy / step)
    packed["row"], _tail(packed)[:] = features["row"], _tail(features)
    return packed, step


def unpack(packed: np.ndarray, step: float, focal: float) -> np.ndarray:
    x, y, features = packed["x"] * step, packed["y"] * step, np.empty(len(packed), FEATURE_DTYPE)
    scale = 2 / np.maximum(1 - x * x - y * y, 1e-5) if focal else 1.0
    features["x"], features["y"], features["row"] = x * scale, y * scale, packed["row"]
    _tail(features)[:] = _tail(packed)
    return features
