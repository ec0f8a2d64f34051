"""Keypoint depths from a registered depth image."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import InputError

# A larger step among a keypoint's neighbours, as a share of the depth, is an object's edge.
_MAX_STEP = 0.05
_AROUND_Y, _AROUND_X = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)


def check_depth(depth: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(depth, np.ndarray) or depth.ndim != 2 or depth.dtype.str[1:] not in ("u2", "f4", "f8"):
        kind = f"{depth.dtype} {depth.shape}" if isinstance(depth, np.ndarray) else type(depth).__name__
        raise InputError(f"depth must be one channel of uint16 (16UC1) or floats (32FC1), not {kind}")
    # Registered depth may be decimated, but it keeps the image's field of view.
    if not depth.size or abs(depth.shape[1] * shape[0] / (depth.shape[0] * shape[1]) - 1) > 0.01:
        raise InputError(
            f"depth is {depth.shape[1]}x{depth.shape[0]} and the image {shape[1]}x{shape[0]}: register it to the image"
        )


def depth_at(depth: np.ndarray, pixels: np.ndarray, shape: tuple[int, ...], metres_per_unit: float) -> np.ndarray:
    """Return metres at pixels of an image of this shape. NaN in holes and on edges, where it is ambiguous."""
    height, width = depth.shape
    x, y = ((pixels + 0.5) * (width / shape[1], height / shape[0])).astype(np.intp).T
    with np.errstate(invalid="ignore"):
        around = depth[np.clip(y + _AROUND_Y, 0, height - 1), np.clip(x + _AROUND_X, 0, width - 1)].astype(np.float64)
    if depth.dtype.kind == "u":
        around *= metres_per_unit
    valid = (around > 0) & (around < 1e6)
    around = np.where(valid, around, np.where(valid[4], around[4], np.nan))
    smooth = valid[4] & (around.max(0) - around.min(0) <= _MAX_STEP * around[4])
    return np.where(smooth, around.mean(0), np.nan)
