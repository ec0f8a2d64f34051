"""The keypoint record, and the other forms that callers may pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from beblid_ros.errors import InputError

KEYPOINT_DTYPE = np.dtype([(name, "<f4") for name in ("x", "y", "size", "angle", "response")] + [("octave", "<i4")])
_GEOMETRY = ("x", "y", "size", "angle")


def as_columns(keypoints: np.ndarray) -> np.ndarray:
    """View contiguous keypoint records as float32 rows that start with x, y, size, angle."""
    return keypoints.view(np.float32).reshape(len(keypoints), 6)


def positions(keypoints: np.ndarray) -> np.ndarray:
    """View contiguous keypoint records as (N, 2) pixels."""
    return as_columns(keypoints)[:, :2]


def from_opencv(keypoints: Sequence[Any]) -> np.ndarray:
    return np.array([(*k.pt, k.size, k.angle, k.response, k.octave) for k in keypoints], KEYPOINT_DTYPE)


def checked_columns(keypoints: Any) -> np.ndarray:
    """Return contiguous, writable float32 rows that start with finite x, y, size, angle."""
    try:
        with np.errstate(over="ignore"):
            rows = _columns(keypoints)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"keypoints must be a Detector's array, a list of cv2.KeyPoint or an (N, 4) array ({error})"
        ) from error
    if not np.isfinite(rows).all():
        bad = np.flatnonzero(~np.isfinite(rows[:, :4]).all(1))
        if len(bad):
            raise InputError(f"keypoint {bad[0]} is not finite: x, y, size, angle = {rows[bad[0], :4].tolist()}")
    return rows if rows.flags.carray else rows.copy()


def _columns(keypoints: Any) -> np.ndarray:
    if len(keypoints) == 0:
        return np.empty((0, 4), np.float32)
    if isinstance(keypoints, np.ndarray) and keypoints.dtype.names:
        if keypoints.dtype == KEYPOINT_DTYPE and keypoints.ndim == 1:
            return as_columns(np.ascontiguousarray(keypoints))
        keypoints = np.stack([keypoints[name] for name in _GEOMETRY], -1)
    elif hasattr(keypoints[0], "pt"):
        values: list[float] = []
        for k in keypoints:
            values += (*k.pt, k.size, k.angle)
        return np.array(values, np.float32).reshape(-1, 4)
    rows = np.asarray(keypoints, np.float32)
    if rows.ndim != 2 or rows.shape[1] != 4:
        raise ValueError(f"got shape {rows.shape}")
    return rows
