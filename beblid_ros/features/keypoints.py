"""The keypoint record, and the other forms that callers may pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.keypoints import survey
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE

_GEOMETRY = ("x", "y", "size", "angle")


def as_columns(keypoints: np.ndarray) -> np.ndarray:
    """View contiguous keypoint records as float32 rows that start with x, y, size, angle."""
    return np.ndarray((len(keypoints), 6), np.float32, keypoints)


def positions(keypoints: np.ndarray) -> np.ndarray:
    """View contiguous keypoint records as (N, 2) pixels."""
    return as_columns(keypoints)[:, :2]


def copied(keypoints: np.ndarray) -> np.ndarray:
    """Copy contiguous keypoint records as columns, which NumPy does far quicker than field by field."""
    return np.ndarray(len(keypoints), KEYPOINT_DTYPE, as_columns(keypoints).copy())


def filled(shape: tuple[int, ...], value: float, dtype: type[np.generic]) -> np.ndarray:
    """As `np.full`, which costs several times as much on a frame's cold caches."""
    array = np.empty(shape, dtype)
    array.fill(value)
    return array


def from_opencv(keypoints: Sequence[Any]) -> np.ndarray:
    return np.array([(*k.pt, k.size, k.angle, k.response, k.octave) for k in keypoints], KEYPOINT_DTYPE)


def checked_columns(keypoints: Any, least_size: float = 0.0) -> tuple[np.ndarray, int]:
    """Return float32 rows that start with finite x, y, size, angle, and how many are below `least_size`."""
    if (
        type(keypoints) is np.ndarray
        and keypoints.dtype == KEYPOINT_DTYPE
        and keypoints.ndim == 1
        and keypoints.flags.carray
    ):
        rows = as_columns(keypoints)
    else:
        try:
            with np.errstate(over="ignore"):
                rows = np.array(_columns(keypoints), np.float32, order="C")
        except (TypeError, ValueError, AttributeError, KeyError) as error:
            raise InputError(
                f"keypoints must be a Detector's array, a list of cv2.KeyPoint or an (N, 4) array ({error})"
            ) from error
    bad, small = survey(rows, least_size)
    if bad >= 0:
        raise InputError(f"keypoint {bad} is not finite: x, y, size, angle = {rows[bad, :4].tolist()}")
    return rows, small


def _columns(keypoints: Any) -> np.ndarray:
    if len(keypoints) == 0:
        return np.empty((0, 4), np.float32)
    if isinstance(keypoints, np.ndarray) and keypoints.dtype.names:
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
